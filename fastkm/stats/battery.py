"""A battery with limits of energy and power, and with losses, that is to meet a steady demand."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.engine.reducer import Reducer, Totals
from fastkm.engine.source import Needs, Source
from fastkm.stats.results import Result
from fastkm.stats.statistic import Observable, Signal, Statistic
from fastkm.stats.windowed import KNOWN, SEEN, SUM, Windowed, check_window


class _Outcome(NamedTuple):
    """The battery's final level and its totals over some rows, for one level at their start."""

    level: Any
    unserved: Any
    spilled: Any


_FROM_EMPTY = slice(SUM, SUM + len(_Outcome._fields))
_FROM_FULL = slice(_FROM_EMPTY.stop, _FROM_EMPTY.stop + len(_Outcome._fields))


@dataclass(frozen=True, eq=False, repr=False)
class BatteryUse(Result):
    """The demand that a battery left unserved and the surplus it spilled, in value x steps.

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
    each_unserved, each_spilled : ndarray
        One value for each whole window, or for each member if no window was given.
    coverage : ndarray
        The share of the steps that have a value, in each window or member.
    windowed : bool
    """

    each_unserved: Array
    each_spilled: Array
    coverage: Array
    windowed: bool

    _style: ClassVar[dict[str, Any]] = {"marker": ".", "linestyle": ""}

    @property
    def unserved(self) -> Any:
        """The demand that was not met: one for each window, or else the sum over all members."""
        return self.each_unserved if self.windowed else float(np.nansum(self.each_unserved))

    @property
    def spilled(self) -> Any:
        """The surplus that could not be stored, without the losses, in the form of `unserved`."""
        return self.each_spilled if self.windowed else float(np.nansum(self.each_spilled))

    def _columns(self) -> dict[str, Array]:
        return {
            "window" if self.windowed else "member": np.arange(self.coverage.size),
            self._titled("unserved", "steps"): self.each_unserved,
            self._titled("spilled", "steps"): self.each_spilled,
            "coverage": self.coverage,
        }

    def __repr__(self) -> str:
        unserved, spilled = np.nansum([self.each_unserved, self.each_spilled], axis=1)
        unit = f"{self.unit or 'value'} x steps"
        totals = f"{unserved:,.4g} unserved, {spilled:,.4g} spilled"
        return f"<BatteryUse of {self.name!r}: {totals}, in {unit}>"

    def _plotted(self) -> list[tuple[str, Array]]:
        return [super()._plotted()[0], self._over_time("unserved", self.each_unserved)]


@dataclass(frozen=True)
class Battery(Statistic):
    """A store that starts full, takes in a surplus, and makes up for a shortfall.

    A surplus charges min(surplus, power, room / efficiency), of which `efficiency` is stored. A
    shortfall draws min(shortfall, power, level). Gaps are passed over. The result is a
    `BatteryUse`.

    Parameters
    ----------
    variable : int, str or list of them
        The variable, by position or name. A list means the sum of its variables.
    demand : float
        What is to be served at every step, in the variable's unit.
    capacity : float
        The most that can be stored, in value x steps. For kW at ten-minute steps, 1 kWh is 6.
    power : float, optional
        The most that goes in or out, in the variable's unit. By default there is no limit.
    efficiency : float
        The round-trip efficiency: above 0, and at most 1.
    window : int or {"day", "month", "year"}, optional
        The period at whose start the battery is full again. By default it starts full in each
        member, and the members are summed.

    Examples
    --------
    >>> from fastkm import summarize
    >>> battery = Battery(0, demand=5, capacity=4, power=3, efficiency=0.5)
    >>> use = summarize([1, 1, 9, 9], {"use": battery})["use"]
    >>> use.unserved, use.spilled
    (4.0, 2.0)
    """

    demand: float
    _: KW_ONLY
    capacity: float
    power: float | None = None
    efficiency: float = 1.0
    window: int | str | None = None

    def __post_init__(self) -> None:
        checks.finite(self.demand, "demand")
        if checks.finite(self.capacity, "capacity") < 0:
            raise InputError(f"capacity must be 0 or more, not {self.capacity!r}.")
        if self.power == math.inf:
            object.__setattr__(self, "power", None)
        if self.power is not None and checks.finite(self.power, "power") < 0:
            raise InputError(f"power must be 0 or more, not {self.power!r}.")
        if checks.positive(self.efficiency, "efficiency") > 1:
            raise InputError(f"efficiency is a share of at most 1, not {self.efficiency!r}.")
        if self.window is not None:
            check_window(self.window, "window")

    def _reducer(self, signal: Signal) -> Reducer:
        variable = signal.variable
        if variable.circle:
            raise InputError(f"{variable.caption.name!r} is circular, so it cannot fill a battery.")
        return _Cycling(variable, signal.source, self)


class _Cycling(Windowed):
    """A reducer that runs each piece from empty and from full, as its first level is not yet known.

    Those two runs give the outcome of any start. Up to some level, each extra unit at the start
    serves one more unit of demand. Above some higher level, it only makes the battery spill sooner.
    In between, it is still there at the end.
    """

    width = _FROM_FULL.stop
    needs = Needs()

    def __init__(self, variable: Observable, source: Source, battery: Battery) -> None:
        super().__init__(variable, source, battery.window)
        self.demand = float(battery.demand)
        self.capacity = float(battery.capacity)
        self.power = math.inf if battery.power is None else float(battery.power)
        self.efficiency = float(battery.efficiency)

    def summed(self, values: Array, bounds: Array) -> Array:
        settings = self.demand, self.capacity, self.power, self.efficiency
        return host.run_battery(values, bounds, *settings)

    def _continued(self, before: _Outcome, row: Array) -> _Outcome:
        empty = _Outcome(*row[_FROM_EMPTY])
        full = _Outcome(*row[_FROM_FULL])
        serves_up_to = empty.unserved - full.unserved
        spills_from = self.capacity - self.efficiency * (full.spilled - empty.spilled)
        left_over = max(before.level - serves_up_to, 0)
        unserved = full.unserved + max(serves_up_to - before.level, 0)
        spilled = empty.spilled + max(before.level - spills_from, 0) / self.efficiency
        return _Outcome(
            level=min(empty.level + left_over, full.level),
            unserved=before.unserved + unserved,
            spilled=before.spilled + spilled,
        )

    def joined(self, first: Array, second: Array) -> Array:
        both = super().joined(first, second)
        for start in _FROM_EMPTY, _FROM_FULL:
            both[start] = self._continued(_Outcome(*first[start]), second)
        return both

    def result(self, totals: Totals) -> BatteryUse:
        table = self.whole_windows(totals)
        outcome = _Outcome(*np.where(table[:, KNOWN] > 0, table[:, _FROM_FULL].T, np.nan))
        return BatteryUse(
            *self.variable.caption,
            each_unserved=outcome.unserved,
            each_spilled=outcome.spilled,
            coverage=table[:, KNOWN] / table[:, SEEN],
            windowed=self.window is not None,
        )
