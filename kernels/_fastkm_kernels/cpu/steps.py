"""The kernels that move chains.

One chain waits on memory: each load needs the one before. Independent lanes, stepped in turn,
let the processor overlap those waits, and their draws are made beforehand in a loop that
vectorises. Indices are unsigned, so Numba adds no test for negative ones.
"""

from typing import Any

import numpy as np
from numpy import uint64

from _fastkm_kernels.cpu.jit import inline, kernel
from _fastkm_kernels.cpu.tables import Tables
from _fastkm_kernels.draws import FIRST_MULTIPLIER, SECOND_MULTIPLIER
from _fastkm_kernels.protocol import Array

LANES = 32
_TILE = 16


@inline
def _mix(z: Any) -> Any:
    z = (z ^ (z >> uint64(30))) * uint64(FIRST_MULTIPLIER)
    z = (z ^ (z >> uint64(27))) * uint64(SECOND_MULTIPLIER)
    return z ^ (z >> uint64(31))


@inline
def step(tables: Tables, state: Any, draw: Any) -> tuple[Any, Any]:
    """The transition that a 64-bit draw picks from a state, and its target."""
    rows, guide, records, limits = tables
    half = uint64(32) if isinstance(records[0], uint64) else uint64(16)  # type: ignore[misc]
    low = (uint64(1) << half) - uint64(1)
    top = (draw >> (uint64(64) - half)) << half
    row = uint64(rows[state])
    entry = uint64(guide[(row >> uint64(6)) + (draw >> (row & uint64(63)))])
    entry += uint64(uint64(records[entry]) < top)
    record = uint64(records[entry])
    if record <= top | low:  # rare: a crowded guide cell, or a tie in the top bits
        while limits[entry] < draw:
            entry += uint64(1)
        record = uint64(records[entry])
    return entry, record & low


@kernel
def advance(
    tables: Tables,
    counters: Array,
    gammas: Array,
    states: Array,
    steps: int,
    out: Array | None,
    stride: int,
    counts: Array | None,
) -> None:
    """Move each lane `steps` times, updating `counters` and `states`.

    Lane i writes its states to `out` from `i * stride` on.
    """
    lanes = uint64(states.size)
    draws = np.empty(_TILE * states.size, uint64)
    for base in range(0, steps, _TILE):
        tile = uint64(min(_TILE, steps - base))
        for t in range(tile):
            for lane in range(lanes):
                counters[lane] += gammas[lane]
                draws[t * lanes + lane] = _mix(counters[lane])
        for t in range(tile):
            position = uint64(base) + t
            for lane in range(lanes):
                entry, state = step(tables, states[lane], draws[t * lanes + lane])
                states[lane] = state
                if out is not None:
                    out[position + lane * uint64(stride)] = state
                if counts is not None:
                    counts[entry] += 1


@kernel
def serial(
    tables: Tables,
    counter: Any,
    gamma: Any,
    start: int,
    steps: int,
    out: Array | None,
    counts: Array | None,
) -> int:
    """The plain walk. Return its last state."""
    state = uint64(start)
    for t in range(uint64(steps)):
        counter += gamma
        entry, state = step(tables, state, _mix(counter))
        if out is not None:
            out[t] = state
        if counts is not None:
            counts[entry] += 1
    return int(state)


@kernel
def repair(
    tables: Tables,
    counter: Any,
    gamma: Any,
    guess: int,
    start: int,
    steps: int,
    out: Array | None,
    counts: Array | None,
) -> tuple[int, int]:
    """Replace the walk from `guess` by the one from `start`, until the two meet.

    Return the moves made, and -1 if the walks met or else the true last state.
    """
    wrong, right = uint64(guess), uint64(start)
    for t in range(uint64(steps)):
        if wrong == right:
            return np.int64(t), -1  # type: ignore[return-value]
        counter += gamma
        draw = _mix(counter)
        undone, wrong = step(tables, wrong, draw)
        entry, right = step(tables, right, draw)
        if out is not None:
            out[t] = right
        if counts is not None:
            counts[undone] -= 1
            counts[entry] += 1
    return steps, -1 if wrong == right else np.int64(right)  # type: ignore[return-value]


@kernel
def join(
    tables: Tables,
    counters: Array,
    gamma: Any,
    guess: int,
    ends: Array,
    length: int,
    out: Array | None,
    counts: Array | None,
) -> tuple[int, int, int]:
    """Join lanes that all began at `guess`. Return the last state, moves redone and merges."""
    state, repaired, merges = np.int64(ends[0]), 0, 0
    for lane in range(1, ends.size):
        if out is None:
            used, end = repair(tables, counters[lane], gamma, guess, state, length, None, counts)
        else:
            head = out[lane * length :]
            used, end = repair(tables, counters[lane], gamma, guess, state, length, head, counts)
        repaired += used
        merges += end < 0
        state = np.int64(ends[lane]) if end < 0 else end
    return state, repaired, merges  # type: ignore[return-value]
