// The values of states that were left on the device. They are looked up, and never stored.

// `places` has two numbers for each column: where its track begins in `states`, and where its table
// begins in `values`.
struct Columns {
    const int *states;
    const double *values;
    const i64 *places;
};

INLINE int state_of(const Columns &columns, int k, i64 row) {
    return columns.states[columns.places[2 * k] + row];
}

INLINE double value_of(const Columns &columns, int k, i64 row) {
    return columns.values[columns.places[2 * k + 1] + state_of(columns, k, row)];
}

// The sum of the first `count` columns. It adds in the host's order, so thresholds cut alike.
INLINE double total_of(const Columns &columns, int count, i64 row) {
    double total = value_of(columns, 0, row);
#pragma unroll 1
    for (int k = 1; k < count; k++) total += value_of(columns, k, row);
    return total;
}
