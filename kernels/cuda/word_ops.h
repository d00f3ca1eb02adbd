// Single instructions that the compiler does not find. The plain form of each gives its meaning.
#pragma once
#include "common/ops.h"

#ifdef __CUDA_ARCH__

INLINE u32 and_or(u32 a, u32 b, u32 c) {
    asm("lop3.b32 %0, %0, %1, %2, 0xEA;" : "+r"(a) : "r"(b), "r"(c));
    return a;
}
INLINE u32 xor_and(u32 a, u32 b, u32 c) {
    asm("lop3.b32 %0, %0, %1, %2, 0x28;" : "+r"(a) : "r"(b), "r"(c));
    return a;
}
#define IF(NAME, INSTRUCTION)                                                                                    \
    INLINE u32 NAME##_if(bool test, u32 a, u32 b) {                                                                   \
        asm("{ .reg .pred p; setp.ne.u32 p, %1, 0; @p " INSTRUCTION " %0, %0, %2; }" : "+r"(a) : "r"((u32)test), "r"(b)); \
        return a;                                                                                                \
    }

#else

INLINE u32 and_or(u32 a, u32 b, u32 c) { return (a & b) | c; }
INLINE u32 xor_and(u32 a, u32 b, u32 c) { return (a ^ b) & c; }
#define IF(NAME, INSTRUCTION) \
    INLINE u32 NAME##_if(bool test, u32 a, u32 b) { return test ? NAME<u32>(a, b) : a; }

#endif

IF(add, "add.u32")
IF(sub, "sub.u32")
IF(either, "or.b32")
IF(least, "min.u32")
#undef IF

// Whether `given` holds, and x has any of the bits.
INLINE bool and_any(bool given, u32 x, u32 bits) {
#if __CUDA_ARCH__ >= 700 && __CUDACC_VER_MAJOR__ >= 13
    u32 found;
    asm("{ .reg .pred p, q; setp.ne.u32 q, %1, 0; lop3.and.b32 _|p, %2, %3, 0, 0xC0, q; selp.u32 %0, 1, 0, p; }"
        : "=r"(found) : "r"((u32)given), "r"(x), "r"(bits));
    return found;
#else
    return given & ((x & bits) != 0);
#endif
}
