"""The kernels that move steered chains.

As for a plain chain, each stage of a step is a short loop over independent lanes. The stages that
only compute are vectorised, and those that look something up overlap their waits.

`carries` has a column for each lane. `clocks` has too: its rows are the counter of the draws, that
counter's increment, the two phases of the steering, and the place in `out`.
"""

from typing import Any

import numpy as np
from numpy import int32, int64, uint32, uint64

from _fastkm_kernels.cpu.steps import mix
from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.protocol import Array
from _fastkm_kernels.steering import (
    DRAW_BITS,
    LAST_THRESHOLD,
    LEVEL_BITS,
    NORMAL_BITS,
    RATE_BITS,
    Rule,
    Steering,
)

LANES = 32
MARK = 256
"""The steps between the carries that a repair compares."""


@inline
def _memory(total: Any, rate: Any) -> Any:
    """A leaky sum's mean, which is also what it loses in a step."""
    return int32((int64(total) * int64(int32(rate))) >> RATE_BITS)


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
    """Move each lane on, and write its states to `out`, or its exits. An empty `out` takes none."""
    normal, levels, records, gusts, guide, bits, rates, weights = rule[:8]
    lanes, count = uint64(carries.shape[1]), len(rates)
    work = np.zeros((9, carries.shape[1]), int32)
    level, gust, y, index, noise, entries = work[0], work[1], work[2], work[3], work[4], work[5]
    pull, calm, cell = work[6], work[7], work[8]
    states, gusty, sums = carries[0], carries[1], carries[2:]
    counters, gammas, first, second, places = clocks[0], clocks[1], clocks[2], clocks[3], clocks[4]
    means, shifts = np.empty((count, carries.shape[1]), int32), steering.shifts
    for lane in range(lanes):
        level[lane], calm[lane] = levels[states[lane]], _memory(gusty[lane], rule.gust_rate)
        for k in range(count):
            means[k, lane] = _memory(sums[k, lane], rates[k])
    floor, drop = int32(rule.spread // 10), int32(15 - bits)
    for t in range(uint64(steps)):
        for lane in range(lanes):
            a, b = first[lane], second[lane]
            index[lane] = (a >> steering.drop_a << steering.width) + (b >> steering.drop_b)
            first[lane], second[lane] = a + steering.step_a, b + steering.step_b
        for lane in range(lanes):
            counters[lane] += gammas[lane]
            noise[lane] = normal[mix(counters[lane]) >> uint64(64 - NORMAL_BITS)]
            y[lane] = shifts[uint32(index[lane])]
        for lane in range(lanes):
            pull[lane] = level[lane] * int32(rule.own_weight)
        for k in range(count):
            total, mean, rate, weight = sums[k], means[k], rates[k], int32(weights[k])
            for lane in range(lanes):
                grown = int32(total[lane] + level[lane] - mean[lane])
                now = _memory(grown, rate)
                total[lane], mean[lane] = grown, now
                pull[lane] += int32(now * weight)
        for lane in range(lanes):
            wider = int32(int32(calm[lane] * int32(rule.gust_weight)) >> LEVEL_BITS)
            spread = max(int32(rule.spread + wider), floor)
            draw = int32(int32(noise[lane] * spread) >> DRAW_BITS)
            draw = int32(y[lane] + draw + (pull[lane] >> LEVEL_BITS))
            draw = min(max(draw, int32(-LAST_THRESHOLD - 1)), int32(LAST_THRESHOLD - 1))
            y[lane] = int32(draw << 16) | int32(0xFFFF)
            within = min(max(int32(draw + 2**14), int32(0)), int32(2**15 - 1))
            cell[lane] = int32(states[lane] << int32(bits)) + int32(within >> drop)
        for lane in range(lanes):
            entries[lane] = guide[uint32(cell[lane])]
        for lane in range(lanes):
            entry = uint32(entries[lane])
            entries[lane] = entry + uint32(records[entry] <= y[lane])
        for lane in range(lanes):
            entry = uint64(uint32(entries[lane]))
            while records[entry] <= y[lane]:  # rare: a crowded guide cell
                entry += uint64(1)
            state = uint32(records[entry] & 0xFFFF)
            states[lane], level[lane], gust[lane] = state, levels[state], gusts[entry]
            if out.size:
                out[places[lane] + t] = uint32(entry) if exits else state
        for lane in range(lanes):
            grown = int32(gusty[lane] + gust[lane] - calm[lane])
            gusty[lane], calm[lane] = grown, _memory(grown, rule.gust_rate)
    for lane in range(lanes):
        places[lane] += uint64(steps)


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
    carries, clocks, moves = starts[:, lanes].copy(), clocks[:, lanes].copy(), 0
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
            carries, clocks, lanes = carries[:, apart].copy(), clocks[:, apart].copy(), lanes[apart]
    return moves


@kernel
def leaky_sums(x: Array, rates: tuple[int, ...], sums: Array, means: Array) -> None:
    """Take `sums` through the values `x`, and write each one's mean after every step."""
    own = sums.astype(int64)
    for t in range(uint64(x.size)):
        for k in range(len(rates)):
            own[k] += x[t] - (own[k] * rates[k] >> RATE_BITS)
            means[k, t] = own[k] * rates[k] >> RATE_BITS
    for k in range(len(rates)):
        sums[k] = own[k]


@kernel
def driver_inputs(rule: Rule, scores: Array, carry: Array, path: Array, inputs: Array) -> None:
    """Turn a driver's exits into states, and list what its members see at each step: its exit's
    score, its level before and after, and its memories."""
    state = carry[0]
    for t in range(uint64(path.size)):
        entry = uint32(path[t])
        inputs[0, t], inputs[1, t] = scores[entry], rule.levels[uint32(state)]
        path[t] = state = rule.records[entry] & 0xFFFF
        inputs[2, t] = rule.levels[uint32(state)]
    leaky_sums(inputs[1], rule.rates, carry[2:].copy(), inputs[3:])


@kernel
def weighted_inputs(inputs: Array, weights: Array, shifts: Array) -> None:
    """A member's shift at each step."""
    for begin in range(0, shifts.size, 2048):
        part = shifts[begin : begin + 2048]
        part[:] = weights[0] << LEVEL_BITS
        for k in range(len(inputs)):
            row, weight = inputs[k, begin:], weights[k + 1]
            for t in range(uint64(part.size)):
                part[t] += int32(int32(row[t]) * weight)
        for t in range(uint64(part.size)):
            part[t] >>= LEVEL_BITS


@kernel
def tally_exits(
    path: Array, seen: Array, levels: Array, gusts: Array, counts: Array, out: Array
) -> None:
    """Count the exits at the steps that are `seen`, and write their levels and gusts, or 0."""
    for t in range(uint64(path.size)):
        entry = uint32(path[t])
        counts[entry] += seen[t]
        out[0, t], out[1, t] = levels[entry] * seen[t], gusts[entry] * seen[t]
