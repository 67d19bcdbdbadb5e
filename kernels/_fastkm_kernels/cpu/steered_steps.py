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
from _fastkm_kernels.cpu.vectors import prefetch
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
# The lanes' numbers lie at fixed places in two arrays, so the compiler sees that none overlap.
_STATE, _LEVEL, _GUST, _GUSTY, _CALM, _NOISE, _DRAW, _ENTRY, _SUMS = range(0, 9 * LANES, LANES)
_GAMMA, _PHASE_A, _PHASE_B, _PLACE, _INDEX = range(LANES, 6 * LANES, LANES)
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
    """Move up to `LANES` lanes on, and write their states or exits to `out`, unless it is empty."""
    normal, levels, records, gusts, guide, bits, rates, weights = rule[:8]
    lanes, shifts = uint64(carries.shape[1]), steering.shifts
    own, wide = np.zeros(_SUMS + 2 * LANES * len(rates), int32), np.zeros(_INDEX + LANES, uint64)
    for lane in range(carries.shape[1]):
        for row in range(5):
            wide[row * LANES + lane] = clocks[row, lane]
        own[_STATE + lane], own[_LEVEL + lane] = carries[0, lane], levels[carries[0, lane]]
        own[_GUSTY + lane] = carries[1, lane]
        own[_CALM + lane] = _memory(carries[1, lane], rule.gust_rate)
        for k in range(len(rates)):
            at = _SUMS + 2 * k * LANES + lane
            own[at], own[at + LANES] = carries[2 + k, lane], _memory(carries[2 + k, lane], rates[k])
    floor, drop = int32(rule.spread // 10), int32(15 - bits)
    for t in range(uint64(steps)):
        for i in range(LANES):
            a, b = wide[_PHASE_A + i], wide[_PHASE_B + i]
            wide[_INDEX + i] = (a >> steering.drop_a << steering.width) + (b >> steering.drop_b)
            wide[_PHASE_A + i], wide[_PHASE_B + i] = a + steering.step_a, b + steering.step_b
        # The processor cannot follow this many streams by itself. Each lane has a turn per line.
        for turn in (t % uint64(16), t % uint64(16) + uint64(16)):
            prefetch(shifts, wide[uint64(_INDEX) + turn] + uint64(32))
            prefetch(out, wide[uint64(_PLACE) + turn] + t + uint64(32))
        for u in range(lanes):
            wide[u] = counter = wide[u] + wide[uint64(_GAMMA) + u]
            own[uint64(_NOISE) + u] = normal[mix(counter) >> uint64(64 - NORMAL_BITS)]
            own[uint64(_DRAW) + u] = shifts[wide[uint64(_INDEX) + u]]
        for i in range(LANES):
            level = own[_LEVEL + i]
            pull = int32(level * int32(rule.own_weight))
            for k in range(len(rates)):
                at = _SUMS + 2 * k * LANES + i
                own[at] = total = int32(own[at] + level - own[at + LANES])
                own[at + LANES] = mean = _memory(total, rates[k])
                pull = int32(pull + mean * int32(weights[k]))
            wider = int32(int32(own[_CALM + i] * int32(rule.gust_weight)) >> LEVEL_BITS)
            noise = int32(own[_NOISE + i] * max(int32(rule.spread + wider), floor))
            y = int32(own[_DRAW + i] + (noise >> DRAW_BITS) + (pull >> LEVEL_BITS))
            y = min(max(y, int32(-LAST_THRESHOLD - 1)), int32(LAST_THRESHOLD - 1))
            own[_DRAW + i] = int32(y << 16) | int32(0xFFFF)
            cell = uint32(min(max(int32(y + 2**14), int32(0)), int32(2**15 - 1)))
            own[_ENTRY + i] = int32(own[_STATE + i] << (bits & 15)) + int32(cell >> (drop & 15))
        for u in range(uint64(_ENTRY), uint64(_ENTRY) + lanes):
            own[u] = guide[uint32(own[u])]
        for u in range(lanes):
            entry = uint32(own[uint64(_ENTRY) + u])
            own[uint64(_ENTRY) + u] = entry + uint32(records[entry] <= own[uint64(_DRAW) + u])
        for u in range(lanes):
            taken = uint64(uint32(own[uint64(_ENTRY) + u]))
            while records[taken] <= own[uint64(_DRAW) + u]:  # rare: a crowded guide cell
                taken += uint64(1)
            state = uint32(records[taken] & 0xFFFF)
            own[u], own[uint64(_LEVEL) + u] = state, levels[state]
            own[uint64(_GUST) + u] = gusts[taken]
            if out.size:
                out[wide[uint64(_PLACE) + u] + t] = uint32(taken) if exits else state
        for i in range(LANES):
            own[_GUSTY + i] = total = int32(own[_GUSTY + i] + own[_GUST + i] - own[_CALM + i])
            own[_CALM + i] = _memory(total, rule.gust_rate)
    for lane in range(carries.shape[1]):
        for row in range(4):
            clocks[row, lane] = wide[row * LANES + lane]
        clocks[4, lane] += uint64(steps)
        carries[0, lane], carries[1, lane] = own[_STATE + lane], own[_GUSTY + lane]
        for k in range(len(rates)):
            carries[2 + k, lane] = own[_SUMS + 2 * k * LANES + lane]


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
    for i in range(0, len(rates), 3):  # three at a time, in registers
        j, k = min(i + 1, len(rates) - 1), min(i + 2, len(rates) - 1)
        a, b, c = int64(sums[i]), int64(sums[j]), int64(sums[k])
        p, q, r = rates[i], rates[j], rates[k]
        for t in range(uint64(x.size)):
            a += x[t] - (a * p >> RATE_BITS)
            b += x[t] - (b * q >> RATE_BITS)
            c += x[t] - (c * r >> RATE_BITS)
            means[i, t], means[j, t], means[k, t] = (
                a * p >> RATE_BITS,
                b * q >> RATE_BITS,
                c * r >> RATE_BITS,
            )
        sums[i], sums[j], sums[k] = a, b, c


@kernel
def driver_inputs(rule: Rule, scores: Array, state: int, path: Array, inputs: Array) -> None:
    """Turn a driver's exits into states, and list each exit's score and the levels around it."""
    for t in range(uint64(path.size)):
        entry = uint32(path[t])
        inputs[0, t], inputs[1, t] = scores[entry], rule.levels[uint32(state)]
        path[t] = state = rule.records[entry] & 0xFFFF
        inputs[2, t] = rule.levels[uint32(state)]


@kernel
def weighted_inputs(inputs: Array, weights: Array, shifts: Array, first: int, size: int) -> None:
    """A member's shift at each of some steps."""
    for begin in range(first, min(first + size, shifts.size), 2048):
        part = shifts[begin : min(begin + 2048, first + size)]
        part[:] = weights[0] << LEVEL_BITS
        for k in range(len(inputs)):
            row, weight = inputs[k, begin:], weights[k + 1]
            for t in range(uint64(part.size)):
                part[t] += int32(int32(row[t]) * weight)
        for t in range(uint64(part.size)):
            part[t] >>= LEVEL_BITS


@kernel
def count_exits(path: Array, counts: Array) -> None:
    for t in range(uint64(path.size)):
        counts[uint32(path[t])] += 1


@kernel
def tally_exits(path: Array, seen: Array, levels: Array, counts: Array, out: Array) -> None:
    """Count the exits at the steps that are `seen`, and write their levels, or 0."""
    for t in range(uint64(path.size)):
        entry = uint32(path[t])
        counts[entry] += seen[t]
        out[t] = levels[entry] * seen[t]
