// Advances boxes on a GPU: the table loop, with a thread for each sample.
#include "common/draw.h"
#include "generated/table.h"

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

template <class Box>
INLINE void run(Box box, const Draw& draw, u64 index, i64 begin, i64 end, const u32* records, const Word* tables) {
    using namespace envelopes;
    const auto step = [&](u32 event) {
        const u32* record = (const u32*)__builtin_assume_aligned(records + event * STRIDE, least(4 * STRIDE, 16));
        dispatch(PATTERNS > 1 ? *record : 0, [&](auto pattern) { apply<pattern.number>(box, record, records, tables); });
    };
    for (i64 time = begin; time < end;) {
        box.at(0, COMPONENTS) = box.at(1, COMPONENTS) = OUTSIDE_LEVEL;
        // Large steps gain little from being unrolled, and are slow to compile.
        if (COST > 160 || time & 7 || end - time < REFILL_EVENTS) {
            const i64 until = block_end(time, end);
            for_events(draw, index, time, until, step);
            time = until;
            continue;
        }
        UNROLL(1)
        for (int block = 0; block < REFILL_EVENTS / 8; ++block, time += 8) {
            const Words x = random_words(TOP_BITS, time >> 3, index, draw.seed);
            const u32 words[4] = {x.a, x.b, x.c, x.d};
            UNROLL(8)
            for (int k = 0; k < 8; ++k)
                step(find_event(draw, ((words[k / 2] >> k % 2 * 16) + draw.shift) & 0xFFFF, time + k, index));
        }
    }
}

extern __shared__ __align__(16) u32 shared_words[];

// Runs each box from time `begin` up to `end`; if `spanned`, item i only within spans[0..1][i].
// A `fresh` box starts as the whole state space.
KERNEL advance(Word* boxes, i64 width, const u32* slots, i64 listed, i64 count,
               u64 seed, u64 first, i64 shift, i64 begin, i64 end, const i64* spans, i64 spanned, i64 fresh,
               const Word* tops, const u64* cuts, i64 cut_count, const u32* guide, const u32* data, const Word* tables) {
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
            box.at(0, c) = fresh ? 0 : home.cells[c * width];
            box.at(1, c) = fresh ? tops[c] : home.cells[(COMPONENTS + c) * width];
        }
    };
    if constexpr (SHARED_BOXES) {
        const SharedBox box = {(u8*)(unused + threadIdx.x), 4 * blockDim.x};
        enter(box);
        run(box, draw, first + slot, begin, end, data, tables);
        for (int c = 0; c < COMPONENTS; ++c)
            home.cells[c * width] = box.at(0, c), home.cells[(COMPONENTS + c) * width] = box.at(1, c);
    } else {
        if (fresh) enter(home);
        run(home, draw, first + slot, begin, end, data, tables);
    }
}
