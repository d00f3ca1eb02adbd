// Measures over boxes, by interval arithmetic.
// They arrive as postfix code, so a new measure needs no compiler and a user's text never meets one.
#pragma once
#include "batch/boxes.h"
#include "common/intervals.h"

// A CPU runs each instruction over a tile of samples, which vectorises; a GPU thread has one sample.
#ifdef __CUDACC__
constexpr int TILE = 1;
#else
constexpr int TILE = 64;  // hides the dispatch, and a stack of tiles stays in the first cache
#endif

struct Tile {
    double low[TILE], high[TILE];
};

template <int OP> INLINE void combine_tiles(Tile* __restrict__ left, const Tile* __restrict__ right) {
    for (int k = 0; k < TILE; ++k) {
        const Range x = {left->low[k], left->high[k]}, y = OP <= NOT ? x : Range{right->low[k], right->high[k]};
        Range z;
        if constexpr (OP == IF) z = choose(x, y, {right[1].low[k], right[1].high[k]});
        else z = checked<OP>(x, y);
        left->low[k] = z.low, left->high[k] = z.high;
    }
}

template <int OP = NEG> INLINE Tile* operate(int op, Tile* top) {
    if constexpr (OP < STORE) {
        if (op != OP) return operate<OP + 1>(op, top);
        Tile* left = top - (OP > NOT) - (OP == IF);
        combine_tiles<OP>(left, left + 1);
        return left;
    } else return top;
}

// `code` holds pairs of an Op and its value, and never stacks more than STACK.
struct Measures {
    const double* code;
    i64 length, count;
};

// Writes the bounds of each measure to values[lower or upper][measure][slot], for the first `live` of a tile's
// slots. They are `whole` if they are a full tile side by side. If `listing`, marks those that are not settled.
INLINE void evaluate_tile(Boxes boxes, Measures measures, double* values,
                          const i64* slot, int live, bool whole, bool listing, i64* open) {
    const double* const code = measures.code;
    const i64 base = slot[0], width = boxes.width;
    Tile stack[STACK + 1], *top = stack;
    i64 undefined[TILE] = {};
    for (i64 at = 0; at < measures.length; ++at) {
        const int op = (int)code[2 * at];
        const double value = code[2 * at + 1];
        if (op == NUMBER) {
            ++top;
            for (int k = 0; k < TILE; ++k) top->low[k] = top->high[k] = value;
        } else if (op == COMPONENT) {
            const Word *__restrict__ low = boxes.cells + (i64)value * width, *__restrict__ high = low + boxes.components * width;
            Tile* __restrict__ next = ++top;
            // A set of phases is read as its mask, so only once it holds one.
            if (value >= boxes.intervals) for (int k = 0; k < TILE; ++k) next->low[k] = next->high[k] = high[slot[k]];
            else if (whole) for (int k = 0; k < TILE; ++k) next->low[k] = (int)low[base + k], next->high[k] = (int)high[base + k];
            else for (int k = 0; k < TILE; ++k) next->low[k] = (int)low[slot[k]], next->high[k] = (int)high[slot[k]];
        } else if (op == STORE) {
            double *__restrict__ low = values + (i64)value * width, *__restrict__ high = low + measures.count * width;
            if (whole) for (int k = 0; k < TILE; ++k) low[base + k] = top->low[k], high[base + k] = top->high[k];
            else for (int k = 0; k < live; ++k) low[slot[k]] = top->low[k], high[slot[k]] = top->high[k];
            for (int k = 0; listing && k < TILE; ++k)
                open[k] |= top->low[k] < top->high[k], undefined[k] |= top->low[k] != top->low[k];
            --top;
        } else top = operate(op, top);
    }
    // An undefined value is final, and an error, only once the box is one state.
    for (int k = 0; listing && k < live; ++k)
        if (UNLIKELY(undefined[k])) open[k] = !is_point(boxes, slot[k]);
}

// If `listing`, also lists the slots where a measure is not settled.
KERNEL evaluate(Boxes boxes, Slots slots, Measures measures, double* values, i64 listing, Pending pending) {
    const i64 count = slots.count;
    FOR_WARPS(tile, (count + TILE - 1) / TILE) {
        const int live = (int)least<i64>(count - tile * TILE, TILE);
        i64 slot[TILE], open[TILE] = {};
        for (int k = 0; k < TILE; ++k) slot[k] = slots[least(tile * TILE + k, count - 1)];
        if (live > 0)
            evaluate_tile(boxes, measures, values, slot, live, !slots.listed && live == TILE, listing, open);
        for (int k = 0; listing && k < most(live, 1); ++k) note_pending(open[k], slot[k], pending);
    }
}
