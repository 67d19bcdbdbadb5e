// Spells strictly between the two settings, for summaries.cu. One is counted once both its ends are
// seen.

// The spells at the two ends of some rows may go on beyond them. Either length may be 0.
struct Summary { NUMBER size, first_length, last_length; };

INLINE Summary extended(const Summary &before, double x, const Settings &settings, const Columns &, u32,
                        u32 *lengths) {
    const bool is_one = before.first_length == before.size;
    if (x > settings.first && x < settings.second)
        return {before.size + 1, before.first_length + is_one, before.last_length + 1};
    if (before.last_length && !is_one) count_length(lengths, before.last_length);
    return {before.size + 1, before.first_length, 0};
}

INLINE Summary merged(const Summary &before, const Summary &after, u32 *lengths) {
    const bool before_is_one = before.first_length == before.size;
    const bool after_is_one = after.first_length == after.size;
    const u32 joint = before.last_length + after.first_length;
    if (joint && !before_is_one && !after_is_one) count_length(lengths, joint);
    return {before.size + after.size, before_is_one ? joint : before.first_length,
            after_is_one ? joint : after.last_length};
}
