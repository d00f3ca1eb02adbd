// The coin and the lines, with a sample in each lane.
#pragma once
#include "cpu/simd.h"
#include "common/ops.h"

typedef VectorOf<Word>::Type Lanes;
constexpr int LANES = VECTOR_BYTES / sizeof(Word);

struct LaneCoins {
    const u16* tops;
    i64 time;
    const u64* indices;
    u64 seed;
    MEMBER Coin operator[](int lane) const { return {tops[lane], time, indices[lane], seed}; }
};

// Plain loops, as vector extensions cannot ask for the high half of a product.
INLINE Lanes rank_of(const LaneCoins& coins, Lanes given, Lanes size) {
    alignas(VECTOR_BYTES) Word sizes[LANES], ranks[LANES], unsure[LANES];
    store(sizes, size);
    for (int k = 0; k < LANES; ++k) {
        if constexpr (sizeof(Word) < 4) {
            const u16 wide = sizes[k], high = (u32)coins.tops[k] * wide >> 16, low = (u32)coins.tops[k] * wide;
            ranks[k] = (Word)high, unsure[k] = low > (u16)~wide;
        } else {
            const u64 product = (u64)coins.tops[k] * sizes[k];
            ranks[k] = (Word)(product >> 16), unsure[k] = (u32)(u16)product + sizes[k] > 65536;
        }
    }
    for (u64 rest = active(load<Lanes>(unsure) & given); UNLIKELY(rest); rest &= rest - 1) {
        const int lane = __builtin_ctzll(rest) / sizeof(Word);
        ranks[lane] = coins[lane].times(sizes[lane]);
    }
    return load<Lanes>(ranks);
}

// A line is walked four cells at a time, as far as the longest one that is edited.
template <class Each> INLINE void along(Lanes on, Lanes length, Each each) {
    const Lanes one = splat<Lanes>(1), four = splat<Lanes>(4);
    Lanes left = length & -on, at = {};
    for (i64 k = 0; active(least(left, one)); left = most(left, four) - four) {
        UNROLL(4)
        for (int step = 0; step < 4; ++step) each(k++, at), at += one;
    }
}

INLINE void put(Lanes* cells, Lanes on, Lanes length, Lanes token) {
    const Lanes end = length | (on - 1);
    along(on, length + 1, [&](i64 k, Lanes at) { cells[k] = at == end ? token : cells[k]; });
}

INLINE void take(Lanes* cells, Lanes on, Lanes length, Lanes place) {
    const Lanes first = (place - 1) | (on - 1);
    along(on, length, [&](i64 k, Lanes at) { cells[k] = at >= first ? cells[k + 1] : cells[k]; });
}
