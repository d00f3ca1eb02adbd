// The likelihood ratio of events that were drawn at tilted rates.
#pragma once
#include "common/arguments.h"
#include "common/uniform.h"

// `cuts` are the tilted thresholds. The events that are not rare all have the ratio after the last.
// A rare one's top bits lie in one of `ranges`: a start and a span.
struct Tilt {
    const u64* cuts;
    i64 cut_count;
    const double* ratios;
    const u8* is_rare;
    const u32* ranges;
    i64 range_count;

    // The weight times the ratios of the events from `begin` up to `end`, or 0 if none of them was rare.
    MEMBER double applied(double weight, i64 begin, i64 end, u64 index, u64 seed) const {
        const double usual = ratios[cut_count + 1];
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
        return rare ? weight : 0;
    }
};

KERNEL reweigh(double* weights, Slots slots, Stream stream, i64 begin, i64 end, Tilt tilt) {
    FOR_EACH(item, slots.count) weights[slots[item]] = tilt.applied(weights[slots[item]], begin, end, stream.first + slots[item], stream.seed);
}
