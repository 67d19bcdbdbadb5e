"""Steered chains side by side, or one cut into segments and repaired exactly.

A segment starts from a guess and leaves marks of its carry. It is then walked again from the true
end of the one before, until it meets its own marks. All segments are repaired at once.
"""

from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.cpu.steered_steps import (
    LANES,
    MARK,
    advance,
    driver_inputs,
    leaky_sums,
    settle,
)
from _fastkm_kernels.draws import counters
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array
from _fastkm_kernels.steering import RATE_BITS, Rule, Steering

WINDOW = 2**24
NOWHERE = np.empty(0, np.int32)
_SEGMENT_MERGES = 3
_CALL_MOVES = 2**22
_THREAD_ROWS = 2**16


def clocks_for(keys: Array, at: int, phases: tuple[int, int]) -> Array:
    """The clocks of some streams at a step, each with its place in `out` still at 0."""
    clocks = np.repeat(np.array([0, 0, *phases, 0], np.uint64)[:, None], len(keys), axis=1)
    clocks[0], clocks[1] = counters(keys, at), keys[:, 1]
    return clocks


def _later(clocks: Array, steering: Steering, steps: Array) -> Array:
    rates = np.array([clocks[1, 0], 0, steering.step_a, steering.step_b, 1], np.uint64)
    return clocks + rates[:, None] * steps.astype(np.uint64)


def list_inputs(
    rule: Rule, scores: Array, carry: Array, path: Array, inputs: Array, threads: int
) -> None:
    """What members see of their driver's exits: those of `driver_inputs`, and then its memories.

    Memories forget, so each thread warms up its own. A part that began wrongly is done again.
    """
    warming = (40 << RATE_BITS) // min(rule.rates)
    count = max(1, min(threads, path.size // max(4 * warming, _THREAD_ROWS)))
    parts = [slice(path.size * k // count, path.size * (k + 1) // count) for k in range(count)]
    states = [carry[0], *(rule.records[path[part.start - 1]] & 0xFFFF for part in parts[1:])]

    def look_up(k: int) -> None:
        driver_inputs(rule, scores, int(states[k]), path[parts[k]], inputs[:, parts[k]])

    def remember(part: slice, sums: Array) -> Array:
        leaky_sums(inputs[1, part], rule.rates, sums := sums.copy(), inputs[3:, part])
        return sums

    def guess(part: slice) -> tuple[Array, Array]:
        before, sums = inputs[1, max(part.start - warming, 0) : part.start], carry[2:].copy()
        leaky_sums(before, rule.rates, sums, np.empty((sums.size, before.size), np.int16))
        return sums, remember(part, sums)

    list(ordered_map(look_up, range(count), threads))
    sums = carry[2:]
    for part, (first, last) in zip(parts, ordered_map(guess, parts, threads), strict=True):
        sums = last if np.array_equal(first, sums) else remember(part, sums)


@dataclass
class Walk:
    """A rule, and the steps that its walks have been seen to need to merge."""

    rule: Rule
    merge: float

    def many(
        self,
        steering: Steering,
        carries: Array,
        clocks: Array,
        steps: int,
        out: Array,
        exits: bool,
        threads: int,
    ) -> Array:
        """Move a lane for each column of `carries` and `clocks`, and return the new carries."""
        if carries.shape[1] == 1:
            return self._one(steering, carries, clocks, steps, out, exits, threads)
        size = min(LANES, -(-carries.shape[1] // threads))
        groups = [
            (
                carries[:, at : at + size].astype(np.int32, order="C"),
                clocks[:, at : at + size].copy(),
            )
            for at in range(0, carries.shape[1], size)
        ]
        share = max(1, min(_CALL_MOVES // (size * max(steps, 1)), len(groups) // threads))
        for done in range(0, steps, _CALL_MOVES // LANES):

            def run(first: int, moves: int = min(_CALL_MOVES // LANES, steps - done)) -> None:
                for group in groups[first : first + share]:
                    advance(self.rule, steering, *group, moves, out, exits)

            list(ordered_map(run, range(0, len(groups), share), threads))
        return np.concatenate([own for own, _ in groups], axis=1)

    def _one(
        self,
        steering: Steering,
        carry: Array,
        clock: Array,
        steps: int,
        out: Array,
        exits: bool,
        threads: int,
    ) -> Array:
        carry, done = carry.astype(np.int32, order="C"), 0
        while done < steps:
            size, now = min(steps - done, WINDOW), _later(clock, steering, np.array([done]))
            count = min(int(size / (_SEGMENT_MERGES * self.merge)), size // MARK, LANES * threads)
            if count < 2:
                size = min(size, _CALL_MOVES)
                advance(self.rule, steering, carry, now, size, out, exits)
                self.merge *= 1 - size / (20 * WINDOW)  # so that segments get tried again
            else:
                # An odd number of cache lines keeps the lanes' writes out of each other's sets.
                length = size // count - (size // count - 16) % 32
                clocks = _later(now, steering, np.arange(count) * length)
                carry, size = (
                    self._segments(steering, carry, clocks, length, out, exits, threads),
                    count * length,
                )
            done += size
        return carry

    def _segments(
        self,
        steering: Steering,
        carry: Array,
        clocks: Array,
        length: int,
        out: Array,
        exits: bool,
        threads: int,
    ) -> Array:
        count = clocks.shape[1]
        starts, lanes = np.repeat(carry, count, axis=1), np.arange(count)
        marks = np.full((count, -(-length // MARK), len(carry)), -1, np.int32)

        def run(own: Array) -> int:
            return settle(self.rule, steering, starts, clocks, own, length, marks, out, exits)

        moves = -count * length
        while lanes.size:
            shares = np.array_split(lanes, max(min(threads, lanes.size // 4), 1))
            moves += sum(ordered_map(run, shares, threads))
            ends = marks[:-1, -1].T
            lanes = np.flatnonzero((ends != starts[:, 1:]).any(axis=0)) + 1
            starts[:, 1:] = ends
        self.merge = (self.merge + max(moves / (count - 1), MARK)) / 2
        return marks[-1, -1][:, None].copy()
