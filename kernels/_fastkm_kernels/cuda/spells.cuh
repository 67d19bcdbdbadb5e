// Spells strictly between the two settings, for summaries.cu. One is counted once both its ends are
// seen.

// The spells at the two ends of some rows may go on beyond them. Either length may be 0.
struct Summary { NUMBER size, first_length, last_length; };

INLINE Summary of_row(const Signal &signal, i64 row) {
    const double x = value_at(signal, row);
    const u32 inside = x > signal.first && x < signal.second;
    return {1, inside, inside};
}

INLINE Summary merged(const Summary &before, const Summary &after, u32 *lengths) {
    const bool before_is_one = before.first_length == before.size;
    const bool after_is_one = after.first_length == after.size;
    const u32 joint = before.last_length + after.first_length;
    if (joint && !before_is_one && !after_is_one) count_length(lengths, joint);
    return {before.size + after.size, before_is_one ? joint : before.first_length,
            after_is_one ? joint : after.last_length};
}
