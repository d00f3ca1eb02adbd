// Many rounds of a weighted ensemble in one launch, with a block for each replicate. A round is too short for
// the host to launch its steps one by one.
#include "batch/measures.h"
#include "batch/resample.h"
#include "batch/tilt.h"
#include "cuda/run.h"

// Runs the turns from `begin` up to `end`. The particles are in `even` before an even turn, and else in `odd`.
// The first stratum draws its events by `guide`, and a second one by `tilted_guide`. Other arguments are as in
// the kernels whose work this does.
KERNEL __launch_bounds__(BLOCK, 1)
       rounds(Word* even, Word* odd, i64 replicates, i64 begin, i64 end, i64 steps, u64 seed, u64 first,
              const u64* cuts, i64 cut_count, const u32* guide, const u32* data, const Word* tables, const double* numbers,
              const i64* watched, u32* alarm,
              const u64* tilted_cuts, i64 tilted_cut_count, const u32* tilted_guide, const double* ratios, const u8* is_rare,
              const u32* ranges, i64 range_count,
              const double* code, i64 length, double* values,
              i64 size, i64 bins, i64 strata, const i64* starts, const double* factors, const int* table, i64 entries,
              i64 ramp, i64 rounds, double* weights, u32* parents, double* spare_doubles, u32* spare_words, double* scores, double* hits,
              u64 key0, u64 key1, u64 key2, u64 key3, u64 key4, u64 key5, u64 key6, u64 key7, u64 key8, u64 key9) {
    u32* unused = shared_words;
    const Model model = {shared_copy(data, RECORD_WORDS, unused), tables, numbers, watched};
    const Keys keys = {key0, key1, key2, key3, key4, key5, key6, key7, key8, key9};
    const Tilt tilt = {tilted_cuts, tilted_cut_count, ratios, is_rare, ranges, range_count};
    const Team team = {threadIdx.x, BLOCK};
    const i64 number = blockIdx.x, width = replicates * size, base = number * size;
    wait_for_block();
    for (i64 turn = begin; turn < end; ++turn) {
        Word *const boxes = turn % 2 ? odd : even, *const next = turn % 2 ? even : odd;
        FOR_TEAM(k, size) {
            const i64 slot = base + k, time = turn * steps;
            const bool is_tilted = k >= starts[bins];
            const Draw draw = is_tilted ? Draw{tilted_guide, tilted_cuts, tilted_cut_count, seed, 0} : Draw{guide, cuts, cut_count, seed, 0};
            advance_box(boxes + slot, width, nullptr, model, unused, draw, keys, first + slot, time, time + steps, alarm);
            if (is_tilted) weights[slot] = tilt.applied(weights[slot], time, time + steps, first + slot, seed);
            evaluate_tile(boxes, width, COMPONENTS, INTERVALS, {code, length, 2}, values, &slot, 1, true, false, nullptr);
        }
        wait_for_block();
        const Replicate replicate({size, bins, strata, starts, factors, table, entries}, number, width, values, weights,
                                  parents, spare_doubles, spare_words, scores + number * rounds + turn, hits + number);
        replicate.resample(team, ~0ll, 0, size, turn, turn >= ramp, first, seed);
        FOR_TEAM(k, size)
            for (int row = 0; row < 2 * COMPONENTS; ++row) next[row * width + base + k] = boxes[row * width + parents[base + k]];
    }
}
