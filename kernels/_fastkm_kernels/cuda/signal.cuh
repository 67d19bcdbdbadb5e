// The variable that a statistic is of: MAPPED of the sum of TERMS columns.
INLINE double value_at(const Columns &signal, u32 row) {
    // Most signals are one column of states. The launcher then passes only its track and its table.
    if (DECODED && TERMS == 1) return signal.values[signal.states[row]];
    double total = value_of(signal, 0, row);
    for (int k = 1; k < TERMS; k++) total += value_of(signal, k, row);
    return MAPPED(total);
}
