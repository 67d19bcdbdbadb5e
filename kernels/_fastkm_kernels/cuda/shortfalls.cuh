// The running total of demand - x, for summaries.cu. The demand is the first setting.

// `worst` is the largest rise of the running total from an earlier low.
struct Summary { NUMBER total, highest, lowest, worst; };

INLINE Summary extended(const Summary &before, double x, const Settings &settings, const Columns &, u32,
                        u32 *) {
    const double total = before.total + (settings.first - x);
    return {total, fmax(before.highest, total), fmin(before.lowest, total),
            fmax(before.worst, total - before.lowest)};
}

INLINE Summary merged(const Summary &before, const Summary &after, u32 *) {
    const double top = before.total + after.highest;
    const double across = top - before.lowest;
    return {before.total + after.total, fmax(before.highest, top),
            fmin(before.lowest, before.total + after.lowest),
            fmax(fmax(before.worst, after.worst), across)};
}
