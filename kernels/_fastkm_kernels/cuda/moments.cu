// Moments of rows of K variables. They are an array of SAMPLE (float or double), or if DECODED the
// columns of some states. If BY_STATE, a row's cell is its state.
//
// A cell of the table holds its count, TERMS sums of products and MEANS sums of starts.
// PRODUCTS(d, p) fills p with the products of the increments d.
// Neighbours in a correlated series share a cell, so adding them one
// to a thread would pile a warp onto one address. Instead a block finds a tile's cells with
// coalesced loads, and then each thread sums RUN consecutive pairs in registers, adding to the
// table only when the cell changes. RUN is odd, which avoids bank conflicts.

#define MEANS (BY_STATE ? 0 : K)
#define WIDTH (1 + TERMS + MEANS)

INLINE double widen(double x) { return x; }

// CuPy compiles with -ftz=true, under which a plain conversion would turn subnormals into zero.
INLINE double widen(float x) {
    const u32 bits = __float_as_uint(x);
    if (bits & 0x7F800000u) return (double)x;
    return (double)(bits & 0x7FFFFFu) * (bits >> 31 ? -0x1p-149 : 0x1p-149);
}

struct Samples {
    const SAMPLE *values;
    const int *states;
    const i64 *places;
};

INLINE Columns columns_of(const Samples &samples) {
    return {samples.states, (const double *)samples.values, samples.places};
}

INLINE double sample(const Samples &samples, i64 row, int k) {
    return DECODED ? value_of(columns_of(samples), k, row) : widen(samples.values[row * K + k]);
}

// 0 unless the variable is circular. As a constant, it leaves no trace in the code of the others.
INLINE double period_of(int k) {
    const double periods[K] = {PERIODS};
    return periods[k];
}

// Whether another trajectory begins after row `first`, up to row `last`.
INLINE bool is_cut(const i64 *cuts, i64 count, i64 first, i64 last) {
    i64 low = 0;
    for (i64 high = count; low < high;) {
        const i64 middle = (low + high) / 2;
        if (cuts[middle] <= first) low = middle + 1;
        else high = middle;
    }
    return low < count && cuts[low] <= last;
}

// `axes` and `layout` have three numbers for each variable, as `bin_of` takes them.
INLINE u32 cell_of(const Samples &samples, i64 row, const double *axes, const i64 *layout,
                   const double *edges, const u32 *guide) {
    if (BY_STATE) return (u32)state_of(columns_of(samples), 0, row);
    u32 cell = 0;
#pragma unroll
    for (int k = 0; k < K; k++) {
        const double x = sample(samples, row, k);
        const u32 bin = bin_of(x, period_of(k), axes + 3 * k, layout + 3 * k, edges, guide);
        if (bin == NO_CELL) return NO_CELL;
        cell = cell * (u32)layout[3 * k] + bin;
    }
    return cell;
}

INLINE void add_to_cell(double *table, u32 cell, double (&sums)[WIDTH]) {
#pragma unroll
    for (int m = 0; m < WIDTH; m++) {
        atomicAdd(table + (i64)cell * WIDTH + m, sums[m]);
        sums[m] = 0;
    }
}

// Adds `pairs` pairs at one lag to one of the `copies` tables, by way of shared memory if it fits.
KERNEL add_pairs(const SAMPLE *__restrict__ values, const int *__restrict__ states,
                 const i64 *__restrict__ places, i64 pairs, i64 lag,
                 const i64 *__restrict__ cuts, i64 cut_count,
                 const double *__restrict__ axes, const i64 *__restrict__ layout,
                 const double *__restrict__ edges, const u32 *__restrict__ guide,
                 double *tables, i64 size, int copies, int in_shared) {
    SHARED_MEMORY(memory);
    const Samples samples = {values, states, places};
    double *copy = tables + (i64)(blockIdx.x % copies) * size;
    u32 *cells = (u32 *)(memory + (in_shared ? size : 0));
    if (in_shared)
        for (i64 e = threadIdx.x; e < size; e += BLOCK) memory[e] = 0;

    double sums[WIDTH] = {};
    u32 current = NO_CELL;
    for (i64 first = (i64)blockIdx.x * BLOCK * RUN; first < pairs; first += (i64)gridDim.x * BLOCK * RUN) {
        for (int i = threadIdx.x; i < BLOCK * RUN; i += BLOCK) {
            bool counts = first + i < pairs && !is_cut(cuts, cut_count, first + i, first + i + lag);
#pragma unroll
            for (int k = 0; k < K; k++)
                counts = counts && (DECODED || is_finite(sample(samples, first + i + lag, k)));
            cells[i] = counts ? cell_of(samples, first + i, axes, layout, edges, guide) : NO_CELL;
        }
        __syncthreads();  // located
        for (int i = threadIdx.x * RUN; i < (int)(threadIdx.x + 1) * RUN; i++) {
            if (cells[i] == NO_CELL) continue;
            if (cells[i] != current && current != NO_CELL) {
                if (in_shared) add_to_cell(memory, current, sums);
                else add_to_cell(copy, current, sums);
            }
            current = cells[i];
            double d[K], p[TERMS];
#pragma unroll
            for (int k = 0; k < K; k++) {
                const double change = sample(samples, first + i + lag, k) - sample(samples, first + i, k);
                d[k] = wrapped(change, period_of(k));
            }
            PRODUCTS(d, p);
            sums[0] += 1;
#pragma unroll
            for (int m = 0; m < TERMS; m++) sums[m + 1] += p[m];
#pragma unroll
            for (int k = 0; k < MEANS; k++)
                sums[1 + TERMS + k] += onto_axis(sample(samples, first + i, k), axes[3 * k],
                                                 axes[3 * k + 1], period_of(k));
        }
        __syncthreads();  // summed
    }
    if (current != NO_CELL) add_to_cell(copy, current, sums);
    if (in_shared && (i64)blockIdx.x * BLOCK * RUN < pairs)
        for (i64 e = threadIdx.x; e < size; e += BLOCK)
            if (memory[e] != 0) atomicAdd(copy + e, memory[e]);
}

// Each block's finite minimum and maximum of each variable: out is blocks x K x 2.
KERNEL extremes(const SAMPLE *__restrict__ samples, i64 rows, double *out) {
    SHARED_MEMORY(memory);
    double *lo = memory + threadIdx.x, *hi = lo + BLOCK;
    const double infinity = __longlong_as_double(0x7FF0000000000000LL);
    for (int k = 0; k < K; k++) {
        double low = infinity, high = -infinity;
        for (i64 i = (i64)blockIdx.x * BLOCK + threadIdx.x; i < rows; i += (i64)gridDim.x * BLOCK) {
            const double x = widen(samples[i * K + k]);
            if (is_finite(x)) low = fmin(low, x), high = fmax(high, x);
        }
        *lo = low, *hi = high;
        for (int half = BLOCK / 2; half > 0; half /= 2) {
            __syncthreads();  // halved
            if ((int)threadIdx.x < half) *lo = fmin(*lo, lo[half]), *hi = fmax(*hi, hi[half]);
        }
        if (threadIdx.x == 0) {
            double *mine = out + ((i64)blockIdx.x * K + k) * 2;
            mine[0] = *lo, mine[1] = *hi;
        }
        __syncthreads();  // reduced
    }
}
