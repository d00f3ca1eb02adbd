// A routine's operations on a vector of doubles.
#pragma once
#include "common/routine.h"
#include "cpu/simd.h"

typedef VectorOf<double>::Type Real;
typedef U64s Mask, Whole;
constexpr int PART_LANES = VECTOR_BYTES / 8;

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
    for (int lane = 0; lane < PART_LANES; ++lane) found |= m[lane];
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
        for (int lane = 0; lane < PART_LANES; ++lane) found[lane] = value;  \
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
    Parts<Real> uniform, exponential;
};

// Each lane holds a 32-bit word in its low half. The high half is rubbish until the end.
static __attribute__((noinline)) Drawn draw(const Parts<Real>& count, const Whole* index, u64 seed) {
    constexpr int AT_ONCE = WIDE_PARTS > 1 ? 2 : 1;  // more would not fit the registers
    Drawn found;
    UNROLL(2)
    for (int part = 0; part < WIDE_PARTS; part += AT_ONCE) {
        Whole a[AT_ONCE], b[AT_ONCE], c[AT_ONCE], d[AT_ONCE], first = Whole{} + seed, second = first >> 32;
        UNROLL(2)
        for (int k = 0; k < AT_ONCE; ++k) {
            const Whole tick = ((Whole)(count.of[part + k] + 0x1p52) & (~0ull >> 12)) | JUMPS;
            a[k] = tick, b[k] = tick >> 32, c[k] = index[part + k], d[k] = index[part + k] >> 32;
        }
        UNROLL(10)
        for (int round = 0; round < 10; ++round, first += PHILOX_W0, second += PHILOX_W1) {
            UNROLL(2)
            for (int k = 0; k < AT_ONCE; ++k) {
                const Whole p = multiply_low(a[k], PHILOX_M0), q = multiply_low(c[k], PHILOX_M1);
                a[k] = (q >> 32) ^ (b[k] ^ first), b[k] = q;
                c[k] = (p >> 32) ^ (d[k] ^ second), d[k] = p;
            }
        }
        UNROLL(2)
        for (int k = 0; k < AT_ONCE; ++k) {
            found.uniform.of[part + k] = (Real)((a[k] << 32 | (b[k] & 0xFFFFFFFFu)) >> 12 | ONE_BITS) - 1;
            const Real other = (Real)((c[k] << 32 | (d[k] & 0xFFFFFFFFu)) >> 12 | ONE_BITS);
            const Whole shifted = (Whole)(other - (1 - 0x1p-53)) + (ONE_BITS - 0x3FE6A09E667F3BCDull);
            const Real doublings = (Real)(shifted >> 52 | 0x4330000000000000ull) - (0x1p52 + 1023);
            found.exponential.of[part + k] = -short_logarithm((Real)((shifted & (~0ull >> 12)) + 0x3FE6A09E667F3BCDull), doublings);
        }
    }
    return found;
}
