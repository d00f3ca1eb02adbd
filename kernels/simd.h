// The CPU's vectors, by GCC and Clang vector extensions. VECTOR_BYTES is the widest that the target has.

template <class T, int BYTES = VECTOR_BYTES> struct VectorOf {
    typedef T Type __attribute__((vector_size(BYTES), may_alias));
};
typedef VectorOf<u8>::Type U8s;
typedef VectorOf<u16>::Type U16s;
typedef VectorOf<u32>::Type U32s;
typedef VectorOf<u64>::Type U64s;

template <class V> INLINE V load(const void* from) {
    V value;
    __builtin_memcpy(&value, from, sizeof(V));
    return value;
}

template <class V> INLINE void store(void* to, V value) { __builtin_memcpy(to, &value, sizeof(V)); }

// The products of the low halves. Clang finds the instruction; GCC must be told.
INLINE U64s multiply_low(U64s a, u32 factor) {
    const U64s b = U64s{} + factor;
#if !defined(__clang__) && defined(__SSE2__)
    typedef VectorOf<int>::Type Ints;
#if VECTOR_BYTES == 64
    return (U64s)__builtin_ia32_pmuludq512_mask((Ints)a, (Ints)b, VectorOf<i64>::Type{}, 0xFF);
#elif VECTOR_BYTES == 32
    return (U64s)__builtin_ia32_pmuludq256((Ints)a, (Ints)b);
#else
    return (U64s)__builtin_ia32_pmuludq128((Ints)a, (Ints)b);
#endif
#else
    return (a & 0xFFFFFFFFu) * b;
#endif
}

#ifdef __SSSE3__
constexpr bool CAN_SHUFFLE = true;

// Looks up each byte's low four bits in a table of 16 that is repeated across the vector.
INLINE U8s shuffle(U8s table, U8s index) {
    typedef VectorOf<char>::Type Chars;
#if VECTOR_BYTES == 64 && defined(__clang__)
    return (U8s)__builtin_ia32_pshufb512((Chars)table, (Chars)index);
#elif VECTOR_BYTES == 64
    return (U8s)__builtin_ia32_pshufb512_mask((Chars)table, (Chars)index, Chars{}, ~0ull);
#elif VECTOR_BYTES == 32
    return (U8s)__builtin_ia32_pshufb256((Chars)table, (Chars)index);
#else
    return (U8s)__builtin_ia32_pshufb128((Chars)table, (Chars)index);
#endif
}

// A bit for each byte that is zero.
INLINE u64 zero_bytes(U8s x) {
    typedef VectorOf<char>::Type Chars;
#if VECTOR_BYTES == 64
    return __builtin_ia32_cmpb512_mask((Chars)x, Chars{}, 0, ~0ull);
#elif VECTOR_BYTES == 32
    return (u32)__builtin_ia32_pmovmskb256((Chars)(x == 0));
#else
    return (u32)__builtin_ia32_pmovmskb128((Chars)(x == 0));
#endif
}
#else
constexpr bool CAN_SHUFFLE = false;
INLINE U8s shuffle(U8s, U8s) { __builtin_trap(); }
INLINE u64 zero_bytes(U8s) { __builtin_trap(); }
#endif
