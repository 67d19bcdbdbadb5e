"""Bin edges, prepared so that kernels can find a bin by arithmetic and still match the edges."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from math import prod
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array

_EVEN_ERROR = 0.01
"""The distance, in bins, by which edges may differ from even ones and still count as even."""
_ROUNDING = 1e-15
"""The allowance for rounding in a position's distance from the middle of its cell."""
_FINEST_GUIDE = 2.0**-12
"""The narrowest guide cell that a narrow bin may ask for, as a share of its axis."""
_GUIDE_CELLS_IN_A_BIN = 4
"""The least mean number of guide cells per bin."""
_MOST_REMEMBERED_EDGES = 2**12


class Grid(NamedTuple):
    """The bins of all axes, with a guide table that leads from a value to its bin.

    Tuples hold one entry per axis. `edges` and `guide` hold all the axes, end to end.
    """

    lo: tuple[float, ...]
    hi: tuple[float, ...]
    scale: tuple[float, ...]
    """The factor that makes (x - lo) * scale a position in guide cells: bins, on an even axis."""
    sure: tuple[float, ...]
    """The distance from the middle of a cell within which the edges need not be checked."""
    bins: tuple[int, ...]
    first_edge: tuple[int, ...]
    first_guide: tuple[int, ...]
    edges: Array
    guide: Array
    """The lowest bin that a value in each guide cell can have."""
    uneven: bool | None
    """True, or None if all axes are even. None is a type, so less is then compiled."""

    @property
    def cells(self) -> int:
        return prod(self.bins)


class _Axis(NamedTuple):
    """One axis's share of the fields of a `Grid`."""

    scale: float
    sure: float
    guide: Array


def _uneven_axis(edges: Array) -> _Axis:
    """Make guide cells as narrow as the narrowest bin, so that one seldom holds two edges."""
    bins = edges.size - 1
    offsets = edges - edges[0]
    narrowest = max(np.diff(edges).min() / offsets[-1], _FINEST_GUIDE)
    cells = max(int(1 / narrowest), _GUIDE_CELLS_IN_A_BIN * bins)
    scale = float(cells / offsets[-1])
    # A bin is the lowest one from the cell after that of its lower edge.
    first_cells = np.minimum(offsets[1:-1] * scale, cells).astype(np.int64) + 1
    cells_by_bin = np.diff(first_cells, prepend=0, append=cells + 1)
    return _Axis(scale, sure=0.0, guide=np.repeat(np.arange(bins), cells_by_bin))


def _axis(edges: Array) -> _Axis:
    bins = edges.size - 1
    offsets = edges - edges[0]
    scale = float(bins / offsets[-1])
    # The position never falls as x grows, so its error at the edges bounds it everywhere.
    error = float(np.abs(offsets * scale - np.arange(bins + 1)).max())
    if error <= _EVEN_ERROR:
        # That error can put a value in the cell after its bin, and no further.
        guide = np.maximum(np.arange(-1, bins), 0)
        return _Axis(scale, sure=0.5 - error - _ROUNDING, guide=guide)
    return _uneven_axis(edges)


def _firsts(parts: Sequence[Array]) -> tuple[int, ...]:
    """Return the offset of each part, once they lie end to end."""
    return tuple(accumulate(map(len, parts[:-1]), initial=0))


def _grid(axes: Sequence[Array]) -> Grid:
    prepared = [_axis(edges) for edges in axes]
    guides = [axis.guide for axis in prepared]
    return Grid(
        lo=tuple(float(edges[0]) for edges in axes),
        hi=tuple(float(edges[-1]) for edges in axes),
        scale=tuple(axis.scale for axis in prepared),
        sure=tuple(axis.sure for axis in prepared),
        bins=tuple(edges.size - 1 for edges in axes),
        first_edge=_firsts(axes),
        first_guide=_firsts(guides),
        edges=np.concatenate(axes),
        guide=np.concatenate(guides).astype(np.uint32),
        uneven=None if all(axis.sure > 0 for axis in prepared) else True,
    )


def union_edges(axes: Sequence[Array]) -> Array:
    """Merge the edges of several axes of one variable, so that each of their bins is a run of bins.

    A last bin is closed, so an axis that ends before the others gets a sliver for its last edge.
    """
    top = max(edges[-1] for edges in axes)
    slivers = [np.nextafter(edges[-1], np.inf) for edges in axes if edges[-1] < top]
    return np.unique(np.concatenate([*axes, slivers]))


def places_in_union(edges: Array, union: Array) -> Array:
    """Give the bin of the `union` with which each bin begins, and then the one after the last."""
    places = union.searchsorted(edges)
    places[-1] += edges[-1] < union[-1]  # the sliver
    return places


@lru_cache(maxsize=64)
def _remembered(axes: tuple[bytes, ...]) -> Grid:
    return _grid([np.frombuffer(edges) for edges in axes])


def grid_for(axes: Sequence[Array]) -> Grid:
    """The grid with these edges on each axis. Small ones are remembered."""
    if sum(map(len, axes)) > _MOST_REMEMBERED_EDGES:
        return _grid(axes)
    return _remembered(tuple(edges.tobytes() for edges in axes))
