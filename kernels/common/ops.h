// The operations of generated steps, for a scalar or a vector V. Truth is 0 or 1.
#pragma once
#include "common/coin.h"
#include "generated/sizes.h"

static_assert(sizeof(Word) <= sizeof(u32) && Word(-1) > 0, "steps compute on unsigned values of at most 32 bits");

// A number that is known at compile time, as an argument for a generic lambda.
template <int N> struct Constant {
    static constexpr int number = N;
};

template <class V> INLINE V splat(u32 value) {
    if constexpr (sizeof(V) == sizeof(u32)) return value;
    else return V{} + (Word)value;
}
template <class V> INLINE V add(V a, V b) { return a + b; }
template <class V> INLINE V sub(V a, V b) { return a - b; }
template <class V> INLINE V both(V a, V b) { return a & b; }
template <class V> INLINE V either(V a, V b) { return a | b; }
template <class V> INLINE V equal(V a, V b) { return a == b ? splat<V>(1) : V{}; }
template <class V> INLINE V and_ge(V given, V x, V limit) { return x >= limit ? given : V{}; }
template <class V> INLINE V and_lt(V given, V x, V limit) { return x < limit ? given : V{}; }
template <class V> INLINE V and_nonzero(V given, V x) { return least(given, x); }
template <class V> INLINE V pick(V test, V yes, V no) { return test == V{} ? no : yes; }

template <class V> INLINE V lookup(const Word* table, V x) {
    for (u32 lane = 0; lane < sizeof(V) / sizeof(Word); ++lane) x[lane] = table[x[lane]];
    return x;
}
INLINE u32 lookup(const Word* table, u32 x) { return table[x]; }

// What a step reads besides its box and its constants.
template <class Coins> struct Inputs {
    const Word* tables;
    const double* numbers;
    Coins coin;
};

INLINE u32 rank_of(Coin coin, u32, u32 size) { return coin.times(size); }
template <class V> INLINE V rank_of(Coin coin, V, V size) {
    for (u32 lane = 0; lane < sizeof(V) / sizeof(Word); ++lane) size[lane] = coin.times(size[lane]);
    return size;
}

// A line's customers are in the components from `first` on, and zeros follow them. Places count from 1.
template <class Box> INLINE void put(Box box, u32 first, u32 on, u32 length, u32 token) {
    box.at(1, first + length) = on ? token : 0;
}
template <class Box> INLINE void take(Box box, u32 first, u32 on, u32 length, u32 place) {
    for (u64 cell = first + place - 1, end = on ? first + length : 0; cell < end; ++cell) box.at(1, cell) = box.at(1, cell + 1);
}

#ifdef __CUDACC__
// What the compiler knows of a value's range, it uses to make longer code: 16-bit arithmetic, or a test
// and several choices in place of one minimum.
INLINE u32 opaque(u32 value) {
    asm("" : "+r"(value));
    return value;
}
INLINE u32 and_nonzero(u32 given, u32 x) { return least(opaque(given), x); }
INLINE u32 sub(u32 a, u32 b) { return opaque(a - b); }
#else
// Written as arithmetic, as a CPU compiler may turn a choice into a branch that no one can predict.
INLINE u32 and_ge(u32 given, u32 x, u32 limit) { return given & (x >= limit); }
INLINE u32 and_lt(u32 given, u32 x, u32 limit) { return given & (x < limit); }
INLINE u32 and_nonzero(u32 given, u32 x) { return given & (x != 0); }
INLINE u32 pick(u32 test, u32 yes, u32 no) { return no ^ ((yes ^ no) & -test); }
#endif

// Arrivals and exits may be routes from and to the spare component after the last.
// It is refilled to this level at least every REFILL_EVENTS, so it is never empty or full.
constexpr Word OUTSIDE_LEVEL = 100;
constexpr int REFILL_EVENTS = 64;
static_assert(REFILL_EVENTS < OUTSIDE_LEVEL && 2 * OUTSIDE_LEVEL < 255, "the spare component must fit a byte");
