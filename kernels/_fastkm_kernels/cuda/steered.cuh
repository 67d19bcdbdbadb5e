// The step of a steered chain with MEMORIES memories, for walk.cu. See docs/steered.md.
//
// If COUPLED, a follower's thread also moves a copy of the driver. That doubles its arithmetic,
// but nothing has to be stored between the two, and all followers run in one launch.
//
// `constants` opens with the calendar's shifts, the weights of a year's YEARLY_DRAWS in each season,
// and a covariate's shifts in COVARIATE_CELLS. A `Rule` for each track follows, the driver's first,
// and then their tables of normal numbers. `by_state` has the levels.

#define SEASONS 128
#define FIRST_YEARLY (SEASONS * 64)
#define FIRST_COVARIATE (FIRST_YEARLY + SEASONS * YEARLY_DRAWS)
#define FIRST_RULE (FIRST_COVARIATE + COVARIATE_CELLS)
#define NO_SEASON 0xFFFFFFFFu

#define TRACK_WIDTH (2 + MEMORIES)
#define WIDTH (TRACK_WIDTH * (1 + COUPLED))

struct alignas(16) Record { int packed, gust, level, score; };  // packed: threshold and target
struct Rule {
    int first_guide, first_state, first_normal, bits, own_weight, gust_rate, gust_weight, spread;
    int rates[MEMORIES], weights[MEMORIES], inputs[4 + MEMORIES];
};
struct Clock {
    u64 counter, gamma, year, year_step, day, day_step, era, era_step, covariate, covariate_step;
    u64 follower_counter, yearly_counter;
    Rule driver, follower;
    bool follows;
    u32 season;  // counted through the era
    int yearly, shift, normal, follower_normal;
};
// What follows from a track's numbers, and is kept from one step to the next.
struct Derived { int level, means[MEMORIES]; };
struct RunState { int numbers[WIDTH]; Derived driver, follower; };

// Sums and products wrap, as they do on the host.
INLINE int plus(int a, int b) { return (int)((u32)a + (u32)b); }
INLINE int times(int a, int b) { return (int)((u32)a * (u32)b); }
INLINE int within(int x, int lo, int hi) { return x < lo ? lo : x > hi ? hi : x; }

// This is sum * rate >> 31. Written so, it would be compiled as a slow product of 64-bit numbers.
INLINE int mean(int sum, int rate) { return (int)__funnelshift_r(times(sum, rate), __mulhi(sum, rate), 31); }
INLINE int leaked(int sum, int lost, int added) { return (int)((i64)sum + added - lost); }

INLINE Clock clock_at(const Tables &tables, const Clocks &clocks) {
    const Rule *rules = (const Rule *)(tables.constants + FIRST_RULE);
    const u64 follower = value(clocks, 7);
    return {value(clocks, 0), increment(clocks, 0), value(clocks, 1), increment(clocks, 1),
            value(clocks, 2), increment(clocks, 2), value(clocks, 3), increment(clocks, 3),
            value(clocks, 4), increment(clocks, 4), value(clocks, 5), value(clocks, 6),
            rules[0], rules[follower], COUPLED && follower > 0, NO_SEASON, 0, 0, 0, 0};
}

// What its year's own draws add to a run's shift, in the clock's season.
INLINE int yearly_shift(const int *constants, const Clock &clock) {
    const int *weights = constants + FIRST_YEARLY + clock.season % SEASONS;
    u64 counter = clock.yearly_counter + 16ULL * (clock.season / SEASONS) * clock.gamma;
    i64 total = 0;
#pragma unroll 1
    for (int k = 0; k < YEARLY_DRAWS; k++) {
        const i64 normal = constants[clock.driver.first_normal + (mix(counter) >> 51)];
        total += normal * weights[k * SEASONS];
        counter += clock.gamma;
    }
    return (int)(total >> 16);
}

INLINE void tick(const Tables &tables, Clock &clock) {
    const int *constants = tables.constants;
    clock.shift = constants[(clock.year >> 57 << 6) + (clock.day >> 58)];
    if (YEARLY_DRAWS) {
        if (clock.season != clock.era >> 41) {
            clock.season = (u32)(clock.era >> 41);
            clock.yearly = yearly_shift(constants, clock);
        }
        clock.shift = plus(clock.shift, clock.yearly);
        clock.era += clock.era_step;
    }
    if (COVARIATE_CELLS) {
        const u64 cell = (clock.covariate >> 32) * COVARIATE_CELLS >> 32;
        clock.shift = plus(clock.shift, constants[FIRST_COVARIATE + cell]);
        clock.covariate += clock.covariate_step;
    }
    clock.year += clock.year_step;
    clock.day += clock.day_step;
    clock.normal = constants[clock.driver.first_normal + (mix(clock.counter += clock.gamma) >> 51)];
    if (clock.follows)
        clock.follower_normal = constants[clock.follower.first_normal +
                                          (mix(clock.follower_counter += clock.gamma) >> 51)];
}

INLINE Derived derived_from(const Tables &tables, const Rule &rule, const int *track) {
    Derived derived = {tables.by_state[rule.first_state + track[0]], {}};
#pragma unroll
    for (int k = 0; k < MEMORIES; k++) derived.means[k] = mean(track[2 + k], rule.rates[k]);
    return derived;
}

INLINE void prepare(const Tables &tables, const Clock &clock, RunState &run_state) {
    run_state.driver = derived_from(tables, clock.driver, run_state.numbers);
    run_state.follower = derived_from(tables, clock.follower, run_state.numbers + WIDTH - TRACK_WIDTH);
}

// Moves one track. `track` holds its state, its gust sum and its memories' sums.
INLINE u32 move(const Tables &tables, const Rule &rule, int shift, int normal, int *track,
                Derived &derived, int &score) {
    int pull = times(derived.level, rule.own_weight);
#pragma unroll
    for (int k = 0; k < MEMORIES; k++) {
        track[2 + k] = leaked(track[2 + k], derived.means[k], derived.level);
        derived.means[k] = mean(track[2 + k], rule.rates[k]);
        pull = plus(pull, times(derived.means[k], rule.weights[k]));
    }
    const int gust = mean(track[1], rule.gust_rate);
    const int spread = plus(rule.spread, times(gust, rule.gust_weight) >> 9);
    const int least = rule.spread / 10 - (rule.spread % 10 < 0);
    const int noise = times(normal, spread > least ? spread : least);
    const int y = within(plus(shift, (noise >> 12) + (pull >> 9)), -32768, 32766);
    const int cell = within(y + 16384, 0, 32767) >> (15 - rule.bits);
    u32 entry = tables.guide[rule.first_guide + (track[0] << rule.bits) + cell];
    Record record = ((const Record *)tables.records)[entry];
    while (record.packed >> 16 <= y) record = ((const Record *)tables.records)[++entry];
    track[0] = record.packed & 0xFFFF;
    track[1] = leaked(track[1], gust, record.gust);
    derived.level = record.level;
    score = record.score;
    return entry;
}

INLINE u32 step(const Tables &tables, const Clock &clock, RunState &run_state) {
    const int before = run_state.driver.level, *weights = clock.follower.inputs;
    int score;
    const u32 entry = move(tables, clock.driver, clock.shift, clock.normal, run_state.numbers,
                           run_state.driver, score);
    if (!clock.follows) return entry;
    int shift = plus(times(weights[0], 512), times(score, weights[1]));
    shift = plus(shift, plus(times(before, weights[2]), times(run_state.driver.level, weights[3])));
#pragma unroll
    for (int k = 0; k < MEMORIES; k++)
        shift = plus(shift, times((short)run_state.driver.means[k], weights[4 + k]));
    return move(tables, clock.follower, shift >> 9, clock.follower_normal,
                run_state.numbers + WIDTH - TRACK_WIDTH, run_state.follower, score);
}
