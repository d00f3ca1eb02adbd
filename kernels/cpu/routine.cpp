// Runs a routine with an item in each lane. A lane whose item is done takes the next, so none waits for the slowest.
#include "cpu/counts.h"
#include "generated/routine.h"

constexpr bool HAS_WIDE_CELLS = sizeof(Cell{}[0]) == 8;

// The variables of all the lanes.
struct Held {
    Real reals[REALS * WIDE_PARTS];
    Count counts[COUNTS];
    Cell cells[CELLS * (HAS_WIDE_CELLS ? WIDE_PARTS : 1)];

    // Calls `each` with the number of every variable, and the place where the lane has it.
    template <class Each> __attribute__((always_inline)) void visit(int lane, Each each) {
        const int part = lane % WIDE_PARTS, own = lane / WIDE_PARTS;
        for (int k = 0; k < REALS; ++k) each(k, ((double*)(reals + k * WIDE_PARTS + part))[own]);
        for (int k = 0; k < COUNTS; ++k) each(REALS + k, ((CountLane*)(counts + k))[lane]);
        for (int k = 0; k < CELLS; ++k) {
            if constexpr (HAS_WIDE_CELLS) each(REALS + COUNTS + k, ((double*)(cells + part * CELLS + k))[own]);
            else each(REALS + COUNTS + k, ((CountLane*)(cells + k))[lane]);
        }
    }
};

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
    bool is_live[LANES];
    Whole index[WIDE_PARTS] = {};
    Narrow is_free = ~Narrow{};
    while (!*stop) {
        int live = -1;
        bool fits = true;
        for (int lane = 0; lane < LANES; ++lane) {
            if (is_free[lane]) {
                while (next < items.width && !is_left[next]) ++next;
                is_live[lane] = next < items.width;
                if (is_live[lane]) item[lane] = next++;
            }
            if (is_live[lane]) live = lane;
        }
        if (live < 0) return;
        for (int lane = 0; lane < LANES; ++lane) {
            if (!is_free[lane]) continue;
            // A spare lane repeats an item that has not ended, so that it holds a valid state.
            if (!is_live[lane]) item[lane] = item[live];
            index[lane % WIDE_PARTS][lane / WIDE_PARTS] = stream.first + items.place(item[lane]);
            held->visit(lane, [&](int k, auto& own) {
                const double value = items.at(k, item[lane]);
                if constexpr (sizeof(own) < 8) fits &= value <= ROOM;
                own = sizeof(own) < 8 ? least<double>(value, ROOM) : value;
            });
        }
        if (!fits) return;
        const Count outcome = steps(held, numbers, is_free, index, stream.seed, stop);
        is_free = ne(outcome, Count{});
        for (int lane = 0; lane < LANES; ++lane) {
            if (!is_free[lane] || !is_live[lane]) continue;
            if (outcome[lane] == OUTGROWN) return;
            if (outcome[lane] > DONE) return (void)(*alarm = (u32)outcome[lane]);
            held->visit(lane, [&](int k, auto& own) { items.at(k, item[lane]) = own; });
            is_left[item[lane]] = 0;
        }
    }
}
