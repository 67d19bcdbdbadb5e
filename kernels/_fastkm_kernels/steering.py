"""The tables of a steered chain. Its step is all in integers, so it is the same everywhere.

Saved models depend on these constants. They must never change.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.draws import draws
from _fastkm_kernels.protocol import Array, Start

LEVEL_BITS = 9
"""Levels, scores and memories are in 512ths of a standard deviation."""
DRAW_BITS = 12
"""Draws and thresholds are in 4,096ths, and so are the weights."""
RATE_BITS = 31
NORMAL_BITS = 13
SEASON_BITS, HOUR_BITS = 7, 6
LARGEST_LEVEL = 2**12 - 1
LAST_THRESHOLD = 2**15 - 1
LONGEST_MEMORY = 2**18
MOST_STATES = 2**16


class Rule(NamedTuple):
    """A carry is the state, the gust sum, and a sum for each of `rates`."""

    normal: Array
    levels: Array
    records: Array
    """Per exit: its threshold times 2**16, plus its target."""
    gusts: Array
    guide: Array
    """Per state and cell of the draw, the first exit that it can take."""
    guide_bits: int
    rates: tuple[int, ...]
    weights: tuple[int, ...]
    own_weight: int
    gust_rate: int
    gust_weight: int
    spread: int


class Steering(NamedTuple):
    """Where each step finds its shift: at `shifts[(a >> drop_a << width) + (b >> drop_b)]`.

    For a calendar, a and b are the phases of the year and of the day in 2**64ths. For shifts that
    are listed step by step, a is the step and b is 0.
    """

    shifts: Array
    step_a: np.uint64
    step_b: np.uint64
    drop_a: np.uint64
    drop_b: np.uint64
    width: np.uint64

    @classmethod
    def by_calendar(cls, table: Array, steps: tuple[int, int]) -> "Steering":
        return cls(table, *map(np.uint64, (*steps, 64 - SEASON_BITS, 64 - HOUR_BITS, HOUR_BITS)))

    @classmethod
    def by_step(cls, shifts: Array) -> "Steering":
        return cls(shifts, *map(np.uint64, (1, 0, 0, 0, 0)))


@dataclass(frozen=True, eq=False)
class Coupling:
    """Steered tracks that move together: some members, or none, and last their driver."""

    walks: Sequence[Any]
    """Each has its `rule`, and the steps in which it has been seen to `merge`."""
    weights: Sequence[Array]
    """For each member: a constant, and the weights of its driver's inputs."""
    scores: Array
    steering: Steering
    derived: dict[object, Any] = field(default_factory=dict)
    period = 1

    @property
    def merge(self) -> float:
        return self.walks[-1].merge + max((walk.merge for walk in self.walks[:-1]), default=0)

    @property
    def tracks(self) -> int:
        return len(self.walks)

    def later(self, phases: tuple[int, int], steps: int) -> tuple[int, int]:
        year, day = int(self.steering.step_a), int(self.steering.step_b)
        return (phases[0] + steps * year) % 2**64, (phases[1] + steps * day) % 2**64

    @cached_property
    def _places(self) -> list[list[int]]:
        """Where each track's numbers lie in a run's carry: all states first, then all sums."""
        places = []
        first = self.tracks
        for track, walk in enumerate(self.walks):
            sums = 1 + len(walk.rule.rates)
            places.append([track, *range(first, first + sums)])
            first += sums
        return places

    def by_track(self, start: Start) -> "TrackStart":
        carries = [start.carries[:, places].T for places in self._places]
        return TrackStart(start.keys, start.row, self.later(start.phases, start.row), carries)


def by_run(carries: Sequence[Array]) -> Array:
    """The carries of each track, which have a column for each run, as one row for each run."""
    states = [own[:1] for own in carries]
    sums = [own[1:] for own in carries]
    return np.vstack([*states, *sums], dtype=np.int64).T


class TrackStart(NamedTuple):
    """A `Start` as the kernels take it: the phases at its row, and each track's carries apart."""

    keys: Array
    at: int
    phases: tuple[int, int]
    carries: Sequence[Array]


def member_keys(keys: Array, member: int) -> Array:
    """A member draws from a place of its own, far along its run's stream."""
    return np.column_stack([draws(keys, 2**63 + member), keys[:, 1]])


def exit_tables(indptr: Array, targets: Array, thresholds: Array) -> tuple[Array, Array, int]:
    """A rule's records, guide and guide bits. Guide cells divide the draws from -4 to 4 evenly."""
    states = indptr.size - 1
    bits = 8 if states <= 2**12 else 5
    lows = (np.arange(2**bits) << (15 - bits)) - 2**14
    lows[0] = -(2**15)
    rows = np.arange(states, dtype=np.int64) << 17
    ordered = np.repeat(rows, np.diff(indptr)) + thresholds
    guide = np.searchsorted(ordered, (rows[:, None] + lows).ravel(), side="right")
    records = (thresholds.astype(np.int32) << 16) | targets.astype(np.int32)
    return records, guide.astype(np.uint16 if targets.size <= 2**16 else np.uint32), bits
