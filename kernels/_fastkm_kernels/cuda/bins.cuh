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

// A kernel reads this once, before its loop, so that it stays in registers.
struct Axis {
    double lo, hi, scale, sure;
    u32 bins;
    const double *above;  // the upper edge of each bin
    const u32 *guide;     // for each of some equal cells, the first bin that it meets
};

// `limits` are lo, hi, `scale` and `sure`, as grid.py has them.
// `layout` are the bins, the first edge and first guide.
INLINE Axis axis_of(const double *limits, const i64 *layout, const double *edges, const u32 *guide) {
    return {limits[0], limits[1], limits[2], limits[3], (u32)layout[0], edges + layout[1] + 1, guide + layout[2]};
}

INLINE u32 bin_of(double x, double period, const Axis &axis) {
    x = onto_axis(x, axis.lo, axis.hi, period);
    // On an even axis, a value that is not within rounding of an edge needs no look at the edges.
    const double position = (x - axis.lo) * axis.scale;
    const u32 truncated = __double2uint_rz(position);  // which saturates, unlike a cast
    const u32 whole = truncated < axis.bins - 1 ? truncated : axis.bins - 1;
    if (fabs(position - whole - 0.5) < axis.sure) return whole;
    if (!(axis.lo <= x && x <= axis.hi)) return NO_CELL;
    if (x == axis.hi) return axis.bins - 1;  // the last bin is closed
    u32 bin = axis.guide[(u32)position];
    while (x >= axis.above[bin]) bin++;
    return bin;
}
