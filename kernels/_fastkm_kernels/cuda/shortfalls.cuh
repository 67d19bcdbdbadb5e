// The running total of demand - x, for summaries.cu. The demand is the first setting.

// `worst` is the largest rise of the running total from an earlier low.
struct Summary { NUMBER total, highest, lowest, worst; };

INLINE Summary of_row(const Signal &signal, i64 row) {
    const double lack = signal.first - value_at(signal, row);
    return {lack, fmax(lack, 0.0), fmin(lack, 0.0), fmax(lack, 0.0)};
}

INLINE Summary merged(const Summary &before, const Summary &after, u32 *) {
    const double top = before.total + after.highest;
    const double across = top - before.lowest;
    return {before.total + after.total, fmax(before.highest, top),
            fmin(before.lowest, before.total + after.lowest),
            fmax(fmax(before.worst, after.worst), across)};
}
