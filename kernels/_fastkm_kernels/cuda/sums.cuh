// The sum of the values, for summaries.cu.

struct Summary { NUMBER total; };

INLINE Summary extended(const Summary &before, double x, const Settings &, const Columns &, u32, u32 *) {
    return {before.total + x};
}

INLINE Summary merged(const Summary &before, const Summary &after, u32 *) {
    return {before.total + after.total};
}
