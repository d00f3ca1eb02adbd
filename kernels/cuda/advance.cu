// Advances boxes on a GPU: the table loop, with a thread for each sample.
#include "common/draw.h"
#include "common/step.h"
#include "common/watch.h"

// Bounds of up to 16 bits share one 32-bit cell. A thread's cells are a block's width apart, so each
// thread keeps to its own bank whichever component its event touches.
constexpr int CELLS_EACH = sizeof(Word) == 4 ? 2 : 1;

struct SharedBox {
    typedef u32 Value;
    u8* cells;
    u32 pitch;
    __device__ __forceinline__ Word& at(int side, u32 component) const {
        if constexpr (CELLS_EACH == 2) return *(Word*)(cells + (2 * component + side) * pitch);
        else return *(Word*)(cells + component * pitch + 2 * side);
    }
};

struct GlobalBox {
    typedef u32 Value;
    Word *cells, *outside;
    i64 width;
    __device__ __forceinline__ Word& at(int side, u32 component) const {
        return component == COMPONENTS ? outside[side] : cells[(side * COMPONENTS + component) * width];
    }
};

// Returns an alarm's number, or 0.
template <class Box>
INLINE u32 run(Box box, const Draw& draw, u64 index, i64 begin, i64 end, const u32* records, const Word* tables,
               const double* numbers, const i64* watched) {
    const auto step = [&](u32 event, Coin coin) { step_box(box, event, records, Inputs<Coin>{tables, numbers, coin}); };
    constexpr int STRETCH = REFILL_EVENTS;
    static_assert(STRETCH == LOOK_EVENTS, "an unrolled stretch ends where boxes are looked at");
    for (i64 time = begin; time < end;) {
        box.at(0, COMPONENTS) = box.at(1, COMPONENTS) = OUTSIDE_LEVEL;
        // Large steps gain little from being unrolled, and are slow to compile.
        if (envelopes::COST > 160 || COINS || REACTIONS || time & (WATCHED ? STRETCH - 1 : 7) || end - time < STRETCH) {
            const i64 until = block_end(time, end);
            for_events(draw, index, time, until, step);
            time = until;
        } else {
            UNROLL(1)
            for (int block = 0; block < STRETCH / 8; ++block, time += 8) {
                const Words x = random_words(TOP_BITS, time >> 3, index, draw.seed);
                const u32 words[4] = {x.a, x.b, x.c, x.d};
                UNROLL(8)
                for (int k = 0; k < 8; ++k)
                    step(find_event(draw, ((words[k / 2] >> k % 2 * 16) + draw.shift) & 0xFFFF, time + k, index), Coin{});
            }
        }
        if (WATCHED && time % LOOK_EVENTS == 0)
            if (const u32 passed = watch(watched, [&](int side, i64 c) -> Word& { return box.at(side, (u32)c); })) return passed;
    }
    return 0;
}

extern __shared__ __align__(16) u32 shared_words[];

// Runs each box from time `begin` up to `end`; if `spanned`, item i only within spans[0..1][i].
// A `fresh` box starts from zero up to `tops`, or in a plain system at `tops`. Sets *alarm if one is passed.
KERNEL advance(Word* boxes, i64 width, const u32* slots, i64 listed, i64 count,
               u64 seed, u64 first, i64 shift, i64 begin, i64 end, const i64* spans, i64 spanned, i64 fresh,
               const Word* tops, const u64* cuts, i64 cut_count, const u32* guide, const u32* data, const Word* tables,
               const double* numbers, const i64* watched, u32* alarm) {
    u32* unused = shared_words;
    if constexpr (SHARED_TABLES) {
        constexpr int CELLS = 1 << GUIDE_BITS;
        for (int at = threadIdx.x; at < CELLS; at += blockDim.x) unused[at] = guide[at];
        for (int at = threadIdx.x; at < envelopes::RECORDS; at += blockDim.x) unused[CELLS + at] = data[at];
        guide = unused;
        data = unused + CELLS;
        unused += CELLS + envelopes::RECORDS;
        __syncthreads();
    }
    const i64 item = first_item();
    if (item >= count) return;

    const i64 slot = slot_of(slots, listed, item);
    if (spanned) begin = most(begin, spans[item]), end = least(end, spans[count + item]);
    const Draw draw = {guide, cuts, cut_count, seed, (u32)shift};
    Word outside[2];
    const GlobalBox home = {boxes + slot, outside, width};
    const auto enter = [&](auto box) {
        for (int c = 0; c < COMPONENTS; ++c) {
            box.at(0, c) = fresh ? (PLAIN ? tops[c] : 0) : home.cells[c * width];
            box.at(1, c) = fresh ? tops[c] : home.cells[(COMPONENTS + c) * width];
        }
    };
    u32 passed;
    if constexpr (SHARED_BOXES) {
        const SharedBox box = {(u8*)(unused + threadIdx.x), 4 * blockDim.x};
        enter(box);
        passed = run(box, draw, first + slot, begin, end, data, tables, numbers, watched);
        for (int c = 0; c < COMPONENTS; ++c)
            home.cells[c * width] = box.at(PLAIN, c), home.cells[(COMPONENTS + c) * width] = box.at(1, c);
    } else {
        if (fresh) enter(home);
        passed = run(home, draw, first + slot, begin, end, data, tables, numbers, watched);
        for (int c = 0; PLAIN && c < COMPONENTS; ++c) home.at(0, c) = home.at(1, c);
    }
    if (passed) *alarm = passed;
}
