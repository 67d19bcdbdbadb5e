// Chains on the device: one thread to a lane. See "Guess, walk, repair" in docs/code.md.
//
// Each chain makes `steps` moves in `segments` lanes, of which lane j makes
// min(length, steps - j * length). One launch does a lane's moves [begin, end).
//
// Transitions go to out[t * lanes + lane], so a warp writes contiguously. `deliver` orders them.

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

INLINE bool differ(const RunState &one, const RunState &other) {
    bool differs = false;
#pragma unroll
    for (int k = 0; k < WIDTH; k++) differs |= one.numbers[k] != other.numbers[k];
    return differs;
}

// If REPAIRING, the walk from `wrong` is taken back and the one from `right` put in its place, until
// the two meet. `apart` counts the lanes in which they have not, and one that finishes so has its
// `ends` replaced. A walk is written if `copies` is 0, unless `writing` is 0 too, and is otherwise
// counted.
KERNEL walk(const u64 *__restrict__ records, const u32 *__restrict__ guide,
            const int *__restrict__ by_state, const int *__restrict__ constants,
            const u64 *__restrict__ clocks, int *right, int *wrong, int *ends, int *apart,
            i64 lanes, i64 segments, i64 length, i64 steps, i64 begin, i64 end,
            u32 *out, int writing, u64 *counts, i64 entries, int copies, int in_shared) {
    SHARED_MEMORY(memory);
    int *table = in_shared ? (int *)memory : 0;
    u64 *copy = copies ? counts + (i64)(blockIdx.x % copies) * entries : 0;
    if (in_shared) {
        for (i64 e = threadIdx.x; e < entries; e += BLOCK) table[e] = 0;
        __syncthreads();  // zeroed
    }

    const i64 lane = (i64)blockIdx.x * BLOCK + threadIdx.x;
    if (lane < lanes) {
        const Tables tables = {records, guide, by_state, constants};
        const i64 first = lane % segments * length;
        const i64 stop = steps - first < end ? steps - first : end;
        Clock clock =
            clock_at(tables, {clocks + lane / segments, lanes / segments, (u64)(first + begin)});
        Counter added = {table, copy, 1, 0, 0}, removed = {table, copy, -1, 0, 0};
        RunState run_state, other;
#pragma unroll
        for (int k = 0; k < WIDTH; k++) {
            run_state.numbers[k] = right[k * lanes + lane];
            if (REPAIRING) other.numbers[k] = wrong[k * lanes + lane];
        }
        prepare(tables, clock, run_state);
        if (REPAIRING) prepare(tables, clock, other);
#pragma unroll 1
        for (i64 t = begin; t < stop && (!REPAIRING || differ(run_state, other)); t++) {
            tick(tables, clock);
            const u32 entry = step(tables, clock, run_state);
            if (writing) out[t * lanes + lane] = entry;
            if (copies) note(added, entry);
            if (REPAIRING) {
                const u32 undone = step(tables, clock, other);
                if (copies) note(removed, undone);
            }
        }
        flush(added);
        flush(removed);
        const bool is_apart = REPAIRING && differ(run_state, other);
        const bool is_finished = end == length || steps - first <= end;
#pragma unroll
        for (int k = 0; k < WIDTH; k++) {
            right[k * lanes + lane] = run_state.numbers[k];
            if (REPAIRING) wrong[k * lanes + lane] = other.numbers[k];
            if (is_apart && is_finished) ends[k * lanes + lane] = run_state.numbers[k];
        }
        if (is_apart && stop == end) atomicAdd(apart, 1);
    }

    if (in_shared) {
        __syncthreads();  // counted
        for (i64 e = threadIdx.x; e < entries; e += BLOCK)
            if (table[e]) atomicAdd(copy + e, (u64)(i64)table[e]);
    }
}
