// Turns what walk.cu wrote into each chain's states after its moves [first, first + size), in order.
// Those moves are counted too, if COUNTING.
//
// walk.cu has the lanes of one step side by side, and `out` the steps of one lane. So a block
// transposes a tile of 32 lanes x `tile_steps` in shared memory, and both sides coalesce.

#define WARP (BLOCK < 32 ? BLOCK : 32)

KERNEL deliver(const u32 *__restrict__ in, const int *__restrict__ targets, int *out, u64 *counts,
               i64 entries, int copies, i64 lanes, i64 segments, i64 length, i64 first, i64 size,
               u32 runs, i64 track_stride, i64 run_stride, int tile_steps) {
    SHARED_MEMORY(memory);
    u32 *tile = (u32 *)memory;
    const int pitch = tile_steps | 1;  // an odd one avoids bank conflicts
    [[maybe_unused]] u64 *copy = COUNTING ? counts + (i64)(blockIdx.x % copies) * entries : 0;
    // Only the segments from `low` on, `wanted` of each chain, hold any of these moves.
    const i64 low = first / length;
    const u32 wanted = (u32)((first + size - 1) / length - low + 1);
    const u32 all = (u32)(lanes / segments) * wanted;
    const i64 across = (all + 31) / 32, tiles = across * ((length + tile_steps - 1) / tile_steps);
    for (i64 number = blockIdx.x; number < tiles; number += gridDim.x) {
        const u32 first_lane = (u32)(number % across * 32);
        const i64 first_step = number / across * tile_steps;
        const int steps = (int)lesser(tile_steps, length - first_step);
        for (u32 k = threadIdx.x % WARP; k < 32 && first_lane + k < all; k += WARP) {
            const u32 lane = first_lane + k;
            const u32 *from = in + first_step * lanes + lane / wanted * segments + low + lane % wanted;
            for (int t = threadIdx.x / WARP; t < steps; t += BLOCK / WARP)
                tile[k * pitch + t] = from[t * lanes];
        }
        __syncthreads();  // loaded
        for (u32 k = threadIdx.x / WARP; k < 32 && first_lane + k < all; k += BLOCK / WARP) {
            const u32 lane = first_lane + k, chain = lane / wanted;
            const i64 at = (low + lane % wanted) * length + first_step - first;
            const int begin = at < 0 ? (int)lesser(-at, steps) : 0;
            const int end = at < size ? (int)lesser(steps, size - at) : 0;
            const i64 place = chain / runs * track_stride + chain % runs * run_stride + at;
#pragma unroll 1
            for (int t = begin + threadIdx.x % WARP; t < end; t += WARP) {
                const u32 entry = tile[k * pitch + t];
                out[place + t] = targets[entry];
                if (COUNTING) atomicAdd(copy + entry, 1ULL);
            }
        }
        __syncthreads();  // stored
    }
}
