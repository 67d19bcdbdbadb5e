// What the statistics share. Each one's file goes on to define a Summary of some rows, made of
// NUMBERs that are all 0 for no rows. It also defines the two functions that summaries.cu calls:
// `extended` adds one row to a Summary, and `merged` joins two that follow each other.

// Members of `member_rows` lie end to end. A statistic takes as many settings as it needs.
struct Settings {
    u32 member_rows;
    double first, second, period;
};

// `lengths` counts each length under SHORT. Longer ones are few, so they are listed after those
// counts. No length is 0, so that count says how many are listed.
INLINE void count_length(u32 *lengths, u32 length) {
    if (length < SHORT) atomicAdd(lengths + length, 1u);
    else lengths[SHORT + atomicAdd(lengths, 1u)] = length;
}
