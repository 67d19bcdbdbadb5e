// A statistic's Summary for each segment of some rows, such as a window or a member. Segment w has
// the rows from bounds[w] up to bounds[w + 1].
//
// Segments may be of any length, so the rows are cut into strands of one length, one to a thread.
// What segment w has of strand s is summarized in parts[w + s]. Both numbers only ever rise, so no
// two parts share a place, and those of a segment lie side by side. A block then merges them.
//
// Threads that each read their own strand would touch 32 cache lines with every load. So a block
// first gathers TILE_ROWS rows of each strand in shared memory, with loads that coalesce.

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

KERNEL summarize_strands(const int *__restrict__ states, const SAMPLE *__restrict__ values,
                         const i64 *__restrict__ places, u32 member_rows, double first,
                         double second, double period, const u32 *__restrict__ bounds, i64 segments,
                         i64 strand_rows, NUMBER *parts, u32 *lengths) {
    SHARED_MEMORY(tile);
    const Columns signal = {states, values, places};
    const Settings settings = {member_rows, first, second, period};
    const i64 strand = (i64)blockIdx.x * BLOCK + threadIdx.x;
    const u32 last = bounds[segments], block_begin = bounds[0] + (u32)(blockIdx.x * strand_rows * BLOCK);
    const u32 begin = (u32)lesser(bounds[0] + strand * strand_rows, last);
    const u32 end = (u32)lesser(begin + strand_rows, last);
    const double *gathered = tile + threadIdx.x * (TILE_ROWS + 1);
    i64 w = segment_of(bounds, segments, begin);
    u32 row = begin, stop = (u32)lesser(end, bounds[w + 1]);
    Summary summary = {};
    for (u32 done = 0; done < strand_rows; done += TILE_ROWS) {
        // Thread i gathers row i % TILE_ROWS of every (BLOCK / TILE_ROWS)th strand.
        const u32 from = block_begin + threadIdx.x / TILE_ROWS * (u32)strand_rows + done + threadIdx.x % TILE_ROWS;
        double *to = tile + threadIdx.x + threadIdx.x / TILE_ROWS;
#pragma unroll
        for (u32 k = 0; k < BLOCK; k += BLOCK / TILE_ROWS) {
            const u32 wanted = from + k * (u32)strand_rows;
            to[k * (TILE_ROWS + 1)] = value_at(signal, wanted < last ? wanted : last - 1);
        }
        __syncthreads();  // gathered
        if (row + TILE_ROWS < stop) {  // as a rule, the segment goes on beyond the tile
#pragma unroll
            for (int k = 0; k < TILE_ROWS; k++)
                summary = extended(summary, gathered[k], settings, signal, row + k, lengths);
            row += TILE_ROWS;
        } else {
#pragma unroll 1
            for (int k = 0; k < TILE_ROWS && row < end; k++) {
                summary = extended(summary, gathered[k], settings, signal, row++, lengths);
                for (; row == stop && row < end; stop = (u32)lesser(end, bounds[++w + 1])) {
                    ((Summary *)parts)[w + strand] = summary;
                    summary = {};
                }
            }
        }
        __syncthreads();  // summarized
    }
    if (begin < end) ((Summary *)parts)[w + strand] = summary;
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
        const i64 share = count / BLOCK + 1, first_part = threadIdx.x * share;
        const Summary *of_segment = (const Summary *)parts + w + first_strand;
        shares[threadIdx.x] =
            all_merged(of_segment, first_part, lesser(first_part + share, count), lengths);
        __syncthreads();  // shared out
        if (threadIdx.x == 0)
            ((Summary *)out)[w] = all_merged(shares, 0, (count + share - 1) / share, lengths);
        __syncthreads();  // merged
    }
}
