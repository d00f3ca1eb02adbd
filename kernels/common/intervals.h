// Interval arithmetic, as in gpupsi/_expressions/intervals.py.
#pragma once
#include "common/elementary.h"

enum Op {
    NUMBER, COMPONENT, NEG, ABS, FLOOR, CEIL, SQRT, EXP, LOG, NOT,
    ADD, SUB, MUL, POW, DIV, FLOORDIV, MOD, MIN, MAX, LT, LE, GT, GE, EQ, NE, AND, OR, IF, STORE
};

constexpr double MAGNITUDE = 1e150;

struct Range {
    double low, high;
};

INLINE bool is_nan(Range x) { return x.low != x.low; }
INLINE bool surely(Range x) { return (x.low > 0) | (x.high < 0); }
INLINE bool maybe(Range x) { return (x.low != 0) | (x.high != 0); }
INLINE Range truth(bool is_sure, bool is_possible) { return {is_sure ? 1.0 : 0.0, is_possible ? 1.0 : 0.0}; }
INLINE Range hull(double a, double b, double c, double d) {
    return {least(least(a, b), least(c, d)), most(most(a, b), most(c, d))};
}

INLINE Range powers(double a, double b, double c, double d) {
    const bool has_zero = a <= 0 && b >= 0, is_defined = (a >= 0 || (c == d && is_multiplied(c))) && !(has_zero && c < 0);
    if (!is_defined) return {not_a_number(), not_a_number()};
    const double first = power(a, c);
    const Range z = a == b && c == d ? Range{first, first} : hull(first, power(a, d), power(b, c), power(b, d));
    return {has_zero && d > 0 ? least(z.low, 0.0) : z.low, z.high};
}

template <int OP> INLINE Range combine(Range x, Range y) {
    const double a = x.low, b = x.high, c = y.low, d = y.high;
    if constexpr (OP == NEG) return {-b, -a};
    else if constexpr (OP == ABS) return {most(most(a, -b), 0.0), most(-a, b)};
    else if constexpr (OP == FLOOR) return {round_down(a), round_down(b)};
    else if constexpr (OP == CEIL) return {-round_down(-a), -round_down(-b)};
    else if constexpr (OP == SQRT) return {square_root(a), square_root(b)};
    else if constexpr (OP == EXP) return {exponential(a), exponential(b)};
    else if constexpr (OP == LOG) return {a > 0 ? logarithm(a) : not_a_number(), logarithm(b)};
    else if constexpr (OP == POW) return powers(a, b, c, d);
    else if constexpr (OP == NOT) return truth(!maybe(x), !surely(x));
    else if constexpr (OP == ADD) return {a + c, b + d};
    else if constexpr (OP == SUB) return {a - d, b - c};
    else if constexpr (OP == MUL) return hull(a * c, a * d, b * c, b * d);
    else if constexpr (OP == DIV) return hull(a / c, a / d, b / c, b / d);
    else if constexpr (OP == FLOORDIV) {
        const Range quotient = combine<DIV>(x, y);
        return {round_down(quotient.low), round_down(quotient.high)};
    } else if constexpr (OP == MOD) {
        const Range periods = combine<FLOORDIV>(x, y), all = {least(c, 0.0), most(d, 0.0)};
        if (periods.low != periods.high || c != d) return all;
        return {least(most(a - c * periods.low, all.low), all.high), least(most(b - c * periods.low, all.low), all.high)};
    }
    else if constexpr (OP == MIN) return {least(a, c), least(b, d)};
    else if constexpr (OP == MAX) return {most(a, c), most(b, d)};
    else if constexpr (OP == LT) return truth(b < c, a < d);
    else if constexpr (OP == LE) return truth(b <= c, a <= d);
    else if constexpr (OP == GT) return truth(a > d, b > c);
    else if constexpr (OP == GE) return truth(a >= d, b >= c);
    else if constexpr (OP == EQ) return truth((b <= c) & (a >= d), (a <= d) & (b >= c));
    else if constexpr (OP == NE) return truth((b < c) | (a > d), (a < d) | (b > c));
    else if constexpr (OP == AND) return truth(surely(x) & surely(y), maybe(x) & maybe(y));
    else return truth(surely(x) | surely(y), maybe(x) | maybe(y));
}

// NaN stands for "may divide by zero or overflow" and spreads to whatever depends on it.
template <int OP> INLINE Range checked(Range x, Range y) {
    const Range z = combine<OP>(x, y);
    bool bad = is_nan(x) | (is_nan(y) & (OP == AND ? maybe(x) : OP == OR ? !surely(x) : true));
    if (OP >= SQRT && OP <= MOD && OP != NOT) bad |= !((z.low > -MAGNITUDE) & (z.high < MAGNITUDE));
    if (OP >= DIV && OP <= MOD) bad |= !surely(y);
    return {bad ? not_a_number() : z.low, bad ? not_a_number() : z.high};
}

// A branch that cannot be taken may be undefined.
INLINE Range choose(Range test, Range yes, Range no) {
    const Range a = maybe(test) ? yes : no, b = surely(test) ? yes : no;
    const bool bad = is_nan(test) | is_nan(a) | is_nan(b);
    return {bad ? not_a_number() : least(a.low, b.low), bad ? not_a_number() : most(a.high, b.high)};
}
