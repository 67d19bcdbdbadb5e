"""Turning the `bins=` argument into axes, and warning of a poor choice of bins."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeGuard

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.base.diagnostics import warn
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis, shape_of

Bins: TypeAlias = int | Axis | Array | Sequence[Any]
Wish: TypeAlias = int | Axis
"""One variable's entry in `bins`: an axis, or a number of bins over its whole range."""
WholeAxis: TypeAlias = Callable[[int], Axis]
"""A function from a variable's position to an axis over its whole range."""

_ROWS_FOR_AN_OUTLIER = 1000
_STRAY_OUTLIERS = 3
_ROWS_FOR_A_STRAY_OUTLIER = 100
"""Outliers are few if they are one in 1,000 rows; or up to three, and at most one in 100."""
_EMPTY_SHARE = 1 / 4
_FEWEST_EMPTY_BINS = 2
"""The least gap that sets outliers apart, as a share of the axis and as a number of bins."""
_PERIOD_ROUNDING = 1e-3
"""The relative tolerance on a period, so that 3.14 will do for pi."""
_EDGE_ROUNDING = 1e-6
"""The share of a cell's width within which a bin edge counts as the cell's edge."""


def is_list(value: object) -> TypeGuard[Sequence[Any]]:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def are_edges(bins: Any) -> bool:
    """Tell whether a flat list gives one variable's edges, and not a count for each variable.

    `[20, 30]` gives 20 and 30 bins for two variables. `[0.0, 0.5, 2.0]`, or any NumPy array, gives
    the edges for one.
    """
    if not is_list(bins) or len(bins) < 2 or not all(isinstance(x, Real) for x in bins):
        return False
    return isinstance(bins, np.ndarray) or not all(isinstance(x, Integral) for x in bins)


def _checked_wish(entry: Any) -> Wish:
    if isinstance(entry, Axis):
        return entry
    if isinstance(entry, str):
        raise InputError(
            f"bins must be a count, an Axis or edges, not {entry!r}. To have the data choose, use "
            "fastkm.analysis.choose_bins(data, [10, 20, 40, 80]), and pass on its .drift."
        )
    if is_list(entry):
        return Axis.from_edges(entry)
    return checks.whole(entry, "The number of bins", 1, limits.AXIS_BINS)


def per_variable(bins: Bins, count: int) -> list[Wish]:
    """Expand `bins` to one bin count or axis for each of `count` variables."""
    is_one_axis = count == 1 and are_edges(bins)
    given: list[Any] = list(bins) if is_list(bins) and not is_one_axis else [bins] * count
    if len(given) != count:
        raise InputError(
            f"bins has {len(given)} entries for {count} variables. Give one for each, or choose "
            "the variables with variables=. Write one variable's edges as floats."
        )
    wishes = [_checked_wish(entry) for entry in given]
    cells = math.prod(wish.bins if isinstance(wish, Axis) else wish for wish in wishes)
    if cells > limits.CELLS:
        raise InputError(f"{cells:,} bins in all exceed the limit of {limits.CELLS:,}. Use fewer.")
    return wishes


def _divided(whole: Axis, bins: int) -> Axis:
    """Divide an axis into equal bins. One that has them already keeps its exact edges."""
    if whole.bins == bins and np.allclose(whole.widths / whole.widths[0], 1):
        return whole
    return Axis(bins, whole.lo, whole.hi, circular=whole.circular)


def _wrapping(given: Axis, known: Axis | None, takes_arcs: bool) -> Axis:
    """Make bins circular if they span one period of a circular variable, even if not told to."""
    if given.circular or known is None or not known.circular:
        return given
    if np.isclose(given.hi - given.lo, known.period, rtol=_PERIOD_ROUNDING, atol=0):
        return Axis.from_edges(given.edges, circular=True)
    if not takes_arcs:
        raise InputError(
            f"A variable wraps from {known.hi:g} to {known.lo:g}, but its bins do not go once "
            "around, so a chain would take a step across that seam at its full length. Give a "
            "number of bins, or an Axis of the whole circle."
        )
    return given


def resolve(
    wishes: Sequence[Wish],
    whole_axis: WholeAxis,
    known: Sequence[Axis | None] = (),
    takes_arcs: bool = False,
) -> tuple[Axis, ...]:
    """Return an axis for each variable, calling `whole_axis` only for those given a bin count.

    `known` holds the axes that the source has without a pass over its data. `takes_arcs` allows
    bins that cover only a part of a circular variable's period.
    """
    axes = []
    for k, wish in enumerate(wishes):
        if isinstance(wish, Axis):
            axes.append(_wrapping(wish, known[k] if known else None, takes_arcs))
        else:
            axes.append(_divided(whole_axis(k), wish))
    return tuple(axes)


def spanning(name: str, lo: float, hi: float) -> Axis:
    """Make an axis of one bin, from a variable's least finite value to its greatest."""
    if lo > hi:
        raise InputError(
            f"{name!r} has no finite values: all are NaN, infinite or masked. Choose others with "
            "variables (--column)."
        )
    if lo == hi:
        raise InputError(
            f"{name!r} is constant ({lo:g}), so it has no range to divide into bins. "
            "Choose other variables (in `estimate`, with --column), or give it an Axis."
        )
    return Axis(1, lo, hi)


def stretched(counts: Array) -> bool:
    """Tell whether a quarter of an axis lies empty between the bulk and a few outliers."""
    total = counts.sum()
    strays = min(_STRAY_OUTLIERS, total // _ROWS_FOR_A_STRAY_OUTLIER)
    few = max(total // _ROWS_FOR_AN_OUTLIER, strays)
    # For each gap between two filled bins:
    filled = np.flatnonzero(counts)
    rows_below = np.cumsum(counts[filled])[:-1]
    parts_few = np.minimum(rows_below, total - rows_below) <= few
    is_wide = np.diff(filled) - 1 >= max(_EMPTY_SHARE * counts.size, _FEWEST_EMPTY_BINS)
    return bool((parts_few & is_wide).any())


def warn_of_outliers(name: str, axis: Axis) -> None:
    warn(
        "outliers",
        f"A few outliers stretch {name!r} to the range {axis.lo:g} to {axis.hi:g}, and leave many "
        "bins empty. Set its limits with an Axis (--range).",
    )


def warn_if_stretched(
    wishes: Sequence[Sequence[Wish]],
    grids: Sequence[tuple[Axis, ...]],
    names: Sequence[str],
    counts: Sequence[Array],
) -> None:
    """Warn once of each variable whose range came from outliers, as its finest bins show."""
    for k, name in enumerate(names):
        by_count = [
            n for n, grid_wishes in enumerate(wishes) if not isinstance(grid_wishes[k], Axis)
        ]
        if not by_count:
            continue
        finest = max(by_count, key=lambda n: grids[n][k].bins)
        others = tuple(other for other in range(len(names)) if other != k)
        marginal = counts[finest].reshape(shape_of(grids[finest])).sum(axis=others)
        if stretched(marginal):
            warn_of_outliers(name, grids[finest][k])


def _nearest_divisors(number: int, target: int) -> list[int]:
    """Return the nearest divisors of a number: at or below a target, and above it if any."""
    candidates = np.arange(1, number + 1)
    divisors = candidates[number % candidates == 0]
    return [*divisors[divisors <= target][-1:], *divisors[divisors > target][:1]]


def split_cells(axis: Axis, cells: Axis, name: str) -> str | None:
    """Return a warning's text if `axis` has edges inside a fitted chain's cells, or else None."""
    inner = axis.edges[(axis.edges > cells.lo) & (axis.edges < cells.hi)]
    above = np.searchsorted(cells.edges, inner)
    to_nearest_edge = np.minimum(cells.edges[above] - inner, inner - cells.edges[above - 1])
    if (to_nearest_edge <= _EDGE_ROUNDING * cells.widths[above - 1]).all():
        return None
    nearest = _nearest_divisors(cells.bins, axis.bins)
    return (
        f"{axis.bins} bins of {name!r} split the chain's {cells.bins} cells, which distorts the "
        f"coefficients. Over the chain's range, {' or '.join(map(str, nearest))} bins do not."
    )
