"""The distributions of a variable and of its changes."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.grid import grid_for
from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.data import binning
from fastkm.data.axis import Axis
from fastkm.engine.protocols import Block, Totals
from fastkm.stats.results import Result
from fastkm.stats.statistic import Signal, Statistic, Tracker

_BINS = 2**14 - 1  # odd, so that no change at all lies in the middle of a bin


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(Result):
    """Counts in bins.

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
        """The value below which a share of all lies, to within the width of a bin.

        Parameters
        ----------
        q : float or array
            Between 0 and 1.

        Returns
        -------
        float or ndarray
            NaN where it lies beyond the edges.
        """
        shares = checks.real_array(q, "q")
        if not ((shares >= 0) & (shares <= 1)).all():
            raise InputError(f"q must lie between 0 and 1, not {q!r}.")
        if not (filled := np.flatnonzero(self.counts)).size:
            return (shares * np.nan)[()]
        counts, below = self.counts[filled], self.counts[filled].cumsum()
        rank = shares * (below[-1] + self.under + self.over) - self.under
        at = np.minimum(np.searchsorted(below, rank), filled.size - 1)
        found = (
            self.edges[filled + 1][at]
            - np.diff(self.edges)[filled][at] * (below[at] - rank) / counts[at]
        )
        return np.where((rank >= 0) & (rank <= below[-1]), found, np.nan)[()]

    @property
    def magnitude(self) -> Distribution:
        """The distribution of the absolute values. The edges must be symmetric about 0."""
        if not np.allclose(self.edges, -self.edges[::-1], rtol=0, atol=1e-9 * np.ptp(self.edges)):
            raise InputError("The magnitude needs edges that are symmetric about 0.")
        half, odd = divmod(self.counts.size, 2)
        counts = (self.counts + self.counts[::-1])[half:]
        counts[0] //= 1 + odd
        edges = np.append(0, self.edges[half + 1 :])
        return replace(self, edges=edges, counts=counts, under=0, over=self.under + self.over)

    def _columns(self) -> dict[str, Array]:
        what = f"change over {self.lag} steps of" if self.lag else ""
        centres = self.edges[:-1] + np.diff(self.edges) / 2
        bins = {self._titled(what): centres, "count": self.counts}
        return bins | {"low": self.edges[:-1], "high": self.edges[1:]}


@dataclass(frozen=True)
class Histogram(Statistic):
    """The distribution of a variable. Its result is a `Distribution`.

    Parameters
    ----------
    variable : int, str or list of them
        A list means their sum.
    bins : int, Axis or edges
        A count spans all values, for which measured data are read twice.
    """

    bins: Any = _BINS

    def tracker(self, signal: Signal) -> Tracker:
        return _Counts(self.bins, signal, 0)


@dataclass(frozen=True)
class Ramps(Statistic):
    """The distribution of the changes x[t + lag] - x[t]. Its result is a `Distribution`.

    Falls are negative; the result's `magnitude` takes rises and falls together.

    Parameters
    ----------
    variable : int, str or list of them
        A list means their sum.
    lag : int
        In steps.
    bins : int, Axis or edges
        A count spans all changes that the values allow, for which measured data are read twice.
    """

    lag: int = 1
    _: KW_ONLY
    bins: Any = _BINS

    def __post_init__(self) -> None:
        checks.whole(self.lag, "lag", 1, limits.LAG)

    def tracker(self, signal: Signal) -> Tracker:
        return _Counts(self.bins, signal, int(self.lag))


class _Counts(Tracker):
    def __init__(self, bins: Any, signal: Signal, lag: int) -> None:
        (entry,) = binning.per_variable([bins], 1)
        self.reach, self.holds_all = lag, not isinstance(entry, Axis)
        if not isinstance(entry, Axis):
            lo, hi = signal.range()
            entry = Axis(entry, lo - hi, hi - lo) if lag else Axis(entry, lo, hi)
        self.axis, self.grid = entry, grid_for([entry.edges])

    def empty(self) -> Totals:
        return {"counts": np.zeros(self.axis.bins, np.int64), "beyond": np.zeros(2, np.int64)}

    def of(self, x: Array, piece: Block) -> Totals:
        from _fastkm_kernels.cpu.counting import histogram

        lag, axis, beyond = self.reach, self.axis, np.zeros(2, np.int64)
        size, counts = max(min(piece.size, x.size - lag), 0), np.zeros(axis.bins + 1, np.int64)
        if not self.holds_all:
            with np.errstate(invalid="ignore"):
                x = axis.wrap(x[lag : lag + size] - x[:size] if lag else x[:size])
            lag, known = 0, x[np.isfinite(x)]
            beyond[:] = (known < axis.lo).sum(), (known > axis.hi).sum()
        histogram(x, size, lag, self.grid, counts)
        return {"counts": counts[:-1], "beyond": beyond}

    def result(self, totals: Totals, labels: tuple[str, str, float, str]) -> Distribution:
        under, over = totals["beyond"].tolist()
        return Distribution(*labels, self.axis.edges, totals["counts"], under, over, self.reach)
