// A routine's operations, for a thread with one item.
#pragma once
#include "common/routine.h"

typedef double Real;
typedef int Count;
typedef bool Mask, Narrow;
typedef u64 Whole;

INLINE bool any(Mask m) { return m; }
template <class V> INLINE V pick(Mask m, V yes, V no) { return m ? yes : no; }
template <class V> INLINE V keep(Mask m, V x) { return m ? x : 0; }
template <class V> INLINE V lesser(V a, V b) { return least(a, b); }
template <class V> INLINE V greater(V a, V b) { return most(a, b); }
template <class V> INLINE Mask lt(V a, V b) { return a < b; }
template <class V> INLINE Mask le(V a, V b) { return a <= b; }
template <class V> INLINE Mask eq(V a, V b) { return a == b; }
template <class V> INLINE Mask ne(V a, V b) { return a != b; }
INLINE Count count_of(double x) { return (Count)x; }
INLINE Count count_at(const double* x) { return *(const Count*)x; }
INLINE Narrow narrow_truth(double holds) { return holds != 0; }
INLINE Narrow narrow_mask(Mask m) { return m; }
INLINE Count narrow_value(Real x) { return (Count)x; }
template <int PART> INLINE Mask wide_mask(Narrow m) { return m; }
template <int PART> INLINE Real wide_value(Count x) { return x; }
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

struct Drawn {
    Parts<Real> uniform, exponential;
};

INLINE Drawn draw(Parts<Real> count, const Whole* index, u64 seed) {
    const u64 tick = (u64)(i64)count.of[0] | JUMPS;
    const Words drawn = philox({(u32)tick, (u32)(tick >> 32), (u32)*index, (u32)(*index >> 32)}, seed);
    const u64 bits = bits_of(from_bits(((u64)drawn.c << 32 | drawn.d) >> 12 | ONE_BITS) - (1 - 0x1p-53));
    const u64 shifted = bits + (ONE_BITS - 0x3FE6A09E667F3BCDull);
    const Real mantissa = from_bits((shifted & (~0ull >> 12)) + 0x3FE6A09E667F3BCDull);
    return {{{from_bits(((u64)drawn.a << 32 | drawn.b) >> 12 | ONE_BITS) - 1}}, {{-short_logarithm(mantissa, (double)((int)(shifted >> 52) - 1023))}}};
}

template <class V> INLINE void put(Mask where, V length, V token, V* line) {
    if (where) line[(int)length] = token;
}

template <class V> INLINE void take(Mask where, V length, V place, V* line) {
    for (int at = (int)place; where && at <= length; ++at) line[at - 1] = line[at];
}

template <class V> INLINE void copy_cells(Mask where, V length, V* to, const V* from) {
    for (int at = 0; where && at < length; ++at) to[at] = from[at];
}

template <class V> INLINE Mask same_cells(Mask same, V length, const V* first, const V* second) {
    for (int at = 0; same && at < length; ++at) same = first[at] == second[at];
    return same;
}
