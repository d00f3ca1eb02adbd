// Coupling from the past over a list of states. gpupsi/_backends/cpu/listed.py has the meaning.
#include "common/draw.h"

// next[event][state] follows `state` always, or if the coin is below chances[event][state], or if it is not:
// as thinned[event] is 0, 1 or 2.
struct Listing {
    i64 states;
    const u32* next;
    const double* chances;
    const u8* thinned;
};

// For each item: follows every state from -horizons[item] to time 0, merging those that meet, and writes the
// one that remains, or -1. `marks` starts as zeros.
KERNEL follow(int* result, Slots slots, Stream stream, const i64* horizons, Thresholds thresholds, Listing listing,
              u32* live, u8* marks, const volatile int* stop) {
    const Draw draw = draw_of(thresholds, stream);
    const i64 states = listing.states;
    for (i64 item = 0; item < slots.count; ++item) {
        i64 size = states;
        for (i64 state = 0; state < states; ++state) live[state] = (u32)state;
        for (i64 time = -horizons[item]; time < 0; time = block_end(time, 0)) {
            if (*stop) return;
            for_events(draw, stream.first + slots[item], time, block_end(time, 0), [&](u32 event, Coin coin) {
                const u32* __restrict__ row = listing.next + event * states;
                if (!listing.thinned[event]) for (i64 k = 0; k < size; ++k) live[k] = row[live[k]];
                else for (i64 k = 0; k < size; ++k)
                    live[k] = coin.below(listing.chances[event * states + live[k]]) == (listing.thinned[event] == 1) ? row[live[k]] : live[k];
            });
            i64 kept = 0;
            for (i64 k = 0; k < size; ++k) {
                const u32 state = live[kept] = live[k];
                kept += !marks[state], marks[state] = 1;
            }
            for (size = kept; kept--;) marks[live[kept]] = 0;
        }
        result[item] = size == 1 ? (int)live[0] : -1;
    }
}
