// The events of a group of samples, a block of eight times at once.
#pragma once
#include "cpu/philox_vector.h"
#include "common/draw.h"
#include "common/ops.h"

constexpr int CHUNK = 64;  // events drawn ahead for each sample: they stay in the first cache
static_assert(CHUNK % 8 == 0 && CHUNK <= REFILL_EVENTS, "a chunk is whole Philox blocks, between two refills");

template <bool SMALL> struct EventType { typedef u8 Type; };
template <> struct EventType<false> { typedef u16 Type; };
typedef EventType<(EVENTS < 255)>::Type Event;
constexpr Event NO_EVENT = (Event)~0u;

// Within each 16 bytes: a 4 by 4 transposition, and the interleaving of two vectors' first or second halves.
constexpr int transposed(int k) { return k / 16 * 16 + k % 4 * 4 + k / 4 % 4; }
template <int HALF> constexpr int woven_words(int k) { return k / 4 * 4 + 2 * HALF + k / 2 % 2 + k % 2 * WORDS; }
template <int HALF> constexpr int woven_pairs(int k) { return k / 2 * 2 + HALF + k % 2 * WORDS / 2; }

// What a loop needs to apply some consecutive events to a group.
struct Chunk {
    const Event (*rows)[GROUP];
    const u16 (*coins)[GROUP];
    i64 time;
    int steps, live;
    bool has_gaps;  // only then can a sample have no event
    const u64* indices;
    u64 seed;
};

struct VectorDraw {
    static constexpr bool SHUFFLES = CAN_SHUFFLE && EVENTS <= 128;
    static constexpr int CELLS = 1 << BYTE_GUIDE_BITS;
    static constexpr int MOST_PASSES = 8;  // beyond this, looking up each sample alone is faster

    Draw draw;
    int passes;
    VectorPhilox philox;
    ByteTable<CELLS> cells;
    ByteTable<EVENTS> cut_high, cut_low;

    VectorDraw(Draw scalar, const u8* bytes) : draw(scalar), passes(bytes[3 * 128]), philox(scalar.seed) {
        cells.set(bytes);
        cut_high.set(bytes + 128);
        cut_low.set(bytes + 256);
    }

    // One word of every sample's output holds the top bits for two times.
    __attribute__((always_inline)) void find(const U32s* words, i64 time, const Indices& indices, Event (*rows)[GROUP]) const {
        U32s sorted[4];
        UNROLL(4)
        for (int m = 0; m < 4; ++m) {
            const U8s bytes = (U8s)((U16s)words[m] + (u16)draw.shift);
            sorted[m] = (U32s)permute<transposed>(bytes, bytes);
        }
        U8s low[2], high[2], event[2], distance[2];
        const auto start = [&](auto half) {
            constexpr int k = half.number;
            const U64s left = (U64s)permute<woven_words<k>>(sorted[0], sorted[1]);
            const U64s right = (U64s)permute<woven_words<k>>(sorted[2], sorted[3]);
            low[k] = (U8s)permute<woven_pairs<0>>(left, right), high[k] = (U8s)permute<woven_pairs<1>>(left, right);
            event[k] = cells[(U8s)((U16s)high[k] >> (8 - BYTE_GUIDE_BITS)) & (u8)(CELLS - 1)];
        };
        start(Constant<0>()), start(Constant<1>());
        const auto pass = [&](int k) {
            const U8s cut = cut_high[event[k]];
            const U8s mine = high[k] == cut ? low[k] : high[k];
            const U8s theirs = high[k] == cut ? cut_low[event[k]] : cut;
            event[k] -= (U8s)(mine >= theirs);  // a tie is mended below
            return mine ^ theirs;
        };
        distance[0] = pass(0), distance[1] = pass(1);
        for (int done = 1; UNLIKELY(done < passes); ++done)
            distance[0] = least(distance[0], pass(0)), distance[1] = least(distance[1], pass(1));
        store(rows[0], event[0]), store(rows[1], event[1]);
        if (UNLIKELY(zero_bytes(least(distance[0], distance[1])))) {
            UNROLL(2)
            for (int k = 0; k < 2; ++k)
                for (u64 lanes = zero_bytes(distance[k]); lanes; lanes &= lanes - 1) {
                    const int lane = __builtin_ctzll(lanes);
                    rows[k][lane] = refine(top(words, lane, k), time + k, indices.of[lane], draw.seed, draw.cuts, draw.cut_count);
                }
        }
    }

    u32 top(const U32s* words, int lane, int half) const {
        return (u16)(load<u16>((const u8*)&words[vector_of(lane)] + 4 * word_of(lane) + 2 * half) + draw.shift);
    }

    // Within each 16 bytes, four samples' words. Their halves go to two rows, in the order of the samples.
    __attribute__((noinline)) void fill_coins(const Indices& indices, i64 time, int steps, u16 (*rows)[GROUP]) const {
        for (const i64 end = time + steps; time < end; time += 8, rows += 8) {
            U32s words[4][4];
            philox(indices, tick_of(COIN_TOP_BITS, time >> 3), words);
            for (int word = 0; word < 4; ++word) {
                alignas(VECTOR_BYTES) u32 sorted[GROUP];
                UNROLL(16)
                for (int lane = 0; lane < GROUP; lane += 4)
                    __builtin_memcpy(sorted + lane, (const u32*)&words[word][vector_of(lane)] + word_of(lane), 16);
                for (int lane = 0; lane < GROUP; ++lane)
                    rows[2 * word][lane] = (u16)sorted[lane], rows[2 * word + 1][lane] = sorted[lane] >> 16;
            }
        }
    }

    // Fills whole blocks of rows with at least `steps` events from `time` on, for the first `live` samples.
    __attribute__((noinline)) void fill(const Indices& indices, int live, i64 time, int steps, Event (*rows)[GROUP]) const {
        for (const i64 end = time + steps; time < end; time += 8, rows += 8) {
            U32s words[4][4];
            philox(indices, tick_of(TOP_BITS, time >> 3), words);
            if (SHUFFLES && passes <= MOST_PASSES) {
                UNROLL(1)
                for (int word = 0; word < 4; ++word) find(words[word], time + 2 * word, indices, rows + 2 * word);
                continue;
            }
            const Draw local = draw;  // the rows could alias the member, for all the compiler knows
            for (int lane = 0; lane < live; ++lane) {
                UNROLL(8)
                for (int step = 0; step < 8; ++step)
                    rows[step][lane] = find_event(local, top(words[step / 2], lane, step % 2), time + step, indices.of[lane]);
            }
        }
    }
};
