// Exact sums. They do not depend on the order of their terms, so neither do estimates.
#pragma once
#include "common/arguments.h"

// A sum is a whole number of 2^-1074, in signed limbs of 32 bits with 32 more for carries.
// After a row's sum and sum of squares comes its number of undefined values.
constexpr int LIMBS = 68, SUMS = 2 * LIMBS + 1;
constexpr int RUN = 64;  // values that one thread adds up at a time: their squares, up to 1e16 each, fit 63 bits
static_assert(32 * (LIMBS - 2) >= 2046, "every double has three limbs to go in");

INLINE void deposit(u64* limbs, double value) {
    const u64 bits = bits_of(value);
    if (!(bits << 1)) return;
    const int exponent = (int)(bits >> 52 & 0x7FF), place = most(exponent - 1, 0), offset = place % 32;
    const u64 mantissa = (bits & (~0ull >> 12)) | (u64)(exponent > 0) << 52;
    const u64 upper = mantissa >> (32 - offset), sign = bits >> 63 ? ~0ull : 1;
    limbs[place / 32] += sign * (u32)(mantissa << offset);
    limbs[place / 32 + 1] += sign * (u32)upper;
    limbs[place / 32 + 2] += sign * (upper >> 32);
}

INLINE void deposit_run(u64* sums, const double* values, i64 stride, int count) {
    // Small whole numbers, the usual case, add up exactly as integers.
    i64 sum = 0, squares = 0, inexact = 0;
    for (int k = 0; k < count; ++k) {
        const double value = values[k * stride];
        const int whole = (int)least(most(value, -1e8), 1e8);
        inexact |= whole != value;
        sum += whole;
        squares += (i64)whole * whole;
    }
    if (!inexact) {
        deposit(sums, (double)sum);
        deposit(sums + LIMBS, (double)(squares >> 32 << 32));
        deposit(sums + LIMBS, (double)(u32)squares);
        return;
    }
    for (int k = 0; k < count; ++k) {
        const double value = values[k * stride], square = value * value;
        if (!(square < 1e305)) {
            ++sums[2 * LIMBS];
            continue;
        }
        // What rounding took from the square (Dekker 1971).
        const double scaled = value * 134217729.0, head = scaled - (scaled - value), tail = value - head;
        deposit(sums, value);
        deposit(sums + LIMBS, square);
        deposit(sums + LIMBS, ((head * head - square) + 2 * head * tail) + tail * tail);
    }
}

// Adds the first `rows` rows of values[row][slot], from the slot `begin` on, to sums[row][SUMS].
// A row is shared among `warps` warps. Each thread sums alone, then its warp, and only then is an atomic needed.
KERNEL total(const double* values, i64 width, i64 begin, i64 rows, i64 warps, u64* sums) {
    const i64 threads = warps * WARP;
    FOR_EACH(item, rows * threads) {
        const i64 row = item / threads, stride = WARP > 1 ? threads : 1;  // neighbouring threads read neighbouring values
        u64 own[SUMS] = {};
        for (i64 slot = begin + item % threads; slot < width; slot += RUN * stride)
            deposit_run(own, values + row * width + slot, stride, (int)least<i64>((width - slot + stride - 1) / stride, RUN));
        UNROLL(1)
        for (int k = 0; k < SUMS; ++k) {
            if (!lanes_where(own[k])) continue;
            const u64 sum = warp_sum(own[k]);
            if (!lane_in_warp()) fetch_add(sums + row * SUMS + k, sum);
        }
    }
}

// sums += sign * values, in the first `rows` rows of [row][slot].
KERNEL accumulate(double* __restrict__ sums, const double* __restrict__ values, i64 rows, i64 width, Slots slots, i64 sign) {
    for (i64 at = 0; at < rows * width; at += width) {
        if (slots.listed) FOR_EACH(item, slots.count) sums[at + slots.numbers[item]] += sign * values[at + slots.numbers[item]];
        else FOR_EACH(item, slots.count) sums[at + item] += sign * values[at + item];
    }
}

// Weighted sums of rows. Sum j has the terms from starts[j] up to starts[j + 1].
struct Combinations {
    const i64 *starts, *rows;
    const double* weights;
    i64 count;
};

KERNEL combine_rows(double* __restrict__ sums, const double* __restrict__ values, i64 width, Combinations each) {
    for (i64 j = 0; j < each.count; ++j)
        for (i64 term = each.starts[j]; term < each.starts[j + 1]; ++term) {
            const double weight = each.weights[term], *row = values + each.rows[term] * width;
            FOR_EACH(slot, width) sums[j * width + slot] += weight * row[slot];
        }
}
