// An event's 64-bit uniform, and its place among the thresholds.
#pragma once
#include "common/philox.h"

// Takes the next 16 bits off a Philox output.
INLINE u32 next_top(Words& x, u32 shift) {
    const u32 top = (x.a + shift) & 0xFFFF;
    x = {x.a >> 16 | x.b << 16, x.b >> 16 | x.c << 16, x.c >> 16 | x.d << 16, x.d >> 16};
    return top;
}

// The number of thresholds at or below the uniform.
INLINE u32 thresholds_passed(u64 uniform, const u64* cuts, i64 cut_count) {
    u32 below = 0;
    for (u32 rest = (u32)cut_count; rest;) {
        const u32 half = rest / 2;
        const bool is_passed = cuts[below + half] <= uniform;
        below = is_passed ? below + half + 1 : below;
        rest = is_passed ? rest - half - 1 : half;
    }
    return below;
}

INLINE u64 whole_uniform(u32 top, i64 time, u64 index, u64 seed) {
    const Words low = random_words(LOW_BITS, time, index, seed);
    return (u64)top << 48 | (u64)low.a << 16 | low.b >> 16;
}

// The whole uniform decides, when its top bits do not.
RARE u32 refine(u32 top, i64 time, u64 index, u64 seed, const u64* cuts, i64 cut_count) {
    return thresholds_passed(whole_uniform(top, time, index, seed), cuts, cut_count);
}
