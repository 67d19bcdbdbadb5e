// Counts of a total of columns, or of its changes over a lag, in the bins of one axis.
//
// `counts` has one for each bin, and then those under and over the axis. Members of `member_rows`
// lie end to end, and no change reaches from one into the next. `circle` is the period of the
// variable, and `period` that of the axis. Either may be 0.
KERNEL count_values(const int *__restrict__ states, const double *__restrict__ values,
                    const i64 *__restrict__ places, int terms, i64 size, i64 lag, u32 member_rows,
                    double circle, double period, const double *__restrict__ limits,
                    const i64 *__restrict__ layout, const double *__restrict__ edges,
                    const u32 *__restrict__ guide, u32 *counts, int in_shared) {
    SHARED_MEMORY(memory);
    const Columns columns = {states, values, places};
    const i64 bins = layout[0];
    u32 *table = (u32 *)memory;
    if (in_shared) {
        for (i64 bin = threadIdx.x; bin < bins; bin += BLOCK) table[bin] = 0;
        __syncthreads();  // cleared
    }

    for (i64 row = (i64)blockIdx.x * BLOCK + threadIdx.x; row < size; row += (i64)gridDim.x * BLOCK) {
        if ((u32)row % member_rows + lag >= member_rows) continue;
        double x = total_of(columns, terms, row);
        if (lag) x = wrapped(total_of(columns, terms, row + lag) - x, circle);
        const u32 bin = bin_of(x, period, limits, layout, edges, guide);
        if (bin == NO_CELL) atomicAdd(counts + bins + (x > limits[1]), 1u);
        else if (in_shared) atomicAdd(table + bin, 1u);
        else atomicAdd(counts + bin, 1u);
    }

    if (in_shared) {
        __syncthreads();  // tallied
        for (i64 bin = threadIdx.x; bin < bins; bin += BLOCK)
            if (table[bin]) atomicAdd(counts + bin, table[bin]);
    }
}
