"""From the `bins=` argument to axes, and the warnings that a choice of bins can earn."""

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
"""Given a variable's position, an axis over its whole range."""

_ROWS_FOR_AN_OUTLIER = 1000
_STRAY_OUTLIERS = 3
_ROWS_FOR_A_STRAY_OUTLIER = 100
"""Outliers are few if they are one in 1,000 rows; or up to three, and at most one in 100."""
_EMPTY_SHARE = 1 / 4
_FEWEST_EMPTY_BINS = 2
"""The gap that sets outliers apart: a share of the axis, and some bins at least."""
_PERIOD_ROUNDING = 1e-3
"""So that 3.14 will do for pi."""
_EDGE_ROUNDING = 1e-6
"""Of a cell's width. An edge this near to the cell's own does not split it."""


def is_list(value: object) -> TypeGuard[Sequence[Any]]:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def are_edges(bins: Any) -> bool:
    """Whether a flat list is one variable's edges: it is an array, or holds a float."""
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
    """One bin count or axis for each of `count` variables."""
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
    """Equal bins over an axis. One that has them already is kept, with its exact edges."""
    if whole.bins == bins and np.allclose(whole.widths / whole.widths[0], 1):
        return whole
    return Axis(bins, whole.lo, whole.hi, circular=whole.circular)


def _wrapping(given: Axis, known: Axis | None, takes_arcs: bool) -> Axis:
    """Bins that go once around a circular variable wrap, whether or not they were told to."""
    if given.circular or known is None or not known.circular:
        return given
    if np.isclose(given.hi - given.lo, known.period, rtol=_PERIOD_ROUNDING):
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
    """An axis for each variable. `whole_axis` is asked only about those that have a count.

    `known` are the axes that the source has without looking.
    """
    axes = []
    for k, wish in enumerate(wishes):
        if isinstance(wish, Axis):
            axes.append(_wrapping(wish, known[k] if known else None, takes_arcs))
        else:
            axes.append(_divided(whole_axis(k), wish))
    return tuple(axes)


def spanning(name: str, lo: float, hi: float) -> Axis:
    """One bin from a variable's least finite value to its greatest."""
    if lo > hi:
        raise InputError(
            f"{name!r} has no finite values: all are NaN, infinite or masked. Choose others with "
            "variables (--column)."
        )
    if lo == hi:
        raise InputError(
            f"{name!r} is constant ({lo:g}), so it has no range to divide into bins. "
            "Choose the others with variables (--column), or give it an Axis."
        )
    return Axis(1, lo, hi)


def stretched(counts: Array) -> bool:
    """Whether a quarter of an axis lies empty between the bulk and a few outliers."""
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
        by_count = [n for n, own in enumerate(wishes) if not isinstance(own[k], Axis)]
        if not by_count:
            continue
        finest = max(by_count, key=lambda n: grids[n][k].bins)
        others = tuple(other for other in range(len(names)) if other != k)
        marginal = counts[finest].reshape(shape_of(grids[finest])).sum(axis=others)
        if stretched(marginal):
            warn_of_outliers(name, grids[finest][k])


def _nearest_divisors(number: int, target: int) -> list[int]:
    """The divisor of a number at or below a target, and the one above, if there is one."""
    candidates = np.arange(1, number + 1)
    divisors = candidates[number % candidates == 0]
    return [*divisors[divisors <= target][-1:], *divisors[divisors > target][:1]]


def split_cells(axis: Axis, cells: Axis, name: str) -> str | None:
    """A complaint if `axis` has edges inside a fitted chain's cells."""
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
