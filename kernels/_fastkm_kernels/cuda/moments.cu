// Moments of rows that have COLUMNS columns. The increments of the K VARIABLES are summed in the bins
// of the G GIVEN columns, or if BY_STATE by the row's state. WEIGHTS and TIMES are columns too, or -1.
//
// A cell of the table holds WIDTH sums. PRODUCTS sets p to what one pair adds to them, from its
// increments d, its starts s, its weight w and its duration.
//
// Neighbours in a correlated series share a cell, so adding them one to a thread would pile a warp
// onto one address. Instead a block finds a tile's cells with coalesced loads, and then each thread
// sums RUN consecutive pairs in registers, adding to the table only when the cell changes. RUN is odd,
// which avoids bank conflicts.
//
// A whole table seldom fits shared memory, but most pairs start in a few of its cells. So a block has
// a hash table there, whose slots go to the cells that come first. The others go to global memory.

#define PROBES 4

INLINE double sample(const Columns &columns, i64 row, int k) {
    return DECODED ? value_of(columns, k, row) : widen(columns.values[row * COLUMNS + k]);
}

// These lists are constants, so a variable that is not circular leaves no trace in the code.
INLINE int variable(int k) { const int list[] = {VARIABLES}; return list[k]; }
INLINE int given(int k) { const int list[] = {GIVEN}; return list[k]; }
INLINE double period_of(int k) { const double list[] = {PERIODS}; return list[k]; }
INLINE double given_period(int k) { const double list[] = {GIVEN_PERIODS}; return list[k]; }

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

// `axes` has four numbers and `layout` three for each given variable, as `axis_of` takes them.
INLINE u32 cell_of(const Columns &columns, i64 row, const double *axes, const i64 *layout,
                   const double *edges, const u32 *guide) {
    if (BY_STATE) return (u32)state_of(columns, 0, row);
    u32 cell = 0;
#pragma unroll
    for (int k = 0; k < G; k++) {
        const double x = sample(columns, row, given(k));
        const u32 bin = bin_of(x, given_period(k), axis_of(axes + 4 * k, layout + 3 * k, edges, guide));
        if (bin == NO_CELL) return NO_CELL;
        cell = cell * (u32)layout[3 * k] + bin;
    }
    return cell;
}

INLINE double weight_of(const Columns &columns, i64 row) {
    return WEIGHTS < 0 ? 1 : sample(columns, row, WEIGHTS);
}

INLINE double duration_of(const Columns &columns, i64 row, i64 lag) {
    return TIMES < 0 ? 1 : sample(columns, row + lag, TIMES) - sample(columns, row, TIMES);
}

INLINE bool is_known(const Columns &columns, i64 row, i64 lag, double longest) {
    bool known = is_finite(weight_of(columns, row));
#pragma unroll
    for (int k = 0; k < K; k++)
        known = known && (DECODED || (is_finite(sample(columns, row, variable(k))) &&
                                      is_finite(sample(columns, row + lag, variable(k)))));
    const double duration = duration_of(columns, row, lag);
    return known && (TIMES < 0 || (duration > 0 && duration <= longest && is_finite(duration)));
}

struct Table {
    double *shared, *global;
    u32 *owners;  // the cell in each slot
    u32 slots, cells;
};

INLINE void add_to(double *cell, double (&sums)[WIDTH]) {
#pragma unroll
    for (int m = 0; m < WIDTH; m++) atomicAdd(cell + m, sums[m]);
}

INLINE void add_to_cell(const Table &table, u32 cell, double (&sums)[WIDTH]) {
    // If every cell has a slot, it is its own. Otherwise this is Fibonacci hashing.
    u32 slot = table.slots == table.cells ? cell : (u32)((u64)(cell * 0x9E3779B9u) * table.slots >> 32);
    bool is_found = false;
#pragma unroll 1
    for (int probe = 0; probe < PROBES && slot < table.slots && !is_found; probe++) {
        const u32 owner = atomicCAS(table.owners + slot, NO_CELL, cell);
        is_found = owner == cell || owner == NO_CELL;
        slot += !is_found;
    }
    if (is_found) add_to(table.shared + slot * WIDTH, sums);
    else add_to(table.global + (i64)cell * WIDTH, sums);
#pragma unroll
    for (int m = 0; m < WIDTH; m++) sums[m] = 0;
}

// Adds the pairs at one lag that begin in the first `starts` rows to one of the `copies` tables.
// `faults` counts the weights that are negative or infinite, and the times that go back.
KERNEL add_pairs(const SAMPLE *__restrict__ values, const int *__restrict__ states,
                 const i64 *__restrict__ places, i64 rows, i64 starts, i64 lag, double longest,
                 const i64 *__restrict__ cuts, i64 cut_count,
                 const double *__restrict__ axes, const i64 *__restrict__ layout,
                 const double *__restrict__ edges, const u32 *__restrict__ guide,
                 double *tables, u32 cell_count, int copies, u32 slots, u32 *faults) {
    SHARED_MEMORY(memory);
    const Columns columns = {states, values, places};
    double *copy = tables + (i64)(blockIdx.x % copies) * cell_count * WIDTH;
    const Table table = {memory, copy, (u32 *)(memory + slots * WIDTH), slots, cell_count};
    u32 *cells = table.owners + slots;
    for (u32 e = threadIdx.x; e < slots * WIDTH; e += BLOCK) memory[e] = 0;
    for (u32 slot = threadIdx.x; slot < slots; slot += BLOCK) table.owners[slot] = NO_CELL;

    double sums[WIDTH] = {};
    u32 current = NO_CELL;
    for (i64 first = (i64)blockIdx.x * BLOCK * RUN; first < starts; first += (i64)gridDim.x * BLOCK * RUN) {
        for (int i = threadIdx.x; i < BLOCK * RUN; i += BLOCK) {
            const i64 row = first + i;
            cells[i] = NO_CELL;
            if (row >= starts) continue;
            const double weight = weight_of(columns, row);
            const bool goes_back = TIMES >= 0 && row + 1 < rows && duration_of(columns, row, 1) < 0 &&
                                   !is_cut(cuts, cut_count, row, row + 1);
            if (goes_back || weight < 0 || (weight > 0 && !is_finite(weight))) atomicAdd(faults, 1u);
            if (row + lag < rows && !is_cut(cuts, cut_count, row, row + lag) &&
                is_known(columns, row, lag, longest))
                cells[i] = cell_of(columns, row, axes, layout, edges, guide);
        }
        __syncthreads();  // located
        for (int i = threadIdx.x * RUN; i < (int)(threadIdx.x + 1) * RUN; i++) {
            if (cells[i] == NO_CELL) continue;
            if (cells[i] != current && current != NO_CELL) add_to_cell(table, current, sums);
            current = cells[i];
            const i64 row = first + i;
            double d[K], p[WIDTH];
            [[maybe_unused]] double s[G + 1];
#pragma unroll
            for (int k = 0; k < K; k++) {
                const int column = variable(k);
                d[k] = wrapped(sample(columns, row + lag, column) - sample(columns, row, column), period_of(k));
            }
#pragma unroll
            for (int k = 0; k < G; k++)
                s[k] = onto_axis(sample(columns, row, given(k)), axes[4 * k], axes[4 * k + 1], given_period(k));
            PRODUCTS(p, d, s, weight_of(columns, row), duration_of(columns, row, lag));
#pragma unroll
            for (int m = 0; m < WIDTH; m++) sums[m] += p[m];
        }
        __syncthreads();  // summed
    }
    if (current != NO_CELL) add_to_cell(table, current, sums);
    __syncthreads();  // added
    for (u32 e = threadIdx.x; e < slots * WIDTH; e += BLOCK)
        if (memory[e] != 0) atomicAdd(copy + (i64)table.owners[e / WIDTH] * WIDTH + e % WIDTH, memory[e]);
}

// Each block's finite minimum and maximum of each column: out is blocks x COLUMNS x 2.
KERNEL extremes(const SAMPLE *__restrict__ samples, i64 rows, double *out) {
    SHARED_MEMORY(memory);
    double *lo = memory + threadIdx.x, *hi = lo + BLOCK;
    const double infinity = __longlong_as_double(0x7FF0000000000000LL);
    for (int k = 0; k < COLUMNS; k++) {
        double low = infinity, high = -infinity;
        for (i64 i = (i64)blockIdx.x * BLOCK + threadIdx.x; i < rows; i += (i64)gridDim.x * BLOCK) {
            const double x = widen(samples[i * COLUMNS + k]);
            if (is_finite(x)) low = fmin(low, x), high = fmax(high, x);
        }
        *lo = low, *hi = high;
        for (int half = BLOCK / 2; half > 0; half /= 2) {
            __syncthreads();  // halved
            if ((int)threadIdx.x < half) *lo = fmin(*lo, lo[half]), *hi = fmax(*hi, hi[half]);
        }
        if (threadIdx.x == 0) {
            double *mine = out + ((i64)blockIdx.x * COLUMNS + k) * 2;
            mine[0] = *lo, mine[1] = *hi;
        }
        __syncthreads();  // reduced
    }
}
