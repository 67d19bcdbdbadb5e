// A statistic's Summary for each segment of some rows, such as a window or a member. Segment w has
// the rows from bounds[w] up to bounds[w + 1].
//
// Segments may be of any length, so the rows are cut into strands of one length, one to a thread.
// What segment w has of strand s is summarized in parts[w + s]. Both numbers only ever rise, so no
// two parts share a place, and those of a segment lie side by side. A block then merges them.

// The last segment that begins at or before a row.
INLINE i64 segment_of(const u32 *bounds, i64 segments, i64 row) {
    i64 low = 0;
    for (i64 high = segments - 1; low < high;) {
        const i64 middle = (low + high + 1) / 2;
        if (bounds[middle] <= row) low = middle;
        else high = middle - 1;
    }
    return low;
}

INLINE i64 lesser(i64 one, i64 other) { return one < other ? one : other; }

KERNEL summarize_strands(const int *__restrict__ states, const double *__restrict__ values,
                         const i64 *__restrict__ places, int terms, u32 member_rows, double first,
                         double second, double period, const u32 *__restrict__ bounds, i64 segments,
                         i64 strand_rows, NUMBER *parts, u32 *lengths) {
    const Signal signal = {{states, values, places}, terms, member_rows, first, second, period};
    const i64 strand = (i64)blockIdx.x * BLOCK + threadIdx.x;
    i64 row = bounds[0] + strand * strand_rows;
    const i64 end = lesser(row + strand_rows, bounds[segments]);
    for (i64 w = segment_of(bounds, segments, row); row < end; w++) {
        Summary summary = {};
#pragma unroll 1
        for (const i64 stop = lesser(end, bounds[w + 1]); row < stop; row++)
            summary = merged(summary, of_row(signal, row), lengths);
        ((Summary *)parts)[w + strand] = summary;
    }
}

INLINE Summary all_merged(const Summary *summaries, i64 begin, i64 end, u32 *lengths) {
    Summary all = {};
#pragma unroll 1
    for (i64 k = begin; k < end; k++) all = merged(all, summaries[k], lengths);
    return all;
}

// Each thread merges a share of a segment's parts, and the first then merges the shares.
KERNEL merge_strands(const u32 *__restrict__ bounds, i64 segments, i64 strand_rows,
                     const NUMBER *parts, u32 *lengths, NUMBER *out) {
    SHARED_MEMORY(memory);
    Summary *shares = (Summary *)memory;
    for (i64 w = blockIdx.x; w < segments; w += gridDim.x) {
        const i64 begin = bounds[w] - bounds[0], end = bounds[w + 1] - bounds[0];
        const i64 first_strand = begin / strand_rows;
        const i64 count = begin < end ? (end - 1) / strand_rows + 1 - first_strand : 0;
        const i64 share = count / BLOCK + 1, own = threadIdx.x * share;
        const Summary *of_segment = (const Summary *)parts + w + first_strand;
        shares[threadIdx.x] = all_merged(of_segment, own, lesser(own + share, count), lengths);
        __syncthreads();  // shared out
        if (threadIdx.x == 0)
            ((Summary *)out)[w] = all_merged(shares, 0, (count + share - 1) / share, lengths);
        __syncthreads();  // merged
    }
}
