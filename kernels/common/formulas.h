// Expressions inside steps. gpupsi/_codegen/formulas.py writes each Form, and says what the modes mean.
#pragma once
#include "common/intervals.h"
#include "common/ops.h"

enum Mode { MAY, MUST, MAY_THIN, MUST_THIN, LOWEST, HIGHEST };

// An undefined value could be anything in a box of several states, and counts as 0 in a single one.
template <Mode MODE, class Form, class... Bounds>
INLINE u32 decided(const double* numbers, Coin coin, u32 top, Bounds... each) {
    const u32 bounds[] = {each..., 0};
    const Range x = Form::of(numbers, bounds);
    if (UNLIKELY(is_nan(x))) {
        bool is_wide = false;
        for (u32 k = 0; k < sizeof...(each); k += 2) is_wide |= bounds[k] != bounds[k + 1];
        return is_wide && (MODE == MAY || MODE == MAY_THIN || MODE == HIGHEST) ? top : 0;
    }
    if constexpr (MODE == MAY || MODE == MUST) return MODE == MAY ? maybe(x) : surely(x);
    else if constexpr (MODE == MAY_THIN || MODE == MUST_THIN) return coin.below(MODE == MAY_THIN ? x.high : x.low);
    else return (u32)least(most(MODE == LOWEST ? x.low : x.high, 0.0), (double)top);
}

template <Mode MODE, class Form, class... Bounds>
INLINE u32 formula(const double* numbers, Coin coin, u32 given, u32 top, Bounds... bounds) {
    return given ? decided<MODE, Form>(numbers, coin, top, bounds...) : 0;
}

#ifndef __CUDACC__
// Doubles are dear, so a vector works them out only in the lanes where `given` holds.
template <Mode MODE, class Form, class Coins, class V, class... Bounds, class = decltype(V{}[0])>
INLINE V formula(const double* numbers, const Coins& coin, V given, V top, Bounds... bounds) {
    V found = {};
    for (u64 rest = active(given); rest; rest &= rest - 1) {
        const int lane = __builtin_ctzll(rest) / sizeof(Word);
        found[lane] = decided<MODE, Form>(numbers, coin[lane], top[lane], (u32)bounds[lane]...);
    }
    return found;
}
#endif
