// Runs a routine with an item in each lane. A lane whose item is done takes the next, so none waits for the slowest.
#include "cpu/counts.h"
#include "generated/routine.h"

constexpr bool HAS_WIDE_CELLS = sizeof(Cell{}[0]) == 8;

// The variables of all the lanes.
struct Held {
    Real reals[REALS * WIDE_PARTS];
    Count counts[COUNTS];
    Cell cells[CELLS * (HAS_WIDE_CELLS ? WIDE_PARTS : 1)];
};

// Some lanes, with their items.
struct Listed {
    int size, lane[LANES], wide[LANES];  // the latter is its place among the doubles of all the parts
    i64 item[LANES];

    void add(int own, i64 its) { lane[size] = own, wide[size] = own % WIDE_PARTS * PART_LANES + own / WIDE_PARTS, item[size++] = its; }
};

// Between the array and the lanes, row by row, as neighbouring items share a line of the cache.
// Gives the largest count that it has read.
template <bool STORES, bool IS_ALONE> static __attribute__((noinline)) double move(Held* held, const Items items, const Listed& listed) {
    const int size = IS_ALONE ? 1 : listed.size;
    const i64 item = listed.item[0], lane = listed.lane[0], wide = listed.wide[0];
    double largest = 0;
    const auto row = [&](int k) __attribute__((always_inline)) { return items.values + items.rows[k] * items.width; };
    const auto reals = [&](double* own, double* values, i64 stride) __attribute__((always_inline)) {
        for (int j = 0; j < size; ++j) {
            const u64 at = IS_ALONE ? wide : listed.wide[j];
            double &mine = own[at / PART_LANES * stride * PART_LANES + at % PART_LANES], &value = values[IS_ALONE ? item : listed.item[j]];
            if (STORES) value = mine;
            else mine = value;
        }
    };
    const auto counts = [&](CountLane* own, double* values) __attribute__((always_inline)) {
        for (int j = 0; j < size; ++j) {
            double& value = values[IS_ALONE ? item : listed.item[j]];
            CountLane& mine = own[IS_ALONE ? lane : listed.lane[j]];
            if (STORES) value = mine;
            else largest = most(largest, value), mine = (CountLane)(i64)value;
        }
    };
    for (int k = 0; k < (STORES ? WRITTEN_REALS : REALS); ++k) reals((double*)(held->reals + k * WIDE_PARTS), row(k), 1);
    for (int k = 0; k < (STORES ? WRITTEN_COUNTS : COUNTS); ++k) counts((CountLane*)(held->counts + k), row(REALS + k));
    for (int k = 0; k < CELLS; ++k) {
        if (HAS_WIDE_CELLS) reals((double*)(held->cells + k), row(REALS + COUNTS + k), CELLS);
        else counts((CountLane*)(held->cells + k), row(REALS + COUNTS + k));
    }
    return largest;
}

template <bool STORES> INLINE double move(Held* held, const Items& items, const Listed& listed) {
    return listed.size == 1 ? move<STORES, true>(held, items, listed) : move<STORES, false>(held, items, listed);
}

static __attribute__((noinline)) Count steps(Held* __restrict__ held, const double* __restrict__ numbers, Narrow is_new, const Whole* index, u64 seed, const volatile int* stop) {
    for (;; is_new = Narrow{}) {
        const Count outcome = step(held->reals, held->counts, held->cells, numbers, is_new, index, seed);
        if (any(ne(outcome, Count{})) || *stop) return outcome;
    }
}

// Runs the items that are left, and clears that mark of each as it ends. `scratch` has room for a Held and one vector.
// Returns early once *stop is set, when it sets *alarm, or when a count does not fit its lane.
KERNEL run(Items items, Stream stream, const double* numbers, u8* is_left, u32* alarm, void* scratch, const volatile int* stop) {
    Held* const held = (Held*)(((u64)scratch + VECTOR_BYTES - 1) / VECTOR_BYTES * VECTOR_BYTES);
    i64 item[LANES], next = 0;
    u64 live = 0, freed = (1ull << (LANES - 1) << 1) - 1;  // a bit for each lane
    Whole index[WIDE_PARTS] = {};
    Narrow is_new = ~Narrow{};
    Listed listed = {};
    while (!*stop) {
        for (u64 rest = freed; rest; rest &= rest - 1) {
            while (next < items.width && !is_left[next]) ++next;
            if (next < items.width) item[__builtin_ctzll(rest)] = next++, live |= rest & -rest;
        }
        if (!live) return;
        listed.size = 0;
        for (u64 rest = freed; rest; rest &= rest - 1) {
            // A spare lane repeats an item that has not ended, so that it holds a valid state.
            const int lane = __builtin_ctzll(rest);
            listed.add(lane, item[live >> lane & 1 ? lane : __builtin_ctzll(live)]);
            index[lane % WIDE_PARTS][lane / WIDE_PARTS] = stream.first + items.place(listed.item[listed.size - 1]);
        }
        if (move<false>(held, items, listed) > ROOM) return;
        const Count outcome = steps(held, numbers, is_new, index, stream.seed, stop);
        is_new = ne(outcome, Count{}), freed = 0, listed.size = 0;
        for (int lane = 0; lane < LANES; ++lane) freed |= (u64)(is_new[lane] & 1) << lane;
        for (u64 rest = freed & live; rest; rest &= rest - 1) {
            const int lane = __builtin_ctzll(rest);
            if (outcome[lane] == OUTGROWN) return;
            if (outcome[lane] > DONE) return (void)(*alarm = (u32)outcome[lane]);
            listed.add(lane, item[lane]);
        }
        move<true>(held, items, listed);
        for (int k = 0; k < listed.size; ++k) is_left[listed.item[k]] = 0;
        live &= ~freed;
    }
}
