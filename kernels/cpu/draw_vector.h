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

// Within each 16 bytes: every other pair of bytes, taken apart so that each time has two vectors' samples in order.
constexpr int by_time(int k) { return k / 16 * 16 + k % 4 * 4 + k / 8 % 2 * 2 + k / 4 % 2; }

// Guides small enough for shuffles. gpupsi/_codegen/guides.py fills it.
struct VectorGuide {
    u16 addends[128];  // as in common/draw.h, but the event is in the top `word_bits` of 16
    u8 cells[128], cut_high[128], cut_low[128];  // each cell's first event, and each threshold's top bytes
    u8 word_bits;  // 0 if some cell would have several thresholds
    u8 passes;  // the most thresholds in one of the `cells`
};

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
    int passes, word_bits;
    VectorPhilox philox;
    ByteTable<CELLS> cells;
    ByteTable<EVENTS> cut_high, cut_low;
    U16s addends[256 / VECTOR_BYTES];

    VectorDraw(Draw scalar, const VectorGuide& guide)
        : draw(scalar), passes(guide.passes), word_bits(guide.word_bits), philox(scalar.seed) {
        cells.set(guide.cells), cut_high.set(guide.cut_high), cut_low.set(guide.cut_low);
        __builtin_memcpy(addends, guide.addends, sizeof addends);
    }

    static u32 top(const U32s* words, int lane, int half) {
        return load<u16>((const u8*)&words[vector_of(lane)] + 4 * word_of(lane) + 2 * half);
    }

#if X86_BYTES == 64
    // One word of every sample's output holds the top bits for two times. Here each is looked up whole.
    template <bool IS_LARGE>
    void find_by_words(const U32s (*words)[4], int pairs, i64 time, const Indices& indices, Event (*rows)[GROUP]) const {
        const U16s table[4] = {addends[0], addends[1], addends[2], addends[3]};
        const u16 cells = 1 << word_bits, low = (1 << (16 - word_bits)) - 1;
        alignas(VECTOR_BYTES) u32 clear[CHUNK / 2][4];  // a bit for each half word, which a tie takes away
        for (int pair = 0; pair < pairs; ++pair) {
            U16s sum[4];
            UNROLL(4)
            for (int m = 0; m < 4; ++m) {
                const U16s tops = (U16s)words[pair][m], cell = multiply_high(tops, cells);
                sum[m] = look_up_words(table[0], table[1], cell);
                if constexpr (IS_LARGE) sum[m] = (VectorOf<short>::Type)tops < 0 ? look_up_words(table[2], table[3], cell) : sum[m];
                sum[m] += tops;
                clear[pair][m] = share_bits(sum[m], low);
            }
            const auto timed = [&](int m) {
                const U8s bytes = (U8s)(multiply_high(sum[m], cells) | (multiply_high(sum[m + 1], cells << 8) & 0xFF00));
                return (U64s)permute<by_time>(bytes, bytes);
            };
            const U64s left = timed(0), right = timed(2);
            store(rows[2 * pair], permute<woven_pairs<0>>(left, right)), store(rows[2 * pair + 1], permute<woven_pairs<1>>(left, right));
        }
        // Ties are mended together, as a branch for each would be mispredicted.
        alignas(VECTOR_BYTES) u8 is_clear[CHUNK];
        for (int k = 0; k < CHUNK; ++k) is_clear[k] = load<u64>((const u32*)clear + 2 * k) == ~0ull;
        for (u64 rest = zero_bytes(load<U8s>(is_clear)) & ~0ull >> (64 - 2 * pairs); rest; rest &= rest - 1) {
            const int k = __builtin_ctzll(rest);
            for (u64 ties = ~load<u64>((const u32*)clear + 2 * k); ties; ties &= ties - 1) {
                const int at = __builtin_ctzll(ties), lane = at / 8 % 4 * 16 + k % 2 * 8 + at / 32 * 4 + at / 2 % 4;
                const int step = k / 2 * 2 + at % 2, event = rows[step][lane];
                const u64 uniform = whole_uniform(top(words[k / 2], lane, at % 2), time + step, indices.of[lane], draw.seed);
                rows[step][lane] = event - ((event > 0) & (uniform < draw.cuts[most(event, 1) - 1]));
            }
        }
    }
#endif

    // The same by bytes, with a pass for each threshold of a cell.
    __attribute__((always_inline)) void find(const U32s* words, i64 time, const Indices& indices, Event (*rows)[GROUP]) const {
        U32s sorted[4];
        UNROLL(4)
        for (int m = 0; m < 4; ++m) sorted[m] = (U32s)permute<transposed>((U8s)words[m], (U8s)words[m]);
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

    // Within each 16 bytes, four samples' words. Their halves go to two rows, in the order of the samples.
    __attribute__((always_inline)) static void sort(const U32s* words, u16 (*rows)[GROUP]) {
        alignas(VECTOR_BYTES) u32 sorted[GROUP];
        UNROLL(16)
        for (int lane = 0; lane < GROUP; lane += 4)
            __builtin_memcpy(sorted + lane, (const u32*)&words[vector_of(lane)] + word_of(lane), 16);
        for (int lane = 0; lane < GROUP; ++lane) rows[0][lane] = (u16)sorted[lane], rows[1][lane] = sorted[lane] >> 16;
    }

    // For many events. Only the look-ups go lane by lane, and all come first, so that the stores have landed.
    void find_by_lanes(const U32s (*words)[4], int live, i64 time, const Indices& indices, Event (*rows)[GROUP]) const {
        alignas(VECTOR_BYTES) u16 tops[8][GROUP];
        alignas(VECTOR_BYTES) u32 sums[8][GROUP];
        const u32* const guide = draw.guide;
        for (int word = 0; word < 4; ++word) sort(words[word], tops + 2 * word);
        for (int step = 0; step < 8; ++step)
            for (int lane = 0; lane < GROUP; lane += 16) {
                UNROLL(16)
                for (int k = lane; k < lane + 16; ++k) sums[step][k] = lane < live ? scalar(guide[tops[step][k] >> (16 - GUIDE_BITS)]) : 1;
            }
        for (int step = 0; step < 8; ++step) {
            alignas(VECTOR_BYTES) u8 is_sure[GROUP];
            Event* __restrict__ row = rows[step];
            for (int lane = 0; lane < GROUP; ++lane) {
                const u32 sum = sums[step][lane] + tops[step][lane];
                row[lane] = (Event)(sum >> 16), is_sure[lane] = !is_in_doubt(sum);
            }
            for (u64 rest = zero_bytes(load<U8s>(is_sure)); rest; rest &= rest - 1) {
                const int lane = __builtin_ctzll(rest);
                row[lane] = refine(tops[step][lane], time + step, indices.of[lane], draw.seed, draw.cuts, draw.cut_count);
            }
        }
    }

    __attribute__((noinline)) void fill_coins(const Indices& indices, i64 time, int steps, u16 (*rows)[GROUP]) const {
        U32s words[CHUNK / 2][4];
        philox(indices, tick_of(COIN_TOP_BITS, time >> 3), (steps + 7) / 8, words);
        for (int pair = 0; 2 * pair < steps; ++pair) sort(words[pair], rows + 2 * pair);
    }

    // Fills rows with at least `steps` events from `time` on, within one chunk, for the first `live` samples.
    __attribute__((noinline)) void fill(const Indices& indices, int live, i64 time, int steps, Event (*rows)[GROUP]) const {
        U32s words[CHUNK / 2][4];
        const int blocks = (steps + 7) / 8, pairs = (steps + 1) / 2;
        philox(indices, tick_of(TOP_BITS, time >> 3), blocks, words);
        for (int pair = 0; draw.shift && pair < 4 * blocks; ++pair)
            for (U32s& each : words[pair]) each = (U32s)((U16s)each + (u16)draw.shift);
#if X86_BYTES == 64
        if constexpr (SHUFFLES) {
            if (word_bits == 7) return find_by_words<true>(words, pairs, time, indices, rows);
            if (word_bits) return find_by_words<false>(words, pairs, time, indices, rows);
        }
#endif
        if (SHUFFLES && passes <= MOST_PASSES) {
            UNROLL(1)
            for (int pair = 0; pair < pairs; ++pair) find(words[pair], time + 2 * pair, indices, rows + 2 * pair);
        } else {
            for (int block = 0; block < blocks; ++block) find_by_lanes(words + 4 * block, live, time + 8 * block, indices, rows + 8 * block);
        }
    }
};
