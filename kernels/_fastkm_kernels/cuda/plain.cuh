// The step of a plain chain, for walk.cu.
//
// A transition's record holds its limit, its target, and where the target's guide lies. So a step
// waits for two loads, the guide's and the record's, and for one more in a crowded guide cell.

#define WIDTH 1

struct alignas(16) Record { u64 limit, next; };
struct Clock { u64 counter, gamma, draw; };
struct RunState { int numbers[WIDTH]; u32 guide_place; };

INLINE Clock clock_at(const Tables &, const Clocks &clocks) {
    return {value(clocks, 0), increment(clocks, 0), 0};
}

INLINE void tick(const Tables &, Clock &clock) { clock.draw = mix(clock.counter += clock.gamma); }

INLINE void prepare(const Tables &tables, const Clock &, RunState &run_state) {
    run_state.guide_place = (u32)tables.by_state[run_state.numbers[0]];
}

// The state's first transition whose limit is at least the draw.
INLINE u32 step(const Tables &tables, const Clock &clock, RunState &run_state) {
    const u32 offset = run_state.guide_place >> 6, shift = run_state.guide_place & 63;
    u32 entry = tables.guide[offset + (clock.draw >> shift)];
    Record record = ((const Record *)tables.records)[entry];
    while (record.limit < clock.draw) record = ((const Record *)tables.records)[++entry];
    run_state.numbers[0] = (int)(u32)record.next;
    run_state.guide_place = (u32)(record.next >> 32);
    return entry;
}
