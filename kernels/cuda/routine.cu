// Runs a routine with a thread for each item, which keeps all but its cells in registers.
#include "cuda/doubles.h"
#include "generated/routine.h"

enum Stage { NEW, RUNNING, FINISHED };

// A launch takes at most `steps` steps. status[0] is set if an item is still running, and status[1] to an alarm.
KERNEL run(Items items, Stream stream, const double* __restrict__ numbers, i64 steps, u8* stages, u32* status) {
    FOR_EACH(item, items.width) {
        if (stages[item] == FINISHED || (stages[item] == NEW && !items.is_wanted(item))) continue;
        Real reals[REALS + 1];
        Count counts[COUNTS + 1], outcome = 0;
        Cell cells[CELLS + 1];
#pragma unroll
        for (int k = 0; k < REALS; ++k) reals[k] = items.at(k, item);
#pragma unroll
        for (int k = 0; k < COUNTS; ++k) counts[k] = (Count)items.at(REALS + k, item);
        for (int k = 0; k < CELLS; ++k) cells[k] = (Cell)items.at(REALS + COUNTS + k, item);
        const u64 index = stream.first + items.place(item);
        Mask is_new = stages[item] == NEW;
        UNROLL(1)
        for (int left = (int)steps; left && outcome == 0; --left, is_new = false)
            outcome = step(reals, counts, cells, numbers, is_new, &index, stream.seed);
#pragma unroll
        for (int k = 0; k < WRITTEN_REALS; ++k) items.at(k, item) = reals[k];
#pragma unroll
        for (int k = 0; k < WRITTEN_COUNTS; ++k) items.at(REALS + k, item) = counts[k];
        for (int k = 0; k < CELLS; ++k) items.at(REALS + COUNTS + k, item) = cells[k];
        stages[item] = outcome == 0 ? RUNNING : FINISHED;
        if (outcome != DONE) raise_to(status + (outcome > DONE), outcome > DONE ? (u32)outcome : 1);
    }
}
