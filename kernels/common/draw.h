// From a uniform's top 16 bits to its event, one at a time. gpupsi/_codegen/guides.py makes the tables.
#pragma once
#include "common/arguments.h"
#include "common/coin.h"
#include "common/uniform.h"
#include "generated/sizes.h"

constexpr u32 CROWDED = 0xFFFF;
static_assert(EVENTS < CROWDED && GUIDE_BITS <= 16, "an event and its distance from a threshold have 16 bits each");

struct Draw {
    const u32* guide;
    const u64* cuts;
    i64 cut_count;
    u64 seed;
    u32 shift;
};

INLINE Draw draw_of(Thresholds thresholds, Stream stream) {
    return {thresholds.guide, thresholds.cuts, thresholds.cut_count, stream.seed, (u32)stream.shift};
}

// A cell of the guide plus the top bits has the event in its upper half, unless the result is in doubt.
INLINE u32 guided(const u32* guide, u32 top) { return guide[top >> (16 - GUIDE_BITS)] + top; }
INLINE bool is_in_doubt(u32 sum) { return ((u16)sum == 0) | (sum >= CROWDED << 16); }

INLINE u32 find_event(const Draw& draw, u32 top, i64 time, u64 index) {
    const u32 sum = guided(draw.guide, top);
    return UNLIKELY(is_in_doubt(sum)) ? refine(top, time, index, draw.seed, draw.cuts, draw.cut_count) : sum >> 16;
}

// Calls each(event, coin) for one sample's events from `begin` up to `end`, which lie in one block of eight.
template <class Each> INLINE void for_events(const Draw& draw, u64 index, i64 begin, i64 end, Each each) {
    Words x = random_words(TOP_BITS, begin >> 3, index, draw.seed), coins = {};
    if constexpr (COINS) coins = random_words(COIN_TOP_BITS, begin >> 3, index, draw.seed);
    UNROLL(1)
    for (i64 time = begin & ~7ll; time < end; ++time) {
        const u32 top = next_top(x, draw.shift), coin = next_top(coins, 0);
        if (time >= begin) each(find_event(draw, top, time, index), Coin{coin, time, index, draw.seed});
    }
}

INLINE i64 block_end(i64 time, i64 end) { return least((time | 7) + 1, end); }
