"""The CPU sampler of one steered track. See "Guess, walk, repair" in docs/code.md.

The first walk of a segment leaves marks: its run state at ever wider distances. A repair walks it
again from the end of the segment before, and stops at the first mark that it matches. So the guess
need not be walked a second time, as it is for a plain chain.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.cpu.cache_lines import in_odd_lines
from _fastkm_kernels.cpu.steered_paths import FIRST_MEMORY, LEVEL_BEFORE, driver_inputs, leaky_sums
from _fastkm_kernels.cpu.steered_stages import (
    CLOCKS,
    COUNTER,
    GAMMA,
    GROUP,
    LANES,
    PHASES,
    PLACE,
    YEARLY_COUNTER,
)
from _fastkm_kernels.cpu.steered_steps import advance
from _fastkm_kernels.draws import counters
from _fastkm_kernels.pool import even_parts, ordered_map, widening
from _fastkm_kernels.protocol import Array, Phases
from _fastkm_kernels.steering import (
    FIRST_SUM,
    RATE_BITS,
    STATE,
    TARGET_MASK,
    Rule,
    Steering,
    yearly_counters,
)

WINDOW = 2**24
"""The most steps of one run that a few threads cut into segments in one go."""
_SEGMENT_COALESCENCES = 3
"""The shortest segment, in coalescence times. A repair takes about one."""
_FORGETTING_WINDOWS = 20
"""The serial windows over which the coalescence time falls by e, so that segments are retried."""
_FIRST_MARK = 512
_MARK_GROWTH = 1.4
"""The ratio of successive marks. Marks are few, and a repair runs a fifth too long on average."""
_SEGMENT_FOR_ALL_LANES = 20
"""The segment, in coalescence times, below which repairs cost more than further lanes gain."""
_SPARED_SEGMENTS = 8
"""The range of segment counts tried. The best leaves about a tenth as many steps over."""
_MOVES_AT_ONCE = 2**22
"""The steps in one job of a thread: few enough that Ctrl-C gets through."""
_NO_MARK = -1
"""A mark that no state equals, so that a first walk never stops at one."""
_UNMARKED = np.empty((0, 0, 0), np.int32)
"""The marks of walks that never stop, for which `advance` leaves the columns as they are."""
_BURN_IN_MEMORIES = 40
"""The burn-in of a memory, in its own lengths. It then retains e^-40 of its start."""
_BURN_INS_IN_A_PART = 4
"""The least length of a thread's part, in burn-ins."""
_FEWEST_ROWS_FOR_A_THREAD = 2**16


class Destination(NamedTuple):
    """The output to which the lanes write, each from its own place on."""

    out: Array
    """A flat array, which is empty if nothing is to be written."""
    transitions: bool
    """Whether the lanes write the transitions that they take, in place of the states."""


def clocks_for(keys: Array, row: int, phases: Phases, stride: int) -> Array:
    """The clocks of some runs at a row, with their places `stride` apart."""
    clocks = np.empty((CLOCKS, len(keys)), np.uint64)
    clocks[COUNTER] = counters(keys, row)
    clocks[GAMMA] = keys[:, 1]
    clocks[YEARLY_COUNTER] = yearly_counters(keys)
    clocks[PHASES] = np.array(phases, np.uint64)[:, None]
    clocks[PLACE] = np.arange(len(keys)) * stride
    return clocks


def _later(clock: Array, steering: Steering, steps: Array) -> Array:
    """One lane's clocks after each of several numbers of steps."""
    in_a_step = np.zeros((CLOCKS, 1), np.uint64)
    in_a_step[COUNTER] = clock[GAMMA]
    in_a_step[PHASES, 0] = steering.steps
    in_a_step[PLACE] = 1
    return clock + in_a_step * steps.astype(np.uint64)


def _segments_for(window: int, most: int, lanes: int) -> tuple[int, int]:
    """The number and the length of a window's segments, for threads with so many lanes each.

    What they leave over is walked serially, while all other threads wait. One segment fewer makes
    the others a little longer, but may leave far less.
    """

    def cost(segments: int) -> int:
        length = in_odd_lines(window // segments)
        left_over = window - segments * length
        return lanes * length + GROUP * left_over  # a walk alone costs as much as a whole group

    segments = min(range(max(most - _SPARED_SEGMENTS, 2), most + 1), key=cost)
    return segments, in_odd_lines(window // segments)


def _legs(length: int) -> Array:
    """The steps from each mark of a segment to the next: whole tiles, but for the last."""
    rows = [0, _FIRST_MARK]
    while rows[-1] < length:
        rows.append(int(rows[-1] * _MARK_GROWTH) // GROUP * GROUP)
    return np.diff([*(row for row in rows if row < length), length])


@dataclass
class Walk:
    """A track's rule, and the steps that its walks have been seen to need to coalesce."""

    rule: Rule
    coalescence: float

    def move(
        self,
        steering: Steering,
        run_states: Array,
        clocks: Array,
        steps: int,
        to: Destination,
        threads: int,
    ) -> Array:
        """Move a run for each column of `run_states` and `clocks`. Return the new run states."""
        run_states = run_states.astype(np.int32, order="C")
        if run_states.shape[1] == 1:
            return self._alone(steering, run_states, clocks, steps, to, threads)
        return self._vectorized(steering, run_states, clocks, steps, to, threads)

    def _advance(
        self,
        steering: Steering,
        run_states: Array,
        clocks: Array,
        columns: Array,
        steps: int,
        to: Destination,
    ) -> None:
        legs = np.array([steps])
        advance(
            self.rule,
            steering,
            run_states,
            clocks,
            columns,
            legs,
            _UNMARKED,
            to.out,
            to.transitions,
        )

    def _vectorized(
        self,
        steering: Steering,
        run_states: Array,
        clocks: Array,
        steps: int,
        to: Destination,
        threads: int,
    ) -> Array:
        """Advance several runs, in groups that fit the lanes."""
        runs = run_states.shape[1]
        lanes = min(LANES, -(-runs // (threads * GROUP)) * GROUP)
        groups = [np.arange(first, min(first + lanes, runs)) for first in range(0, runs, lanes)]
        clocks = clocks.copy()
        # Short runs go several groups to a job, as long as each thread still has one.
        fitting = _MOVES_AT_ONCE // (lanes * max(steps, 1))
        share = max(1, min(fitting, len(groups) // threads))

        def move_groups(moves: int, first: int) -> None:
            for columns in groups[first : first + share]:
                self._advance(steering, run_states, clocks, columns, moves, to)

        batch = _MOVES_AT_ONCE // LANES
        for done in range(0, steps, batch):
            job = partial(move_groups, min(batch, steps - done))
            list(ordered_map(job, range(0, len(groups), share), threads))
        return run_states

    def _alone(
        self,
        steering: Steering,
        run_state: Array,
        clock: Array,
        steps: int,
        to: Destination,
        threads: int,
    ) -> Array:
        """Advance one run by windows: in segments if they would coalesce in time, else serially."""
        done = 0
        while done < steps:
            window = min(steps - done, WINDOW * widening(threads))
            now = _later(clock, steering, np.array([done]))
            coalescing = int(window / (_SEGMENT_COALESCENCES * self.coalescence))
            repaying = int(window / (_SEGMENT_FOR_ALL_LANES * self.coalescence * threads))
            lanes = min(max(repaying // GROUP, 2) * GROUP, LANES)
            segments = min(coalescing, window // _FIRST_MARK, lanes * threads)
            if segments > 1:
                segments, length = _segments_for(window, segments, lanes)
                clocks = _later(now, steering, np.arange(segments) * length)
                run_state = self._in_segments(steering, run_state, clocks, length, to, threads)
                done += segments * length
            else:
                moves = min(window, _MOVES_AT_ONCE)
                self._advance(steering, run_state, now, np.arange(1), moves, to)
                self.coalescence *= 1 - moves / (_FORGETTING_WINDOWS * WINDOW)
                done += moves
        return run_state

    def _in_segments(
        self,
        steering: Steering,
        run_state: Array,
        clocks: Array,
        length: int,
        to: Destination,
        threads: int,
    ) -> Array:
        """Walk a segment for each column of `clocks`, with `run_state` as the first guess."""
        segments = clocks.shape[1]
        starts = np.repeat(run_state, segments, axis=1)
        legs = _legs(length)
        marks = np.full((legs.size, len(run_state), segments), _NO_MARK, np.int32)
        unsettled = np.arange(segments)
        moves = 0
        while unsettled.size:
            # Each goes on until it meets the walk that left its marks.
            job = partial(
                advance,
                self.rule,
                steering,
                starts.copy(),
                clocks.copy(),
                legs=legs,
                marks=marks,
                out=to.out,
                transitions=to.transitions,
            )
            jobs = min(threads, -(-unsettled.size // GROUP))
            shares = [unsettled[part] for part in even_parts(unsettled.size, jobs)]
            moves += sum(ordered_map(job, shares, threads))
            # A segment is settled once it started where the one before it ends.
            ends = marks[-1, :, :-1]
            unsettled = np.flatnonzero((ends != starts[:, 1:]).any(axis=0)) + 1
            starts[:, 1:] = ends
        repaired_at_a_join = (moves - segments * length) / (segments - 1)
        self.coalescence = (self.coalescence + max(repaired_at_a_join, _FIRST_MARK)) / 2
        return marks[-1, :, -1:].copy()


def _list_levels(
    rule: Rule,
    scores: Array,
    state: int,
    path: Array,
    inputs: Array,
    parts: list[slice],
    threads: int,
) -> None:
    """Call `driver_inputs` with a thread for each part."""
    # These are read first, since the threads overwrite the transitions.
    states = [state] + [rule.records[path[part.start - 1]] & TARGET_MASK for part in parts[1:]]

    def look_up(k: int) -> None:
        driver_inputs(rule, scores, int(states[k]), path[parts[k]], inputs[:, parts[k]])

    list(ordered_map(look_up, range(len(parts)), threads))


def _list_memories(
    rule: Rule, first_sums: Array, inputs: Array, parts: list[slice], burn_in: int, threads: int
) -> None:
    """Fill in the memories, with a thread for each part.

    Memories forget, so each thread guesses its first sums by a burn-in. A part whose guess was
    wrong is done again.
    """
    levels = inputs[LEVEL_BEFORE]

    def sums_after(part: slice, before: Array) -> Array:
        sums = before.copy()
        leaky_sums(levels[part], rule.rates, sums, inputs[FIRST_MEMORY:, part])
        return sums

    def from_a_guess(part: slice) -> tuple[Array, Array]:
        earlier = levels[max(part.start - burn_in, 0) : part.start]
        guess = first_sums.copy()
        leaky_sums(earlier, rule.rates, guess, np.empty((guess.size, earlier.size), np.int16))
        return guess, sums_after(part, guess)

    sums = first_sums
    for part, (guess, end) in zip(parts, ordered_map(from_a_guess, parts, threads), strict=True):
        sums = end if np.array_equal(guess, sums) else sums_after(part, sums)


def list_inputs(
    rule: Rule, scores: Array, run_state: Array, path: Array, inputs: Array, threads: int
) -> None:
    """Fill in the followers' inputs from a run of the driver. Its transitions become states."""
    burn_in = (_BURN_IN_MEMORIES << RATE_BITS) // min(rule.rates)
    shortest = max(_BURN_INS_IN_A_PART * burn_in, _FEWEST_ROWS_FOR_A_THREAD)
    count = max(1, min(threads, path.size // shortest))
    parts = even_parts(path.size, count)
    _list_levels(rule, scores, run_state[STATE], path, inputs, parts, threads)
    _list_memories(rule, run_state[FIRST_SUM:], inputs, parts, burn_in, threads)
