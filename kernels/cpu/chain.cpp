// Backward coupling of all the states of an explicit chain. gpupsi/_backends/cpu/chains.py has the meaning.
// The time goes to reading a large table at random. So several samples run side by side, and their reads overlap.
#include "cpu/philox_vector.h"

constexpr int SAMPLES = 32;  // side by side
constexpr int PIECE = 1024;  // trajectories whose uniforms are drawn together
static_assert(SAMPLES % (2 * WORDS) == 0 && PIECE % SAMPLES == 0, "whole pairs of vectors");

// Philox counters, and then their outputs.
template <int SIZE> struct Counters {
    alignas(VECTOR_BYTES) u32 a[SIZE], b[SIZE], c[SIZE], d[SIZE];

    void set(int k, Words x) { a[k] = x.a, b[k] = x.b, c[k] = x.c, d[k] = x.d; }
    Words operator[](int k) const { return {a[k], b[k], c[k], d[k]}; }
    u64 uniform(int k) const { return (u64)a[k] << 32 | b[k]; }

    void draw(const VectorPhilox& philox, int count) {
        for (int at = 0; at < count; at += 2 * WORDS) {
            U32s x[2][4];
            u32* const rows[] = {a + at, b + at, c + at, d + at};
            UNROLL(8)
            for (int k = 0; k < 8; ++k) x[k / 4][k % 4] = load<U32s>(rows[k % 4] + k / 4 * WORDS);
            philox.of_any<2>(x);
            UNROLL(8)
            for (int k = 0; k < 8; ++k) store(rows[k % 4] + k / 4 * WORDS, x[k / 4][k % 4]);
        }
    }
};

// An entry has two states in `bits` each: its own, and above that its alias. Above those are the top bits of
// `keep`, the chance of its own in 2^-64.
struct Table {
    const u32* starts;
    const u64 *entries, *keep;
    int bits;

    // Moves up to PIECE states. The loop that reads the table does nothing else, so that many reads are under way.
    template <class Uniform> MEMBER void step(u32* states, int count, Uniform uniform) const {
        u32 at[PIECE];
        u64 rest[PIECE], found[PIECE];
        for (int k = 0; k < count; ++k) {
            const u32 start = starts[scalar(states[k])];
            const unsigned __int128 scaled = (unsigned __int128)uniform(k) * (starts[states[k] + 1ull] - start);
            at[k] = start + (u32)(scaled >> 64), rest[k] = (u64)scaled;
            __builtin_prefetch(entries + at[k], 0, 2);
        }
        for (int k = 0; k < count; ++k) found[k] = scalar(entries[at[k]]);
        u64 nearest = ~0ull;
        const auto chosen = [&](int k, u64 limit) { return (u32)(rest[k] < limit ? found[k] : found[k] >> bits) & ((1u << bits) - 1); };
        for (int k = 0; k < count; ++k) states[k] = chosen(k, found[k]), nearest = least(nearest, rest[k] ^ found[k]);
        for (int k = 0; UNLIKELY(!(nearest >> 2 * bits)) && k < count; ++k) states[k] = chosen(k, keep[at[k]]);
    }
};

// Sample s has the trajectories live[ends[s]] up to live[ends[s + 1]].
struct Trajectories {
    u32* live;
    int samples;
    i64 ends[SAMPLES + 1];
    u8 owners[PIECE];  // once there are so few
    Counters<PIECE> own;

    void step_each(const Table table, const VectorPhilox& philox, const Counters<SAMPLES>& steps) {
        for (int s = 0; s < samples; ++s) {
            const Words step = steps[s];
            const u64 uniform = steps.uniform(s);
            for (u32 *states = live + ends[s], *const end = live + ends[s + 1]; states < end; states += PIECE) {
                const int count = (int)least<i64>(end - states, PIECE);
                if (step.d % 4) {
                    table.step(states, count, [&](int) { return uniform; });
                    continue;
                }
                for (int k = 0; k < count; ++k) own.set(k, {states[k], step.a, step.b, step.c});
                own.draw(philox, count);
                table.step(states, count, [&](int k) { return own.uniform(k); });
            }
        }
    }

    // With few for each sample, one loop over them all saves mispredicted branches.
    void step_all(const Table table, const VectorPhilox& philox, const Counters<SAMPLES>& steps) {
        u32 *const states = live, apart[PIECE], count = 0;
        u64 uniform[PIECE];
        const int size = (int)ends[samples];
        for (int k = 0; k < size; ++k) uniform[k] = steps.uniform(owners[k]), apart[count] = k, count += steps.d[owners[k]] % 4 == 0;
        for (u32 k = 0; k < count; ++k) {
            const Words step = steps[scalar(owners[apart[k]])];
            own.set(k, {states[apart[k]], step.a, step.b, step.c});
        }
        own.draw(philox, count);
        for (u32 k = 0; k < count; ++k) uniform[apart[k]] = own.uniform(k);
        table.step(states, size, [&](int k) { return uniform[k]; });
    }

    // Keeps one trajectory of each state. `marks` is zeros before and after.
    void merge(u64* marks) {
        i64 kept = 0, from = 0;
        for (int s = 0; s < samples; ++s) {
            for (const i64 end = ends[s + 1]; from < end; ++from) {
                const u32 state = live[kept] = live[from];
                kept += !(marks[state / 64] >> state % 64 & 1), marks[state / 64] |= 1ull << state % 64;
            }
            ends[s + 1] = kept;
            for (i64 k = ends[s]; k < kept; ++k) marks[live[k] / 64] = 0;
            for (i64 k = ends[s]; k < least<i64>(kept, PIECE); ++k) owners[k] = s;
        }
    }
};

// For up to SAMPLES items.
INLINE void couple_some(int* result, i64* needed, const u32* slots, i64 count, const VectorPhilox& philox, u64 first, i64 horizon,
                        i64 states, const Table table, const u32* labels, u32* live, u64* marks, const volatile int* stop) {
    Trajectories all = {live, (int)count, {}, {}, {}};
    for (int s = 0; s < count; ++s) {
        all.ends[s + 1] = all.ends[s] + states, needed[s] = horizon;
        for (i64 state = 0; state < states; ++state) live[s * states + state] = (u32)state;
    }
    Counters<SAMPLES> steps = {};
    // Trajectories meet ever more slowly, so they are merged less and less often.
    for (i64 done = 0, merge_at = 0; done < horizon && !*stop; ++done) {
        if (done == merge_at) {
            all.merge(marks), merge_at += 1 + done / 16;
            for (int s = 0; s < count; ++s)
                if (all.ends[s + 1] - all.ends[s] == 1) needed[s] = least(needed[s], done);
        }
        const u64 tick = tick_of(CHAIN_STEP, done - horizon);
        for (int s = 0; s < count; ++s) steps.set(s, {(u32)tick, (u32)(tick >> 32), (u32)(first + slots[s]), (u32)((first + slots[s]) >> 32)});
        steps.draw(philox, (int)count);
        if (all.ends[count] <= least<i64>(32 * count, PIECE)) all.step_all(table, philox, steps);
        else all.step_each(table, philox, steps);
    }
    for (int s = 0; s < count; ++s) {
        result[s] = (int)live[all.ends[s]];
        for (i64 k = all.ends[s]; k < all.ends[s + 1]; ++k)
            if (labels[live[k]] != labels[live[all.ends[s]]]) result[s] = -1;
    }
}

struct Chain {
    i64 states;
    const u32* starts;
    const u64 *entries, *keep;
    i64 bits;
    const u32* labels;
};

struct Items {
    const u32* slots;
    i64 count, together;
    int* result;
    i64* needed;
};

// For each item, `together` at a time: follows every state from time -horizon to 0, merging those that meet. Writes a
// state if all that remain have one label, else -1; and the steps after which only one was seen to remain.
KERNEL couple(Items items, Chain chain, u64 seed, u64 first, i64 horizon, u32* live, u64* marks, const volatile int* stop) {
    const Table table = {chain.starts, chain.entries, chain.keep, (int)chain.bits};
    const VectorPhilox philox(seed);
    for (i64 at = 0; at < items.count; at += items.together)
        couple_some(items.result + at, items.needed + at, items.slots + at, least(items.count - at, items.together), philox, first,
                    horizon, chain.states, table, chain.labels, live, marks, stop);
}
