"""Many binnings from one sum: on the union of their edges, whose cells then add up to each."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array, Sums
from fastkm.data.axis import Axis, shape_of

Grid = tuple[Axis, ...]
_MOST_SUMS = 2**21
_UNEVEN_COST = 3
"""A pass over uneven edges, in passes over even ones."""


def _edges(axes: Sequence[Axis]) -> Array:
    """A last bin is closed, so one that ends before the others gets a sliver for its last edge."""
    top = max(axis.hi for axis in axes)
    slivers = [np.nextafter(axis.hi, np.inf) for axis in axes if axis.hi < top]
    return np.unique(np.concatenate([*(axis.edges for axis in axes), slivers]))


def _turns(grid: Grid) -> list[object]:
    return [axis.circular and (axis.lo, axis.hi) for axis in grid]


def union(grids: Sequence[Grid], most: int) -> Grid | None:
    """None if it has over `most` cells, or if the grids wrap differently."""
    if len(grids) == 1:
        return grids[0]
    edges = [_edges(list(dict.fromkeys(axes))) for axes in zip(*grids, strict=True)]
    if math.prod(each.size - 1 for each in edges) > most:
        return None
    if any(_turns(grid) != _turns(grids[0]) for grid in grids):
        return None
    return tuple(
        Axis.from_edges(e, circular=a.circular) for e, a in zip(edges, grids[0], strict=True)
    )


def groups(grids: Sequence[Grid], rows: int, width: int) -> Iterator[tuple[Grid, list[int]]]:
    """The grids to sum on, each with the binnings that it serves. A cell has `width` sums."""
    most = min(_MOST_SUMS // width, rows // 4)
    left = sorted(range(len(grids)), key=lambda n: shape_of(grids[n]))
    while left:
        count, step = 1, len(left)
        while step:  # the longest run of them that fits, by bisection
            if count + step <= len(left) + 1 and union(
                [grids[n] for n in left[: count + step]], most
            ):
                count += step
            step //= 2
        own, left = left[:count], left[count:]
        if len(own) > _UNEVEN_COST and (joint := union([grids[n] for n in own], most)):
            yield joint, own
        else:
            yield from ((grids[n], [n]) for n in own)


def coarsened(sums: Sums, fine: Grid, grids: Sequence[Grid]) -> Iterator[Sums]:
    """The sums on each grid. Those that share their first axes share the work on them."""
    if len(grids) == 1:
        yield sums
        return
    lags = len(sums.counts)
    both = np.concatenate([sums.counts[..., None], sums.totals], axis=2)  # counts stay exact
    tables, last = [both], fine[:0]
    for grid in grids:
        shared = next((k for k, axis in enumerate(last) if axis != grid[k]), len(last))
        tables, last = tables[: shared + 1], grid
        for k in range(shared, len(grid)):
            table = tables[-1].reshape(lags * math.prod(shape_of(grid[:k])), fine[k].bins, -1)
            tables.append(host.add_up(table, grid[k].index(fine[k].edges[:-1]), grid[k].bins))
        table = tables[-1].reshape(lags, -1, both.shape[2])
        yield Sums(table[..., 0].astype(np.int64), table[..., 1:].copy())
