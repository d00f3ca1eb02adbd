// Philox for a group of samples at once: four vectors, with a sample in each 32-bit word.
#pragma once
#include "common/philox.h"
#include "cpu/simd.h"

constexpr int GROUP = VECTOR_BYTES, WORDS = VECTOR_BYTES / 4;

// Sample 16i + 4m + j of the group is word 4i + j of vector m, which unpacking the bytes puts in order.
constexpr int vector_of(int lane) { return lane / 4 % 4; }
constexpr int word_of(int lane) { return lane / 16 * 4 + lane % 4; }

// One instruction collects the products' high halves, but swaps the middle two words of every four.
// So words b and d of a counter are kept in that swapped order of a and c, and each round trades the two.
constexpr int swapped(int k) { return k ^ (k % 4 == 1 || k % 4 == 2 ? 3 : 0); }
constexpr int high_halves(int k) { return (swapped(k) | 1) + swapped(k) % 2 * WORDS; }
constexpr int low_halves(int k) { return (k & ~1) + k % 2 * WORDS; }

struct Products {
    U32s high, low;
};

INLINE Products multiply(U32s x, u32 factor) {
    typedef VectorOf<float>::Type Floats;  // only for floats is there such an instruction
    const U64s even = multiply_low((U64s)x, factor), odd = multiply_low((U64s)x >> 32, factor);
    const U32s high = (U32s)permute<high_halves>((Floats)even, (Floats)odd);
    return {high, X86_BYTES == 32 ? x * factor : permute<low_halves>((U32s)even, (U32s)odd)};
}

// A group's indices, and what the first round makes of them at any time.
struct Indices {
    u64 of[GROUP];
    Products lower[4];
    U32s upper[4];

    void spread() {
        u32 halves[2][4][WORDS];
        UNROLL(64)  // so that the places are constants
        for (int lane = 0; lane < GROUP; ++lane) {
            halves[0][vector_of(lane)][word_of(lane)] = (u32)of[lane];
            halves[1][vector_of(lane)][swapped(word_of(lane))] = (u32)(of[lane] >> 32);
        }
        for (int m = 0; m < 4; ++m)
            lower[m] = multiply(load<U32s>(halves[0][m]), PHILOX_M1), upper[m] = load<U32s>(halves[1][m]);
    }
};

struct VectorPhilox {
    U32s keys[10][2];

    explicit VectorPhilox(u64 seed) {
        for (u32 round = 0; round < 10; ++round) {
            keys[round][0] = U32s{} + (u32)(seed + round * PHILOX_W0);
            keys[round][1] = U32s{} + (u32)((seed >> 32) + round * PHILOX_W1);
        }
    }

    // Fills out[word][vector]. As many vectors go at once as fit the registers, to hide latency.
    __attribute__((always_inline)) void operator()(const Indices& indices, u64 tick, U32s (*out)[4]) const {
        constexpr int WAYS = VECTOR_BYTES == 64 ? 4 : 2;
        const u64 first = (u64)(u32)tick * PHILOX_M0;
        UNROLL(1)
        for (int m = 0; m < 4; m += WAYS) {
            U32s a[WAYS], b[WAYS], c[WAYS], d[WAYS];
            UNROLL(4)
            for (int w = 0; w < WAYS; ++w) {
                a[w] = indices.lower[m + w].high ^ (keys[0][0] ^ (u32)(tick >> 32));
                b[w] = indices.lower[m + w].low;
                c[w] = indices.upper[m + w] ^ (keys[0][1] ^ (u32)(first >> 32));
                d[w] = U32s{} + (u32)first;
            }
            UNROLL(9)
            for (int round = 1; round < 10; ++round) {
                UNROLL(4)
                for (int w = 0; w < WAYS; ++w) {
                    const Products p = multiply(a[w], PHILOX_M0), q = multiply(c[w], PHILOX_M1);
                    a[w] = q.high ^ (b[w] ^ keys[round][0]), b[w] = q.low;
                    c[w] = p.high ^ (d[w] ^ keys[round][1]), d[w] = p.low;
                }
            }
            UNROLL(4)
            for (int w = 0; w < WAYS; ++w) {
                out[0][m + w] = a[w], out[1][m + w] = permute<swapped>(b[w], b[w]);
                out[2][m + w] = c[w], out[3][m + w] = permute<swapped>(d[w], d[w]);
            }
        }
    }
};
