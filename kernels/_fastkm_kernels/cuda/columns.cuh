// Columns of rows that lie on the device.
//
// If DECODED, a row is a state of each track. `places` then has two numbers for each column: where
// its track begins in `states`, and where its table begins in `values`. Otherwise `values` holds the
// rows themselves, and the two numbers are the length of a row and the column's place in it.
struct Columns {
    const int *states;
    const SAMPLE *values;
    const i64 *places;
};

INLINE double widen(double x) { return x; }

// CuPy compiles with -ftz=true, under which a plain conversion would turn subnormals into zero.
INLINE double widen(float x) {
    const u32 bits = __float_as_uint(x);
    if (bits & 0x7F800000u) return (double)x;
    return (double)(bits & 0x7FFFFFu) * (bits >> 31 ? -0x1p-149 : 0x1p-149);
}

INLINE int state_of(const Columns &columns, int k, i64 row) {
    return columns.states[columns.places[2 * k] + row];
}

INLINE double value_of(const Columns &columns, int k, i64 row) {
    const i64 at = DECODED ? state_of(columns, k, row) : row * columns.places[2 * k];
    return widen(columns.values[columns.places[2 * k + 1] + at]);
}
