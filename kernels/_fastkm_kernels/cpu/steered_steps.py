"""The kernels that move steered chains. docs/steered.md defines the step and its symbols.

`carries` and `clocks` have a column for each lane.
"""

from typing import Any

import numpy as np
from numpy import int32, int64, uint32, uint64

from _fastkm_kernels.cpu.cache_lines import INT32S_IN_A_LINE
from _fastkm_kernels.cpu.steps import mix
from _fastkm_kernels.cpu.vectors import prefetch
from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.protocol import Array
from _fastkm_kernels.steering import (
    DRAW_BITS,
    ERA_BITS,
    FIRST_SUM,
    GUIDED_BITS,
    GUST_SUM,
    LAST_THRESHOLD,
    LEVEL_BITS,
    LOWEST_GUIDED,
    MOST_YEARLY_DRAWS,
    NORMAL_BITS,
    RATE_BITS,
    SEASON_BITS,
    STATE,
    TARGET_BITS,
    TARGET_MASK,
    YEARLY_BITS,
    Rule,
    Steering,
)

LANES = 2 * INT32S_IN_A_LINE
MARK = 256
"""The steps between the carries that a repair compares."""

# A lane's clocks: the counter of its draws, that counter's increment, the counter of its first
# yearly draw, the four phases of the steering, and its place in `out`.
CLOCKS = 8
COUNTER, GAMMA, YEARLY_COUNTER, PHASE_A, PHASE_B, ERA, PHASE_C, PLACE = range(CLOCKS)
PHASES = slice(PHASE_A, PLACE)

# Where `advance` keeps the lanes' 64-bit numbers, in `wide`. The clocks come first.
_COUNTER = COUNTER * LANES
_GAMMA = GAMMA * LANES
_PHASE_A = PHASE_A * LANES
_PHASE_B = PHASE_B * LANES
_PHASE_C = PHASE_C * LANES
_PLACE = PLACE * LANES
_INDEX = CLOCKS * LANES  # of this step's shift
_COVARIATE_INDEX = _INDEX + LANES
_NEW_SEASON = _COVARIATE_INDEX + LANES  # the step in which the lane's next season begins

# Where it keeps their 32-bit numbers, in `own`.
_STATE = 0
_LEVEL = 1 * LANES
_GUST = 2 * LANES  # that of the exit just taken
_GUST_SUM = 3 * LANES  # H
_GUST_MEAN = 4 * LANES  # h
_NOISE = 5 * LANES  # e
_DRAW = 6 * LANES  # the shift, and then y in the form of a record
_ENTRY = 7 * LANES  # the guide cell, and then the candidate exit
_YEARLY = 8 * LANES  # the year's part of the shift, in this season
_SUMS = 9 * LANES  # for each memory: the lanes' sums S_k, and then their means m_k

_LEAST_SPREAD_DIVISOR = 10
"""However calm it has been, a draw keeps a tenth of its spread."""
_FETCHED_AHEAD = 2 * INT32S_IN_A_LINE
_SHORT_SHIFT = 15
"""A mask that changes no shift of a guide, but shows the compiler that it is within an int32."""
_SEASON_OF_AN_ERA = 2 ** (64 - ERA_BITS - SEASON_BITS)
_NEVER = 2**63


@inline
def _memory(total: Any, rate: Any) -> Any:
    """A leaky sum's mean, which is also what it loses in a step."""
    return int32((int64(total) * int64(int32(rate))) >> RATE_BITS)


@inline
def _yearly_shift(normal: Array, years: Array, counter: Any, gamma: Any, era: Any) -> Any:
    """What its year's own draws add to a run's shift, at a phase of the era."""
    year = era >> uint64(64 - ERA_BITS)
    season = era // uint64(_SEASON_OF_AN_ERA) % uint64(2**SEASON_BITS)
    counter += year * uint64(MOST_YEARLY_DRAWS) * gamma
    total = 0
    for k in range(len(years)):
        total += int64(normal[mix(counter) >> uint64(64 - NORMAL_BITS)]) * years[k, season]
        counter += gamma
    return int32(total >> YEARLY_BITS)


@inline
def _begin_seasons(
    normal: Array, steering: Steering, clocks: Array, t: Any, own: Array, wide: Array
) -> Any:
    """Renew the yearly shift of each lane whose season begins in step t. Return the next such t."""
    step = steering.steps[ERA - PHASE_A]
    soonest = uint64(_NEVER)
    for lane in range(clocks.shape[1]):
        if wide[_NEW_SEASON + lane] == t:
            era = clocks[ERA, lane] + t * step
            counter = clocks[YEARLY_COUNTER, lane]
            gamma = clocks[GAMMA, lane]
            own[_YEARLY + lane] = _yearly_shift(normal, steering.years, counter, gamma, era)
            left = uint64(_SEASON_OF_AN_ERA - 1) - era % uint64(_SEASON_OF_AN_ERA)
            wide[_NEW_SEASON + lane] = t + left // step + uint64(1)
        soonest = min(soonest, wide[_NEW_SEASON + lane])
    return soonest


@kernel
def advance(
    rule: Rule,
    steering: Steering,
    carries: Array,
    clocks: Array,
    steps: int,
    out: Array,
    exits: bool,
) -> None:
    """Move up to `LANES` lanes on, and write their states or exits to `out`, unless it is empty.

    As for a plain chain, each stage of a step is a short loop over independent lanes. The stages
    that only compute (over `i`) take all `LANES`, used or not, and are vectorised. Those that look
    something up (over `u`) take the lanes in use, and overlap their waits.

    The lanes' numbers lie at fixed places in two arrays, so the compiler sees that none overlap.
    Numba widens all arithmetic to 64 bits, and the many casts bring it back to 32.
    """
    normal = rule.normal
    levels = rule.levels
    records = rule.records
    gusts = rule.gusts
    guide = rule.guide
    rates = rule.rates
    weights = rule.weights
    lanes = uint64(carries.shape[1])
    shifts = steering.shifts
    covariate = steering.covariate
    step_a, step_b, _, step_c = steering.steps

    own = np.zeros(_SUMS + 2 * LANES * len(rates), int32)
    wide = np.zeros(_NEW_SEASON + LANES, uint64)
    for lane in range(carries.shape[1]):
        for clock in range(CLOCKS):
            wide[clock * LANES + lane] = clocks[clock, lane]
        first_state = carries[STATE, lane]
        first_level = levels[first_state]
        own[_STATE + lane] = first_state
        own[_LEVEL + lane] = first_level
        own[_GUST_SUM + lane] = carries[GUST_SUM, lane]
        own[_GUST_MEAN + lane] = _memory(carries[GUST_SUM, lane], rule.gust_rate)
        for k in range(len(rates)):
            at = _SUMS + 2 * k * LANES + lane
            first_sum = carries[FIRST_SUM + k, lane]
            own[at] = first_sum
            own[at + LANES] = _memory(first_sum, rates[k])
    least_spread = int32(rule.spread // _LEAST_SPREAD_DIVISOR)
    cell_bits = int32(GUIDED_BITS - rule.guide_bits)
    new_season = uint64(0) if len(steering.years) else uint64(_NEVER)

    for t in range(uint64(steps)):
        if t == new_season:
            new_season = _begin_seasons(normal, steering, clocks, t, own, wide)

        # Find this step's shift, and move the phases on.
        for i in range(LANES):
            a = wide[_PHASE_A + i]
            b = wide[_PHASE_B + i]
            wide[_INDEX + i] = (a >> steering.drop_a << steering.width) + (b >> steering.drop_b)
            wide[_PHASE_A + i] = a + step_a
            wide[_PHASE_B + i] = b + step_b

        # The processor cannot follow this many streams by itself. With two lanes a step, each has
        # a turn for every cache line that it fills.
        first_turn = t % uint64(INT32S_IN_A_LINE)
        for turn in (first_turn, first_turn + uint64(INT32S_IN_A_LINE)):
            prefetch(shifts, wide[uint64(_INDEX) + turn] + uint64(_FETCHED_AHEAD))
            prefetch(out, wide[uint64(_PLACE) + turn] + t + uint64(_FETCHED_AHEAD))

        # Look up the normal number and the shift.
        for u in range(lanes):
            counter = wide[uint64(_COUNTER) + u] + wide[uint64(_GAMMA) + u]
            wide[uint64(_COUNTER) + u] = counter
            own[uint64(_NOISE) + u] = normal[mix(counter) >> uint64(64 - NORMAL_BITS)]
            own[uint64(_DRAW) + u] = shifts[wide[uint64(_INDEX) + u]]

        # Add the covariate's part.
        if covariate.size:
            for i in range(LANES):
                c = wide[_PHASE_C + i]
                cells = uint64(uint32(covariate.size))
                wide[_COVARIATE_INDEX + i] = (c >> uint64(32)) * cells >> uint64(32)
                wide[_PHASE_C + i] = c + step_c
            ahead = wide[uint64(_COVARIATE_INDEX) + t % uint64(LANES)] + uint64(2 * _FETCHED_AHEAD)
            prefetch(covariate, ahead)
            for u in range(lanes):
                own[uint64(_DRAW) + u] += covariate[wide[uint64(_COVARIATE_INDEX) + u]]

        # Update the memories, and add shift, noise and pull to y.
        for i in range(LANES):
            level = own[_LEVEL + i]
            pull = int32(level * int32(rule.own_weight))
            for k in range(len(rates)):
                at = _SUMS + 2 * k * LANES + i
                total = int32(own[at] + level - own[at + LANES])
                own[at] = total
                mean = _memory(total, rates[k])
                own[at + LANES] = mean
                pull = int32(pull + mean * int32(weights[k]))
            wider = int32(int32(own[_GUST_MEAN + i] * int32(rule.gust_weight)) >> LEVEL_BITS)
            noise = int32(own[_NOISE + i] * max(int32(rule.spread + wider), least_spread))
            shift = int32(own[_DRAW + i] + own[_YEARLY + i])
            y = int32(shift + (noise >> DRAW_BITS) + (pull >> LEVEL_BITS))
            y = min(max(y, int32(-LAST_THRESHOLD - 1)), int32(LAST_THRESHOLD - 1))
            # With the highest target, this is at least every record whose threshold y has reached.
            own[_DRAW + i] = int32(y << TARGET_BITS) | int32(TARGET_MASK)
            guided = uint32(min(max(int32(y - LOWEST_GUIDED), int32(0)), int32(2**GUIDED_BITS - 1)))
            first_cell = int32(own[_STATE + i] << (rule.guide_bits & _SHORT_SHIFT))
            own[_ENTRY + i] = first_cell + int32(guided >> (cell_bits & _SHORT_SHIFT))

        # Look up the first candidate.
        for u in range(uint64(_ENTRY), uint64(_ENTRY) + lanes):
            own[u] = guide[uint32(own[u])]

        # Pass it if y has reached its threshold. That comes at random, so this must not branch.
        for u in range(lanes):
            entry = uint32(own[uint64(_ENTRY) + u])
            own[uint64(_ENTRY) + u] = entry + uint32(records[entry] <= own[uint64(_DRAW) + u])

        # Take the exit.
        for u in range(lanes):
            taken = uint64(uint32(own[uint64(_ENTRY) + u]))
            while records[taken] <= own[uint64(_DRAW) + u]:  # rare: a crowded guide cell
                taken += uint64(1)
            state = uint32(records[taken] & TARGET_MASK)
            next_level = levels[state]
            own[uint64(_STATE) + u] = state
            own[uint64(_LEVEL) + u] = next_level
            own[uint64(_GUST) + u] = gusts[taken]
            if out.size:
                out[wide[uint64(_PLACE) + u] + t] = uint32(taken) if exits else state

        # Remember its gust.
        for i in range(LANES):
            total = int32(own[_GUST_SUM + i] + own[_GUST + i] - own[_GUST_MEAN + i])
            own[_GUST_SUM + i] = total
            own[_GUST_MEAN + i] = _memory(total, rule.gust_rate)

    for lane in range(carries.shape[1]):
        clocks[COUNTER, lane] = wide[_COUNTER + lane]
        for phase in range(steering.steps.size):
            clocks[PHASE_A + phase, lane] += uint64(steps) * steering.steps[phase]
        clocks[PLACE, lane] += uint64(steps)
        carries[STATE, lane] = own[_STATE + lane]
        carries[GUST_SUM, lane] = own[_GUST_SUM + lane]
        for k in range(len(rates)):
            carries[FIRST_SUM + k, lane] = own[_SUMS + 2 * k * LANES + lane]


@kernel
def settle(
    rule: Rule,
    steering: Steering,
    starts: Array,
    clocks: Array,
    lanes: Array,
    steps: int,
    marks: Array,
    out: Array,
    exits: bool,
) -> int:
    """Walk some lanes from `starts`, each until it meets the walk that left its `marks`.

    `marks` is lanes x marks x carry, and its last ones are the ends. Return the moves made.
    """
    # The copies are in C order, so that `advance` is compiled only once.
    carries = starts[:, lanes].copy()
    clocks = clocks[:, lanes].copy()
    moves = 0
    for mark in range(marks.shape[1]):
        advance(rule, steering, carries, clocks, min(MARK, steps - mark * MARK), out, exits)
        apart = np.zeros(lanes.size, np.bool_)
        for i in range(lanes.size):
            for k in range(len(carries)):
                apart[i] |= marks[lanes[i], mark, k] != carries[k, i]
                marks[lanes[i], mark, k] = carries[k, i]
        moves += MARK * lanes.size
        if not apart.any():
            break
        if not apart.all():
            carries = carries[:, apart].copy()
            clocks = clocks[:, apart].copy()
            lanes = lanes[apart]
    return moves
