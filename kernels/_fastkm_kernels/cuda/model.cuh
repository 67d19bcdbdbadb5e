// What the models share. Each model's file goes on to define a Clock, which holds the draws, a
// RunState, and the functions clock_at, tick, prepare and step that walk.cu calls.

// A model's tables. What they hold is told in its own file.
struct Tables {
    const u64 *records;
    const u32 *guide;
    const int *by_state, *constants;
};

// A chain's clocks, after `steps` moves. Each has all chains' values, then their increments.
struct Clocks {
    const u64 *numbers;
    i64 chains;
    u64 steps;
};

INLINE u64 increment(const Clocks &clocks, int k) {
    return clocks.numbers[(2 * k + 1) * clocks.chains];
}

INLINE u64 value(const Clocks &clocks, int k) {
    return clocks.numbers[2 * k * clocks.chains] + clocks.steps * increment(clocks, k);
}
