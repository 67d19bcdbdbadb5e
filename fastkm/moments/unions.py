"""Many binnings from one sum, on the union of their edges, whose cells add up to each binning."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from _fastkm_kernels import host
from _fastkm_kernels.grid import places_in_union, union_edges
from _fastkm_kernels.protocol import Array, Sums
from fastkm.data.axis import Axis, shape_of

Grid = tuple[Axis, ...]
_MOST_SUMS = 2**21
"""The most sums in the table of one union: 16 MiB."""
_FEWEST_ROWS_IN_A_CELL = 4
"""The least mean of rows per cell, so that adding up cells is cheaper than another pass."""
_UNEVEN_COST = 3
"""The cost of a pass over uneven edges, in passes over even ones."""


class Group(NamedTuple):
    """A grid on which pairs are summed, and the positions of the binnings that it serves."""

    grid: Grid
    served: list[int]


def _wrapping(grid: Grid) -> list[tuple[float, float] | None]:
    """Return the limits of each circular axis, and None for the others."""
    return [(axis.lo, axis.hi) if axis.circular else None for axis in grid]


def union(grids: Sequence[Grid], most: int) -> Grid | None:
    """Return the grid of all edges, or None for over `most` cells or unequal circular axes."""
    first = grids[0]
    if len(grids) == 1:
        return first
    distinct_axes = [list(dict.fromkeys(axes)) for axes in zip(*grids, strict=True)]
    edges = [union_edges([axis.edges for axis in axes]) for axes in distinct_axes]
    if math.prod(axis_edges.size - 1 for axis_edges in edges) > most:
        return None
    if any(_wrapping(grid) != _wrapping(first) for grid in grids):
        return None
    return tuple(Axis.from_edges(edges[k], circular=axis.circular) for k, axis in enumerate(first))


def most_cells(rows: int, width: int) -> int:
    """Return the most cells that a union may have, for these rows and `width` sums in a cell."""
    return min(_MOST_SUMS // width, rows // _FEWEST_ROWS_IN_A_CELL)


def by_shape(grids: Sequence[Grid]) -> list[int]:
    """Return the positions of some grids, sorted by their numbers of bins."""
    return sorted(range(len(grids)), key=lambda position: shape_of(grids[position]))


def groups(grids: Sequence[Grid], rows: int, width: int) -> list[Group]:
    """Return the union of all grids if that is small enough, and otherwise each grid by itself.

    A cell has `width` sums.
    """
    if len(grids) == 1:
        return [Group(grids[0], [0])]
    positions = by_shape(grids)
    if len(grids) > _UNEVEN_COST and (joint := union(grids, most_cells(rows, width))):
        return [Group(joint, positions)]
    return [Group(grids[position], [position]) for position in positions]


def _common_axes(first: Grid, second: Grid) -> int:
    """Count the leading axes that two grids have in common."""
    for k, axis in enumerate(first):
        if axis != second[k]:
            return k
    return len(first)


def _added_up(table: Array, fine: Grid, grids: Sequence[Grid]) -> Iterator[Array]:
    """Yield a table on the `fine` grid (lags x cells, or more axes), added up onto each grid.

    Grids that share their first axes share the work on them.
    """
    lag_count = len(table)
    # Pyramid k is along axis k. The axes before it are those of the latest grid.
    pyramids = [host.pyramid_of(table.reshape(lag_count, fine[0].bins, -1))]
    latest: Grid = ()
    for grid in grids:
        common = min(_common_axes(latest, grid), len(grid) - 1)
        del pyramids[common + 1 :]
        for k in range(common, len(grid)):
            added = host.sums_between(pyramids[k], places_in_union(grid[k].edges, fine[k].edges))
            if k + 1 < len(grid):
                leading = lag_count * math.prod(shape_of(grid[: k + 1]))
                pyramids.append(host.pyramid_of(added.reshape(leading, fine[k + 1].bins, -1)))
        latest = grid
        yield added.reshape(lag_count, -1, *table.shape[2:])


def by_binning(
    summed: Sequence[Group], tables: Sequence[Sums], grids: Sequence[Grid]
) -> list[Sums]:
    """Return the sums on each grid, given the sums of each group."""
    by_position: dict[int, Sums] = {}
    for (fine, served), sums in zip(summed, tables, strict=True):
        coarse = [grids[position] for position in served]
        added = map(
            Sums, _added_up(sums.counts, fine, coarse), _added_up(sums.totals, fine, coarse)
        )
        by_position.update(zip(served, added if len(served) > 1 else [sums], strict=True))
    return [by_position[position] for position in range(len(grids))]
