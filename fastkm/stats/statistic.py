"""What a statistic does: it is a reducer of one variable, a piece of one member at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis
from fastkm.engine.protocols import Block, Source, Totals
from fastkm.stats.results import Result


@dataclass(frozen=True, eq=False)
class Signal:
    """One variable of a source, or the sum of several."""

    source: Source
    columns: tuple[int, ...]
    spans: Callable[[int], Axis]

    @property
    def labels(self) -> tuple[str, str, float, str]:
        labels = self.source.labels
        names, units = ([texts[k] for k in self.columns] for texts in (labels.names, labels.units))
        if len(set(filter(None, units))) > 1:
            raise InputError(f"Variables in {' and '.join(sorted(set(units)))} cannot be summed.")
        name = " + ".join(names if len(names) < 4 else [names[0], "...", names[-1]])
        return name, max(units), labels.dt, labels.time_unit

    def range(self) -> tuple[float, float]:
        """Limits that hold every value. Measured data are scanned for them."""
        axes = [self.spans(k) for k in self.columns]
        lo, hi = sum(axis.lo for axis in axes), sum(axis.hi for axis in axes)
        rounding = 1e-12 * max(abs(lo), abs(hi)) * (len(axes) > 1)
        return lo - rounding, hi + rounding


@dataclass(frozen=True)
class Clock:
    """The time of each member's first row, for statistics that follow the calendar."""

    begins: tuple[np.datetime64, ...]
    dt: float

    @classmethod
    def of(cls, source: Source, what: str) -> Clock:
        count = 1 if source.walker or source.begin(0) is None else source.members
        begins = tuple(source.begin(member) for member in range(count))
        if any(begin is None for begin in begins) or source.labels.time_unit != "s":
            raise InputError(
                f"{what} needs time stamps. Give a number of steps instead, or a run its begin=."
            )
        return cls(begins, source.labels.dt)  # type: ignore[arg-type]

    def periods(self, piece: Block, unit: str) -> tuple[Array, Array]:
        """The hours, days, months or years that a piece touches, and the member's row at which
        each of them and the next begins."""
        begin = self.begins[min(piece.member, len(self.begins) - 1)]
        whole = begin.astype("datetime64[s]")
        rest = (begin - whole) / np.timedelta64(1, "s")
        rows = np.array([piece.at, piece.at + piece.size - 1])
        ends = whole + np.floor(rows * self.dt + rest + 1e-6).astype("timedelta64[s]")
        first, last = ends.astype(f"datetime64[{unit}]")
        periods = np.arange(first, last + 2)
        seconds = (periods.astype("datetime64[s]") - whole).astype(np.int64) - rest
        return periods[:-1], np.ceil((seconds - 1e-6) / self.dt).astype(np.int64)


class Tracker(ABC):
    """A statistic that is ready for one source."""

    reach = 0

    @abstractmethod
    def empty(self) -> Totals: ...

    @abstractmethod
    def of(self, x: Array, piece: Block) -> Totals:
        """`x` holds the piece's values, and up to `reach` more."""

    def merge(self, totals: Totals, later: Totals) -> Totals:
        return {name: array + later[name] for name, array in totals.items()}

    @abstractmethod
    def result(self, totals: Totals, labels: tuple[str, str, float, str]) -> Result: ...


@dataclass(frozen=True)
class Statistic(ABC):
    variable: Any

    @abstractmethod
    def tracker(self, signal: Signal) -> Tracker:
        """The form in which the engine follows it.

        Parameters
        ----------
        signal : object
            The variable within its source.
        """
