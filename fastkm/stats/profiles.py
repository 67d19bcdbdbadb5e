"""The mean of a variable by the phase of a day, a year or any other cycle."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.backend import Backend
from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.engine.chunk import Chunk
from fastkm.engine.reducer import Reducer, Totals
from fastkm.stats.clock import CalendarClock
from fastkm.stats.results import Result
from fastkm.stats.statistic import AsUnitVector, Observable, Signal, Statistic, mean_directions


class _Cycle(NamedTuple):
    phases: int
    phase_name: str
    unit: str = ""
    """NumPy's time unit for one phase, if the cycle is the calendar's."""
    first_phase: int = 0


_CYCLES = {"day": _Cycle(24, "hour", "h"), "year": _Cycle(12, "month", "M", first_phase=1)}


@dataclass(frozen=True, eq=False, repr=False)
class PhaseMeans(Result):
    """The mean at each phase of a cycle.

    Attributes
    ----------
    name : str
        The variable's name.
    unit : str
        The variable's unit.
    dt : float
        The time step.
    time_unit : str
        The unit of `dt`.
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
    """The mean of a variable by the phase of a cycle. The result is a `PhaseMeans`.

    The mean of a circular variable is the direction of its mean unit vector.

    Parameters
    ----------
    variable : int, str or list of them
        The variable, by position or name. A list means the sum of its variables.
    period : {"day", "year"} or int
        The cycle: a day by the hour of the timestamps, a year by their month, or a number of steps.
    """

    period: str | int = "day"

    def __post_init__(self) -> None:
        if isinstance(self.period, str):
            checks.one_of(self.period, "period", _CYCLES)
        else:
            checks.whole(self.period, "period", 1, limits.AXIS_BINS)

    def _reducer(self, signal: Signal) -> Reducer:
        if isinstance(self.period, str):
            clock = CalendarClock.of(signal.source, f"The profile of a {self.period}")
            reducer = partial(_Phases, cycle=_CYCLES[self.period], clock=clock)
        else:
            reducer = partial(_Phases, cycle=_Cycle(int(self.period), "step"), clock=None)
        if signal.variable.circle:
            return AsUnitVector(signal.variable, reducer, mean_directions)
        return reducer(signal.variable)


@dataclass
class _Phases(Reducer):
    """A reducer whose totals are the number of known values at each phase, and their sum."""

    variable: Observable
    cycle: _Cycle
    clock: CalendarClock | None

    def empty(self) -> Totals:
        return {"sums": np.zeros((2, self.cycle.phases))}

    def _periods(self, piece: Chunk) -> tuple[Array, Array]:
        """Return the phase of each period that a piece touches, and the rows at which they meet."""
        if self.clock:
            periods, first_rows = self.clock.periods(piece, self.cycle.unit)
        else:
            first_rows = piece.at + np.arange(piece.size + 1)
            periods = first_rows[:-1]
        # NumPy counts periods from the midnight that begins 1970, so their phase is a remainder.
        phases = periods.astype(np.int64) % self.cycle.phases
        return phases, np.clip(first_rows - piece.at, 0, piece.size)

    def _by_phase(self, phases: Array, counts_and_sums: Array) -> Totals:
        columns = counts_and_sums.T
        return {"sums": np.array([np.bincount(phases, x, self.cycle.phases) for x in columns])}

    def of(self, piece: Chunk, backend: Backend) -> Totals:
        phases, bounds = self._periods(piece)
        return self._by_phase(phases, host.segment_sums(self.variable.values(piece), bounds))

    def of_members(self, members: Chunk, backend: Backend) -> Totals:
        lengths = members.member_lengths
        if (
            self.clock
            and len(set(self.clock.begins[members.member : members.member + lengths.size])) > 1
        ):
            return super().of_members(members, backend)
        # Members that begin at one time have the same phase in each row, so they are added first.
        by_row = host.sums_by_row(self.variable.values(members), lengths)
        phases, bounds = self._periods(replace(members, size=len(by_row)))
        return self._by_phase(np.repeat(phases, np.diff(bounds)), by_row)

    def result(self, totals: Totals) -> PhaseMeans:
        counts, sums = totals["sums"]
        return PhaseMeans(
            *self.variable.caption,
            phases=self.cycle.first_phase + np.arange(self.cycle.phases),
            means=sums / np.where(counts > 0, counts, np.nan),
            counts=counts.astype(np.int64),
            phase_name=self.cycle.phase_name,
        )
