// The sum of the values, for summaries.cu.

struct Summary { NUMBER total; };

INLINE Summary of_row(const Signal &signal, i64 row) { return {value_at(signal, row)}; }

INLINE Summary merged(const Summary &before, const Summary &after, u32 *) {
    return {before.total + after.total};
}
