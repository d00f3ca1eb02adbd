// Bookkeeping on a batch's boxes, for any model, on a CPU or a GPU.
#pragma once
#include "common/arguments.h"

INLINE bool is_point(Boxes boxes, i64 slot) {
    u32 spread = 0;
    for (i64 c = 0; c < boxes.components; ++c) {
        const u32 high = boxes.cells[(boxes.components + c) * boxes.width + slot];
        spread |= c < boxes.intervals ? high ^ boxes.cells[c * boxes.width + slot] : high & (high - 1);
    }
    return !spread;
}

// A whole warp calls it, and takes its places in the list at once.
INLINE void note_pending(bool is_pending, i64 slot, Pending pending) {
#ifdef __CUDACC__
    const u32 lanes = lanes_where(is_pending), lane = lane_in_warp();
    const u32 start = lanes && !lane ? (u32)fetch_add(pending.length, __popc(lanes)) : 0;
    const u32 place = __shfl_sync(~0u, start, 0) + __popc(lanes & ((1u << lane) - 1));
    if (is_pending) pending.numbers[place] = (u32)slot;
#else
    pending.numbers[fetch_add(pending.length, is_pending)] = (u32)slot;  // no branch to mispredict
#endif
}

// Lists the slots whose box holds more than one state.
KERNEL uncoupled(Boxes boxes, Slots slots, Pending pending) {
    FOR_WARPS(item, slots.count) {
        const i64 slot = slots[least(item, slots.count - 1)];
        note_pending(item < slots.count && !is_point(boxes, slot), slot, pending);
    }
}

KERNEL copy_boxes(Boxes to, Slots to_slots, Boxes source, Slots source_slots) {
    for (i64 c = 0; c < to.components; ++c) {
        Word *__restrict__ low = to.cells + c * to.width, *__restrict__ high = low + to.components * to.width;
        const Word *lows = source.cells + c * source.width, *highs = lows + to.components * source.width;
        FOR_EACH(item, to_slots.count) {
            const i64 here = to_slots[item], there = source_slots[item];
            const Word lower = lows[there], upper = highs[there];
            low[here] = lower, high[here] = upper;
        }
    }
}

// Writes the counts' lower bounds as rows [sample][queue], from row `offset` on.
KERNEL export_counts(Boxes boxes, i64 queues, int* counts, i64 offset) {
    FOR_EACH(slot, boxes.width)
        for (i64 queue = 0; queue < queues; ++queue)
            counts[(offset + slot) * queues + queue] = (int)boxes.cells[queue * boxes.width + slot];
}

// Adds `step` to histogram[queue][count] for each box, which is one state. `bins` is above every count.
KERNEL count_values(Boxes boxes, Slots slots, i64 queues, i64 bins, i64 step, u64* histogram) {
    for (i64 queue = 0; queue < queues; ++queue)
        FOR_WARPS(item, slots.count) {
            const u32 value = item < slots.count ? boxes.cells[queue * boxes.width + slots[item]] : ~0u;
#ifdef __CUDACC__  // the first lane that has a value adds for all that do
            const u32 alike = lanes_alike(value);
            if (item < slots.count && !(alike & ((1u << lane_in_warp()) - 1))) fetch_add(histogram + queue * bins + value, step * __popc(alike));
#else
            histogram[queue * bins + value] += step;
#endif
        }
}

// Lists the slots in which two batches of single states differ.
KERNEL apart(Boxes boxes, const Word* others, Slots slots, Pending pending) {
    FOR_WARPS(item, slots.count) {
        const i64 slot = slots[least(item, slots.count - 1)];
        i64 c = 0;
        while (c < boxes.components && boxes.cells[c * boxes.width + slot] == others[c * boxes.width + slot]) ++c;
        note_pending(item < slots.count && c < boxes.components, slot, pending);
    }
}
