"""One variable's bins."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels import host
from _fastkm_kernels.grid import grid_for
from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits, storage
from fastkm.base.errors import InputError

_VALUES_FOR_A_KERNEL = 2**16
"""The number of values above which loading the compiled bin search pays off."""
_VALUES_FOR_A_BIN = 8
"""The number of values per bin above which building that kernel's grid pays off."""
_NARROWEST = 1e-290
_WIDEST = 1e290
"""The limits on an axis's width that keep it, and its bins per unit, well within float64."""
_SHOWN_EDGES = 8
"""The most edges that a `repr` shows in full."""


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Axis:
    """The bins of one variable: `bins` equal intervals from `lo` to `hi`.

    Each bin includes its lower edge, and the last one its upper edge too. A circular axis has the
    period `hi - lo`. It wraps values into [lo, hi), and increments into [-period / 2, period / 2).

    Parameters
    ----------
    bins : int
        The number of bins.
    lo : float
        The first edge.
    hi : float
        The last edge.
    circular : bool
        Whether values wrap around, with the period hi - lo.

    Examples
    --------
    >>> Axis(4, 0, 360, circular=True).index([10, 350, -10]).tolist()
    [0, 3, 3]
    """

    edges: Array
    circular: bool

    def __init__(self, bins: int, lo: float, hi: float, *, circular: bool = False) -> None:
        count = checks.whole(bins, "The number of bins", 1, limits.AXIS_BINS)
        lo = checks.finite(lo, "lo")
        hi = checks.finite(hi, "hi")
        if not 0 < hi - lo < np.inf:
            raise InputError(f"An axis needs lo < hi and a finite width, not {lo} to {hi}.")
        self._adopt(np.linspace(lo, hi, count + 1), circular)

    @classmethod
    def from_edges(cls, edges: ArrayLike, *, circular: bool = False) -> Axis:
        """Make an axis with these increasing edges, evenly spaced or not.

        Parameters
        ----------
        edges : array
            Rising numbers.
        circular : bool
            Whether values wrap around, with the period hi - lo.
        """
        axis = cls.__new__(cls)
        axis._adopt(checks.real_array(edges, "edges"), circular)
        return axis

    @classmethod
    def quantiles(cls, values: ArrayLike, bins: int) -> Axis:
        """Make an axis whose bins hold equal shares of some values, over their whole range.

        Parameters
        ----------
        values : array
            The values of one variable. Missing ones are left out.
        bins : int
            The number of bins. If one value fills several, as zero may, those become one.

        Examples
        --------
        >>> Axis.quantiles([0, 1, 2, 4, 8], 2).edges.tolist()
        [0.0, 2.0, 8.0]
        """
        count = checks.whole(bins, "The number of bins", 1, limits.AXIS_BINS)
        x = checks.real_array(values, "values")
        if x.ndim > 1 and x.size != max(x.shape):
            raise InputError(f"values must be those of one variable, not of shape {x.shape}.")
        x = x[np.isfinite(x)]
        if not x.size or x.min() == x.max():
            raise InputError("Quantiles need at least two finite values that differ.")
        return cls.from_edges(np.unique(np.quantile(x, np.linspace(0, 1, count + 1))))

    @classmethod
    def log(cls, bins: int, lo: float, hi: float) -> Axis:
        """Make an axis whose edges grow by a constant factor.

        Parameters
        ----------
        bins : int
            The number of bins.
        lo, hi : float
            The first edge and the last. Both are positive.

        Examples
        --------
        >>> Axis.log(2, 1, 100).edges.tolist()
        [1.0, 10.0, 100.0]
        """
        even = cls(bins, lo, hi)
        if even.lo <= 0:
            raise InputError(f"A logarithmic axis needs positive values, but it begins at {lo:g}.")
        return cls.from_edges(np.geomspace(even.lo, even.hi, even.bins + 1))

    def _adopt(self, edges: Array, circular: bool) -> None:
        if edges.ndim != 1 or not 2 <= edges.size <= limits.AXIS_BINS + 1:
            raise InputError(
                f"edges must be a flat list of 2 to {limits.AXIS_BINS + 1:,} numbers, "
                f"not of shape {edges.shape}."
            )
        width = float(edges[-1]) - float(edges[0])
        rising = edges[1:] > edges[:-1]
        all_rise = np.count_nonzero(rising) == rising.size
        # Edges that rise to a finite width are finite, so a valid axis skips `isfinite`.
        if not (all_rise and math.isfinite(width)) and not np.isfinite(edges).all():
            raise InputError("edges must all be finite.")
        if not all_rise:
            at = int(np.argmin(rising))
            raise InputError(
                f"edges must rise, but {float(edges[at])} is followed by {float(edges[at + 1])}. "
                "Sort them, or use fewer bins if the range is too narrow to divide."
            )
        if not _NARROWEST < width < _WIDEST:
            raise InputError("The axis is too narrow or too wide for float64. Rescale the data.")
        object.__setattr__(self, "edges", checks.frozen(edges))
        object.__setattr__(self, "circular", bool(circular))

    @property
    def bins(self) -> int:
        """The number of bins."""
        return self.edges.size - 1

    @property
    def lo(self) -> float:
        """The first edge."""
        return float(self.edges[0])

    @property
    def hi(self) -> float:
        """The last edge."""
        return float(self.edges[-1])

    @property
    def period(self) -> float:
        """The period `hi - lo` of a circular axis, or 0 for any other."""
        return self.hi - self.lo if self.circular else 0.0

    @property
    def centres(self) -> Array:
        """The middle of each bin."""
        return self.edges[:-1] + self.widths / 2

    @property
    def widths(self) -> Array:
        """The width of each bin."""
        return self.edges[1:] - self.edges[:-1]

    def wrap(self, values: ArrayLike) -> Array:
        """Move values into [lo, hi) by whole periods, if the axis is circular.

        Parameters
        ----------
        values : array
            Any numbers.
        """
        x = np.asarray(values, np.float64)
        if not self.circular:
            return x
        with np.errstate(invalid="ignore"):
            moved = self.lo + (x - self.lo) % self.period
        moved = np.where(moved >= self.hi, self.lo, moved)  # rounding can give exactly hi
        inside = (x >= self.lo) & (x < self.hi)  # returned as they are, without rounding
        return np.where(inside, x, moved)

    def index(self, values: ArrayLike) -> Array:
        """Return the bin of each value, or -1 if it is missing or out of range.

        Parameters
        ----------
        values : array
            Any numbers.
        """
        x = np.asarray(values, np.float64)
        if x.size > max(_VALUES_FOR_A_KERNEL, _VALUES_FOR_A_BIN * self.bins):
            return self._index_by_kernel(x)
        x = self.wrap(x)
        indices = np.searchsorted(self.edges, x, side="right") - 1
        indices = np.minimum(indices, self.bins - 1)  # the last bin is closed
        return np.where((x >= self.lo) & (x <= self.hi), indices, -1)

    def _index_by_kernel(self, x: Array) -> Array:
        indices = np.empty(x.shape, np.int64)
        flat = checks.frozen(x.ravel())  # so that the kernel is compiled for one type of array
        host.find_bins(flat, grid_for([self.edges]), (self.period,), indices.reshape(-1))
        return indices

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Axis):
            return NotImplemented
        return self.circular == other.circular and np.array_equal(self.edges, other.edges)

    def __hash__(self) -> int:
        return hash((self.bins, self.lo, self.hi, self.circular))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._adopt(state["edges"], state["circular"])

    def __repr__(self) -> str:
        tail = ", circular=True)" if self.circular else ")"
        if np.array_equal(self.edges, np.linspace(self.lo, self.hi, self.bins + 1)):
            return f"Axis({self.bins}, {self.lo!r}, {self.hi!r}{tail}"
        edges = np.array2string(self.edges, threshold=_SHOWN_EDGES, separator=", ")
        return f"Axis.from_edges({edges}{tail}"


def wrap_change(change: Array, period: float) -> Array:
    """Wrap increments into [-period / 2, period / 2) as the kernels do, unless `period` is 0."""
    if not period:
        return change
    inside = (change >= -period / 2) & (change < period / 2)
    with np.errstate(invalid="ignore"):
        return np.where(inside, change, change - period * np.floor(change / period + 0.5))


def on_circle(axis: Axis, values: Array, wave: np.ufunc) -> Array:
    """Return wave(2π x / period), the cosine or sine coordinate of a circular variable."""
    with np.errstate(invalid="ignore"):  # an infinite value is a gap
        return wave(2 * np.pi / axis.period * values)


def from_circle(axis: Axis, cosines: Array, sines: Array) -> Array:
    """Return the value of a circular variable that points along a vector, such as a mean."""
    return axis.wrap(np.arctan2(sines, cosines) * axis.period / (2 * np.pi))


def onto_axes(axes: Sequence[Axis], periods: Sequence[float], values: Array) -> Array:
    """Move circular variables by whole periods onto their axes, which may be only arcs."""
    if not any(periods):
        return values
    moved = values.copy()
    for axis, period, x in zip(axes, periods, moved.T, strict=True):
        if axis.circular:
            x[:] = axis.wrap(x)
        elif period:
            is_outside = (x < axis.lo) | (x > axis.hi)
            x[is_outside] = axis.lo + (x[is_outside] - axis.lo) % period
    return moved


def cell_numbers(axes: tuple[Axis, ...], values: Array) -> Array:
    """Return the flat, C-order index of each row's cell, or -1 if it has none."""
    cells = np.zeros(len(values), np.int64)
    inside = np.ones(len(values), bool)
    for axis, column in zip(axes, values.T, strict=True):
        indices = axis.index(column)
        inside &= indices >= 0
        cells = cells * axis.bins + indices
    return np.where(inside, cells, -1)


def shape_of(axes: Sequence[Axis]) -> tuple[int, ...]:
    return tuple([axis.edges.size - 1 for axis in axes])


def axes_arrays(axes: Sequence[Axis]) -> dict[str, Array]:
    """Convert axes to named arrays for saving."""
    edges = {f"edges{k}": axis.edges for k, axis in enumerate(axes)}
    return {"circular": np.array([axis.circular for axis in axes], bool), **edges}


def axes_from(arrays: Mapping[str, Array], fewest: int = 1) -> tuple[Axis, ...]:
    """Rebuild and validate the axes that `axes_arrays` converted."""
    checks.whole(arrays["circular"].size, "The number of axes", fewest, limits.VARIABLES)
    return tuple(
        Axis.from_edges(arrays[f"edges{k}"], circular=circular)
        for k, circular in enumerate(storage.stored(arrays, "circular", "b", (-1,)))
    )
