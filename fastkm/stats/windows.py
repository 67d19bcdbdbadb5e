"""The mean of a variable over each window of time."""

from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.cuda.statistics import DeviceSignal
from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.engine.reducer import Reducer, Totals
from fastkm.engine.source import Source
from fastkm.stats.results import Result
from fastkm.stats.statistic import AsUnitVector, Observable, Signal, Statistic, mean_directions
from fastkm.stats.windowed import FIRST, KNOWN, LENGTH, SUM, Windowed, check_window


@dataclass(frozen=True, eq=False, repr=False)
class WindowMeans(Result):
    """The mean of each whole window, member after member.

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
    means : ndarray
        The mean of each window's known values; NaN if a window has too few.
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
        return {
            "window": np.arange(self.means.size),
            self._titled("mean"): self.means,
            "coverage": self.coverage,
            "first step": self.starts,
            "steps": self.lengths,
        }


@dataclass(frozen=True)
class Windows(Statistic):
    """The mean of a variable over consecutive windows. The result is a `WindowMeans`.

    Memory grows with the number of windows, which is limited to 5e7. The mean of a circular
    variable is the direction of its mean unit vector.

    Parameters
    ----------
    variable : int, str or list of them
        The variable, by position or name. A list means the sum of its variables.
    steps : int or {"day", "month", "year"}
        The length of a window, or a period of the calendar.
    cover : float
        The share of a window that must be known for it to have a mean.
    """

    steps: int | str
    _: KW_ONLY
    cover: float = 0.7

    def __post_init__(self) -> None:
        check_window(self.steps, "steps")
        if not 0 <= checks.finite(self.cover, "cover") <= 1:
            raise InputError(f"cover must lie between 0 and 1, not {self.cover!r}.")

    def _reducer(self, signal: Signal) -> Reducer:
        reducer = partial(_Means, source=signal.source, window=self.steps, cover=self.cover)
        if signal.variable.circle:
            return AsUnitVector(signal.variable, reducer, mean_directions)
        return reducer(signal.variable)


class _Means(Windowed):
    width = SUM + 1

    def __init__(
        self, variable: Observable, source: Source, window: int | str, cover: float
    ) -> None:
        super().__init__(variable, source, window)
        self.cover = cover

    def summed(self, values: Array, bounds: Array) -> Array:
        return host.segment_sums(values, bounds)

    def summed_on_device(self, signal: DeviceSignal, bounds: Array) -> Array:
        return signal.segment_sums(bounds)

    def result(self, totals: Totals) -> WindowMeans:
        table = self.whole_windows(totals)
        known = table[:, KNOWN]
        lengths = table[:, LENGTH]
        has_mean = (known >= self.cover * lengths) & (known > 0)
        return WindowMeans(
            *self.variable.caption,
            means=table[:, SUM] / np.where(has_mean, known, np.nan),
            coverage=known / lengths,
            starts=table[:, FIRST].astype(int),
            lengths=lengths.astype(int),
        )
