// What the statistics share. Each one's file goes on to define a Summary of some rows, made of
// NUMBERs that are all 0 for no rows, and the functions of_row and merged that summaries.cu calls.

// A total of `terms` columns, in members that lie end to end, and a statistic's settings.
struct Signal {
    Columns columns;
    int terms;
    u32 member_rows;
    double first, second, period;
};

INLINE double value_at(const Signal &signal, i64 row) {
    return total_of(signal.columns, signal.terms, row);
}

// `lengths` counts each length under SHORT. Longer ones are few, so they are listed after those
// counts. No length is 0, so that count says how many are listed.
INLINE void count_length(u32 *lengths, u32 length) {
    if (length < SHORT) atomicAdd(lengths + length, 1u);
    else lengths[SHORT + atomicAdd(lengths, 1u)] = length;
}
