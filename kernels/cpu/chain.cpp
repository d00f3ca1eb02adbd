// Backward coupling of all the states of an explicit chain. gpupsi/_backends/chains.py has the meaning.
#include "common/philox.h"

struct Entry {
    u64 keep;  // the chance, in 2^-64, of `own` rather than `alias`
    u32 own, alias;
};
static_assert(sizeof(Entry) == 16, "as the host lays it out");

constexpr int AHEAD = 64;  // states whose memory reads overlap

// For each item: follows every state from time -horizon to 0, merging those that meet, and writes a
// state if all that remain have one label, else -1. `marks` starts as zeros.
KERNEL couple(int* result, const u32* slots, i64 count, u64 seed, u64 first, i64 horizon,
              i64 states, const u32* starts, const Entry* entries, const u32* labels,
              u32* live, u64* marks, const volatile int* stop) {
    for (i64 item = 0; item < count; ++item) {
        i64 size = states;
        for (i64 state = 0; state < states; ++state) live[state] = (u32)state;
        for (i64 time = -horizon; time < 0; ++time) {
            if (*stop) return;
            const Words step = random_words(CHAIN_STEP, time, first + slots[item], seed);
            const bool apart = step.d % 4 == 0;
            i64 kept = 0;
            for (i64 base = 0; base < size; base += AHEAD) {
                const int n = (int)least<i64>(size - base, AHEAD);
                u64 uniform[AHEAD];
                const Entry* entry[AHEAD];
                for (int k = 0; k < n; ++k) uniform[k] = (u64)step.a << 32 | step.b;
                for (int k = 0; apart && k < n; ++k) {
                    const Words own = philox({live[base + k], step.a, step.b, step.c}, seed);
                    uniform[k] = (u64)own.a << 32 | own.b;
                }
                for (int k = 0; k < n; ++k) {
                    const u32 state = live[base + k];
                    const unsigned __int128 scaled = (unsigned __int128)uniform[k] * (starts[state + 1] - starts[state]);
                    entry[k] = entries + starts[state] + (u64)(scaled >> 64);
                    uniform[k] = (u64)scaled;
                    __builtin_prefetch(entry[k]);
                }
                for (int k = 0; k < n; ++k) {
                    const u32 next = entry[k]->alias ^ ((entry[k]->own ^ entry[k]->alias) & -(u32)(uniform[k] < entry[k]->keep));
                    const u64 bit = 1ull << next % 64;
                    live[kept] = next;
                    kept += !(marks[next / 64] & bit);
                    marks[next / 64] |= bit;
                }
            }
            size = kept;
            for (i64 k = 0; k < size; ++k) marks[live[k] / 64] = 0;
        }
        result[item] = (int)live[0];
        for (i64 k = 1; k < size; ++k)
            if (labels[live[k]] != labels[live[0]]) result[item] = -1;
    }
}
