// Counts of a signal, or if HAS_LAG of its changes over a lag, in the bins of one axis.
//
// `counts` has one for each bin, and then those under and over the axis. If HAS_MEMBERS, members of
// `member_rows` lie end to end, and no change reaches from one into the next. CIRCLE is the period of
// the variable, and PERIOD that of the axis. Either may be 0.
KERNEL count_values(const int *__restrict__ states, const SAMPLE *__restrict__ values,
                    const i64 *__restrict__ places, u32 size, u32 lag, u32 member_rows,
                    const double *__restrict__ limits, const i64 *__restrict__ layout,
                    const double *__restrict__ edges, const u32 *__restrict__ guide, u32 *counts) {
    SHARED_MEMORY(memory);
    const Columns signal = {states, values, places};
    const Axis axis = {limits[0], limits[1], limits[2], limits[3], (u32)layout[0], edges + 1, guide};
    u32 *table = IN_SHARED ? (u32 *)memory : counts;
    if (IN_SHARED) {
        for (u32 bin = threadIdx.x; bin < axis.bins; bin += BLOCK) table[bin] = 0;
        __syncthreads();  // cleared
    }

    const u32 stride = gridDim.x * BLOCK;
    for (u32 row = blockIdx.x * BLOCK + threadIdx.x; row < size; row += stride) {
        if (HAS_MEMBERS && row % member_rows + lag >= member_rows) continue;
        double x = value_at(signal, row);
        if (HAS_LAG) x = wrapped(value_at(signal, row + lag) - x, CIRCLE);
        const u32 bin = bin_of(x, PERIOD, axis);
        if (bin == NO_CELL) atomicAdd(counts + axis.bins + (x > axis.hi), 1u);
        else atomicAdd(table + bin, 1u);
    }

    if (IN_SHARED) {
        __syncthreads();  // tallied
        for (u32 bin = threadIdx.x; bin < axis.bins; bin += BLOCK)
            if (table[bin]) atomicAdd(counts + bin, table[bin]);
    }
}
