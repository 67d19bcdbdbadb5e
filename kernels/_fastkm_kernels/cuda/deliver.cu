// From what walk.cu wrote, each chain's states after its moves [first, first + size), in order. Those
// moves are counted too, unless `copies` is 0. Tiles of 32 x 33 let both sides coalesce.
KERNEL deliver(const u32 *__restrict__ in, const int *__restrict__ targets, int *out, u64 *counts,
               i64 entries, int copies, i64 lanes, i64 each, i64 length, i64 first, i64 size) {
    SHARED_MEMORY(memory);
    u32 *tile = (u32 *)memory;
    u64 *copy = copies ? counts + (i64)(blockIdx.x % copies) * entries : 0;
    const i64 low = first / length;
    const u32 wanted = (u32)((first + size - 1) / length - low + 1), all = (u32)(lanes / each) * wanted;
    const i64 across = (all + 31) / 32, tiles = across * ((length + 31) / 32);
    for (i64 number = blockIdx.x; number < tiles; number += gridDim.x) {
        const u32 first_lane = (u32)(number % across * 32);
        const i64 first_step = number / across * 32;
        for (int k = threadIdx.x; k < 1024; k += BLOCK) {
            const u32 lane = first_lane + k % 32;
            const i64 j = low + lane % wanted, t = first_step + k / 32, at = j * length + t - first;
            if (lane < all && t < length && 0 <= at && at < size)
                tile[k / 32 * 33 + k % 32] = in[t * lanes + lane / wanted * each + j];
        }
        __syncthreads();  // loaded
        for (int k = threadIdx.x; k < 1024; k += BLOCK) {
            const u32 lane = first_lane + k / 32;
            const i64 t = first_step + k % 32, at = (low + lane % wanted) * length + t - first;
            if (lane < all && t < length && 0 <= at && at < size) {
                const u32 entry = tile[k % 32 * 33 + k / 32];
                out[lane / wanted * size + at] = targets[entry];
                if (copies) atomicAdd(copy + entry, 1ULL);
            }
        }
        __syncthreads();  // stored
    }
}
