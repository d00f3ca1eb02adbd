// Repeats recorded calls of other kernels, so that short steps need not each come back to Python.
#pragma once
#include "common/portable.h"

// A call is the address of a kernel's ENTRY, and then its words.
constexpr int CALL_WORDS = 32;

// Makes the calls `times` times, each time with their arguments raised by `rises`. Ends once *stop or *alarm is set.
KERNEL repeat(const u64* calls, const u64* rises, i64 count, i64 times, const volatile int* stop, const volatile u32* alarm) {
    for (i64 time = 0; time < times; ++time)
        for (i64 at = 0; at < count * CALL_WORDS; at += CALL_WORDS) {
            if (*stop || *alarm) return;
            u64 words[CALL_WORDS];
            for (int k = 0; k < CALL_WORDS; ++k) words[k] = calls[at + k] + time * rises[at + k];
            ((void (*)(const u64*))words[0])(words + 1);
        }
}
