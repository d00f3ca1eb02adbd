// Bookkeeping on a batch's boxes, for any model, on a CPU or a GPU.
#pragma once
#include "generated/sizes.h"

// The first `intervals` components have two bounds; the others are sets, in the upper bound.
INLINE bool is_point(const Word* box, i64 width, i64 components, i64 intervals) {
    u32 spread = 0;
    for (i64 c = 0; c < components; ++c) {
        const u32 high = box[(components + c) * width];
        spread |= c < intervals ? high ^ box[c * width] : high & (high - 1);
    }
    return !spread;
}

// A whole warp calls it, and takes its places in the list at once.
INLINE void note_pending(bool is_pending, i64 slot, u32* pending, u64* pending_count) {
#ifdef __CUDACC__
    const u32 lanes = lanes_where(is_pending), lane = lane_in_warp();
    const u32 start = lanes && !lane ? (u32)fetch_add(pending_count, __popc(lanes)) : 0;
    const u32 place = __shfl_sync(~0u, start, 0) + __popc(lanes & ((1u << lane) - 1));
    if (is_pending) pending[place] = (u32)slot;
#else
    pending[fetch_add(pending_count, is_pending)] = (u32)slot;  // no branch to mispredict
#endif
}

// Lists the slots whose box holds more than one state.
KERNEL uncoupled(const Word* boxes, i64 width, const u32* slots, i64 listed, i64 count,
                 i64 components, i64 intervals, u32* pending, u64* pending_count) {
    FOR_WARPS(item, count) {
        const i64 slot = slot_of(slots, listed, least(item, count - 1));
        note_pending(item < count && !is_point(boxes + slot, width, components, intervals), slot, pending, pending_count);
    }
}

KERNEL copy_boxes(Word* __restrict__ to_boxes, i64 to_width, const u32* to_slots, i64 to_listed, i64 count,
                  const Word* from_boxes, i64 from_width, const u32* from_slots, i64 from_listed, i64 components) {
    for (i64 c = 0; c < components; ++c) {
        Word *low = to_boxes + c * to_width, *high = low + components * to_width;
        const Word *lows = from_boxes + c * from_width, *highs = lows + components * from_width;
        FOR_EACH(item, count) {
            const i64 here = slot_of(to_slots, to_listed, item), there = slot_of(from_slots, from_listed, item);
            low[here] = lows[there], high[here] = highs[there];
        }
    }
}

// Writes the counts' lower bounds as rows [sample][queue], from row `offset` on.
KERNEL export_counts(const Word* boxes, i64 width, i64 queues, int* counts, i64 offset) {
    FOR_EACH(slot, width)
        for (i64 queue = 0; queue < queues; ++queue)
            counts[(offset + slot) * queues + queue] = (int)boxes[queue * width + slot];
}

// Adds `step` to histogram[queue][count] for each box, which is one state. `bins` is above every count.
KERNEL count_values(const Word* boxes, i64 width, const u32* slots, i64 listed, i64 count,
                    i64 queues, i64 bins, i64 step, u64* histogram) {
    for (i64 queue = 0; queue < queues; ++queue)
        FOR_WARPS(item, count) {
            const u32 value = item < count ? boxes[queue * width + slot_of(slots, listed, item)] : ~0u;
#ifdef __CUDACC__  // the first lane that has a value adds for all that do
            const u32 alike = lanes_alike(value);
            if (item < count && !(alike & ((1u << lane_in_warp()) - 1))) fetch_add(histogram + queue * bins + value, step * __popc(alike));
#else
            histogram[queue * bins + value] += step;
#endif
        }
}

// Lists the slots in which two batches of single states differ.
KERNEL apart(const Word* boxes, i64 width, const u32* slots, i64 listed, i64 count,
             i64 components, const Word* others, u32* pending, u64* pending_count) {
    FOR_WARPS(item, count) {
        const i64 slot = slot_of(slots, listed, least(item, count - 1));
        i64 c = 0;
        while (c < components && boxes[c * width + slot] == others[c * width + slot]) ++c;
        note_pending(item < count && c < components, slot, pending, pending_count);
    }
}
