"""The kernels that move steered chains. `run_states` and `clocks` have a column for each walk."""

from typing import Any

import numpy as np
from numpy import int32, int64, uint32, uint64

from _fastkm_kernels.cpu import steered_stages as stages
from _fastkm_kernels.cpu.cache_lines import LINE_BYTES
from _fastkm_kernels.cpu.steered_stages import (
    CLOCKS,
    COUNTER,
    ERA,
    GAMMA,
    GROUP,
    LANES,
    PHASE_A,
    PLACE,
    YEARLY_COUNTER,
)
from _fastkm_kernels.cpu.steps import mix
from _fastkm_kernels.cpu.vectors import prefetch
from _fastkm_kernels.jit import inline, kernel, spliced
from _fastkm_kernels.protocol import Array
from _fastkm_kernels.steering import (
    ERA_BITS,
    FIRST_SUM,
    GUST_SUM,
    MOST_YEARLY_DRAWS,
    NORMAL_BITS,
    RATE_BITS,
    SEASON_BITS,
    STATE,
    YEARLY_BITS,
    Rule,
    Steering,
)

_LEAST_SPREAD_DIVISOR = 10
"""The floor of the spread: however calm it has been, a draw keeps a tenth."""
_FETCHED_AHEAD = 2 * GROUP
_SEASON_OF_AN_ERA = 2 ** (64 - ERA_BITS - SEASON_BITS)
_NEVER = 2**62


@inline
def _yearly_shift(normal: Array, years: Array, counter: Any, gamma: Any, era: Any) -> Any:
    """Return what the year's draws add to a run's shift, at a phase of the era."""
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
    normal: Array, steering: Steering, t: int, used: int, narrow: Array, wide: Array
) -> int:
    """Renew the yearly shift of each lane whose season begins in step t. Return the next such t."""
    step = steering.steps[ERA - PHASE_A]
    soonest = _NEVER
    for lane in range(uint64(used)):
        at = uint64(stages.NEW_SEASON) + lane
        if int64(wide[at]) == t:
            era = wide[uint64(ERA * LANES) + lane] + uint64(t) * step
            counter = wide[uint64(YEARLY_COUNTER * LANES) + lane]
            gamma = wide[uint64(GAMMA * LANES) + lane]
            shift = _yearly_shift(normal, steering.years, counter, gamma, era)
            narrow[uint64(stages.YEARLY) + lane] = shift
            left = uint64(_SEASON_OF_AN_ERA - 1) - era % uint64(_SEASON_OF_AN_ERA)
            wide[at] += left // step + uint64(1)
        soonest = min(soonest, int(int64(wide[at])))
    return soonest


@inline
def _load(
    rule: Rule,
    run_states: Array,
    clocks: Array,
    columns: Array,
    lanes: int,
    narrow: Array,
    wide: Array,
) -> int:
    """Fill some lanes from the first of `columns`, and return how many are used.

    Those that only fill the last group repeat the last real one, and write what it does.
    """
    used = -(-lanes // GROUP) * GROUP
    for lane in range(used):
        real = columns[min(lane, lanes - 1)]
        wide[stages.NEW_SEASON + lane] = 0
        for clock in range(CLOCKS):
            wide[clock * LANES + lane] = clocks[clock, real]
        narrow[stages.STATE + lane] = run_states[STATE, real]
        narrow[stages.LEVEL + lane] = rule.levels[run_states[STATE, real]]
        narrow[stages.GUST_SUM + lane] = run_states[GUST_SUM, real]
        narrow[stages.GUST_MEAN + lane] = run_states[GUST_SUM, real] * rule.gust_rate >> RATE_BITS
        for k in range(len(rule.rates)):
            at = stages.SUMS + 2 * k * LANES + lane
            narrow[at] = run_states[FIRST_SUM + k, real]
            narrow[at + LANES] = narrow[at] * rule.rates[k] >> RATE_BITS
    return used


@inline
def _store(
    steering: Steering,
    steps: int,
    narrow: Array,
    lane: int,
    run_states: Array,
    clocks: Array,
    column: int,
) -> None:
    clocks[COUNTER, column] += uint64(steps) * clocks[GAMMA, column]
    for phase in range(steering.steps.size):
        clocks[PHASE_A + phase, column] += uint64(steps) * steering.steps[phase]
    clocks[PLACE, column] += uint64(steps)
    run_states[STATE, column] = narrow[stages.STATE + lane]
    run_states[GUST_SUM, column] = narrow[stages.GUST_SUM + lane]
    for k in range(len(run_states) - FIRST_SUM):
        run_states[FIRST_SUM + k, column] = narrow[stages.SUMS + 2 * k * LANES + lane]


@inline
def _pass_further(outcomes: Array, first: int, narrow: Array, wide: Array) -> None:
    """Finish the search for each lane's transition in a crowded guide cell."""
    for lane in range(uint64(first), uint64(first + GROUP)):
        entry = uint32(narrow[uint64(stages.ENTRY) + lane])
        while uint32(outcomes[entry]) <= uint32(narrow[uint64(stages.DRAW) + lane]):
            entry = uint32(entry + 1)
        narrow[uint64(stages.ENTRY) + lane] = entry
        wide[uint64(stages.OUTCOME) + lane] = outcomes[entry]


@inline
def _leaves_a_new_mark(mark: Array, run_states: Array, column: int) -> bool:
    is_new = False
    for k in range(len(run_states)):
        is_new |= mark[k, column] != run_states[k, column]
        mark[k, column] = run_states[k, column]
    return is_new


@spliced
def _move(
    rule: Rule,
    steering: Steering,
    used: int,
    narrow: Array,
    wide: Array,
    steps: int,
    out: Array,
    transitions: bool,
) -> None:
    """Advance the lanes in use by some steps.

    Each stage goes through all groups of lanes before the next begins, so that their waits overlap.
    The steps come in tiles, at whose end each lane writes a whole cache line.
    """
    normal = rule.normal
    outcomes = rule.outcomes
    shifts = steering.shifts
    covariate = steering.covariate
    least_spread = rule.spread // _LEAST_SPREAD_DIVISOR
    new_season = 0 if len(steering.years) else _NEVER

    for done in range(0, steps, GROUP):
        tile = min(GROUP, steps - done)
        is_listed = tile == GROUP and not steering.drop_a
        for first in range(0, used if is_listed else 0, GROUP):
            stages.fetch_shifts(shifts, narrow, wide, first)
        for step in range(tile):
            if done + step == new_season:
                new_season = _begin_seasons(normal, steering, new_season, used, narrow, wide)
            for first in range(0, used, GROUP):
                stages.draw(narrow, wide, first)
                # The processor cannot follow this many streams, so each lane has a turn in a tile.
                lane = uint64(first + step)
                prefetch(out, wide[uint64(PLACE * LANES) + lane] + uint64(done + _FETCHED_AHEAD))
                if is_listed:
                    prefetch(shifts, wide[uint64(PHASE_A * LANES) + lane] + uint64(_FETCHED_AHEAD))
                else:
                    stages.place_shifts(steering, narrow, wide, first)
                if covariate.size:
                    stages.place_covariate(steering, covariate.size, narrow, wide, first)
                    prefetch(
                        covariate, narrow[uint64(stages.COVARIATE) + lane] + 2 * _FETCHED_AHEAD
                    )
            for first in range(0, used, GROUP):
                stages.look_up(normal, narrow, stages.NOISE + first, stages.NOISE + first)
                if not is_listed:
                    in_tile = stages.SHIFT_TILE + step * LANES + first
                    stages.look_up(shifts, narrow, stages.INDEX + first, in_tile)
                if covariate.size:
                    stages.look_up(
                        covariate, narrow, stages.COVARIATE + first, stages.COVARIATE + first
                    )
            for first in range(0, used, GROUP):
                stages.aim(rule, least_spread, narrow, first, step)
            for first in range(0, used, GROUP):
                stages.look_up_guides(rule, narrow, first)
            for first in range(0, used, GROUP):
                stages.pass_transitions(rule, narrow, wide, first)
            for first in range(0, used, GROUP):
                if stages.with_further_to_go(narrow, wide, first):
                    _pass_further(outcomes, first, narrow, wide)
                stages.take_transitions(rule, narrow, wide, first, step, transitions)
        if out.size and tile == GROUP:
            for first in range(0, used, GROUP):
                stages.write_tile(narrow, wide, first, done, out)
        elif out.size:
            for writer in range(used):
                place = int64(wide[PLACE * LANES + writer]) + done
                for step in range(tile):
                    out[place + step] = narrow[stages.PATH_TILE + step * LANES + writer]


@kernel
def advance(
    rule: Rule,
    steering: Steering,
    run_states: Array,
    clocks: Array,
    columns: Array,
    legs: Array,
    marks: Array,
    out: Array,
    transitions: bool,
) -> int:
    """Move up to `LANES` columns on by each number of steps in `legs`. Return the moves made.

    They write their states or transitions to `out`, unless it is empty. If `marks` has an entry for
    each leg, they leave their run states there, and a walk stops once its mark is unchanged. The
    walks that go on then move to the front of `columns`.
    """
    # A vector that straddles two cache lines costs double, so both arrays begin on one.
    room = np.zeros(2 * stages.WIDE_SIZE + stages.SUMS + 2 * LANES * len(rule.rates) + GROUP, int32)
    room = room[-int64(room.ctypes.data) % LINE_BYTES // room.itemsize :]
    wide = room[: 2 * stages.WIDE_SIZE].view(uint64)
    narrow = room[2 * stages.WIDE_SIZE :]
    lanes = columns.size
    moves = 0
    for leg in range(legs.size):
        used = _load(rule, run_states, clocks, columns, lanes, narrow, wide)
        _move(rule, steering, used, narrow, wide, legs[leg], out, transitions)
        moves += legs[leg] * lanes
        going_on = 0
        for lane in range(lanes):
            column = columns[lane]
            _store(steering, legs[leg], narrow, lane, run_states, clocks, column)
            if not len(marks) or _leaves_a_new_mark(marks[leg], run_states, column):
                columns[going_on] = column
                going_on += 1
        lanes = going_on
        if not lanes:
            break
    return moves
