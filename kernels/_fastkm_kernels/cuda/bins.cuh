// Finding a value's bin, and wrapping a change, exactly as the host does.

#define NO_CELL 0xFFFFFFFFu

INLINE bool is_finite(double x) { return fabs(x) <= 1.7976931348623157e308; }

// Into [-period / 2, period / 2). A period of 0 leaves it alone.
INLINE double wrapped(double change, double period) {
    if (period > 0 && (change < -period / 2 || change >= period / 2))
        change -= period * floor(change / period + 0.5);
    return change;
}

// `limits` are lo, hi and the guide's scale. `layout` are the bins, the first edge and first guide.
INLINE u32 bin_of(double x, double period, const double *limits, const i64 *layout,
                  const double *edges, const u32 *guide) {
    const double lo = limits[0], hi = limits[1];
    if (!(lo <= x && x < hi)) {
        if (period > 0 && is_finite(x)) {
            const double rest = fmod(x - lo, period);
            x = lo + (rest < 0 ? rest + period : rest);
            if (!(x < hi)) x = lo;
        } else if (x != hi) {  // the last bin is closed
            return NO_CELL;
        }
    }
    const u32 bins = (u32)layout[0];
    const double *above = edges + layout[1] + 1;
    u32 bin = guide[layout[2] + (i64)((x - lo) * limits[2])];
    while (bin + 1 < bins && x >= above[bin]) bin++;
    return bin;
}
