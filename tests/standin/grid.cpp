// Runs a grid for shim.h.

#include <sanitizer/asan_interface.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

#include "shim.h"

constexpr unsigned MOST_THREADS = 1024, STACK_BYTES = 1 << 16, SHARED_WORDS = 1 << 16;

thread_local Dim3 threadIdx, blockIdx, blockDim, gridDim;
thread_local __align__(16) unsigned shared_words[SHARED_WORDS];

enum State { READY, WAITING, FINISHED };
static thread_local ucontext_t scheduler, fibres[MOST_THREADS];
static thread_local State states[MOST_THREADS];
static thread_local void (*body)(const unsigned long long*);
static thread_local const unsigned long long* arguments;

void __syncthreads() {
    states[threadIdx.x] = WAITING;
    swapcontext(&fibres[threadIdx.x], &scheduler);
}

static void start() {
    body(arguments);
    states[threadIdx.x] = FINISHED;
}

// Returns 1 if only some of a block's threads reach a barrier, or 2 if shared memory is overrun.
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
            getcontext(&fibres[thread]);
            fibres[thread].uc_stack = {stacks + thread * STACK_BYTES, 0, STACK_BYTES};
            fibres[thread].uc_link = &scheduler;
            makecontext(&fibres[thread], start, 0);
        }
        unsigned waiting;
        do {
            waiting = 0;
            for (unsigned thread = threads; thread--;) {
                threadIdx.x = thread;
                swapcontext(&scheduler, &fibres[thread]);
                waiting += states[thread] == WAITING;
            }
        } while (waiting == threads);
        ASAN_UNPOISON_MEMORY_REGION(beyond, sizeof shared_words - shared_bytes);
        if (waiting) return 1;
        for (unsigned at = 0; at < GUARD; ++at)
            if (beyond[at] != 0xA5) return 2;
    }
    return 0;
}
