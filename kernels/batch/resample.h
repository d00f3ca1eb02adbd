// One round of a weighted ensemble (Huber and Kim 1996), for each replicate of a batch.
//
// Each stratum draws particles of equal weight from every occupied bin, systematically, so that they have the
// bin's weight times the stratum's factor. A bin's weights are added in the order of their slots on every backend.
#pragma once
#include "common/philox.h"
#include "common/arguments.h"

// The threads that work on one replicate.
struct Team {
    i64 first, size;
};
#define FOR_TEAM(item, count) for (i64 item = team.first; item < (count); item += team.size)

// A replicate has `size` slots. Those of a stratum's bin begin at starts[stratum * bins + bin].
// A particle's bin is its level's whole part, or if the table has `entries`, the entry at that place.
struct Bins {
    i64 size, bins, strata;
    const i64* starts;
    const double* factors;
    const int* table;
    i64 entries;
};

// `values` has the target and the level of the batch's particles. The two `spare` arrays have, for each replicate,
// size + 5 * (bins + 1) numbers. scores[replicate][turn] is the weight on the target, and from the turn `ramp` on,
// hits[replicate] counts the particles there.
struct Ensemble {
    Bins shape;
    i64 replicates, ramp, rounds;
    double *values, *weights, *scores, *hits, *spare_doubles;
    u32 *parents, *spare_words;
};

// The part of a round that one launch does, with `blocks` blocks for each replicate.
struct Stage {
    i64 turn, blocks, phases, begin, end;
};

// Each phase must be over, for the whole team, before the next begins.
enum Phase { CLEAR, FIND, WEIGH, SCALE, MARK, FILL, PHASES };

struct Replicate {
    Bins shape;
    u32 base;  // its first slot in the batch
    const double *target, *level;
    double *weight, *before, *whole, *scale, *offset, *score, *hits;
    int* bin;  // -1 for a particle without weight
    u32 *parent, *spans;

    MEMBER Replicate(const Ensemble& all, i64 number, i64 turn)
        : shape(all.shape), base((u32)(number * shape.size)), target(all.values + base), level(target + all.replicates * shape.size),
          weight(all.weights + base), before(all.spare_doubles + number * (shape.size + 5 * (shape.bins + 1))),
          whole(before + shape.size), scale(whole + shape.bins), offset(scale + 2 * shape.bins),
          score(all.scores + number * all.rounds + turn), hits(all.hits + number),
          bin((int*)all.spare_words + number * (shape.size + 5 * (shape.bins + 1))), parent(all.parents + base),
          spans((u32*)bin + shape.size) {}

    MEMBER void clear(Team team) const {
        FOR_TEAM(b, shape.bins) whole[b] = 0;
        if (WARP > 1) FOR_TEAM(k, 4 * (shape.bins + 1)) spans[k] = 0;
        if (!team.first) *score = 0;
    }

    MEMBER int bin_of(i64 k) const {
        const int place = (int)least(most(level[k], 0.0), (double)((shape.entries ? shape.entries : shape.bins) - 1));
        return weight[k] == 0 ? -1 : shape.entries ? shape.table[place] : place;
    }

#ifdef __CUDACC__
    // A bin's particles lie close together in each stratum, so its thread need not search the whole replicate.
    // The target counts as a bin after the last. Only the ends of each run of slots take an atomic.
    MEMBER u32* span(i64 b, i64 stratum) const { return spans + 4 * b + 2 * stratum; }

    MEMBER void find(Team team) const {
        const i64 second = shape.starts[shape.bins];
        FOR_TEAM(k, shape.size) {
            const int b = bin[k] = bin_of(k);
            const i64 stratum = k >= second, end = stratum ? shape.size : second;
            const bool is_first = k == second * stratum, is_last = k + 1 == end;
            if (b >= 0 && (is_first || bin_of(k - 1) != b)) raise_to(span(b, stratum), ~(u32)k);
            if (b >= 0 && (is_last || bin_of(k + 1) != b)) raise_to(span(b, stratum) + 1, (u32)k + 1);
            if (target[k] != 0 && (is_first || target[k - 1] == 0)) raise_to(span(shape.bins, stratum), ~(u32)k);
            if (target[k] != 0 && (is_last || target[k + 1] == 0)) raise_to(span(shape.bins, stratum) + 1, (u32)k + 1);
        }
    }

    MEMBER void weigh(Team team, i64 from, i64 to, bool counts_hits) const {
        FOR_TEAM(b, shape.bins + 1)
            for (i64 stratum = 0; stratum < shape.strata; ++stratum)
                for (i64 k = most<i64>(~span(b, stratum)[0], from); k < least<i64>(span(b, stratum)[1], to); ++k) {
                    if (bin[k] == b) before[k] = whole[b], whole[b] = before[k] + weight[k];
                    if (b == shape.bins && target[k] != 0 && bin[k] >= 0) *score += weight[k] * target[k], *hits += counts_hits;
                }
    }
#else
    MEMBER void find(Team) const {}

    MEMBER void weigh(Team, i64 from, i64 to, bool counts_hits) const {
        double sum = *score, count = 0;
        for (i64 k = from; k < to; ++k) {
            const int b = bin[k] = bin_of(k);
            if (b < 0) continue;
            before[k] = whole[b], whole[b] = before[k] + weight[k];
            if (target[k] != 0) sum += weight[k] * target[k], ++count;
        }
        *score = sum, *hits += counts_hits ? count : 0;
    }
#endif

    MEMBER void set_scales(Team team, i64 turn, u64 first, u64 seed) const {
        for (i64 stratum = 0, group = 0; stratum < shape.strata; ++stratum, group += shape.bins)
            FOR_TEAM(b, shape.bins) {
                if (whole[b] == 0) continue;
                scale[group + b] = (double)(shape.starts[group + b + 1] - shape.starts[group + b]) / most(whole[b], 1e-300);
                offset[group + b] = random_words(RESAMPLING, turn, first + base + group + b, seed).a / 4294967296.0;
            }
        FOR_TEAM(k, shape.size) parent[k] = base;
    }

    // Each particle marks where its children begin. One that has none gives way to the next.
    MEMBER void mark(Team team) const {
        for (i64 stratum = 0, group = 0; stratum < shape.strata; ++stratum, group += shape.bins)
            FOR_TEAM(k, shape.size) {
                if (bin[k] < 0) continue;
                const i64 at = group + bin[k], child = shape.starts[at] + (i64)(before[k] * scale[at] + offset[at]);
#ifdef __CUDACC__
                if (child < shape.starts[at + 1]) raise_to(parent + child, base + (u32)k);
#else
                u32 nowhere;  // as a branch would often be mispredicted
                raise_to(child < shape.starts[at + 1] ? parent + child : &nowhere, base + (u32)k);
#endif
            }
    }

    MEMBER void fill(Team team) const {
        for (i64 stratum = 0, group = 0; stratum < shape.strata; ++stratum, group += shape.bins)
            FOR_TEAM(b, shape.bins) {
                const i64 begin = shape.starts[group + b], end = shape.starts[group + b + 1];
                const double share = whole[b] / (double)(end - begin) * shape.factors[stratum];
                u32 latest = 0;
                for (i64 k = begin; k < end; ++k) parent[k] = latest = most(latest, parent[k]), weight[k] = share;
            }
    }

    // WEIGH takes the slots from `from` up to `to`. A team of several blocks can do only one phase in a launch.
    MEMBER void resample(Team team, i64 phases, i64 from, i64 to, i64 turn, bool counts_hits, u64 first, u64 seed) const {
        for (int phase = 0; phase < PHASES; ++phase) {
            if (!(phases >> phase & 1)) continue;
            if (phase == CLEAR) clear(team);
            else if (phase == FIND) find(team);
            else if (phase == WEIGH) weigh(team, from, to, counts_hits);
            else if (phase == SCALE) set_scales(team, turn, first, seed);
            else if (phase == MARK) mark(team);
            else fill(team);
            wait_for_block();
        }
    }
};

// Scores a round, and sets the new weights and each slot's parent.
KERNEL resample(Ensemble ensemble, Stream stream, Stage stage) {
    for (i64 block = first_block(); block < ensemble.replicates * stage.blocks; block += block_stride()) {
        const Team team = {block % stage.blocks * block_size() + place_in_block(), stage.blocks * block_size()};
        Replicate(ensemble, block / stage.blocks, stage.turn)
            .resample(team, stage.phases, stage.begin, stage.end, stage.turn, stage.turn >= ensemble.ramp, stream.first, stream.seed);
    }
}

// Particle k of each replicate starts from the replicate's start k % distinct, with the weight shares[k].
KERNEL spread(Boxes boxes, double* weights, Boxes starts, const double* shares, i64 size) {
    const i64 distinct = starts.width * size / boxes.width;
    FOR_EACH(slot, boxes.width) {
        const i64 k = slot % size, source = slot / size * distinct + k % distinct;
        for (i64 row = 0; row < 2 * boxes.components; ++row) boxes.cells[row * boxes.width + slot] = starts.cells[row * starts.width + source];
        weights[slot] = shares[k];
    }
}
