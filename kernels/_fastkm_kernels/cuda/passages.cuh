// Passages from the first setting to the second, for summaries.cu. A stop is a row at the target.
// A passage is counted once the stop before it is seen too, as only then is its start certain.

// Rows are counted from 1, so that 0 can mean none. `start_before_it` is the first row at the start
// before the first stop, and `open_start` the first after the last stop.
struct Summary { NUMBER size, first_stop, start_before_it, open_start; };

// Whether a circular variable's step from x passes a value, either way round.
INLINE bool passes(double x, double step, double value, double period) {
    const double ahead = wrapped(value - x, period);
    return ahead * (step - ahead) >= 0;
}

INLINE Summary of_row(double x, const Settings &settings, const Columns &signal, u32 row) {
    const double start = settings.first, target = settings.second;
    bool at_start = false, at_target = false;
    if (settings.period == 0) {
        at_start = start < target ? x <= start : x >= start;
        at_target = start < target ? x >= target : x <= target;
    } else if ((row + 1) % settings.member_rows) {  // a member's last row has no step
        const double step = wrapped(value_at(signal, row + 1) - x, settings.period);
        at_start = passes(x, step, start, settings.period);
        at_target = passes(x, step, target, settings.period);
    }
    const u32 starts = at_start && !at_target;
    return {1, at_target, starts, starts};
}

INLINE u32 moved(u32 row, u32 by) { return row ? row + by : 0; }

INLINE Summary merged(const Summary &before, const Summary &after, u32 *lengths) {
    const u32 begun = before.open_start ? before.open_start : moved(after.start_before_it, before.size);
    const u32 stop = moved(after.first_stop, before.size);
    if (before.first_stop && begun && stop) count_length(lengths, stop - begun);
    return {before.size + after.size, before.first_stop ? before.first_stop : stop,
            before.first_stop ? before.start_before_it : begun,
            stop ? moved(after.open_start, before.size) : begun};
}

INLINE Summary extended(const Summary &before, double x, const Settings &settings, const Columns &signal, u32 row,
                        u32 *lengths) {
    return merged(before, of_row(x, settings, signal, row), lengths);
}
