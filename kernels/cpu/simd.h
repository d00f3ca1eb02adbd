// The CPU's vectors, by GCC and Clang vector extensions. VECTOR_BYTES is the widest that the target has.
#pragma once
#include "common/portable.h"

#ifndef VECTOR_BYTES
#define VECTOR_BYTES 16
#endif
static_assert(VECTOR_BYTES % 16 == 0 && VECTOR_BYTES <= 64, "a mask of lanes is one 64-bit word");

template <class T, int BYTES = VECTOR_BYTES> struct VectorOf {
    typedef T Type __attribute__((vector_size(BYTES), may_alias));
};
typedef VectorOf<u8>::Type U8s;
typedef VectorOf<u16>::Type U16s;
typedef VectorOf<u32>::Type U32s;
typedef VectorOf<u64>::Type U64s;

// GCC 12 fails internally where it merges a minimum with a mask, and goes lane by lane where it merges two
// masks. It leaves the built-in functions alone. These take the place of the templates in common/.
#if VECTOR_BYTES == 64 && defined(__AVX512BW__) && !defined(__clang__) && __GNUC__ < 13
#define BUILT_IN(V, S, SIZE, MOVE)                                                                      \
    INLINE V least(V a, V b) { return (V)__builtin_ia32_pminu##SIZE##512_mask((S)a, (S)b, S{}, -1); }   \
    INLINE V most(V a, V b) { return (V)__builtin_ia32_pmaxu##SIZE##512_mask((S)a, (S)b, S{}, -1); }    \
    template <int ORDER> INLINE V where(V a, V b, V yes, V no) {                                        \
        const auto mask = __builtin_ia32_ucmp##SIZE##512_mask((S)a, (S)b, ORDER, -1);                   \
        return (V)__builtin_ia32_##MOVE##_mask((S)yes, (S)no, mask);                                    \
    }                                                                                                   \
    INLINE V and_lt(V given, V x, V limit) { return where<1>(x, limit, given, V{}); }                   \
    INLINE V and_ge(V given, V x, V limit) { return where<5>(x, limit, given, V{}); }                   \
    INLINE V pick(V test, V yes, V no) { return where<4>(test, V{}, yes, no); }
BUILT_IN(U8s, VectorOf<char>::Type, b, movdquqi512)
BUILT_IN(U16s, VectorOf<short>::Type, w, movdquhi512)
BUILT_IN(U32s, VectorOf<int>::Type, d, movdqa32_512)
#endif

template <class V> INLINE V load(const void* from) {
    V value;
    __builtin_memcpy(&value, from, sizeof(V));
    return value;
}

template <class V> INLINE void store(void* to, V value) { __builtin_memcpy(to, &value, sizeof(V)); }

template <int... K> struct Places {};
template <int N, int... K> struct PlacesBelow : PlacesBelow<N - 1, N - 1, K...> {};
template <int... K> struct PlacesBelow<0, K...> : Places<K...> {};

template <int (*FROM)(int), class V, int... K> INLINE V permute(V a, V b, Places<K...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, FROM(K)...);
#else
    return __builtin_shuffle(a, b, decltype(a == b){FROM(K)...});
#endif
}

// Element k of the result is element FROM(k) of a and b laid end to end.
template <int (*FROM)(int), class V> INLINE V permute(V a, V b) {
    return permute<FROM>(a, b, PlacesBelow<sizeof(V) / sizeof(a[0])>());
}

// Each operation below has a plain form, which gives its meaning, and an x86 instruction.
#if VECTOR_BYTES == 64 && defined(__AVX512BW__)
#define X86_BYTES 64
#elif VECTOR_BYTES == 32 && defined(__AVX2__)
#define X86_BYTES 32
#elif VECTOR_BYTES == 16 && defined(__SSE2__)
#define X86_BYTES 16
#else
#define X86_BYTES 0
#endif
typedef VectorOf<char>::Type Chars;
typedef VectorOf<int>::Type Ints;

// The products of the low halves. Clang finds the instruction; GCC must be told.
INLINE U64s multiply_low(U64s a, u32 factor) {
    const U64s b = U64s{} + factor;
#if defined(__clang__) || !X86_BYTES
    return (a & 0xFFFFFFFFu) * b;
#elif X86_BYTES == 64
    return (U64s)__builtin_ia32_pmuludq512_mask((Ints)a, (Ints)b, VectorOf<i64>::Type{}, 0xFF);
#elif X86_BYTES == 32
    return (U64s)__builtin_ia32_pmuludq256((Ints)a, (Ints)b);
#else
    return (U64s)__builtin_ia32_pmuludq128((Ints)a, (Ints)b);
#endif
}

// Keeps a loop of look-ups from becoming gather instructions, which are slower on most processors.
template <class T> INLINE T scalar(T value) {
    asm("" : "+r"(value));
    return value;
}

#if X86_BYTES == 64
typedef VectorOf<short>::Type Shorts;

INLINE U16s multiply_high(U16s x, u16 factor) {
#ifdef __clang__
    return (U16s)__builtin_ia32_pmulhuw512((Shorts)x, (Shorts)(U16s{} + factor));
#else
    return (U16s)__builtin_ia32_pmulhuw512_mask((Shorts)x, (Shorts)(U16s{} + factor), Shorts{}, ~0u);
#endif
}

// In a table of 64, by each index's low six bits.
INLINE U16s look_up_words(U16s first, U16s second, U16s index) {
#ifdef __clang__
    return (U16s)__builtin_ia32_vpermi2varhi512((Shorts)first, (Shorts)index, (Shorts)second);
#else
    return __builtin_shuffle(first, second, index);
#endif
}

// The lanes that have any of the bits.
INLINE u32 share_bits(U16s x, u16 bits) {
#ifdef __clang__
    return __builtin_ia32_ucmpw512_mask((Shorts)(x & bits), Shorts{}, 4, ~0u);
#else
    return __builtin_ia32_ptestmw512((Shorts)x, (Shorts)(U16s{} + bits), ~0u);
#endif
}
#endif

#ifdef __SSSE3__
constexpr bool CAN_SHUFFLE = true;
#else
constexpr bool CAN_SHUFFLE = false;
#endif

// Looks up each byte's low four bits in a table of 16 that is repeated across the vector.
INLINE U8s shuffle(U8s table, U8s index) {
#if !defined(__SSSE3__) || !X86_BYTES
    for (int k = 0; k < VECTOR_BYTES; ++k) index[k] = index[k] & 128 ? 0 : table[index[k] & 15];
    return index;
#elif X86_BYTES == 64 && defined(__clang__)
    return (U8s)__builtin_ia32_pshufb512((Chars)table, (Chars)index);
#elif X86_BYTES == 64
    return (U8s)__builtin_ia32_pshufb512_mask((Chars)table, (Chars)index, Chars{}, ~0ull);
#elif X86_BYTES == 32
    return (U8s)__builtin_ia32_pshufb256((Chars)table, (Chars)index);
#else
    return (U8s)__builtin_ia32_pshufb128((Chars)table, (Chars)index);
#endif
}

// A bit for each byte that is zero.
INLINE u64 zero_bytes(U8s x) {
#if !X86_BYTES
    u64 bits = 0;
    for (int k = 0; k < VECTOR_BYTES; ++k) bits |= (u64)(x[k] == 0) << k;
    return bits;
#elif X86_BYTES == 64
    return __builtin_ia32_cmpb512_mask((Chars)x, Chars{}, 0, ~0ull);
#elif X86_BYTES == 32
    return (u32)__builtin_ia32_pmovmskb256((Chars)(x == 0));
#else
    return (u32)__builtin_ia32_pmovmskb128((Chars)(x == 0));
#endif
}

// For truths of any width: a bit at the place of the first byte of each lane that holds 1.
template <class V> INLINE u64 active(V truths) { return ~zero_bytes((U8s)truths) & ~0ull >> (64 - VECTOR_BYTES); }

// A table of up to 128 bytes that every lane looks up at once. Index 255 gives zero.
// A shuffle gives zero for a negative index, so the parts are kept as differences and simply combined.
template <int ENTRIES> struct ByteTable {
    static constexpr int PARTS = ENTRIES <= 128 ? (ENTRIES + 15) / 16 : 1;
    U8s parts[PARTS];

    template <class T> void set(const T* entries) {
        for (int part = 0; part < PARTS; ++part) {
            u8 row[16];
            for (int k = 0, at = 16 * part; k < 16; ++k, ++at) row[k] = entries[at] ^ (part ? entries[at - 16] : 0);
            for (int at = 0; at < VECTOR_BYTES; at += 16) __builtin_memcpy((u8*)&parts[part] + at, row, 16);
        }
    }

    __attribute__((always_inline)) U8s operator[](U8s index) const {
        U8s found = shuffle(parts[0], index);
        UNROLL(8)
        for (int part = 1; part < PARTS; ++part) found ^= shuffle(parts[part], index - (u8)(16 * part));
        return found;
    }
};

// Masks for picking components out and putting them back. With AVX2, only their sign bits count.
#if X86_BYTES == 32
template <int BIT> INLINE U8s has_bit(U8s x) { return (U8s)((U16s)x << (7 - BIT)); }
INLINE U8s is(U8s x, U8s value) { return (U8s)(x == value); }
INLINE U8s blend(U8s mask, U8s yes, U8s no) { return (U8s)__builtin_ia32_pblendvb256((Chars)no, (Chars)yes, (Chars)mask); }
#elif X86_BYTES == 64 && !defined(__clang__)  // GCC does not find the instruction that tests bits
template <int BIT> INLINE u64 has_bit(U8s x) { return __builtin_ia32_ptestmb512((Chars)x, (Chars)(U8s{} + (u8)(1 << BIT)), ~0ull); }
INLINE u64 is(U8s x, U8s value) { return __builtin_ia32_cmpb512_mask((Chars)x, (Chars)value, 0, ~0ull); }
INLINE U8s blend(u64 mask, U8s yes, U8s no) { return (U8s)__builtin_ia32_blendmb_512_mask((Chars)no, (Chars)yes, mask); }
#else
template <int BIT> INLINE auto has_bit(U8s x) { return (x & (u8)(1 << BIT)) != 0; }
INLINE auto is(U8s x, U8s value) { return x == value; }
template <class Mask> INLINE U8s blend(Mask mask, U8s yes, U8s no) { return mask ? yes : no; }
#endif
