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
constexpr int swapped_low_halves(int k) { return low_halves(swapped(k)); }

struct Products {
    U32s high, low;
};

// After the LAST round, the low halves are wanted in the order of the high ones.
template <bool LAST = false> INLINE Products multiply(U32s x, u32 factor) {
    typedef VectorOf<float>::Type Floats;  // only for floats is there such an instruction
    const U64s even = multiply_low((U64s)x, factor), odd = multiply_low((U64s)x >> 32, factor);
    const U32s high = (U32s)permute<high_halves>((Floats)even, (Floats)odd);
    if constexpr (LAST) return {high, (U32s)permute<swapped_low_halves>((Floats)even, (Floats)odd)};
    else return {high, X86_BYTES == 32 ? x * factor : permute<low_halves>((U32s)even, (U32s)odd)};
}

// A group's indices, and what the first round makes of them at any time.
struct Indices {
    alignas(VECTOR_BYTES) u64 of[GROUP];
    Products lower[4];
    bool straddles;  // a multiple of 2^32, so that their upper halves differ

    void spread() {
        alignas(VECTOR_BYTES) u32 halves[GROUP], sorted[4][WORDS];
        u64 differing = 0;
        for (int lane = 0; lane < GROUP; ++lane) halves[lane] = (u32)of[lane], differing |= of[lane] ^ of[0];
        UNROLL(16)
        for (int lane = 0; lane < GROUP; lane += 4) __builtin_memcpy(sorted[vector_of(lane)] + word_of(lane), halves + lane, 16);
        for (int m = 0; m < 4; ++m) lower[m] = multiply(load<U32s>(sorted[m]), PHILOX_M1);
        straddles = differing >> 32;
    }
};

struct VectorPhilox {
    u64 seed;
    U32s keys[10][2];

    explicit VectorPhilox(u64 seed) : seed(seed) {
        for (u32 round = 0; round < 10; ++round) {
            keys[round][0] = U32s{} + (u32)(seed + round * PHILOX_W0);
            keys[round][1] = U32s{} + (u32)((seed >> 32) + round * PHILOX_W1);
        }
    }

    // The rounds from FIRST on, which is even, for WAYS vectors of counters. At first b and d are swapped.
    template <int WAYS, int FIRST> MEMBER void finish(U32s* a, U32s* b, U32s* c, U32s* d) const {
        UNROLL(10)
        for (int round = FIRST; round < 10; ++round) {
            UNROLL(4)
            for (int w = 0; w < WAYS; ++w) {
                const Products p = round < 9 ? multiply(a[w], PHILOX_M0) : multiply<true>(a[w], PHILOX_M0);
                const Products q = round < 9 ? multiply(c[w], PHILOX_M1) : multiply<true>(c[w], PHILOX_M1);
                a[w] = q.high ^ (b[w] ^ keys[round][0]), b[w] = q.low;
                c[w] = p.high ^ (d[w] ^ keys[round][1]), d[w] = p.low;
            }
        }
    }

    // In place, for counters x[way][word] that have nothing in common.
    template <int WAYS> MEMBER void of_any(U32s (*x)[4]) const {
        U32s a[WAYS], b[WAYS], c[WAYS], d[WAYS];
        UNROLL(4)
        for (int w = 0; w < WAYS; ++w) a[w] = x[w][0], b[w] = permute<swapped>(x[w][1], x[w][1]), c[w] = x[w][2], d[w] = permute<swapped>(x[w][3], x[w][3]);
        finish<WAYS, 0>(a, b, c, d);
        UNROLL(4)
        for (int w = 0; w < WAYS; ++w) x[w][0] = a[w], x[w][1] = b[w], x[w][2] = c[w], x[w][3] = d[w];
    }

    __attribute__((noinline, cold)) void one_by_one(const Indices& indices, u64 tick, U32s (*out)[4]) const {
        for (int lane = 0; lane < GROUP; ++lane) {
            const Words x = philox({(u32)tick, (u32)(tick >> 32), (u32)indices.of[lane], (u32)(indices.of[lane] >> 32)}, seed);
            const u32 words[] = {x.a, x.b, x.c, x.d};
            for (int k = 0; k < 4; ++k) out[k][vector_of(lane)][word_of(lane)] = words[k];
        }
    }

    // Fills out[4 * block + word][vector] for ticks that have one upper half. Then each product of the first two
    // rounds depends on the tick alone or on the index alone.
    __attribute__((noinline)) void operator()(const Indices& indices, u64 tick, int blocks, U32s (*out)[4]) const {
        for (int block = 0; UNLIKELY(indices.straddles) && block < blocks; ++block) one_by_one(indices, tick + block, out + 4 * block);
        if (indices.straddles) return;
        constexpr int WAYS = VECTOR_BYTES == 64 ? 4 : 2;  // as many vectors as fit the registers, to hide latency
        Products second[4];
        for (int m = 0; m < 4; ++m) second[m] = multiply(indices.lower[m].high ^ (u32)(seed ^ tick >> 32), PHILOX_M0);
        for (int block = 0; block < blocks; ++block) {
            const u64 p1 = (u64)(u32)(tick + block) * PHILOX_M0, q2 = ((p1 ^ indices.of[0] ^ seed) >> 32) * PHILOX_M1;
            UNROLL(1)
            for (int m = 0; m < 4; m += WAYS) {
                U32s a[WAYS], b[WAYS], c[WAYS], d[WAYS];
                UNROLL(4)
                for (int w = 0; w < WAYS; ++w) {
                    a[w] = indices.lower[m + w].low ^ (u32)(q2 >> 32 ^ (seed + PHILOX_W0)), b[w] = U32s{} + (u32)q2;
                    c[w] = second[m + w].high ^ (u32)(p1 ^ ((seed >> 32) + PHILOX_W1)), d[w] = second[m + w].low;
                }
                finish<WAYS, 2>(a, b, c, d);
                UNROLL(4)
                for (int w = 0; w < WAYS; ++w) {
                    U32s(*words)[4] = out + 4 * block;
                    words[0][m + w] = a[w], words[1][m + w] = b[w], words[2][m + w] = c[w], words[3][m + w] = d[w];
                }
            }
        }
    }
};
