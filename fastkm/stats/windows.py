"""Statistics with one number for each window of time: means, and the shortfall of a store."""

from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.engine.protocols import Block, Totals
from fastkm.stats.results import Result
from fastkm.stats.statistic import Clock, Signal, Statistic, Tracker

_CALENDAR = {"day": ("D", 86400), "month": ("M", 28 * 86400), "year": ("Y", 365 * 86400)}
_FIRST, _LENGTH, _SEEN, _KNOWN, _SUM = range(5)


def _checked_window(window: Any, name: str) -> None:
    if isinstance(window, str):
        checks.one_of(window, name, _CALENDAR)
    else:
        checks.whole(window, name, 1, limits.STEPS)


@dataclass(frozen=True, eq=False, repr=False)
class WindowMeans(Result):
    """The mean of each whole window, member after member.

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
    means : ndarray
        Of the known values; NaN if a window has too few.
    coverage : ndarray
        The share of each window's steps that have a value.
    starts, lengths : ndarray
        Each window's first step within its member, and its number of steps.
    """

    means: Array
    coverage: Array
    starts: Array
    lengths: Array

    def _columns(self) -> dict[str, Array]:
        mean = {"window": np.arange(self.means.size), self._titled("mean"): self.means}
        return mean | {"coverage": self.coverage, "first step": self.starts, "steps": self.lengths}


@dataclass(frozen=True, eq=False, repr=False)
class Shortfall(Result):
    """The size of store that would just have met a demand, in value x steps.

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
    each : ndarray
        For each whole window; or for each member, if no window was given.
    coverage : ndarray
        The share of each one's steps that have a value.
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
        """One for each window; or one number, the greatest of all, if no window was given."""
        return self.each if self.windowed else float(np.fmax.reduce(self.each))

    def _columns(self) -> dict[str, Array]:
        return {
            "window" if self.windowed else "member": np.arange(self.each.size),
            self._titled("largest shortfall of", "steps"): self.each,
            "coverage": self.coverage,
        }


@dataclass(frozen=True)
class Windows(Statistic):
    """The mean of a variable over consecutive windows. Its result is a `WindowMeans`.

    Its memory grows with the windows, of which there may be 5e7.

    Parameters
    ----------
    variable : int, str or list of them
        A list means their sum.
    steps : int or {"day", "month", "year"}
        The length of a window, or a period of the calendar.
    cover : float
        The share of a window that must be known for it to have a mean.
    """

    steps: int | str
    _: KW_ONLY
    cover: float = 0.7

    def __post_init__(self) -> None:
        _checked_window(self.steps, "steps")
        if not 0 <= checks.finite(self.cover, "cover") <= 1:
            raise InputError(f"cover must lie between 0 and 1, not {self.cover!r}.")

    def tracker(self, signal: Signal) -> Tracker:
        return _Means(signal, self.steps, self.cover)


@dataclass(frozen=True)
class Deficit(Statistic):
    """The greatest running shortfall of a lossless store that starts full.

    With d = max(0, d + demand - x) at each step, it is the largest d. Gaps are passed over. Its
    result is a `Shortfall`.

    Parameters
    ----------
    variable : int, str or list of them
        A list means their sum.
    demand : float
        What is drawn at every step, in the variable's unit.
    window : int or {"day", "month", "year"}, optional
        The store starts full in each. By default, in each member.
    """

    demand: float
    _: KW_ONLY
    window: int | str | None = None

    def __post_init__(self) -> None:
        checks.finite(self.demand, "demand")
        _checked_window(1 if self.window is None else self.window, "window")

    def tracker(self, signal: Signal) -> Tracker:
        return _Store(signal, self.window, float(self.demand))


class _Windowed(Tracker):
    """Totals hold a row for each window or part of one, in a few arrays of falling length."""

    width: int

    def __init__(self, signal: Signal, window: int | str | None, setting: float) -> None:
        self.window, self.setting, self.clock = window, setting, None
        steps = float(limits.STEPS)
        if isinstance(window, str):
            self.clock = Clock.of(signal.source, f"A window of a {window}")
            if (steps := _CALENDAR[window][1] / self.clock.dt) < 1:
                raise InputError(f"A {window} is shorter than a step.")
        elif window is not None:
            steps = window
        count = int(signal.source.size // steps) + signal.source.members
        checks.whole(count, "The number of windows", 0, limits.WINDOWS)
        limits.check_memory(24 * self.width * count, "The windows", "Use longer ones.")

    @abstractmethod
    def _summed(self, x: Array, bounds: Array) -> Array: ...

    def _joined(self, first: Array, second: Array) -> Array:
        return np.concatenate([first[:_SEEN], first[_SEEN:] + second[_SEEN:]])

    def empty(self) -> Totals:
        return {"rows": [np.empty((0, self.width))], "goes on": False}

    def of(self, x: Array, piece: Block) -> Totals:
        if self.clock and isinstance(self.window, str):
            rows = self.clock.periods(piece, _CALENDAR[self.window][0])[1]
        else:
            steps = int(self.window or limits.STEPS)
            rows = np.arange(piece.at // steps, (piece.at + piece.size - 1) // steps + 2) * steps
        bounds = np.clip(rows - piece.at, 0, piece.size)
        table = np.column_stack(
            [rows[:-1], np.diff(rows), np.diff(bounds), self._summed(x, bounds)]
        )
        return {"rows": [table], "goes on": bool(max(rows[0], 0) < piece.at)}

    def merge(self, totals: Totals, later: Totals) -> Totals:
        before, after = list(totals["rows"]), list(later["rows"])
        if later["goes on"]:
            joined = self._joined(before[-1][-1], after[0][0])
            before[-1:], after[0] = [before[-1][:-1], joined[None]], after[0][1:]
        rows: list[Array] = []
        for table in filter(len, before + after):
            while rows and len(rows[-1]) <= max(2 * len(table), 1000):
                table = np.concatenate([rows.pop(), table])
            rows.append(table)
        return {"rows": rows, "goes on": totals["goes on"]}

    def _whole(self, totals: Totals) -> Array:
        table = np.concatenate(totals["rows"])
        return table if self.window is None else table[table[:, _SEEN] == table[:, _LENGTH]]


class _Means(_Windowed):
    width = 5

    def _summed(self, x: Array, bounds: Array) -> Array:
        from _fastkm_kernels.cpu.statistics import segment_sums

        return segment_sums(x, bounds)

    def result(self, totals: Totals, labels: tuple[str, str, float, str]) -> WindowMeans:
        first, length, _, known, total = self._whole(totals).T
        means = total / np.where((known >= self.setting * length) & (known > 0), known, np.nan)
        return WindowMeans(*labels, means, known / length, first.astype(int), length.astype(int))


class _Store(_Windowed):
    width = 8

    def _summed(self, x: Array, bounds: Array) -> Array:
        from _fastkm_kernels.cpu.statistics import shortfalls

        return shortfalls(x, bounds, self.setting)

    def _joined(self, first: Array, second: Array) -> Array:
        (total, head, tail, worst), later = first[_SUM:], second[_SUM:]
        joined = super()._joined(first, second)
        joined[_SUM + 1 :] = (
            max(head, total + later[1]),
            max(later[2], tail + later[0]),
            max(worst, later[3], tail + later[1]),
        )
        return joined

    def result(self, totals: Totals, labels: tuple[str, str, float, str]) -> Shortfall:
        table = self._whole(totals)
        worst = np.where(table[:, _KNOWN] > 0, table[:, -1], np.nan)
        coverage = table[:, _KNOWN] / table[:, _SEEN]
        return Shortfall(*labels, worst, coverage, self.setting, self.window is not None)
