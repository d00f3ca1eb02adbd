// Runs a routine with an item in each lane. A lane whose item is done takes the next, so none waits for the slowest.
#include "cpu/doubles.h"
#include "generated/routine.h"

static __attribute__((noinline)) Real steps(Real* __restrict__ held, const double* __restrict__ numbers, Mask is_new, Whole index, u64 seed, const volatile int* stop) {
    for (;; is_new = Mask{}) {
        const Real outcome = step(held, held + SCALARS, numbers, is_new, index, seed);
        if (any(ne(outcome, Real{})) || *stop) return outcome;
    }
}

// `scratch` has room for one more vector than the variables. Returns early once *stop is set, or when it sets *alarm.
KERNEL run(Items items, Stream stream, const double* numbers, u32* alarm, void* scratch, const volatile int* stop) {
    Real* const held = (Real*)(((u64)scratch + VECTOR_BYTES - 1) / VECTOR_BYTES * VECTOR_BYTES);
    double* const flat = (double*)held;
    i64 item[LANES], next = 0;
    Whole index = {};
    Mask is_free = ~Mask{}, is_live = {};
    while (!*stop) {
        int some = -1;
        for (int lane = 0; lane < LANES; ++lane) {
            if (is_free[lane]) {
                while (next < items.width && !items.is_wanted(next)) ++next;
                is_live[lane] = next < items.width ? ~0ull : 0;
                item[lane] = next++;
                if (is_live[lane]) index[lane] = stream.first + items.place(item[lane]);
                for (int k = 0; is_live[lane] && k < SCALARS + CELLS; ++k) flat[k * LANES + lane] = items.at(k, item[lane]);
            }
            if (is_live[lane]) some = lane;
        }
        if (some < 0) return;
        // A spare lane repeats another, so that it holds a valid state and ends with it.
        for (int lane = 0; lane < LANES; ++lane) {
            if (is_live[lane] || !is_free[lane]) continue;
            index[lane] = index[some], is_free[lane] = is_free[some];
            for (int k = 0; k < SCALARS + CELLS; ++k) flat[k * LANES + lane] = flat[k * LANES + some];
        }
        const Real outcome = steps(held, numbers, is_free, index, stream.seed, stop);
        is_free = ne(outcome, Real{});
        for (int lane = 0; lane < LANES; ++lane) {
            if (!is_free[lane] || !is_live[lane]) continue;
            if (outcome[lane] > DONE) return (void)(*alarm = (u32)outcome[lane]);
            for (int k = 0; k < SCALARS + CELLS; ++k) items.at(k, item[lane]) = flat[k * LANES + lane];
        }
    }
}
