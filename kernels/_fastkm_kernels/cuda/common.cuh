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
