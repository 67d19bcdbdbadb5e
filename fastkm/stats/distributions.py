"""The distributions of a variable and of its changes."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels import host
from _fastkm_kernels.backend import Backend
from _fastkm_kernels.cuda.chunks import DeviceChunk
from _fastkm_kernels.grid import grid_for
from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.data import binning
from fastkm.data.axis import Axis, wrap_change
from fastkm.engine.chunk import Chunk
from fastkm.engine.reducer import Reducer, Totals
from fastkm.engine.source import Needs
from fastkm.stats.results import Result
from fastkm.stats.statistic import EndsLikeGaps, Observable, Signal, Statistic

_BINS = 2**14 - 1  # odd, so that a change of zero lies in the middle of a bin
_ASYMMETRY = 1e-9  # the relative asymmetry that rounding may leave in symmetric edges
_NONE_BEYOND = checks.frozen(np.zeros(2, np.int64))


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(Result):
    """A histogram of a variable's values, or of its changes.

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
    edges, counts : ndarray
    under, over : int
        The values beyond the first and the last edge.
    lag : int
        The steps over which changes were taken; 0 for the values themselves.
    """

    edges: Array
    counts: Array
    under: int
    over: int
    lag: int

    _style: ClassVar[dict[str, Any]] = {"drawstyle": "steps-mid", "linewidth": 0.8}
    _scale = "log"

    def quantile(self, q: ArrayLike) -> Any:
        """Return the q-quantile, to within the width of a bin.

        Parameters
        ----------
        q : float or array
            The share of the values that lie below the quantile, between 0 and 1.

        Returns
        -------
        float or ndarray
            NaN where it lies beyond the edges.
        """
        shares = checks.real_array(q, "q")
        if not ((shares >= 0) & (shares <= 1)).all():
            raise InputError(f"q must lie between 0 and 1, not {q!r}.")
        filled = np.flatnonzero(self.counts)
        if not filled.size:
            return (shares * np.nan)[()]
        counts = self.counts[filled]
        through = counts.cumsum()
        inside = through[-1]
        ranks = shares * (inside + self.under + self.over) - self.under
        bins = np.minimum(np.searchsorted(through, ranks), filled.size - 1)
        # Within its bin, the values are taken to be spread evenly.
        tops = self.edges[filled + 1][bins]
        widths = np.diff(self.edges)[filled][bins]
        values = tops - widths * (through[bins] - ranks) / counts[bins]
        return np.where((ranks >= 0) & (ranks <= inside), values, np.nan)[()]

    @property
    def magnitude(self) -> Distribution:
        """The distribution of the absolute values. The edges must be symmetric about 0."""
        if not np.allclose(
            self.edges, -self.edges[::-1], rtol=0, atol=_ASYMMETRY * np.ptp(self.edges)
        ):
            raise InputError("The magnitude needs edges that are symmetric about 0.")
        half, has_middle = divmod(self.counts.size, 2)
        counts = (self.counts + self.counts[::-1])[half:]
        if has_middle:  # which is its own mirror image
            counts[0] //= 2
        edges = np.append(0, self.edges[half + 1 :])
        return replace(self, edges=edges, counts=counts, under=0, over=self.under + self.over)

    def _columns(self) -> dict[str, Array]:
        what = f"change over {self.lag} steps of" if self.lag else ""
        centres = self.edges[:-1] + np.diff(self.edges) / 2
        bins = {self._titled(what): centres, "count": self.counts}
        return bins | {"low": self.edges[:-1], "high": self.edges[1:]}


@dataclass(frozen=True)
class Histogram(Statistic):
    """The distribution of a variable. The result is a `Distribution`.

    Parameters
    ----------
    variable : int, str or list of them
        The variable, by position or name. A list means the sum of its variables.
    bins : int, Axis or edges
        A count divides the range of all values. Measured data are read twice to find it.
    """

    bins: Any = _BINS

    _wraps: ClassVar[bool] = False

    def _reducer(self, signal: Signal) -> Reducer:
        (bins,) = binning.per_variable([self.bins], 1)
        if isinstance(bins, Axis):
            return _Counts(signal.variable, bins, lag=0, holds_all=False)
        return _Counts(signal.variable, Axis(bins, *signal.limits()), lag=0, holds_all=True)


@dataclass(frozen=True)
class Ramps(Statistic):
    """The distribution of the changes x[t + lag] - x[t]. The result is a `Distribution`.

    Falls are negative; the result's `magnitude` takes rises and falls together. A circular
    variable changes the shorter way round.

    Parameters
    ----------
    variable : int, str or list of them
        The variable, by position or name. A list means the sum of its variables.
    lag : int
        The number of steps over which a change is taken.
    bins : int, Axis or edges
        A count divides the range of all possible changes. Measured data are read twice to find it.
    """

    lag: int = 1
    _: KW_ONLY
    bins: Any = _BINS

    def __post_init__(self) -> None:
        checks.whole(self.lag, "lag", 1, limits.LAG)

    def _reducer(self, signal: Signal) -> Reducer:
        variable = signal.variable
        (bins,) = binning.per_variable([self.bins], 1)
        if isinstance(bins, Axis):
            return _Counts(variable, bins, int(self.lag), holds_all=False)
        lo, hi = signal.limits()
        largest = (hi - lo) / 2 if variable.circle else hi - lo
        return _Counts(variable, Axis(bins, -largest, largest), int(self.lag), holds_all=True)


class _Counts(EndsLikeGaps):
    """A histogram of the changes over a lag, or of the values themselves if the lag is 0."""

    def __init__(self, variable: Observable, axis: Axis, lag: int, holds_all: bool) -> None:
        self.variable = variable
        self.axis = axis
        self.lag = lag
        self.needs = Needs(overlap=lag, on_device=True)
        self._grid = grid_for([axis.edges])
        # The kernel can take the changes itself, if none needs wrapping or may lie beyond the axis.
        self._is_direct = holds_all and not (lag and variable.circle)

    def empty(self) -> Totals:
        return {"counts": np.zeros(self.axis.bins, np.int64), "beyond": np.zeros(2, np.int64)}

    def _changes(self, starts: Array, ends: Array) -> Array:
        circle = self.variable.circle
        with np.errstate(invalid="ignore"):  # inf - inf is a gap, as each of them was
            return wrap_change(ends - starts, circle.period) if circle else ends - starts

    def _of_values(self, values: Array) -> Totals:
        counted = self.axis.wrap(values)
        known = counted[np.isfinite(counted)]
        beyond = np.array([(known < self.axis.lo).sum(), (known > self.axis.hi).sum()])
        return {"counts": host.histogram(counted, counted.size, 0, self._grid), "beyond": beyond}

    def of(self, piece: Chunk, backend: Backend) -> Totals:
        values = self.variable.values(piece)
        size = max(min(piece.size, values.size - self.lag), 0)
        if self._is_direct:
            counts = host.histogram(values, size, self.lag, self._grid)
            return {"counts": counts, "beyond": _NONE_BEYOND}
        starts, ends = values[:size], values[self.lag : self.lag + size]
        return self._of_values(self._changes(starts, ends) if self.lag else starts)

    def of_members(self, members: Chunk, backend: Backend) -> Totals:
        lengths = members.member_lengths
        if self.lag <= lengths.mean():
            return super().of_members(members, backend)
        # Gaps as long as the lag would be most of the work, so the few changes are picked out.
        if self.lag >= lengths.max():
            return self.empty()
        left = np.repeat(lengths.cumsum(), lengths) - np.arange(members.size)
        starts = np.flatnonzero(left > self.lag)
        values = self.variable.values(members)
        return self._of_values(self._changes(values[starts], values[starts + self.lag]))

    def of_device(self, chunk: Chunk, on_device: DeviceChunk) -> Totals:
        circle = self.variable.circle.period if self.variable.circle else 0
        signal = self.variable.on_device(on_device)
        counts = signal.histogram(self.axis.edges, self.axis.period, self.lag, circle)
        return {"counts": counts[:-2], "beyond": counts[-2:]}

    def result(self, totals: Totals) -> Distribution:
        under, over = totals["beyond"].tolist()
        return Distribution(
            *self.variable.caption, self.axis.edges, totals["counts"], under, over, self.lag
        )
