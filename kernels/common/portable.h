// What differs between a CPU and a GPU, in one place.
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;
static_assert(sizeof(u16) == 2 && sizeof(u32) == 4 && sizeof(int) == 4, "the host's arrays have these widths");
static_assert(sizeof(u64) == 8 && sizeof(double) == 8 && sizeof(void*) == 8, "a kernel's arguments are 64 bits each");

// NVRTC has miscompiled a struct with a field left out, and has no warning for one. The host's compilers do.
#ifndef __CUDACC_RTC__
#pragma GCC diagnostic error "-Wmissing-field-initializers"
#endif

#define PRAGMA(text) _Pragma(#text)

#ifdef __CUDACC__

#define UNROLL(times) PRAGMA(unroll times)
#define KERNEL extern "C" __global__ void
#define INLINE __device__ __forceinline__
#define MEMBER __device__ __forceinline__
#define RARE __device__ __noinline__
#define SHARED_FUNCTION __device__ __noinline__

// A kernel's items are shared out among the threads of the grid.
INLINE i64 first_item() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }
INLINE i64 item_stride() { return (i64)gridDim.x * blockDim.x; }
INLINE int place_in_block() { return threadIdx.x; }
INLINE int block_size() { return blockDim.x; }
INLINE i64 first_block() { return blockIdx.x; }
INLINE i64 block_stride() { return gridDim.x; }
INLINE void wait_for_block() { __syncthreads(); }
INLINE void raise_to(u32* place, u32 value) { atomicMax(place, value); }

// All the lanes of a warp must make these calls together.
constexpr int WARP = 32;
INLINE u32 lane_in_warp() { return threadIdx.x % WARP; }
INLINE u32 lanes_where(bool test) { return __ballot_sync(~0u, test); }
INLINE u64 warp_sum(u64 value) {
    UNROLL(5)
    for (int gap = WARP / 2; gap; gap /= 2) value += __shfl_xor_sync(~0u, value, gap);
    return value;
}
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 700
INLINE u32 lanes_alike(u32) { return 1u << lane_in_warp(); }
#else
INLINE u32 lanes_alike(u32 value) { return __match_any_sync(~0u, value); }
#endif
INLINE u64 fetch_add(u64* place, u64 value) { return atomicAdd(place, value); }
INLINE u64 bits_of(double value) { return __double_as_longlong(value); }
INLINE double from_bits(u64 bits) { return __longlong_as_double(bits); }
INLINE double square_root(double x) { return __dsqrt_rn(x); }
INLINE double not_a_number() { return __longlong_as_double(0x7FF8000000000000ll); }

#else

#ifdef _WIN32
#define ENTRY extern "C" __declspec(dllexport) void
#else
#define ENTRY extern "C" __attribute__((visibility("default"))) void
#endif
// The host calls a kernel through an ENTRY, which gpupsi/_backends/cpu/library.py writes.
#define KERNEL static __attribute__((noinline, unused)) void
#define INLINE static inline __attribute__((always_inline))
#define MEMBER inline __attribute__((always_inline))
#define RARE static __attribute__((noinline, cold))
#define SHARED_FUNCTION static __attribute__((noinline, unused))
#define UNROLL(times) PRAGMA(GCC unroll times)

// A CPU call is a grid of one thread; other threads work on other batches.
INLINE i64 first_item() { return 0; }
INLINE i64 item_stride() { return 1; }
INLINE int place_in_block() { return 0; }
INLINE int block_size() { return 1; }
INLINE i64 first_block() { return 0; }
INLINE i64 block_stride() { return 1; }
INLINE void wait_for_block() {}
INLINE void raise_to(u32* place, u32 value) { *place = value; }  // its callers go in ascending order

constexpr int WARP = 1;
INLINE u32 lane_in_warp() { return 0; }
INLINE u32 lanes_where(bool test) { return test; }
INLINE u64 warp_sum(u64 value) { return value; }
INLINE u64 fetch_add(u64* place, u64 value) { return (*place += value) - value; }
INLINE double not_a_number() { return __builtin_nan(""); }
INLINE double square_root(double x) { return __builtin_sqrt(x); }
INLINE double from_bits(u64 bits) {
    double value;
    __builtin_memcpy(&value, &bits, sizeof bits);
    return value;
}
INLINE u64 bits_of(double value) {
    u64 bits;
    __builtin_memcpy(&bits, &value, sizeof bits);
    return bits;
}

#endif

#define FOR_EACH(item, count) for (i64 item = first_item(); item < (count); item += item_stride())
// The same, but a warp's lanes stay together, so the last ones may be past the count.
#define FOR_WARPS(item, count) for (i64 item = first_item(); item - lane_in_warp() < (count); item += item_stride())
#define UNLIKELY(test) __builtin_expect(!!(test), 0)

template <class T> INLINE T least(T a, T b) { return a < b ? a : b; }
template <class T> INLINE T most(T a, T b) { return a > b ? a : b; }
