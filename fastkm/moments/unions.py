"""Many binnings from one sum: on the union of their edges, whose cells then add up to each."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array, Sums
from fastkm.data.axis import Axis, shape_of

Grid = tuple[Axis, ...]
_MOST_SUMS = 2**21
"""In the table of one union: 16 MiB."""
_FEWEST_ROWS_IN_A_CELL = 4
"""On average. Adding up the cells of a union has to cost less than a pass over the rows."""
_UNEVEN_COST = 3
"""A pass over uneven edges, in passes over even ones."""


def _edges(axes: Sequence[Axis]) -> Array:
    """A last bin is closed, so one that ends before the others gets a sliver for its last edge."""
    top = max(axis.hi for axis in axes)
    slivers = [np.nextafter(axis.hi, np.inf) for axis in axes if axis.hi < top]
    return np.unique(np.concatenate([*(axis.edges for axis in axes), slivers]))


def _wrapping(grid: Grid) -> list[tuple[float, float] | None]:
    """The limits of each axis that is circular."""
    return [(axis.lo, axis.hi) if axis.circular else None for axis in grid]


def union(grids: Sequence[Grid], most: int) -> Grid | None:
    """None if it has over `most` cells, or if the grids wrap differently."""
    first = grids[0]
    if len(grids) == 1:
        return first
    distinct_axes = [list(dict.fromkeys(axes)) for axes in zip(*grids, strict=True)]
    edges = [_edges(axes) for axes in distinct_axes]
    if math.prod(own.size - 1 for own in edges) > most:
        return None
    if any(_wrapping(grid) != _wrapping(first) for grid in grids):
        return None
    return tuple(Axis.from_edges(edges[k], circular=axis.circular) for k, axis in enumerate(first))


def _how_many_unite(grids: Sequence[Grid], most: int) -> int:
    """The number of first grids that have a union, by bisection. It may be one more than all."""
    count = 1
    step = len(grids)
    while step:
        if count + step <= len(grids) + 1 and union(grids[: count + step], most):
            count += step
        step //= 2
    return count


def groups(grids: Sequence[Grid], rows: int, width: int) -> Iterator[tuple[Grid, list[int]]]:
    """The grids to sum on, each with the binnings that it serves. A cell has `width` sums."""
    if len(grids) == 1:
        yield grids[0], [0]
        return
    most_cells = min(_MOST_SUMS // width, rows // _FEWEST_ROWS_IN_A_CELL)
    left = sorted(range(len(grids)), key=lambda position: shape_of(grids[position]))
    while left:
        candidates = [grids[position] for position in left]
        count = _how_many_unite(candidates, most_cells)
        served, left = left[:count], left[count:]
        if len(served) > _UNEVEN_COST and (joint := union(candidates[:count], most_cells)):
            yield joint, served
        else:
            for position in served:
                yield grids[position], [position]


def _common_axes(first: Grid, second: Grid) -> int:
    """How many axes two grids begin with alike."""
    for k, axis in enumerate(first):
        if axis != second[k]:
            return k
    return len(first)


def _added_up(table: Array, fine: Grid, grids: Sequence[Grid]) -> Iterator[Array]:
    """A table of lags x cells, or of more axes, on each grid.

    Grids that share their first axes share the work on them.
    """
    lag_count = len(table)
    tables = [table]  # table k has the first k axes of the latest grid, and the rest are fine
    latest: Grid = ()
    for grid in grids:
        common = _common_axes(latest, grid)
        del tables[common + 1 :]
        for k in range(common, len(grid)):
            leading = lag_count * math.prod(shape_of(grid[:k]))
            by_fine_bin = tables[-1].reshape(leading, fine[k].bins, -1)
            coarse_bins = grid[k].index(fine[k].edges[:-1])  # a bin holds its lower edge
            tables.append(host.add_up(by_fine_bin, coarse_bins, grid[k].bins))
        latest = grid
        yield tables[-1].reshape(lag_count, -1, *table.shape[2:])


def coarsened(sums: Sums, fine: Grid, grids: Sequence[Grid]) -> Iterator[Sums]:
    """The sums on each grid."""
    if len(grids) == 1:
        return iter([sums])
    return map(Sums, _added_up(sums.counts, fine, grids), _added_up(sums.totals, fine, grids))
