"""The kernels that step plain chains, by inverse-transform sampling with a guide table.

One chain waits on memory: each load needs the one before. Independent lanes let the processor
overlap those waits, and it overlaps most when each stage of a step (draw, look up, correct,
settle) is a short loop over the lanes. Indices are unsigned, so Numba adds no test for negative
ones.
"""

from typing import Any

import numpy as np
from numpy import uint64

from _fastkm_kernels.cpu.simd import INT32, Memory, Vector, on_vectors
from _fastkm_kernels.cpu.vectors import prefetch
from _fastkm_kernels.draws import FIRST_MULTIPLIER, SECOND_MULTIPLIER
from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.protocol import Array
from _fastkm_kernels.tables import LENGTH_BITS, LINE, SHIFT_BITS, SHIFT_MASK, Tables

LANES = 48
_LANES_FOR_LINES = 64
"""The lanes that give a cache line time to arrive from memory before its lane's next turn."""
_CACHED_RECORDS = 2**20
_TOP_BIT = -(2**31)
COALESCED = -1
"""The result of a repair, in place of its last state, if it met the walk that it was replacing."""
_WIDE_HALF = 32
"""The bits in half a wide record.

Only chains with wide records can have leaps. The width is a type, so the machine code of other
chains has no trace of them.
"""
_LOW_HALF = 2**_WIDE_HALF - 1
_LENGTH_MASK = 2**LENGTH_BITS - 1


@inline
def mix(z: Any) -> Any:
    """The draw at a counter, as in `draws.draw`."""
    z = (z ^ (z >> uint64(30))) * uint64(FIRST_MULTIPLIER)
    z = (z ^ (z >> uint64(27))) * uint64(SECOND_MULTIPLIER)
    return z ^ (z >> uint64(31))


@inline
def _half(tables: Tables) -> Any:
    """The bits in half a record."""
    return uint64(32) if isinstance(tables.records[0], uint64) else uint64(16)  # type: ignore[misc]


@inline
def _top(tables: Tables, draw: Any) -> Any:
    """A draw's top bits, placed as a record holds those of its limit."""
    return (draw >> (uint64(64) - _half(tables))) << _half(tables)


@inline
def _guide_cell(tables: Tables, state: Any, draw: Any) -> Any:
    place = uint64(tables.guide_places[state])
    offset = place >> uint64(SHIFT_BITS)
    shift = place & uint64(SHIFT_MASK)
    return offset + (draw >> shift)


@inline
def _look_up(tables: Tables, state: Any, draw: Any) -> Any:
    """Give the first transition that the draw can take, going by its top bits."""
    return uint64(tables.guide[_guide_cell(tables, state, draw)])


@inline
def _look_up_ahead(tables: Tables, draws: Array, states: Array, entries: Array) -> None:
    """Look up each lane in tables beyond the cache. A prefetch, unlike a load, holds nothing up."""
    for lane in range(uint64(states.size)):
        entries[lane] = _guide_cell(tables, states[lane], draws[lane])
        prefetch(tables.guide, entries[lane])
    for lane in range(uint64(states.size)):
        entries[lane] = tables.guide[entries[lane]]
        prefetch(tables.records, entries[lane])
        prefetch(tables.records, entries[lane] + uint64(2))
    # Such a guide is coarse, and a draw that has to settle waits for the limits too.
    for lane in range(uint64(states.size)):
        entries[lane] = _correct(tables, entries[lane], draws[lane])


@inline
def _correct(tables: Tables, entry: Any, draw: Any) -> Any:
    """Pass one transition without a branch, if the draw is surely beyond it."""
    return entry + uint64(uint64(tables.records[entry]) < _top(tables, draw))


@inline
def _settle(tables: Tables, entry: Any, draw: Any) -> tuple[Any, Any]:
    """The transition that the draw picks, which is `entry` or later, and its target."""
    low = (uint64(1) << _half(tables)) - uint64(1)
    record = uint64(tables.records[entry])
    if record <= _top(tables, draw) | low:  # rare: a crowded guide cell, or a tie in the top bits
        while tables.limits[entry] < draw:
            entry += uint64(1)
        record = uint64(tables.records[entry])
    return entry, record & low


@inline
def step(tables: Tables, state: Any, draw: Any) -> tuple[Any, Any]:
    """Take a single step, and return the transition and its target.

    Outside the cache, a state's few transitions are scanned: the guide would be one more wait for
    memory, while their records arrive together.
    """
    if _half(tables) == _WIDE_HALF and tables.first_transitions.size:
        entry = uint64(tables.first_transitions[state])
        top = _top(tables, draw)
        for candidate in range(entry, uint64(tables.first_transitions[state + uint64(1)])):
            entry += uint64(uint64(tables.records[candidate]) < top)  # without a branch
    else:
        entry = _correct(tables, _look_up(tables, state, draw), draw)
    return _settle(tables, entry, draw)


@inline
def _leap(tables: Tables, leap: Any, draw: Any) -> Any:
    """The transition after the one that gave `leap`, with a single wait for memory."""
    first = (leap & uint64(_LOW_HALF)) >> uint64(LENGTH_BITS)
    entry = first
    top = _top(tables, draw)
    for candidate in range(first, first + (leap & uint64(_LENGTH_MASK))):
        entry += uint64(tables.leaps[candidate] < top)  # without a branch
    if tables.leaps[entry] <= top | uint64(_LOW_HALF):  # a tie in the top bits
        while tables.limits[entry] < draw:
            entry += uint64(1)
    return entry


@on_vectors
def _passed(lines: Memory, at: Vector, top: Vector) -> Vector:
    """Count the transitions of a line that a draw is surely beyond."""
    # The comparison is signed, so the top bits of both sides are flipped.
    return ((lines[at, LINE] ^ _TOP_BIT) < (top.to(INT32) ^ _TOP_BIT)).as_bits().ones()


@inline
def _by_line(tables: Tables, state: Any, draw: Any) -> tuple[Any, Any]:
    """Return the place in its state's line of the transition that a draw picks, and its target."""
    bits = uint64(tables.target_bits)
    low = (uint64(1) << bits) - uint64(1)
    top = draw >> (uint64(32) + bits) << bits
    line = state * uint64(LINE)
    place = uint64(_passed(tables.lines, line, top))
    if tables.lines[line + place] <= top | low:  # a tie in the top bits
        while tables.limits[tables.first_transitions[state] + place] < draw:
            place += uint64(1)
    return place, tables.lines[line + place] & low


@inline
def _step_by_lines(
    tables: Tables, draws: Array, states: Array, entries: Array, counting: bool
) -> None:
    """Step each lane, and prefetch its next line, which arrives during the others' turns."""
    for lane in range(uint64(states.size)):
        place, state = _by_line(tables, states[lane], draws[lane])
        prefetch(tables.lines, state * uint64(LINE))
        if counting:
            entries[lane] = tables.first_transitions[states[lane]] + place
            prefetch(tables.first_transitions, state)
        states[lane] = state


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
    draws = np.empty(states.size, uint64)
    entries = np.empty(states.size, uint64)
    for t in range(uint64(steps)):
        for lane in range(lanes):
            counters[lane] += gammas[lane]
            draws[lane] = mix(counters[lane])
        if _half(tables) == _WIDE_HALF and tables.lines.size:
            _step_by_lines(tables, draws, states, entries, counts is not None)
            for lane in range(lanes):
                if out is not None:
                    out[t + lane * uint64(stride)] = states[lane]
                if counts is not None:
                    counts[entries[lane]] += 1
            continue
        if _half(tables) == _WIDE_HALF and tables.records.size > _CACHED_RECORDS:
            _look_up_ahead(tables, draws, states, entries)
        else:
            for lane in range(lanes):
                entries[lane] = _look_up(tables, states[lane], draws[lane])
        for lane in range(lanes):
            entries[lane] = _correct(tables, entries[lane], draws[lane])
        for lane in range(lanes):
            entry, state = _settle(tables, entries[lane], draws[lane])
            states[lane] = state
            if out is not None:
                out[t + lane * uint64(stride)] = state
            if counts is not None:
                counts[entry] += 1


@kernel
def advance_all(
    tables: Tables,
    counters: Array,
    gammas: Array,
    states: Array,
    steps: int,
    out: Array | None,
    stride: int,
    counts: Array | None,
) -> None:
    """Do as `advance` for any number of lanes.

    It works on copies, which share no cache line with another thread's.
    """
    lanes = _LANES_FOR_LINES if tables.lines.size else LANES
    for begin in range(0, states.size, lanes):
        end = min(begin + lanes, states.size)
        counter = counters[begin:end].copy()
        gamma = gammas[begin:end]
        state = states[begin:end].copy()
        if out is None:
            advance(tables, counter, gamma, state, steps, None, stride, counts)
        else:
            advance(tables, counter, gamma, state, steps, out[begin * stride :], stride, counts)
        for lane in range(begin, end):
            counters[lane] = counter[lane - begin]
            states[lane] = state[lane - begin]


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
    """Walk one step after another, and return the last state."""
    state = uint64(start)
    leap = uint64(0)
    for t in range(uint64(steps)):
        counter += gamma
        if _half(tables) == _WIDE_HALF and tables.lines.size:
            entry, target = _by_line(tables, state, mix(counter))
            if counts is not None:
                entry += tables.first_transitions[state]
            state = target
        elif _half(tables) == _WIDE_HALF and tables.leaps.size:
            # The first step has no leap to go by.
            entry = _leap(tables, leap, mix(counter)) if t else step(tables, state, mix(counter))[0]
            leap = tables.leaps[entry]
            state = uint64(tables.records[entry]) & uint64(_LOW_HALF)
        else:
            entry, state = step(tables, state, mix(counter))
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

    Return the moves made, and `COALESCED` if the walks met or else the true last state.
    """
    wrong = uint64(guess)
    right = uint64(start)
    for t in range(uint64(steps)):
        if wrong == right:
            return np.int64(t), COALESCED  # type: ignore[return-value]
        counter += gamma
        draw = mix(counter)
        undone, wrong = step(tables, wrong, draw)
        entry, right = step(tables, right, draw)
        if out is not None:
            out[t] = right
        if counts is not None:
            counts[undone] -= 1
            counts[entry] += 1
    return steps, COALESCED if wrong == right else np.int64(right)  # type: ignore[return-value]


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
    """Repair the joins of lanes that all began at `guess`.

    Return the last state, the steps that were redone, and the number of coalescences.
    """
    state = np.int64(ends[0])
    repaired = 0
    coalescences = 0
    for lane in range(1, ends.size):
        if out is None:
            used, end = repair(tables, counters[lane], gamma, guess, state, length, None, counts)
        else:
            head = out[lane * length :]
            used, end = repair(tables, counters[lane], gamma, guess, state, length, head, counts)
        repaired += used
        if end == COALESCED:
            coalescences += 1
            state = np.int64(ends[lane])
        else:
            state = end
    return state, repaired, coalescences  # type: ignore[return-value]
