// One round of a weighted ensemble (Huber and Kim 1996), for each replicate of a batch.

// A replicate has `bins * each` slots. values[0] is each particle's target and values[1] its bin.
// Records the target's weight and its number of particles in scores[0..1][round][replicate], then draws
// `each` particles of equal weight from every occupied bin, systematically, so its weight is conserved.
KERNEL resample(const double* values, i64 replicates, i64 bins, i64 each, u64 seed, u64 first, i64 round, i64 rounds,
                double* weights, u32* parents, double* scratch, double* scores) {
    const i64 size = bins * each, width = replicates * size;
    FOR_EACH(replicate, replicates) {
        const i64 base = replicate * size;
        const double *target = values + base, *level = target + width;
        double *weight = weights + base, *whole = scratch + 4 * bins * replicate;
        double *passed = whole + bins, *offset = passed + bins, *taken = offset + bins;
        const auto bin_of = [&](i64 k) { return (i64)least(most(level[k], 0.0), (double)(bins - 1)); };

        for (i64 bin = 0; bin < bins; ++bin) whole[bin] = passed[bin] = taken[bin] = 0;
        double score = 0, hits = 0;
        for (i64 k = 0; k < size; ++k) {
            if (weight[k] == 0) continue;
            whole[bin_of(k)] += weight[k];
            score += weight[k] * target[k];
            hits += target[k] != 0;
        }
        scores[round * replicates + replicate] = score;
        scores[(rounds + round) * replicates + replicate] = hits;

        for (i64 bin = 0; bin < bins; ++bin)
            if (whole[bin] > 0) offset[bin] = random_words(RESAMPLING, round, first + base + bin, seed).a / 4294967296.0;
        u32* parent = parents + base;
        for (i64 k = 0; k < size; ++k) parent[k] = (u32)(base + k);
        for (i64 k = 0; k < size; ++k) {
            if (weight[k] == 0) continue;
            const i64 bin = bin_of(k);
            passed[bin] += weight[k];
            const i64 until = (i64)(passed[bin] / whole[bin] * (double)each + offset[bin]);
            for (i64 child = (i64)taken[bin]; child < until; ++child) parent[bin * each + child] = (u32)(base + k);
            taken[bin] = (double)until;
        }
        for (i64 bin = 0; bin < bins; ++bin) {
            const double share = whole[bin] / (double)each;
            for (i64 child = 0; child < each; ++child) weight[bin * each + child] = share;
        }
    }
}
