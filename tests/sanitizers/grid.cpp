// Runs a grid for shim.h.

#include <sanitizer/asan_interface.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

#include "shim.h"

constexpr unsigned MOST_THREADS = 1024, STACK_BYTES = 1 << 16, SHARED_WORDS = 1 << 16;

thread_local Dim3 threadIdx, blockIdx, blockDim, gridDim;
thread_local __align__(16) unsigned shared_words[SHARED_WORDS];

typedef ucontext_t Fibre;
static void swap_stacks(Fibre* from, Fibre* to) { swapcontext(from, to); }
static void prepare(Fibre& fibre, char* stack, void (*entry)()) {
    getcontext(&fibre);
    fibre.uc_stack = {stack, 0, STACK_BYTES};
    makecontext(&fibre, entry, 0);
}

enum State { FINISHED, AT_BARRIER, EXCHANGING, MISUSING };
static thread_local Fibre scheduler, fibres[MOST_THREADS];
static thread_local State state;
static thread_local unsigned long long offered[32], exchanged[32];
static thread_local void (*body)(const unsigned long long*);
static thread_local const unsigned long long* arguments;

static void hand_over(State why) {
    state = why;
    swap_stacks(&fibres[threadIdx.x], &scheduler);
}

void __syncthreads() { hand_over(AT_BARRIER); }

const unsigned long long* exchange(unsigned mask, unsigned long long value) {
    offered[threadIdx.x % 32] = value;
    hand_over(~mask ? MISUSING : EXCHANGING);
    return exchanged;
}

static void start() {
    body(arguments);
    hand_over(FINISHED);
}

// Runs a warp until its lanes end or are at a barrier. Returns how many are, or -1 if only some exchange values.
static int run_warp(unsigned first, unsigned lanes) {
    for (;;) {
        unsigned counts[4] = {};
        for (unsigned lane = lanes; lane--; ++counts[state]) threadIdx.x = first + lane, swap_stacks(&scheduler, &fibres[first + lane]);
        if (!counts[EXCHANGING] && !counts[MISUSING]) return counts[AT_BARRIER];
        if (counts[EXCHANGING] < 32) return -1;
        memcpy(exchanged, offered, sizeof offered);
    }
}


// Returns 1 if only some of a block's threads reach a barrier, 2 if shared memory is overrun, or 3 if only
// some of a warp's lanes exchange values.
extern "C" int run_grid(void (*kernel)(const unsigned long long*), const unsigned long long* values,
                        unsigned blocks, unsigned threads, unsigned shared_bytes) {
    static thread_local char* stacks = (char*)mmap(
        nullptr, MOST_THREADS * STACK_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    body = kernel, arguments = values, gridDim.x = blocks, blockDim.x = threads;
    unsigned char* const beyond = (unsigned char*)shared_words + shared_bytes;
    constexpr unsigned GUARD = 4096;
    // Blocks and threads go last first, as nothing may count on their order.
    for (unsigned block = blocks; block--;) {
        blockIdx.x = block;
        memset(shared_words, 0xA5, shared_bytes + GUARD);
        ASAN_POISON_MEMORY_REGION(beyond, sizeof shared_words - shared_bytes);
        for (unsigned thread = 0; thread < threads; ++thread) {
            ASAN_UNPOISON_MEMORY_REGION(stacks + (thread + 1) * STACK_BYTES - 4096, 4096);  // a fibre never returns
            prepare(fibres[thread], stacks + thread * STACK_BYTES, start);
        }
        unsigned waiting;
        bool is_split = false;
        do {
            waiting = 0;
            for (unsigned warp = (threads + 31) / 32; warp-- && !is_split;) {
                const int found = run_warp(32 * warp, threads - 32 * warp < 32 ? threads - 32 * warp : 32);
                is_split = found < 0, waiting += found;
            }
        } while (waiting == threads && !is_split);
        ASAN_UNPOISON_MEMORY_REGION(beyond, sizeof shared_words - shared_bytes);
        if (is_split) return 3;
        if (waiting) return 1;
        for (unsigned at = 0; at < GUARD; ++at)
            if (beyond[at] != 0xA5) return 2;
    }
    return 0;
}
