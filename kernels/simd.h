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

#else
constexpr bool CAN_SHUFFLE = false;
INLINE U8s shuffle(U8s, U8s) { __builtin_trap(); }
#endif

// A bit for each byte that is zero.
INLINE u64 zero_bytes(U8s x) {
    typedef VectorOf<char>::Type Chars;
#if VECTOR_BYTES == 64
    return __builtin_ia32_cmpb512_mask((Chars)x, Chars{}, 0, ~0ull);
#elif VECTOR_BYTES == 32
    return (u32)__builtin_ia32_pmovmskb256((Chars)(x == 0));
#elif defined(__SSE2__)
    return (u32)__builtin_ia32_pmovmskb128((Chars)(x == 0));
#else
    u64 bits = 0;
    for (int k = 0; k < VECTOR_BYTES; ++k) bits |= (u64)(x[k] == 0) << k;
    return bits;
#endif
}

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
