// exp, log and powers, step for step as in gpupsi/_expressions/elementary.py.
#pragma once
#include "common/portable.h"

constexpr double LN2_HIGH = 0.6931471803691238, LN2_LOW = 1.9082149292705877e-10, LARGEST_EXPONENT = 700;

INLINE double round_down(double x) {
    if (!(x > -4503599627370496.0 && x < 4503599627370496.0)) return x;  // whole already, from 2^52 on
    const double whole = (double)(i64)x;
    return whole > x ? whole - 1 : whole;
}

SHARED_FUNCTION double exponential(double x) {
    const double bounded = least(most(x, -LARGEST_EXPONENT), LARGEST_EXPONENT);
    const double doublings = round_down(bounded * 1.4426950408889634 + 0.5), rest = bounded - doublings * LN2_HIGH - doublings * LN2_LOW;
    double total = 0, factorial = 6227020800.0;
    UNROLL(14)
    for (int k = 13; k >= 0; --k) total = total * rest + 1 / factorial, factorial /= most(k, 1);
    return x < -LARGEST_EXPONENT ? 0 : total * from_bits((u64)((i64)doublings + 1023) << 52);
}

SHARED_FUNCTION double logarithm(double x) {
    const u64 bits = bits_of(most(x, 1e-300));
    double mantissa = from_bits((bits & (~0ull >> 12)) | 1022ull << 52), doublings = (int)(bits >> 52) - 1022, total = 0;
    if (mantissa < 0.7071067811865476) mantissa *= 2, doublings -= 1;
    const double ratio = (mantissa - 1) / (mantissa + 1);
    UNROLL(11)
    for (int k = 21; k > 0; k -= 2) total = total * (ratio * ratio) + 2.0 / k;
    return doublings * LN2_HIGH + (ratio * total + doublings * LN2_LOW);
}

INLINE bool is_multiplied(double y) { return y >= -64 && y <= 64 && y == (int)y; }

SHARED_FUNCTION double power(double x, double y) {
    if (!is_multiplied(y)) return x == 0 ? 0 : exponential(y * logarithm(x));
    double product = 1;
    for (int bits = (int)most(y, -y); bits; bits >>= 1, x *= x) product = bits & 1 ? product * x : product;
    return y < 0 ? 1 / product : product;
}
