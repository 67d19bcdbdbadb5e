"""The shortfall of a store that is to meet a steady demand."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.cuda.statistics import DeviceSignal
from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.engine.reducer import Reducer, Totals
from fastkm.engine.source import Source
from fastkm.stats.results import Result
from fastkm.stats.statistic import Observable, Signal, Statistic
from fastkm.stats.windowed import KNOWN, SEEN, SUM, Windowed, check_window

# Columns after `SUM`: the greatest sum of demand - x over a prefix, a suffix and any range of rows.
_HEAD = SUM + 1
_TAIL = SUM + 2
_WORST = SUM + 3


@dataclass(frozen=True, eq=False, repr=False)
class Shortfall(Result):
    """The size of store that would just have met a demand, in value x steps.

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
    each : ndarray
        One value for each whole window, or for each member if no window was given.
    coverage : ndarray
        The share of the steps that have a value, in each window or member.
    demand : float
    windowed : bool
    """

    each: Array
    coverage: Array
    demand: float
    windowed: bool

    _style: ClassVar[dict[str, Any]] = {"marker": ".", "linestyle": ""}

    @property
    def largest(self) -> Any:
        """The largest shortfall of each window, or the largest of all if no window was given."""
        return self.each if self.windowed else float(np.fmax.reduce(self.each))

    def _columns(self) -> dict[str, Array]:
        return {
            "window" if self.windowed else "member": np.arange(self.each.size),
            self._titled("largest shortfall of", "steps"): self.each,
            "coverage": self.coverage,
        }

    def __repr__(self) -> str:
        unit = " x ".join(filter(None, (self.unit, "steps")))
        size = f"{np.fmax.reduce(self.each, initial=np.nan):.4g} {unit}"
        return f"<Shortfall of {self.name!r}: largest {'up to' if self.windowed else '='} {size}>"

    def _plotted(self) -> list[tuple[str, Array]]:
        return [super()._plotted()[0], self._over_time("largest shortfall of", self.each)]


@dataclass(frozen=True)
class Deficit(Statistic):
    """The greatest running shortfall of a lossless store that starts full.

    With d = max(0, d + demand - x) at each step, it is the largest d. Gaps are passed over. Its
    result is a `Shortfall`.

    Parameters
    ----------
    variable : int, str or list of them
        The variable, by position or name. A list means the sum of its variables.
    demand : float
        What is drawn at every step, in the variable's unit.
    window : int or {"day", "month", "year"}, optional
        The period at whose start the store is full again. By default it starts full in each member.
    """

    demand: float
    _: KW_ONLY
    window: int | str | None = None

    def __post_init__(self) -> None:
        checks.finite(self.demand, "demand")
        if self.window is not None:
            check_window(self.window, "window")

    def _reducer(self, signal: Signal) -> Reducer:
        variable = signal.variable
        if variable.circle:
            raise InputError(f"{variable.caption.name!r} is circular, so it cannot fill a store.")
        return _Store(variable, signal.source, self.window, float(self.demand))


class _Store(Windowed):
    """The greatest sum of demand - x over any range of rows: a maximum-subarray problem."""

    width = _WORST + 1

    def __init__(
        self, variable: Observable, source: Source, window: int | str | None, demand: float
    ) -> None:
        super().__init__(variable, source, window)
        self.demand = demand

    def summed(self, values: Array, bounds: Array) -> Array:
        return host.shortfalls(values, bounds, self.demand)

    def summed_on_device(self, signal: DeviceSignal, bounds: Array) -> Array:
        return signal.shortfalls(bounds, self.demand)

    def joined(self, first: Array, second: Array) -> Array:
        """Join two parts of a window. The worst range lies in one of them, or spans both."""
        both = super().joined(first, second)
        both[_HEAD] = max(first[_HEAD], first[SUM] + second[_HEAD])
        both[_TAIL] = max(second[_TAIL], first[_TAIL] + second[SUM])
        both[_WORST] = max(first[_WORST], second[_WORST], first[_TAIL] + second[_HEAD])
        return both

    def result(self, totals: Totals) -> Shortfall:
        table = self.whole_windows(totals)
        return Shortfall(
            *self.variable.caption,
            each=np.where(table[:, KNOWN] > 0, table[:, _WORST], np.nan),
            coverage=table[:, KNOWN] / table[:, SEEN],
            demand=self.demand,
            windowed=self.window is not None,
        )
