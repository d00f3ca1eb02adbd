// What the kernels of a routine share. gpupsi/_routines/routine.py says what a routine is.
// Each backend defines the operations of gpupsi/_backends/numpy/machine.py, and these types for its lanes:
// Real, Mask and Whole, of which WIDE_PARTS hold all the lanes; and Count and Narrow, as in gpupsi/_codegen/counts.py.
#pragma once
#include "common/arguments.h"
#include "common/elementary.h"
#include "common/philox.h"
#include "generated/sizes.h"

// Does nothing. The time that GCC takes to combine instructions grows as the square of a basic block's length.
#if defined(__GNUC__) && !defined(__clang__) && !defined(__CUDACC__)
#define END_BLOCK do { __label__ next; asm goto("" :::: next); next:; } while (0)
#else
#define END_BLOCK
#endif

constexpr int DONE = 1, OUTGROWN = -1;  // outcomes; the latter says that a count has passed its ROOM
constexpr u64 JUMPS = 6ull << 61, ONE_BITS = 0x3FF0000000000000ull;

// An array [row][item], `width` items wide. The step's reals, counts and cells are in the `rows`.
// Unless `only` is negative, an item is left alone if it has 0 in that row.
// Unless `numbered` is negative, that row has the item's place in the stream, which is otherwise its column.
struct Items {
    double* values;
    i64 width;
    const i64* rows;
    i64 only, numbered;

    MEMBER double& at(int variable, i64 item) const { return values[rows[variable] * width + item]; }
    MEMBER u64 place(i64 item) const { return numbered < 0 ? item : (i64)values[numbered * width + item]; }
    MEMBER bool is_wanted(i64 item) const { return only < 0 || values[only * width + item] != 0; }
};

// The logarithm of mantissa * 2^doublings, for a mantissa near 1. The terms are paired, so that they do not wait for each other.
template <class Real> INLINE Real short_logarithm(Real mantissa, Real doublings) {
    const Real ratio = (mantissa - 1) / (mantissa + 1), x = ratio * ratio, x2 = x * x, x4 = x2 * x2;
    const Real low = (2 + x * (2.0 / 3)) + x2 * (2.0 / 5 + x * (2.0 / 7));
    const Real high = (2.0 / 9 + x * (2.0 / 11)) + x2 * (2.0 / 13 + x * (2.0 / 15));
    return doublings * 0.6931471805599453 + ratio * (low + x4 * (high + x4 * (2.0 / 17)));
}

template <class Real> struct Parts {
    Real of[WIDE_PARTS];
};

template <class Real> INLINE Real add(Real a, Real b) { return a + b; }
template <class Real> INLINE Real sub(Real a, Real b) { return a - b; }
template <class Real> INLINE Real mul(Real a, Real b) { return a * b; }
template <class Real> INLINE Real divide(Real a, Real b) { return a / b; }
