// One round of a weighted ensemble (Huber and Kim 1996), for each replicate of a batch.
#pragma once
#include "common/uniform.h"

// values[1] is each particle's level. Its bin is the level's whole part, or if the table has `entries`,
// the entry at that place. A particle without weight gets the bin -1.
KERNEL find_bins(const double* values, i64 width, i64 bins, const int* table, i64 entries,
                 const double* weights, double* old_weights, int* bin_of) {
    const double *__restrict__ level = values + width, last = (double)((entries ? entries : bins) - 1);
    FOR_EACH(k, width) {
        const int place = (int)least(most(level[k], 0.0), last), bin = entries ? table[place] : place;
        old_weights[k] = weights[k], bin_of[k] = weights[k] == 0 ? -1 : bin;
    }
}

// A replicate has `size` slots. Those of a stratum's bin begin at starts[stratum * bins + bin].
// Records the weight on the target, values[0], and its number of particles in scores[0..1][turn][replicate].
// Then each stratum draws particles of equal weight from every occupied bin, systematically, so that they
// have the bin's weight times the stratum's factor.
// The bins of a replicate are shared among `sharers` items. `scratch` has 3 * bins + size numbers for each.
KERNEL resample(const double* values, i64 replicates, i64 size, i64 bins, i64 sharers, i64 strata, const i64* starts,
                const double* factors, u64 seed, u64 first, i64 turn, i64 rounds, const double* old_weights,
                const int* bin_of, double* weights, u32* parents, double* scratch, double* scores) {
    FOR_EACH(item, replicates * sharers) {
        const i64 replicate = item / sharers, base = replicate * size;
        const i64 low = item % sharers * bins / sharers, high = (item % sharers + 1) * bins / sharers;
        const double *__restrict__ target = values + base, *__restrict__ weight = old_weights + base;
        const int* __restrict__ bin = bin_of + base;
        double *__restrict__ whole = scratch + (3 * bins + size) * replicate, *__restrict__ scale = whole + bins;
        double *__restrict__ offset = scale + bins, *__restrict__ before = offset + bins;
        u32* __restrict__ parent = parents + base;
        const auto is_mine = [&](i64 k) { return (u64)(bin[k] - low) < (u64)(high - low); };

        for (i64 b = low; b < high; ++b) whole[b] = 0;
        for (i64 k = 0; k < size; ++k)
            if (is_mine(k)) before[k] = whole[bin[k]], whole[bin[k]] = before[k] + weight[k];
        if (low == 0 && high > 0) {
            double score = 0, hits = 0;
            for (i64 k = 0; k < size; ++k)
                if (target[k] != 0 && bin[k] >= 0) score += weight[k] * target[k], ++hits;
            scores[turn * replicates + replicate] = score;
            scores[(rounds + turn) * replicates + replicate] = hits;
        }

        for (i64 stratum = 0; stratum < strata; ++stratum) {
            const i64* __restrict__ start = starts + stratum * bins;
            for (i64 k = start[low]; k < start[high]; ++k) parent[k] = (u32)base;
            for (i64 b = low; b < high; ++b) {
                if (whole[b] == 0) continue;
                scale[b] = (double)(start[b + 1] - start[b]) / most(whole[b], 1e-300);
                offset[b] = random_words(RESAMPLING, turn, first + base + stratum * bins + b, seed).a / 4294967296.0;
            }
            // Each particle marks where its children begin. One that has none is overwritten by the next.
            for (i64 k = 0; k < size; ++k) {
                if (!is_mine(k)) continue;
                const i64 b = bin[k], child = start[b] + (i64)(before[k] * scale[b] + offset[b]);
                u32 nowhere;  // as a branch would often be mispredicted
                *(child < start[b + 1] ? parent + child : &nowhere) = (u32)(base + k);
            }
            for (i64 b = low; b < high; ++b) {
                const double share = whole[b] / (double)(start[b + 1] - start[b]) * factors[stratum];
                u32 latest = 0;
                for (i64 k = start[b]; k < start[b + 1]; ++k) parent[k] = latest = most(latest, parent[k]), weights[base + k] = share;
            }
        }
    }
}

// For particles that met the events from `begin` up to `end` at tilted rates, whose thresholds are `cuts`.
// Multiplies each weight by its events' likelihood ratios, or by 0 if none of them was rare.
// The others all have the ratio after the last. A rare one's top bits lie in one of `ranges`: a start and a span.
KERNEL reweigh(double* weights, const u32* slots, i64 count, u64 seed, u64 first, i64 begin, i64 end,
               const u64* cuts, i64 cut_count, const double* ratios, const u8* is_rare, const u32* ranges, i64 range_count) {
    const double usual = ratios[cut_count + 1];
    FOR_EACH(item, count) {
        const u64 index = first + slots[item];
        double weight = weights[slots[item]];
        u32 rare = 0;
        Words x = {};
        for (i64 time = begin & ~7ll; weight != 0 && time < end; ++time) {
            if (time % 8 == 0) x = random_words(TOP_BITS, time >> 3, index, seed);
            const u32 top = next_top(x, 0);
            if (time < begin) continue;
            bool may_be_rare = false;
            for (i64 k = 0; k < range_count; ++k) may_be_rare |= top - ranges[2 * k] <= ranges[2 * k + 1];
            if (!UNLIKELY(may_be_rare)) {
                weight *= usual;
                continue;
            }
            u32 event = thresholds_passed((u64)top << 48, cuts, cut_count);
            if (UNLIKELY(event < cut_count && cuts[event] >> 48 == top)) event = refine(top, time, index, seed, cuts, cut_count);
            weight *= ratios[event], rare |= is_rare[event];
        }
        weights[slots[item]] = rare ? weight : 0;
    }
}
