// Finding a value's bin, and wrapping a change, exactly as the host does.

#define NO_CELL 0xFFFFFFFFu

INLINE bool is_finite(double x) { return fabs(x) <= 1.7976931348623157e308; }

// Into [-period / 2, period / 2). A period of 0 leaves it alone.
INLINE double wrapped(double change, double period) {
    if (period > 0 && (change < -period / 2 || change >= period / 2))
        change -= period * floor(change / period + 0.5);
    return change;
}

// Moves a circular variable's value by whole periods. The axis may be only an arc.
INLINE double onto_axis(double x, double lo, double hi, double period) {
    const bool is_arc = hi - lo < period;
    if (!(period > 0) || (lo <= x && x < hi) || (is_arc && x == hi) || !is_finite(x)) return x;
    const double rest = fmod(x - lo, period);
    const double moved = lo + (rest < 0 ? rest + period : rest);
    return moved >= hi && !is_arc ? lo : moved;
}

// `limits` are lo, hi and the guide's scale. `layout` are the bins, the first edge and first guide.
INLINE u32 bin_of(double x, double period, const double *limits, const i64 *layout,
                  const double *edges, const u32 *guide) {
    const double lo = limits[0], hi = limits[1];
    x = onto_axis(x, lo, hi, period);
    if (!(lo <= x && x <= hi)) return NO_CELL;  // the last bin is closed
    const u32 bins = (u32)layout[0];
    const double *above = edges + layout[1] + 1;
    u32 bin = guide[layout[2] + (i64)((x - lo) * limits[2])];
    while (bin + 1 < bins && x >= above[bin]) bin++;
    return bin;
}
