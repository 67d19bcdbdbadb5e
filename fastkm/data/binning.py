"""From the `bins=` argument to axes, and the warnings that a choice of bins can earn."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeGuard

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.base.errors import InputError, warn
from fastkm.data.axis import Axis, shape_of

Bins: TypeAlias = int | Axis | Array | Sequence[Any]
Span: TypeAlias = Callable[[int], Axis]
"""Given a variable's position, an axis over its whole range."""


def is_list(value: object) -> TypeGuard[Sequence[Any]]:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def are_edges(bins: Any) -> bool:
    """Whether a flat list is one variable's edges: it is an array, or holds a float."""
    if not is_list(bins) or len(bins) < 2 or not all(isinstance(x, Real) for x in bins):
        return False
    return isinstance(bins, np.ndarray) or not all(isinstance(x, Integral) for x in bins)


def per_variable(bins: Bins, count: int) -> list[int | Axis]:
    """One bin count or axis for each of `count` variables."""
    flat = count == 1 and are_edges(bins)
    given: list[Any] = list(bins) if is_list(bins) and not flat else [bins] * count
    if len(given) != count:
        raise InputError(
            f"bins has {len(given)} entries for {count} variables. Give one for each, or choose "
            "the variables with variables=. Write one variable's edges as floats."
        )
    entries = [
        entry
        if isinstance(entry, Axis)
        else Axis.from_edges(entry)
        if is_list(entry)
        else checks.whole(entry, "The number of bins", 1, limits.AXIS_BINS)
        for entry in given
    ]
    cells = math.prod(entry.bins if isinstance(entry, Axis) else entry for entry in entries)
    if cells > limits.CELLS:
        raise InputError(f"{cells:,} bins in all exceed the limit of {limits.CELLS:,}. Use fewer.")
    return entries


def resolve(entries: Sequence[int | Axis], span: Span) -> tuple[Axis, ...]:
    axes = []
    for position, entry in enumerate(entries):
        if not isinstance(entry, Axis):
            whole = span(position)
            same = whole.bins == entry and np.allclose(whole.widths / whole.widths[0], 1)
            entry = whole if same else Axis(entry, whole.lo, whole.hi, circular=whole.circular)
        axes.append(entry)
    return tuple(axes)


def spanning(name: str, lo: float, hi: float) -> Axis:
    if lo > hi:
        raise InputError(f"{name!r} has no finite values: all are NaN, infinite or masked.")
    if lo == hi:
        raise InputError(
            f"{name!r} is constant ({lo:g}), so it has no range to divide into bins. "
            "Leave it out, or give it an Axis."
        )
    return Axis(1, lo, hi)


def stretched(counts: Array) -> bool:
    """Whether a quarter of an axis lies empty between the bulk and a few outliers."""
    filled = np.flatnonzero(counts)
    total, below = counts.sum(), np.cumsum(counts[filled])[:-1]
    few = np.minimum(below, total - below) <= max(total // 1000, min(3, total // 100))
    return bool((few & (np.diff(filled) - 1 >= max(counts.size / 4, 2))).any())


def warn_of_outliers(name: str, axis: Axis) -> None:
    warn(
        f"A few outliers stretch {name!r} to the range {axis.lo:g} to {axis.hi:g}, and leave many "
        "bins empty. Set its limits with an Axis (--range)."
    )


def warn_if_stretched(
    wishes: Sequence[Sequence[int | Axis]],
    grids: Sequence[tuple[Axis, ...]],
    names: Sequence[str],
    counts: Sequence[Array],
) -> None:
    """Warn once of each variable whose range came from outliers, as its finest bins show."""
    for k, name in enumerate(names):
        counted = [n for n, entries in enumerate(wishes) if not isinstance(entries[k], Axis)]
        if counted:
            finest = max(counted, key=lambda n: grids[n][k].bins)
            others = tuple(other for other in range(len(names)) if other != k)
            if stretched(counts[finest].reshape(shape_of(grids[finest])).sum(axis=others)):
                warn_of_outliers(name, grids[finest][k])


def split_cells(axis: Axis, cells: Axis, name: str) -> str | None:
    """A complaint if `axis` has edges inside a fitted chain's cells."""
    inner = axis.edges[(axis.edges > cells.lo) & (axis.edges < cells.hi)]
    above = np.searchsorted(cells.edges, inner)
    off = np.minimum(cells.edges[above] - inner, inner - cells.edges[above - 1])
    if (off <= 1e-6 * cells.widths[above - 1]).all():
        return None
    counts = np.arange(1, cells.bins + 1)
    divisors = counts[cells.bins % counts == 0]
    nearest = [*divisors[divisors <= axis.bins][-1:], *divisors[divisors > axis.bins][:1]]
    return (
        f"{axis.bins} bins of {name!r} split the chain's {cells.bins} cells, which distorts the "
        f"coefficients. Over the chain's range, {' or '.join(map(str, nearest))} bins do not."
    )
