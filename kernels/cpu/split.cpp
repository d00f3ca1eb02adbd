// One sample at a time, on the CPU: splitting (Busic et al. 2010), and traces of boxes.
#include "cpu/simd.h"
#include "common/draw.h"
#include "common/step.h"
#include "common/watch.h"

typedef VectorOf<Word>::Type V;
constexpr int LANES = VECTOR_BYTES / sizeof(Word);

struct Box {
    typedef u32 Value;
    Word* cells;
    Word& at(int side, u64 component) const { return cells[side * COMPONENTS + component]; }
};

// LANES trajectories, one vector for each component.
struct Bundle {
    typedef V Value;
    V* vectors;
    V& at(int, u64 component) const { return vectors[component]; }
};

// Alarms are left to the host, which sees every box that comes of this.
INLINE void look(Box box, i64 time, const i64* watched) {
    if (WATCHED && time % LOOK_EVENTS == 0) watch(watched, [&](int side, i64 c) -> Word& { return box.at(side, c); });
}

// The number of states in the box, or more than `limit`.
INLINE i64 size_of(Box box, i64 limit) {
    i64 size = 1;
    for (int c = 0; c < COMPONENTS && size <= limit; ++c) {
        i64 values = box.at(1, c) - box.at(0, c) + 1;
        if (c >= INTERVALS) {
            values = 0;
            for (u32 phases = box.at(1, c); phases; phases &= phases - 1) ++values;
        }
        size *= values;
    }
    return size;
}

struct Trajectories {
    V* vectors;
    i64 count;

    i64 bundles() const { return (count + LANES - 1) / LANES; }
    Word& at(i64 which, int c) const { return ((Word*)&vectors[which / LANES * COMPONENTS + c])[which % LANES]; }

    void copy(i64 to, i64 from) const {
        for (int c = 0; c < COMPONENTS; ++c) at(to, c) = at(from, c);
    }

    bool same(i64 a, i64 b) const {
        for (int c = 0; c < COMPONENTS; ++c)
            if (at(a, c) != at(b, c)) return false;
        return true;
    }

    // Spare lanes follow a real trajectory, so that they hold valid states.
    void pad() const {
        for (i64 which = count; which % LANES; ++which) copy(which, 0);
    }

    void start(Box box) {
        const auto lowest = [](u32 phases) { return (Word)(phases & -phases); };
        count = 1;
        for (int c = 0; c < COMPONENTS; ++c) at(0, c) = c < INTERVALS ? box.at(0, c) : lowest(box.at(1, c));
        for (int c = 0; c < COMPONENTS; ++c) {
            const i64 before = count;
            const auto branch = [&](Word value) {
                for (i64 which = 0; which < before; ++which) copy(count, which), at(count++, c) = value;
            };
            const u32 high = box.at(1, c);
            if (c < INTERVALS) for (u32 value = box.at(0, c); value < high;) branch(++value);
            else for (u32 rest = high & (high - 1); rest; rest &= rest - 1) branch(lowest(rest));
        }
        pad();
    }

    void step(u32 event, const u32* records, const Inputs<Coin>& in) const {
        using namespace transitions;
        const u32* record = records + (u64)event * STRIDE;
        dispatch(*record, [&](auto pattern) {
            for (i64 k = 0, n = bundles(); k < n; ++k)
                apply<pattern.number>(Bundle{vectors + k * COMPONENTS}, record, records, in);
        });
    }

    // Keeps one of each state. `seen` has room for four times the count.
    void merge(u32* seen) {
        const int bits = 64 - __builtin_clzll(2 * count - 1);
        for (i64 place = 0; place < 1ll << bits; ++place) seen[place] = 0;
        i64 kept = 0;
        for (i64 which = 0; which < count; ++which) {
            u64 hash = 0;
            for (int c = 0; c < COMPONENTS; ++c) hash = (hash + at(which, c)) * 0x9E3779B97F4A7C15ull;
            u64 place = hash >> (64 - bits);
            while (seen[place] && !same(seen[place] - 1, which)) place = (place + 1) & ((1ull << bits) - 1);
            if (!seen[place]) copy(kept, which), seen[place] = ++kept;
        }
        count = kept;
        pad();
    }

    void enclose(Box box) const {
        for (int c = 0; c < COMPONENTS; ++c) {
            Word low = at(0, c), high = low, phases = low;
            for (i64 which = 1; which < count; ++which)
                low = least(low, at(which, c)), high = most(high, at(which, c)), phases |= at(which, c);
            box.at(0, c) = c < INTERVALS ? low : 0;
            box.at(1, c) = c < INTERVALS ? high : phases;
        }
    }
};

struct Splitting {
    const i64* horizons;
    i64 limit, effort;
    const Word* tops;
    const u32* transition_records;
    void* scratch;
    u32* seen;
};

// For each item: runs the envelopes from -horizons[item] until they hold at most `limit` states, then
// follows those states to time 0. Writes their hull to boxes[item][lower or upper][component].
// Once `effort` steps of single trajectories are spent, the hull goes on as an envelope.
KERNEL split(Word* boxes, Slots slots, Stream stream, Thresholds thresholds, Model model, Splitting splitting, const volatile int* stop) {
    const Draw draw = draw_of(thresholds, stream);
    Trajectories all = {(V*)((u8*)splitting.scratch + -(u64)splitting.scratch % VECTOR_BYTES), 0};
    for (i64 item = 0; item < slots.count; ++item) {
        const Box box = {boxes + item * 2 * COMPONENTS};
        for (int c = 0; c < COMPONENTS; ++c) box.at(0, c) = 0, box.at(1, c) = splitting.tops[c];
        i64 time = -splitting.horizons[item];
        const auto block = [&](auto each) {
            for_events(draw, stream.first + slots[item], time, block_end(time, 0), each);
            time = block_end(time, 0);
        };
        const auto bound = [&] {
            block([&](u32 event, Coin coin) { step_box(box, event, model.records, Inputs<Coin>{model.tables, model.numbers, coin}); });
            look(box, time, model.watched);
        };

        while (time < 0 && !*stop && size_of(box, splitting.limit) > splitting.limit) bound();
        if (time == 0 || *stop) continue;
        all.start(box);
        // Merging costs as much as many steps, so it is done less and less often.
        i64 spent = 0, gap = 32, merge_at = time + gap;
        while (time < 0 && !*stop && spent <= splitting.effort) {
            block([&](u32 event, Coin coin) { all.step(event, splitting.transition_records, {model.tables, model.numbers, coin}); });
            if (all.count <= LANES) continue;
            spent += 8 * all.count;
            if (time >= merge_at) all.merge(splitting.seen), gap += gap / 2, merge_at = time + gap;
        }
        all.enclose(box);
        while (time < 0 && !*stop) bound();
    }
}

// boxes[item][0] is a box at time `begin`; fills boxes[item][1..steps] with those that follow it.
KERNEL trace(Word* boxes, Slots slots, Stream stream, Thresholds thresholds, Model model, i64 begin, i64 steps) {
    const Draw draw = draw_of(thresholds, stream);
    for (i64 item = 0; item < slots.count; ++item) {
        Word* cells = boxes + item * (steps + 1) * 2 * COMPONENTS;
        for (i64 time = begin, end = begin + steps; time < end; time = block_end(time, end))
            for_events(draw, stream.first + slots[item], time, block_end(time, end), [&](u32 event, Coin coin) {
                __builtin_memcpy(cells + 2 * COMPONENTS, cells, 2 * COMPONENTS * sizeof(Word));
                step_box(Box{cells += 2 * COMPONENTS}, event, model.records, Inputs<Coin>{model.tables, model.numbers, coin});
                look(Box{cells}, coin.time + 1, model.watched);
                if (PLAIN) __builtin_memcpy(cells, cells + COMPONENTS, COMPONENTS * sizeof(Word));
            });
    }
}
