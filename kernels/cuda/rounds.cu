// Many rounds of a weighted ensemble in one launch, with a block for each replicate. A round is too short for
// the host to launch its steps one by one.
#include "batch/measures.h"
#include "batch/resample.h"
#include "batch/tilt.h"
#include "cuda/run.h"

// The turns from `begin` up to `end`, of `steps` events each. The particles are in `even` before an even turn.
struct Turns {
    Word *even, *odd;
    i64 begin, end, steps;
};

// The first stratum draws its events by `usual`, and a second one by `tilted`.
struct Strata {
    Thresholds usual, tilted;
    Tilt tilt;
};

KERNEL __launch_bounds__(BLOCK, 1)
       rounds(Turns turns, Ensemble ensemble, Strata strata, Measures measures, Stream stream, Model model, u32* alarm, Keys keys) {
    u32* unused = shared_words;
    model.records = shared_copy(model.records, RECORD_WORDS, unused);
    const Team team = {threadIdx.x, BLOCK};
    const i64 size = ensemble.shape.size, width = ensemble.replicates * size, base = blockIdx.x * size;
    wait_for_block();

    for (i64 turn = turns.begin; turn < turns.end; ++turn) {
        Word *const boxes = turn % 2 ? turns.odd : turns.even, *const next = turn % 2 ? turns.even : turns.odd;
        FOR_TEAM(k, size) {
            const i64 slot = base + k, begin = turn * turns.steps, end = begin + turns.steps;
            const u64 index = stream.first + slot;
            const bool is_tilted = k >= ensemble.shape.starts[ensemble.shape.bins];
            const Draw draw = is_tilted ? draw_of(strata.tilted, stream) : draw_of(strata.usual, stream);
            advance_box(boxes + slot, width, nullptr, model, unused, draw, keys, index, begin, end, alarm);
            if (is_tilted) ensemble.weights[slot] = strata.tilt.applied(ensemble.weights[slot], begin, end, index, stream.seed);
            evaluate_tile({boxes, width, COMPONENTS, INTERVALS}, measures, ensemble.values, &slot, 1, true, false, nullptr);
        }
        wait_for_block();
        Replicate(ensemble, blockIdx.x, turn).resample(team, ~0ll, 0, size, turn, turn >= ensemble.ramp, stream.first, stream.seed);
        FOR_TEAM(k, size)
            for (int row = 0; row < 2 * COMPONENTS; ++row) next[row * width + base + k] = boxes[row * width + ensemble.parents[base + k]];
    }
}
