// The coin: a second uniform for each event, of 48 bits, which thins it. See gpupsi/_events/stream.py.
#pragma once
#include "common/philox.h"

RARE u32 coin_low_bits(i64 time, u64 index, u64 seed) { return random_words(COIN_LOW_BITS, time, index, seed).a; }

// The top 16 bits nearly always decide, so the others are drawn only when they do not.
struct Coin {
    u32 top;
    i64 time;
    u64 index, seed;

    MEMBER Coin operator[](int) const { return *this; }  // the trajectories of one sample share it

    MEMBER bool below(double chance) const {
        const double rest = chance * 65536 - top;
        if (UNLIKELY((rest > 0) & (rest < 1))) return coin_low_bits(time, index, seed) < rest * 4294967296.0;
        return rest >= 1;
    }

    // The whole part of the coin times a size below 2^31.
    MEMBER u32 times(u32 size) const {
        u64 product = (u64)top * size;
        if (UNLIKELY((u32)(u16)product + size > 65536)) product += (u64)coin_low_bits(time, index, seed) * size >> 32;
        return (u32)(product >> 16);
    }
};

// For steps that never read it.
#define NO_COIN (Coin{0, 0, 0, 0})
