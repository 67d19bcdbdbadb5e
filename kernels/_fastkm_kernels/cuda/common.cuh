// Put before each kernel file, after the launcher's #defines. BLOCK is the threads in a block.

typedef unsigned long long u64;
typedef long long i64;
typedef unsigned int u32;

// All shared memory is dynamic, and declared through this macro.
#ifndef SHARED_MEMORY
#define SHARED_MEMORY(name) extern __shared__ double name[]
#endif

// Asking for only one block at a time stops ptxas from spilling registers to fit more.
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, 1)
#define INLINE __device__ __forceinline__

INLINE i64 lesser(i64 one, i64 other) { return one < other ? one : other; }

// The draw at a counter.
INLINE u64 mix(u64 z) {
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL;
    return z ^ (z >> 31);
}
