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
"""More than these repay loading the kernel that finds bins."""
_VALUES_FOR_A_BIN = 8
"""More than these in each bin repay building its grid."""
_NARROWEST = 1e-290
_WIDEST = 1e290
"""Between these, an axis's width and its bins per unit both stay well within float64."""
_SHOWN_EDGES = 8
"""A `repr` shortens a longer list."""


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Axis:
    """`bins` equal bins from `lo` to `hi`. Each is half-open, and the last one closed.

    A circular axis has the period `hi - lo`. It wraps values onto itself, and increments into
    [-period / 2, period / 2).

    Parameters
    ----------
    bins : int
        Their number.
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
        """An axis with these rising edges, evenly spaced or not.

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
        """An axis whose bins hold equal shares of some values, from the least to the greatest.

        Parameters
        ----------
        values : array
            Those of one variable. Missing ones are left out.
        bins : int
            Their number. Where one value fills several, as zero may, those become one.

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
        """An axis whose edges rise by a constant factor.

        Parameters
        ----------
        bins : int
            Their number.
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
        # Edges that rise to a finite width are finite, which spares a sound axis that pass.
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
        """Their number."""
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
        """`hi - lo` if circular, and otherwise 0."""
        return self.hi - self.lo if self.circular else 0.0

    @property
    def centres(self) -> Array:
        """The middle of each bin."""
        return self.edges[:-1] + self.widths / 2

    @property
    def widths(self) -> Array:
        """That of each bin."""
        return self.edges[1:] - self.edges[:-1]

    def wrap(self, values: ArrayLike) -> Array:
        """Values moved into [lo, hi) by whole periods; unchanged if the axis is not circular.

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
        moved = np.where(moved >= self.hi, self.lo, moved)  # which only rounding can reach
        inside = (x >= self.lo) & (x < self.hi)  # these keep their last digits
        return np.where(inside, x, moved)

    def index(self, values: ArrayLike) -> Array:
        """Each value's bin, or -1 if it is missing or out of range.

        Parameters
        ----------
        values : array
            Any numbers.
        """
        x = np.asarray(values, np.float64)
        if x.size > max(_VALUES_FOR_A_KERNEL, _VALUES_FOR_A_BIN * self.bins):
            return self._index_by_kernel(x)
        x = self.wrap(x)
        found = np.searchsorted(self.edges, x, side="right") - 1
        found = np.minimum(found, self.bins - 1)  # the last bin is closed
        return np.where((x >= self.lo) & (x <= self.hi), found, -1)

    def _index_by_kernel(self, x: Array) -> Array:
        found = np.empty(x.shape, np.int64)
        flat = checks.frozen(x.ravel())  # so that the kernel is compiled for one type of array
        host.find_bins(flat, grid_for([self.edges]), (self.period,), found.reshape(-1))
        return found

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
    """Increments as the kernels wrap them. A period of 0 leaves them alone."""
    if not period:
        return change
    inside = (change >= -period / 2) & (change < period / 2)
    with np.errstate(invalid="ignore"):
        return np.where(inside, change, change - period * np.floor(change / period + 0.5))


def on_circle(axis: Axis, values: Array, wave: np.ufunc) -> Array:
    """The cosine or the sine of a circular variable: one coordinate of its unit vector."""
    with np.errstate(invalid="ignore"):  # an infinite value is a gap
        return wave(2 * np.pi / axis.period * values)


def from_circle(axis: Axis, cosines: Array, sines: Array) -> Array:
    """The value of a circular variable in the direction of a vector, such as a mean one."""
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
    """The C-order cell of each row of `values`, or -1 if it has none."""
    cells = np.zeros(len(values), np.int64)
    inside = np.ones(len(values), bool)
    for axis, column in zip(axes, values.T, strict=True):
        found = axis.index(column)
        inside &= found >= 0
        cells = cells * axis.bins + found
    return np.where(inside, cells, -1)


def shape_of(axes: Sequence[Axis]) -> tuple[int, ...]:
    return tuple([axis.edges.size - 1 for axis in axes])


def axes_arrays(axes: Sequence[Axis]) -> dict[str, Array]:
    """Axes as the arrays of a file."""
    edges = {f"edges{k}": axis.edges for k, axis in enumerate(axes)}
    return {"circular": np.array([axis.circular for axis in axes], bool), **edges}


def axes_from(arrays: Mapping[str, Array], fewest: int = 1) -> tuple[Axis, ...]:
    """The inverse of `axes_arrays`, checked."""
    checks.whole(arrays["circular"].size, "The number of axes", fewest, limits.VARIABLES)
    return tuple(
        Axis.from_edges(arrays[f"edges{k}"], circular=circular)
        for k, circular in enumerate(storage.stored(arrays, "circular", "b", (-1,)))
    )
