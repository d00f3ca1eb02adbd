// Repeats recorded calls of other kernels, so that short steps need not each come back to Python.
#pragma once
#include "common/portable.h"

// A call is a kernel's address and then its arguments. Every calling convention lets a caller pass too many.
constexpr int CALL_WORDS = 32;

template <int... K> struct Arguments {};
template <int N, int... K> struct ArgumentsBelow : ArgumentsBelow<N - 1, N - 1, K...> {};
template <int... K> struct ArgumentsBelow<1, K...> : Arguments<K...> {};

template <int... K> INLINE void call(const u64* words, const u64* rises, u64 time, Arguments<K...>) {
    ((void (*)(decltype(words[K] + 0)...))words[0])(words[K] + time * rises[K]...);
}

// Makes the calls `times` times, each time with their arguments raised by `rises`. Ends once *stop or *alarm is set.
KERNEL repeat(const u64* calls, const u64* rises, i64 count, i64 times, const volatile int* stop, const volatile u32* alarm) {
    for (i64 time = 0; time < times; ++time)
        for (i64 at = 0; at < count * CALL_WORDS; at += CALL_WORDS) {
            if (*stop || *alarm) return;
            call(calls + at, rises + at, time, ArgumentsBelow<CALL_WORDS>());
        }
}
