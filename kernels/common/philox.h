// Philox4x32-10 (Salmon et al. 2011), and the counter layout of gpupsi/_events/stream.py.
#pragma once
#include "common/portable.h"

constexpr u32 PHILOX_M0 = 0xD2511F53u, PHILOX_M1 = 0xCD9E8D57u;
constexpr u32 PHILOX_W0 = 0x9E3779B9u, PHILOX_W1 = 0xBB67AE85u;

enum Purpose { TOP_BITS, LOW_BITS, RESAMPLING, CHAIN_STEP, COIN_TOP_BITS, COIN_LOW_BITS };

struct Words {
    u32 a, b, c, d;
};

INLINE Words philox_round(Words x, u32 low, u32 high) {
#ifdef __CUDA_ARCH__  // from a 64-bit product, the compiler makes an addition too
    return {__umulhi(x.c, PHILOX_M1) ^ x.b ^ low, x.c * PHILOX_M1, __umulhi(x.a, PHILOX_M0) ^ x.d ^ high, x.a * PHILOX_M0};
#else
    const u64 p = (u64)x.a * PHILOX_M0, q = (u64)x.c * PHILOX_M1;
    return {(u32)(q >> 32) ^ x.b ^ low, (u32)q, (u32)(p >> 32) ^ x.d ^ high, (u32)p};
#endif
}

INLINE Words philox(Words x, u64 seed) {
    UNROLL(10)
    for (u32 round = 0; round < 10; ++round) x = philox_round(x, (u32)seed + round * PHILOX_W0, (u32)(seed >> 32) + round * PHILOX_W1);
    return x;
}

INLINE u64 tick_of(Purpose purpose, i64 time) { return ((u64)time & (~0ull >> 3)) | (u64)purpose << 61; }

INLINE Words random_words(Purpose purpose, i64 time, u64 index, u64 seed) {
    const u64 tick = tick_of(purpose, time);
    return philox({(u32)tick, (u32)(tick >> 32), (u32)index, (u32)(index >> 32)}, seed);
}
