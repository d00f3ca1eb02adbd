// Gives CUDA's keywords their meaning on the host. Each thread of a block is a fibre, and a barrier
// hands over to the next, so a thread runs as far ahead of the others as a GPU could let it.

#define __CUDACC__
#define __global__
#define __device__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))
// One copy serves a whole block, since blocks run one after another on one host thread.
#define __shared__ thread_local

struct Dim3 {
    unsigned x;
};
extern thread_local Dim3 threadIdx, blockIdx, blockDim, gridDim;
void __syncthreads();

// Waits for the whole warp, and gives each lane's value.
const unsigned long long* exchange(unsigned mask, unsigned long long value);

template <class T> T __shfl_sync(unsigned mask, T value, int lane) { return (T)exchange(mask, value)[lane]; }
template <class T> T __shfl_xor_sync(unsigned mask, T value, int gap) { return __shfl_sync(mask, value, threadIdx.x % 32 ^ gap); }
inline unsigned __match_any_sync(unsigned mask, unsigned value, bool of_truths = false) {
    const unsigned long long* all = exchange(mask, value);
    unsigned lanes = 0;
    for (int lane = 0; lane < 32; ++lane) lanes |= (unsigned)(all[lane] == (of_truths ? 1 : value)) << lane;
    return lanes;
}
inline unsigned __ballot_sync(unsigned mask, bool test) { return __match_any_sync(mask, test, true); }
inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __clz(unsigned x) { return x ? __builtin_clz(x) : 32; }

extern thread_local __align__(16) unsigned shared_words[];
inline unsigned long long __cvta_generic_to_shared(const void* place) { return (const char*)place - (const char*)shared_words; }
inline void* __cvta_shared_to_generic(unsigned long long place) { return (char*)shared_words + place; }

inline void atomicMax(unsigned* place, unsigned value) { *place = *place > value ? *place : value; }

inline unsigned long long atomicAdd(unsigned long long* place, unsigned long long value) {
    return (*place += value) - value;
}

inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
inline long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }
inline double __dsqrt_rn(double x) { return __builtin_sqrt(x); }
