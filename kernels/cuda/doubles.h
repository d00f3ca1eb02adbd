// A routine's operations, for a thread with one item.
#pragma once
#include "common/routine.h"

typedef double Real;
typedef bool Mask;
typedef u64 Whole;

INLINE bool any(Mask m) { return m; }
INLINE Real pick(Mask m, Real yes, Real no) { return m ? yes : no; }
INLINE Real keep(Mask m, Real x) { return m ? x : 0; }
INLINE Real lesser(Real a, Real b) { return least(a, b); }
INLINE Real greater(Real a, Real b) { return most(a, b); }
INLINE Mask lt(Real a, Real b) { return a < b; }
INLINE Mask le(Real a, Real b) { return a <= b; }
INLINE Mask eq(Real a, Real b) { return a == b; }
INLINE Mask ne(Real a, Real b) { return a != b; }
INLINE Real constant(double x) { return x; }
INLINE Real number(const double* x) { return *x; }
INLINE Real undefined() { return not_a_number(); }
INLINE Mask truth(double holds) { return holds != 0; }
INLINE Mask both(Mask a, Mask b) { return a & b; }
INLINE Mask either(Mask a, Mask b) { return a | b; }
INLINE Mask invert(Mask m) { return !m; }
INLINE Real floor_of(Real x) { return round_down(x); }
INLINE Real root(Real x) { return square_root(x); }
INLINE Real exp_of(Real x) { return exponential(x); }
INLINE Real log_of(Real x) { return logarithm(x); }
INLINE Real power_of(Real x, Real y) { return power(x, y); }
INLINE Real look_up(Real place, const double* table) { return table[(int)place]; }

INLINE Words draw(Real count, Whole index, u64 seed) {
    const u64 tick = (u64)(i64)count | JUMPS;
    return philox({(u32)tick, (u32)(tick >> 32), (u32)index, (u32)(index >> 32)}, seed);
}

INLINE Real uniform(Words drawn) { return from_bits(((u64)drawn.a << 32 | drawn.b) >> 12 | ONE_BITS) - 1; }

INLINE Real exponential_of(Words drawn) {
    const u64 bits = bits_of(from_bits(((u64)drawn.c << 32 | drawn.d) >> 12 | ONE_BITS) - (1 - 0x1p-53));
    const u64 shifted = bits + (ONE_BITS - 0x3FE6A09E667F3BCDull);
    return -short_logarithm(from_bits((shifted & (~0ull >> 12)) + 0x3FE6A09E667F3BCDull), (double)((int)(shifted >> 52) - 1023));
}

INLINE void put(Mask where, Real length, Real token, Real* line) {
    if (where) line[(int)length] = token;
}

INLINE void take(Mask where, Real length, Real place, Real* line) {
    for (int at = (int)place; where && at <= length; ++at) line[at - 1] = line[at];
}

INLINE void copy_cells(Mask where, Real length, Real* to, const Real* from) {
    for (int at = 0; where && at < length; ++at) to[at] = from[at];
}

INLINE Mask same_cells(Mask same, Real length, const Real* first, const Real* second) {
    for (int at = 0; same && at < length; ++at) same = first[at] == second[at];
    return same;
}
