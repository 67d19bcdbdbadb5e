"""The tables of a steered chain. Its step is all in integers, so it is the same everywhere.

Saved models depend on these constants. They must never change. docs/steered.md defines the step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.draws import counters, draws
from _fastkm_kernels.protocol import Array, Phases, Start

LEVEL_BITS = 9
"""Levels, scores and memories are in 512ths of a standard deviation."""
DRAW_BITS = 12
"""Draws and thresholds are in 4,096ths, and so are the weights."""
RATE_BITS = 31
"""A rate is the share of its sum that a memory loses in a step, in 2**31sts."""
NORMAL_BITS = 13
"""The top bits of a draw, which pick its normal number from a table."""
SEASON_BITS = 7
HOUR_BITS = 6
"""The top bits of the year's phase and of the day's, which pick a calendar's shift."""
ERA_BITS = 16
"""The top bits of the era's phase, which number a year. The next ones are its season."""
YEARLY_BITS = 16
"""The weights of a year's draws are in 2**16ths."""
MOST_YEARLY_DRAWS = 16
"""The draws that are set aside for each year."""
LARGEST_LEVEL = 2**12 - 1
LONGEST_MEMORY = 2**18
"""The longest memory, in steps. Its sum of the largest levels still fits in an int32."""
LAST_THRESHOLD = 2**15 - 1
"""The threshold of each state's last transition. Draws are clipped to below it."""
TARGET_BITS = 16
"""The low half of a record, which holds a state."""
TARGET_MASK = 2**TARGET_BITS - 1
SIGN_BIT = 2**31
MOST_STATES = 2**TARGET_BITS
GUIDED_BITS = 15
"""A state's guide divides 2**15 draws evenly: those from -4 to 4 standard deviations."""
LOWEST_GUIDED = -(2 ** (GUIDED_BITS - 1))

# The numbers in a track's run state. The memories' sums come last.
STATE = 0
GUST_SUM = 1
FIRST_SUM = 2

_FINE_GUIDE_BITS = 8
_COARSE_GUIDE_BITS = 5
_MOST_FINELY_GUIDED = 2**12
"""The most states with fine guides. Coarse guides keep more states within 2**21 cells."""
_FIRST_YEARLY_DRAW = 2**62
_ANALOGUE_DRAW = 3 * 2**61
_FIRST_FOLLOWER_DRAW = 2**63


class Rule(NamedTuple):
    """The tables and weights of one track's step.

    Its run state is the state index, the gust sum, and a sum for each of `rates`.
    """

    normal: Array
    levels: Array
    """The level of each state."""
    records: Array
    """Each transition's threshold times 2**16, plus its target."""
    gusts: Array
    """The amount that each transition adds to the gust sum."""
    outcomes: Array
    """All that a step needs of each transition, packed for one load.

    From the top: 16 bits of its gust, 16 of its target's level, and its record with `SIGN_BIT`
    flipped. Records then rise as unsigned numbers, whose comparison can be added to an index in one
    instruction.
    """
    guide: Array
    """The guide table: the first possible transition for each state and cell of the draw."""
    guide_bits: int
    rates: tuple[int, ...]
    weights: tuple[int, ...]
    """The weight of each memory, in the order of `rates`."""
    own_weight: int
    gust_rate: int
    gust_weight: int
    spread: int


NO_YEARS = np.empty((0, 2**SEASON_BITS), np.int32)
NO_COVARIATE = np.empty(0, np.int16)


class Steering(NamedTuple):
    """The tables in which each step finds the parts of its shift.

    The first is at `shifts[(a >> drop_a << width) + (b >> drop_b)]`. For a calendar, a and b are
    the phases of the year and of the day. For shifts that are listed step by step, a is the step
    and b is 0.
    """

    shifts: Array
    drop_a: np.uint64
    drop_b: np.uint64
    width: np.uint64
    years: Array
    """The weight in the shift of each of a year's normal draws, as draws x seasons."""
    covariate: Array
    """The covariate's addition to the shift, in each of some equal parts of its cycle."""
    steps: Array
    """The increment of each of the `Phases` in one step."""

    @classmethod
    def by_calendar(
        cls, table: Array, steps: Phases, years: Array = NO_YEARS, covariate: Array = NO_COVARIATE
    ) -> "Steering":
        return cls(
            shifts=table.astype(np.int32),
            drop_a=np.uint64(64 - SEASON_BITS),
            drop_b=np.uint64(64 - HOUR_BITS),
            width=np.uint64(HOUR_BITS),
            years=years.astype(np.int32, order="C"),
            covariate=covariate.astype(np.int16),
            steps=np.array(steps, np.uint64),
        )

    @classmethod
    def by_step(cls, shifts: Array) -> "Steering":
        zero = np.uint64(0)
        steps = np.array(Phases(year=1), np.uint64)
        return cls(shifts, zero, zero, zero, NO_YEARS, NO_COVARIATE, steps)


@dataclass(frozen=True, eq=False)
class Coupling:
    """Steered tracks that move together: some followers, or none, and last their driver."""

    walks: Sequence[Any]
    """Each track's `cpu.steered.Walk`: its `rule` and its measured `coalescence` time."""
    weights: Sequence[Array]
    """Each follower's constant, and its weights for the driver's inputs."""
    scores: Array
    """The mean normal draw that takes each transition of the driver."""
    steering: Steering
    analogues: Array | None = None
    """Offsets of the covariate's phase, of which each run draws one.

    None if all runs follow the covariate at their own dates.
    """
    derived: dict[object, Any] = field(default_factory=dict)
    period = 1

    @property
    def coalescence(self) -> float:
        """The steps until all tracks have coalesced. Followers can only after their driver."""
        *followers, driver = self.walks
        return driver.coalescence + max((walk.coalescence for walk in followers), default=0)

    @property
    def tracks(self) -> int:
        return len(self.walks)

    def later(self, phases: Phases, steps: int) -> Phases:
        """The phases, some steps on."""
        in_a_step = zip(phases, self.steering.steps.tolist(), strict=True)
        return Phases(*((phase + steps * step) % 2**64 for phase, step in in_a_step))

    def covariate_offsets(self, keys: Array) -> Array:
        """Give what each of some runs adds to the covariate's phase."""
        if self.analogues is None:
            return np.zeros(len(keys), np.uint64)
        return self.analogues[draws(keys, _ANALOGUE_DRAW) % np.uint64(self.analogues.size)]

    @cached_property
    def _places(self) -> list[list[int]]:
        """The indices of each track's numbers in a run state: all states first, then all sums."""
        places = []
        first = self.tracks
        for track, walk in enumerate(self.walks):
            sums = 1 + len(walk.rule.rates)
            places.append([track, *range(first, first + sums)])
            first += sums
        return places

    def by_track(self, start: Start) -> "TrackStart":
        run_states = [start.run_states[:, places].T for places in self._places]
        return TrackStart(start.keys, start.row, self.later(start.phases, start.row), run_states)


def by_run(run_states: Sequence[Array]) -> Array:
    """Join the tracks' run states, which have a column for each run, into a row for each run."""
    states = [track[:1] for track in run_states]
    sums = [track[1:] for track in run_states]
    return np.vstack([*states, *sums], dtype=np.int64).T


class TrackStart(NamedTuple):
    """A `Start` as the kernels take it: the phases at its row, and run states split by track."""

    keys: Array
    row: int
    phases: Phases
    run_states: Sequence[Array]


def yearly_counters(keys: Array) -> Array:
    """Return each run's counter for the first draw of year 0, far along its stream."""
    return counters(keys, _FIRST_YEARLY_DRAW)


def follower_keys(keys: Array, follower: int) -> Array:
    """Return a follower's keys, which draw from a separate place far along each run's stream."""
    origins = draws(keys, _FIRST_FOLLOWER_DRAW + follower)
    return np.column_stack([origins, keys[:, 1]])


def _guide(indptr: Array, thresholds: Array, bits: int) -> Array:
    """Find, per state and guide cell, the first threshold that exceeds the cell's lowest draw."""
    lowest_draws = LOWEST_GUIDED + (np.arange(2**bits) << (GUIDED_BITS - bits))
    lowest_draws[0] = -LAST_THRESHOLD - 1  # the first cell also takes all the draws below it
    # Each state's 16-bit thresholds are lifted clear of those before, so one search serves all.
    lifts = np.arange(indptr.size - 1, dtype=np.int64) << 17
    rising = np.repeat(lifts, np.diff(indptr)) + thresholds
    guide = np.searchsorted(rising, (lifts[:, None] + lowest_draws).ravel(), side="right")
    return guide.astype(np.uint16 if thresholds.size <= 2**16 else np.uint32)


def transition_tables(indptr: Array, targets: Array, thresholds: Array) -> tuple[Array, Array, int]:
    """A rule's records, guide and guide bits."""
    states = indptr.size - 1
    bits = _FINE_GUIDE_BITS if states <= _MOST_FINELY_GUIDED else _COARSE_GUIDE_BITS
    records = (thresholds.astype(np.int32) << TARGET_BITS) | targets.astype(np.int32)
    return records, _guide(indptr, thresholds, bits), bits


def outcomes_of(records: Array, gusts: Array, levels: Array) -> Array:
    gust_and_level = (gusts.astype(np.int64) << 16) | (
        levels[records & TARGET_MASK].astype(np.int64) & 0xFFFF
    )
    return (gust_and_level << 32) | (records.view(np.uint32) ^ SIGN_BIT)
