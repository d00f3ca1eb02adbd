// A routine's narrow values: vectors of 16 bits, whose lane 4 j + k is lane j of part k of a wide value.
// With one part there are none, and the names stand for the wide types.
#pragma once
#include "cpu/doubles.h"

constexpr int LANES = WIDE_PARTS * PART_LANES;

#if WIDE_PARTS == 1
typedef Real Count;
typedef Mask Narrow;
typedef double CountLane;
#else
typedef VectorOf<short>::Type Count, Narrow;
typedef short CountLane;

INLINE bool any(Narrow m) { return zero_bytes((U8s)m) != ~0ull >> (64 - VECTOR_BYTES); }
INLINE Count keep(Narrow m, Count x) { return m & x; }
#if X86_BYTES == 32 && !defined(__clang__)  // as for doubles
INLINE Count pick(Narrow m, Count yes, Count no) { return (Count)blend((U8s)m, (U8s)yes, (U8s)no); }
INLINE Narrow lt(Count a, Count b) { return __builtin_ia32_pcmpgtw256(b, a); }
INLINE Narrow eq(Count a, Count b) { return __builtin_ia32_pcmpeqw256(a, b); }
INLINE Count lesser(Count a, Count b) { return __builtin_ia32_pminsw256(a, b); }
INLINE Count greater(Count a, Count b) { return __builtin_ia32_pmaxsw256(a, b); }
#else
INLINE Count pick(Narrow m, Count yes, Count no) { return (m & yes) | (~m & no); }
INLINE Narrow lt(Count a, Count b) { return a < b; }
INLINE Narrow eq(Count a, Count b) { return a == b; }
INLINE Count lesser(Count a, Count b) { return a < b ? a : b; }
INLINE Count greater(Count a, Count b) { return a > b ? a : b; }
#endif
INLINE Narrow le(Count a, Count b) { return ~lt(b, a); }
INLINE Narrow ne(Count a, Count b) { return ~eq(a, b); }
INLINE Narrow both(Narrow a, Narrow b) { return a & b; }
INLINE Narrow either(Narrow a, Narrow b) { return a | b; }
INLINE Narrow invert(Narrow m) { return ~m; }
INLINE Count count_of(double x) { return Count{} + (short)x; }
INLINE Count count_at(const double* x) { return (Count)(Whole{} + load<u64>(x)); }
INLINE Narrow narrow_truth(double holds) { return count_of(holds != 0 ? -1 : 0); }

template <int PART> constexpr int of_part(int lane) { return lane / 4 * 4 + PART; }
template <int STEP> constexpr int in_turns(int lane) { return lane + (lane & STEP ? LANES : 0); }

template <int PART> INLINE Mask wide_mask(Narrow m) { return (Mask)permute<of_part<PART>>(m, m); }

// The 16 bits become the last of a double near 2^52, whose unit is 1.
template <int PART> INLINE Real wide_value(Count x) {
    return (Real)(((Whole)x >> 16 * PART & 0xFFFF) ^ 0x4330000000008000ull) - (0x1p52 + 0x8000);
}

INLINE Narrow narrow_mask(Mask a, Mask b, Mask c, Mask d) {
    return permute<in_turns<2>>(permute<in_turns<1>>((Narrow)a, (Narrow)b), permute<in_turns<1>>((Narrow)c, (Narrow)d));
}

INLINE Count narrow_value(Real a, Real b, Real c, Real d) {
    return narrow_mask((Whole)(a + 0x1.8p52), (Whole)(b + 0x1.8p52) << 16, (Whole)(c + 0x1.8p52) << 32, (Whole)(d + 0x1.8p52) << 48);
}
#endif

// The operations on lines, for cells of either kind.
template <class M, class V> SHARED_FUNCTION void put(M where, V length, V token, V* line) {
    for (V at = {}; any(where &= le(at, length)); at += 1, ++line) *line = pick(where & eq(at, length), token, *line);
}

template <class M, class V> SHARED_FUNCTION void take(M where, V length, V place, V* line) {
    for (V at = V{} + 1; any(where &= le(at, length)); at += 1, ++line) line[0] = pick(where & le(place, at), line[1], line[0]);
}

template <class M, class V> SHARED_FUNCTION void copy_cells(M where, V length, V* to, const V* from) {
    for (V at = V{} + 1; any(where &= le(at, length)); at += 1, ++to, ++from) *to = pick(where, *from, *to);
}

template <class M, class V> SHARED_FUNCTION M same_cells(M same, V length, const V* first, const V* second) {
    for (V at = V{} + 1; any(same & le(at, length)); at += 1) same &= eq(*first++, *second++);
    return same;
}

// Wide lines may be a recorder's, which are long.
SHARED_FUNCTION void put(Mask where, Real length, Real token, Real* line) {
    for (int lane = 0; lane < PART_LANES; ++lane) {
        double& cell = ((double*)(line + (int)length[lane]))[lane];
        cell = where[lane] ? token[lane] : cell;
    }
}
