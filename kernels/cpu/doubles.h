// A routine's operations on a vector of doubles.
#pragma once
#include "common/routine.h"
#include "cpu/simd.h"

typedef VectorOf<double>::Type Real;
typedef U64s Mask, Whole;
constexpr int LANES = VECTOR_BYTES / 8;

#if X86_BYTES == 32 && !defined(__clang__)  // GCC turns a choice by a mask into two comparisons
INLINE bool any(Mask m) { return __builtin_ia32_movmskpd256((Real)m); }
INLINE Real pick(Mask m, Real yes, Real no) { return __builtin_ia32_blendvpd256(no, yes, (Real)m); }
INLINE Real lesser(Real a, Real b) { return __builtin_ia32_minpd256(a, b); }
INLINE Real greater(Real a, Real b) { return __builtin_ia32_maxpd256(a, b); }
INLINE Mask lt(Real a, Real b) { return (Mask)__builtin_ia32_cmppd256(a, b, 1); }
INLINE Mask le(Real a, Real b) { return (Mask)__builtin_ia32_cmppd256(a, b, 2); }
INLINE Mask eq(Real a, Real b) { return (Mask)__builtin_ia32_cmppd256(a, b, 0); }
INLINE Mask ne(Real a, Real b) { return (Mask)__builtin_ia32_cmppd256(a, b, 4); }
#else
INLINE bool any(Mask m) {
    u64 found = 0;
    for (int lane = 0; lane < LANES; ++lane) found |= m[lane];
    return found;
}
INLINE Real pick(Mask m, Real yes, Real no) { return (Real)((m & (Mask)yes) | (~m & (Mask)no)); }
INLINE Real lesser(Real a, Real b) { return a < b ? a : b; }
INLINE Real greater(Real a, Real b) { return a > b ? a : b; }
INLINE Mask lt(Real a, Real b) { return (Mask)(a < b); }
INLINE Mask le(Real a, Real b) { return (Mask)(a <= b); }
INLINE Mask eq(Real a, Real b) { return (Mask)(a == b); }
INLINE Mask ne(Real a, Real b) { return (Mask)(a != b); }
#endif

INLINE Real constant(double x) { return x - Real{}; }
INLINE Real number(const double* x) { return constant(*x); }
INLINE Real undefined() { return constant(not_a_number()); }
INLINE Mask truth(double holds) { return holds != 0 ? ~Mask{} : Mask{}; }
INLINE Mask both(Mask a, Mask b) { return a & b; }
INLINE Mask either(Mask a, Mask b) { return a | b; }
INLINE Mask invert(Mask m) { return ~m; }
INLINE Real keep(Mask m, Real x) { return (Real)(m & (Mask)x); }

#define BY_LANE(head, value)                                           \
    SHARED_FUNCTION Real head {                                        \
        Real found = {};                                               \
        for (int lane = 0; lane < LANES; ++lane) found[lane] = value;  \
        return found;                                                  \
    }
#if X86_BYTES == 32
INLINE Real floor_of(Real x) { return __builtin_ia32_roundpd256(x, 9); }
#else
INLINE Real floor_of(Real x) {
    const Real big = pick(lt(x, Real{}), constant(-0x1p52), constant(0x1p52)), nearest = (x + big) - big;
    return pick(lt(x * x, constant(0x1p104)), nearest - keep(lt(x, nearest), constant(1)), x);
}
#endif
BY_LANE(root(Real x), square_root(x[lane]))
BY_LANE(exp_of(Real x), exponential(x[lane]))
BY_LANE(log_of(Real x), logarithm(x[lane]))
BY_LANE(power_of(Real x, Real y), power(x[lane], y[lane]))
BY_LANE(look_up(Real place, const double* table), table[(int)place[lane]])

struct Drawn {
    Real first, second;  // in [1, 2)
};

// Each lane holds a 32-bit word in its low half. The high half is rubbish until the end.
INLINE Drawn draw(Real count, Whole index, u64 seed) {
    const Whole tick = ((Whole)(count + 0x1p52) & (~0ull >> 12)) | JUMPS;
    Whole a = tick, b = tick >> 32, c = index, d = index >> 32;
    UNROLL(10)
    for (u32 round = 0; round < 10; ++round) {
        const Whole p = multiply_low(a, PHILOX_M0), q = multiply_low(c, PHILOX_M1);
        a = (q >> 32) ^ (b ^ (u64)((u32)seed + round * PHILOX_W0)), b = q;
        c = (p >> 32) ^ (d ^ (u64)((u32)(seed >> 32) + round * PHILOX_W1)), d = p;
    }
    return {(Real)((a << 32 | (b & 0xFFFFFFFFu)) >> 12 | ONE_BITS), (Real)((c << 32 | (d & 0xFFFFFFFFu)) >> 12 | ONE_BITS)};
}

INLINE Real uniform(Drawn drawn) { return drawn.first - 1; }

INLINE Real exponential_of(Drawn drawn) {
    const Whole bits = (Whole)(drawn.second - (1 - 0x1p-53)), shifted = bits + (ONE_BITS - 0x3FE6A09E667F3BCDull);
    const Real doublings = (Real)(shifted >> 52 | 0x4330000000000000ull) - (0x1p52 + 1023);
    return -short_logarithm((Real)((shifted & (~0ull >> 12)) + 0x3FE6A09E667F3BCDull), doublings);
}

SHARED_FUNCTION void put(Mask where, Real length, Real token, Real* line) {
    for (int lane = 0; lane < LANES; ++lane) {
        double& cell = ((double*)(line + (int)length[lane]))[lane];
        cell = where[lane] ? token[lane] : cell;
    }
}

SHARED_FUNCTION void take(Mask where, Real length, Real place, Real* line) {
    for (Real at = constant(1); any(where &= le(at, length)); at += 1, ++line) line[0] = pick(where & le(place, at), line[1], line[0]);
}

SHARED_FUNCTION void copy_cells(Mask where, Real length, Real* to, const Real* from) {
    for (Real at = constant(1); any(where &= le(at, length)); at += 1, ++to, ++from) *to = pick(where, *from, *to);
}

SHARED_FUNCTION Mask same_cells(Mask same, Real length, const Real* first, const Real* second) {
    for (Real at = constant(1); any(same & le(at, length)); at += 1) same &= eq(*first++, *second++);
    return same;
}
