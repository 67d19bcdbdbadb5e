// Chains on the device: one thread to a lane, which is a segment of one chain or a chain of its own.
//
// Lane i makes min(length, total - i * length) moves, of which one launch does [begin, end).
// States go to out[t * lanes + i], so a warp's writes coalesce; `transpose` then orders them.

INLINE u64 mix(u64 z) {
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL;
    return z ^ (z >> 31);
}

struct Chain {
    const u32 *rows, *guide;
    const u64 *limits;
    const int *targets;
};

// The first transition of the state's row whose limit is at least the draw.
INLINE u32 pick(const Chain &chain, int state, u64 draw) {
    const u32 row = chain.rows[state];
    u32 entry = chain.guide[(row >> 6) + (draw >> (row & 63))];
    while (chain.limits[entry] < draw) entry++;
    return entry;
}

// Counts a run of equal transitions in a register, so a sticky state costs one atomic add. It goes
// to the block's table in shared memory if there is one, and else to a copy in global memory.
struct Counter {
    int *shared;
    u64 *global;
    int sign;
    u32 entry;
    int repeats;
};

INLINE void flush(Counter &counter) {
    if (!counter.repeats) return;
    const int change = counter.sign * counter.repeats;
    if (counter.shared) atomicAdd(counter.shared + counter.entry, change);
    else atomicAdd(counter.global + counter.entry, (u64)(i64)change);
    counter.repeats = 0;
}

INLINE void note(Counter &counter, u32 entry) {
    if (entry != counter.entry) flush(counter);
    counter.entry = entry;
    counter.repeats++;
}

// With `repairing`, the walk from `wrong` is taken back and the one from `right` put in its place,
// until the two meet. `copies` is 0 if nothing is counted, and `writing` 0 if nothing is written.
KERNEL walk(const u32 *__restrict__ rows, const u32 *__restrict__ guide,
            const u64 *__restrict__ limits, const int *__restrict__ targets,
            const u64 *__restrict__ counters, const u64 *__restrict__ gammas,
            int *right, int *wrong, int repairing,
            i64 lanes, i64 length, i64 total, i64 begin, i64 end,
            int *out, int writing, u64 *counts, i64 entries, int copies, int in_shared) {
    SHARED_MEMORY(memory);
    int *table = in_shared ? (int *)memory : 0;
    u64 *copy = copies ? counts + (i64)(blockIdx.x % copies) * entries : 0;
    if (in_shared) {
        for (i64 e = threadIdx.x; e < entries; e += BLOCK) table[e] = 0;
        __syncthreads();  // zeroed
    }

    const i64 lane = (i64)blockIdx.x * BLOCK + threadIdx.x;
    if (lane < lanes) {
        const Chain chain = {rows, guide, limits, targets};
        Counter added = {table, copy, 1, 0, 0}, removed = {table, copy, -1, 0, 0};
        const u64 gamma = gammas[lane];
        const i64 left = total - lane * length, stop = left < end ? left : end;
        u64 counter = counters[lane] + (u64)begin * gamma;
        int state = right[lane], other = repairing ? wrong[lane] : -1;
        for (i64 t = begin; t < stop && state != other; t++) {
            const u64 draw = mix(counter += gamma);
            const u32 entry = pick(chain, state, draw);
            state = targets[entry];
            if (writing) out[t * lanes + lane] = state;
            if (copies) note(added, entry);
            if (repairing) {
                const u32 undone = pick(chain, other, draw);
                other = targets[undone];
                if (copies) note(removed, undone);
            }
        }
        flush(added);
        flush(removed);
        right[lane] = state;
        if (repairing) wrong[lane] = other;
    }

    if (in_shared) {
        __syncthreads();  // counted
        for (i64 e = threadIdx.x; e < entries; e += BLOCK)
            if (table[e]) atomicAdd(copy + e, (u64)(i64)table[e]);
    }
}

// out[i * length + t] = in[t * lanes + i], through 32 x 33 tiles so that both sides coalesce.
KERNEL transpose(const int *__restrict__ in, int *out, i64 lanes, i64 length, i64 total) {
    SHARED_MEMORY(memory);
    int *tile = (int *)memory;
    const i64 across = (lanes + 31) / 32, tiles = across * ((length + 31) / 32);
    for (i64 number = blockIdx.x; number < tiles; number += gridDim.x) {
        const i64 first_lane = number % across * 32, first_step = number / across * 32;
        for (int k = threadIdx.x; k < 1024; k += BLOCK) {
            const i64 lane = first_lane + k % 32, t = first_step + k / 32;
            if (t < length && lane * length + t < total) tile[k / 32 * 33 + k % 32] = in[t * lanes + lane];
        }
        __syncthreads();  // loaded
        for (int k = threadIdx.x; k < 1024; k += BLOCK) {
            const i64 lane = first_lane + k / 32, t = first_step + k % 32;
            if (t < length && lane * length + t < total) out[lane * length + t] = tile[k % 32 * 33 + k / 32];
        }
        __syncthreads();  // stored
    }
}
