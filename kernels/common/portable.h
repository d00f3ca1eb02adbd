// What differs between a CPU and a GPU, in one place.
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;
static_assert(sizeof(u16) == 2 && sizeof(u32) == 4 && sizeof(int) == 4, "the host's arrays have these widths");
static_assert(sizeof(u64) == 8 && sizeof(double) == 8 && sizeof(void*) == 8, "a kernel's arguments are 64 bits each");

#define PRAGMA(text) _Pragma(#text)

#ifdef __CUDACC__

#define UNROLL(times) PRAGMA(unroll times)
#define KERNEL extern "C" __global__ void
#define INLINE __device__ __forceinline__
#define MEMBER __device__ __forceinline__
#define RARE __device__ __noinline__
#define PER_BLOCK __shared__

// A kernel's items are shared out among the threads of the grid.
INLINE i64 first_item() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }
INLINE i64 item_stride() { return (i64)gridDim.x * blockDim.x; }
INLINE int place_in_block() { return threadIdx.x; }
INLINE int block_size() { return blockDim.x; }
INLINE void wait_for_block() { __syncthreads(); }
INLINE u64 fetch_add(u64* place, u64 value) { return atomicAdd(place, value); }
INLINE u64 bits_of(double value) { return __double_as_longlong(value); }
INLINE double not_a_number() { return __longlong_as_double(0x7FF8000000000000ll); }

#else

#ifdef _WIN32
#define KERNEL extern "C" __declspec(dllexport) void
#else
#define KERNEL extern "C" __attribute__((visibility("default"))) void
#endif
#define INLINE static inline __attribute__((always_inline))
#define MEMBER inline __attribute__((always_inline))
#define RARE static __attribute__((noinline, cold))
#define PER_BLOCK
#define UNROLL(times) PRAGMA(GCC unroll times)

// A CPU call is a grid of one thread; other threads work on other batches.
INLINE i64 first_item() { return 0; }
INLINE i64 item_stride() { return 1; }
INLINE int place_in_block() { return 0; }
INLINE int block_size() { return 1; }
INLINE void wait_for_block() {}
INLINE u64 fetch_add(u64* place, u64 value) { return (*place += value) - value; }
INLINE double not_a_number() { return __builtin_nan(""); }
INLINE u64 bits_of(double value) {
    u64 bits;
    __builtin_memcpy(&bits, &value, sizeof bits);
    return bits;
}

#endif

#define FOR_EACH(item, count) for (i64 item = first_item(); item < (count); item += item_stride())
#define UNLIKELY(test) __builtin_expect(!!(test), 0)

// A batch's boxes are an array [lower or upper][component][slot], `width` slots wide.
// A kernel works on `count` slots: those in `slots` if `listed`, else the first ones.
INLINE i64 slot_of(const u32* slots, i64 listed, i64 item) { return listed ? slots[item] : item; }

template <class T> INLINE T least(T a, T b) { return a < b ? a : b; }
template <class T> INLINE T most(T a, T b) { return a > b ? a : b; }
