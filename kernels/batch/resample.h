// One round of a weighted ensemble (Huber and Kim 1996), for each replicate of a batch.
#pragma once
#include "common/philox.h"

// A replicate has `bins * each` slots. values[0] is each particle's target and values[1] its bin.
// Records the target's weight and its number of particles in scores[0..1][turn][replicate], then draws
// `each` particles of equal weight from every occupied bin, systematically, so its weight is conserved.
// `scratch` has 3 * bins + 2 * bins * each numbers for each replicate.
KERNEL resample(const double* values, i64 replicates, i64 bins, i64 each, u64 seed, u64 first, i64 turn, i64 rounds,
                double* weights, u32* parents, double* scratch, double* scores) {
    const i64 size = bins * each, width = replicates * size;
    FOR_EACH(replicate, replicates) {
        const i64 base = replicate * size;
        const double *__restrict__ target = values + base, *__restrict__ level = target + width;
        double *__restrict__ weight = weights + base, *__restrict__ whole = scratch + (3 * bins + 2 * size) * replicate;
        double *__restrict__ scale = whole + bins, *__restrict__ offset = scale + bins, *__restrict__ before = offset + bins;
        int* __restrict__ bin_of = (int*)(before + size);
        u32* __restrict__ parent = parents + base;

        for (i64 k = 0; k < size; ++k) bin_of[k] = (int)least(most(level[k], 0.0), (double)(bins - 1)), parent[k] = (u32)base;
        for (i64 bin = 0; bin < bins; ++bin) whole[bin] = 0;
        double score = 0, hits = 0;
        for (i64 k = 0; k < size; ++k) {
            if (weight[k] == 0) continue;
            before[k] = whole[bin_of[k]];
            whole[bin_of[k]] = before[k] + weight[k];
            if (target[k] != 0) score += weight[k] * target[k], ++hits;
        }
        scores[turn * replicates + replicate] = score;
        scores[(rounds + turn) * replicates + replicate] = hits;

        for (i64 bin = 0; bin < bins; ++bin) {
            if (whole[bin] == 0) continue;
            scale[bin] = (double)each / most(whole[bin], 1e-300);
            offset[bin] = random_words(RESAMPLING, turn, first + base + bin, seed).a / 4294967296.0;
        }
        // Each particle marks where its children begin. One that has none is overwritten by the next.
        for (i64 k = 0; k < size; ++k) {
            if (weight[k] == 0) continue;
            const i64 bin = bin_of[k], child = (i64)(before[k] * scale[bin] + offset[bin]);
            if (child < each) parent[bin * each + child] = (u32)(base + k);
        }
        for (i64 bin = 0; bin < bins; ++bin) {
            const double share = whole[bin] / (double)each;
            u32 latest = 0;
            for (i64 k = bin * each; k < (bin + 1) * each; ++k) parent[k] = latest = most(latest, parent[k]), weight[k] = share;
        }
    }
}
