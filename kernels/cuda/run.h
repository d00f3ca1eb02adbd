// One thread takes one box through a stretch of events.
#pragma once
#include "cuda/storage.h"

extern __shared__ __align__(16) u32 shared_words[];

// Copies a table to the start of the free shared memory, if the layout has room for tables there.
// Its size is a multiple of four words.
INLINE const u32* shared_copy(const u32* table, int size, u32*& unused) {
    if (!SHARED_TABLES) return table;
    for (int at = threadIdx.x; at < size / 4; at += BLOCK) ((Four*)unused)[at] = ((const Four*)table)[at];
    unused += size;
    return unused - size;
}

// The guide of common/draw.h. For a box in registers, a finer one follows it: a byte for each four values of the
// top bits, with the place of the event's record, or 1 if a threshold is among them.
constexpr int GUIDE_WORDS = (1 << GUIDE_BITS) + (IN_REGISTERS << 12);

INLINE u32 settled(const Draw& draw, u32 top, i64 time, u64 index) {
    const u32 sum = guided(draw.guide, top), event = sum >> 16;
    if (!is_in_doubt(sum)) return event;
    const u64 uniform = whole_uniform(top, time, index, draw.seed);
    return event == CROWDED ? thresholds_passed(uniform, draw.cuts, draw.cut_count) : event - (uniform < draw.cuts[event - 1]);
}

// Philox's keys, round by round. As a kernel's arguments they take neither registers nor instructions.
struct Keys {
    u64 of[10];
};

#if __CUDA_ARCH__ == 900 && !IN_REGISTERS
constexpr int HELD_KEYS = 16;
#else
constexpr int HELD_KEYS = 0;
#endif

// Whole blocks whose ticks have one upper half, so that most of Philox's first two rounds leaves the loop.
INLINE void run_blocks(Storage& storage, const Draw& draw, const Keys& keys, u64 index, i64 time, u32 blocks) {
    const u64 first = tick_of(TOP_BITS, time >> 3);
    const u32 last = opaque((u32)first + blocks), upper = opaque((u32)(first >> 32));
    const u32 index_low = opaque((u32)index), index_high = opaque((u32)(index >> 32));
    u32 tick = (u32)first, held[10][2];
    // On Hopper an argument takes an instruction each time that it is used. A zero that the compiler
    // cannot see keeps as many in registers as there is room for.
    const u32 zero = HELD_KEYS ? (u32)draw.cuts[draw.cut_count] : 0;
    UNROLL(20)
    for (int k = 0; k < 20; ++k) held[k / 2][k % 2] = opaque((u32)(keys.of[k / 2] >> k % 2 * 32) + (k >= 20 - HELD_KEYS ? zero : 0));
    const u8* const fine = (const u8*)(draw.guide + (1 << GUIDE_BITS));
    UNROLL(1)
    do {
        Words x = {tick, upper, index_low, index_high};
        UNROLL(10)
        for (int round = 0; round < 10; ++round) x = philox_round(x, held[round][0], held[round][1]);
        const u32 words[4] = {x.a, x.b, x.c, x.d};
        const auto top = [&](int k) { return k % 2 ? words[k / 2] >> 16 : opaque(words[k / 2] & 0xFFFF); };
        u32 found[8], any = 0;
        storage.refill();
        bool is_clear = true;
        UNROLL(8)
        for (int k = 0; k < 8; ++k) {
            if constexpr (IN_REGISTERS) found[k] = opaque(fine[top(k) >> 2]);
            else found[k] = opaque(draw.guide[opaque(top(k) >> (16 - GUIDE_BITS))] + top(k)), is_clear = and_any(is_clear, found[k], 0xFFFF);
            any |= found[k];
        }
        // One test for the block. The top bit marks a crowded cell, or else an event that it does no harm to look at.
        if (UNLIKELY(IN_REGISTERS ? opaque(any) & 1 : !and_any(is_clear, ~any, 1u << 31))) {
            u32 doubts = 0;
            UNROLL(8)
            for (int k = 0; k < 8; ++k) doubts |= (IN_REGISTERS ? opaque(found[k]) & 1 : is_in_doubt(opaque(found[k]))) << k;
            UNROLL(1)
            while (doubts) {
                const int at = 31 - __clz(doubts);
                const u32 word = at < 4 ? at < 2 ? x.a : x.b : at < 6 ? x.c : x.d;
                const u32 event = settled(draw, word >> at % 2 * 16 & 0xFFFF, (i64)(((u64)upper << 32 | tick) << 3) + at, index);
                UNROLL(8)
                for (int k = 0; k < 8; ++k) found[k] = k == at ? event << (IN_REGISTERS ? 4 : 16) : found[k];
                doubts ^= 1 << at;
            }
        }
        UNROLL(8)
        for (int k = 0; k < 8; ++k) {
#if IN_REGISTERS
            storage.step_at(found[k]);
#else
            storage.step(opaque(found[k] >> 16), NO_COIN);
#endif
        }
    } while ((tick = opaque(tick + 1)) != last);
}

// Returns an alarm's number, or 0.
INLINE u32 run(Storage& storage, const Draw& draw, const Keys& keys, u64 index, i64 begin, i64 end) {
    // Large steps gain little from being unrolled, and are slow to compile.
    constexpr bool UNROLLS = envelopes::COST <= 160 && !COINS && !REACTIONS;
    for (i64 time = begin; time < end;) {
        const i64 whole = least((time | (WATCHED ? LOOK_EVENTS - 1 : (1ll << 32) - 1)) + 1, end & ~7ll);
        if (UNROLLS && !(time & 7) && whole > time && !draw.shift) {
            run_blocks(storage, draw, keys, index, time, (u32)(whole - time) / 8);
            time = whole;
        } else {
            storage.refill();
            for_events(draw, index, time, block_end(time, end), [&](u32 event, Coin coin) { storage.step(event, coin); });
            time = block_end(time, end);
        }
        if (WATCHED && time % LOOK_EVENTS == 0)
            if (const u32 passed = storage.look()) return passed;
    }
    return 0;
}

// `box` is the sample's place in a batch of this `width`. If there are `tops`, it starts afresh from those.
INLINE void advance_box(Word* box, i64 width, const Word* tops, Model model, u32* shared, const Draw& draw,
                        const Keys& keys, u64 index, i64 begin, i64 end, u32* alarm) {
    Storage storage(model, shared, box, width);
    storage.enter([&](int side, int c) -> Word { return !tops ? box[(side * COMPONENTS + c) * width] : side ? tops[c] : 0; });
    // The host hears of an alarm only when it next waits. Until then nothing may run on past it.
    if (const u32 passed = run(storage, draw, keys, index, begin, WATCHED && *alarm ? begin : end)) *alarm = passed;
    storage.leave([&](int side, int c, Word value) { box[(side * COMPONENTS + c) * width] = value; });
}
