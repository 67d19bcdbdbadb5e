"""The mean of a variable by the phase of a day, a year or any other cycle."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.engine.protocols import Block, Totals
from fastkm.stats.results import Result
from fastkm.stats.statistic import Clock, Signal, Statistic, Tracker

_CYCLES = {"day": ("h", 24, "hour", 0), "year": ("M", 12, "month", 1)}


@dataclass(frozen=True, eq=False, repr=False)
class PhaseMeans(Result):
    """The mean at each phase of a cycle.

    Attributes
    ----------
    name : str
        Of the variable.
    unit : str
        Of the variable.
    dt : float
        The time step.
    time_unit : str
        That of `dt`.
    phases : ndarray
        Hours from 0, months from 1, or steps from 0.
    means, counts : ndarray
        A phase without values has the mean NaN.
    phase_name : str
    """

    phases: Array
    means: Array
    counts: Array
    phase_name: str

    _style: ClassVar[dict[str, Any]] = {"marker": "."}

    def _columns(self) -> dict[str, Array]:
        return {
            self.phase_name: self.phases,
            self._titled("mean"): self.means,
            "count": self.counts,
        }


@dataclass(frozen=True)
class Profile(Statistic):
    """The mean of a variable by the phase of a cycle. Its result is a `PhaseMeans`.

    Parameters
    ----------
    variable : int, str or list of them
        A list means their sum.
    period : {"day", "year"} or int
        By the hour of the time stamps, by their month, or by the step within a cycle of so many.
    """

    period: str | int = "day"

    def __post_init__(self) -> None:
        if isinstance(self.period, str):
            checks.one_of(self.period, "period", _CYCLES)
        else:
            checks.whole(self.period, "period", 1, limits.AXIS_BINS)

    def tracker(self, signal: Signal) -> Tracker:
        if isinstance(self.period, str):
            clock = Clock.of(signal.source, f"The profile of a {self.period}")
            return _Phases(clock, *_CYCLES[self.period])
        return _Phases(None, "", int(self.period), "step", 0)


@dataclass
class _Phases(Tracker):
    clock: Clock | None
    unit: str
    count: int
    name: str
    first: int

    def empty(self) -> Totals:
        return {"sums": np.zeros((2, self.count))}

    def of(self, x: Array, piece: Block) -> Totals:
        from _fastkm_kernels.cpu.statistics import segment_sums

        if self.clock:
            periods, rows = self.clock.periods(piece, self.unit)
        else:
            rows = piece.at + np.arange(piece.size + 1)
            periods = rows[:-1]
        sums = segment_sums(x, np.clip(rows - piece.at, 0, piece.size)).T
        phases = periods.astype(np.int64) % self.count
        return {"sums": np.array([np.bincount(phases, each, self.count) for each in sums])}

    def result(self, totals: Totals, labels: tuple[str, str, float, str]) -> PhaseMeans:
        counts, sums = totals["sums"]
        means, phases = sums / np.where(counts > 0, counts, np.nan), np.arange(self.count)
        return PhaseMeans(*labels, phases + self.first, means, counts.astype(np.int64), self.name)
