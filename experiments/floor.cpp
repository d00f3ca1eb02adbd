// The vectorised Philox alone: what no loop can beat.
#include "cpu/philox_vector.h"

KERNEL floor_of_the_stream(u32* sink, i64 blocks) {
    const VectorPhilox philox(1);
    Indices indices;
    for (int lane = 0; lane < GROUP; ++lane) indices.of[lane] = sink[0] + lane;
    indices.spread();
    for (i64 block = 0; block < blocks; block += 8) {
        U32s words[32][4];
        philox(indices, block, 8, words);
        asm volatile("" : : "r"(words) : "memory");
    }
}
