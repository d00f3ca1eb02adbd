// Gives CUDA's keywords their meaning on the host. Each thread of a block is a fibre, and a barrier
// hands over to the next, so a thread runs as far ahead of the others as a GPU could let it.

#define __CUDACC__
#define __global__
#define __device__
#define __forceinline__ inline
#define __noinline__
#define __align__(bytes) __attribute__((aligned(bytes)))
// One copy serves a whole block, since blocks run one after another on one host thread.
#define __shared__ thread_local

struct Dim3 {
    unsigned x;
};
extern thread_local Dim3 threadIdx, blockIdx, blockDim, gridDim;
void __syncthreads();

inline unsigned long long atomicAdd(unsigned long long* place, unsigned long long value) {
    return (*place += value) - value;
}

inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
inline long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }
