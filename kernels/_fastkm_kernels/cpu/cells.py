"""Kernel helpers that find the cells of a batch of samples, given as a flat array.

A sample that does not count gets the `spare` cell, after the last, so later loops need no branch.
Conditions are joined by `&` and `|` for the same reason. A loop that is seldom needed is given an
empty range, in place of an `if` around it.
"""

from typing import Any

import numpy as np
from numpy import float64, uint64

from _fastkm_kernels.grid import Grid
from _fastkm_kernels.jit import inline
from _fastkm_kernels.protocol import Array

_UNSURE = 2**31 - 1
"""The mark of a cell that needs a second look. It exceeds all cells, so a maximum finds it."""
Floats = tuple[float, ...]


@inline
def _onto_axis(x: Any, lo: float, hi: float, period: float) -> Any:
    """Move a circular variable's value by whole periods. The axis may be only an arc."""
    is_arc = hi - lo < period
    if not period > 0 or lo <= x < hi or (is_arc and x == hi):
        return x
    moved = lo + (x - lo) % period
    return lo if moved >= hi and not is_arc else moved  # which only rounding can reach


@inline
def wrap_starts(starts: Array, size: Any, grid: Grid, periods: Floats) -> None:
    """Move the values of circular variables to where their cells are."""
    for k in range(len(periods)):
        outside = 0
        for i in range(size if periods[k] > 0 else uint64(0)):
            x = starts[i * uint64(len(periods)) + uint64(k)]
            outside += (x < grid.lo[k]) | (x >= grid.hi[k])
        for i in range(size if outside else uint64(0)):
            at = i * uint64(len(periods)) + uint64(k)
            starts[at] = _onto_axis(starts[at], grid.lo[k], grid.hi[k], periods[k])


@inline
def _exact_cell(samples: Array, sample: Any, grid: Grid, periods: Floats, spare: Any) -> Any:
    """Find a sample's cell by comparing it with the edges themselves."""
    cell = uint64(0)
    for k in range(len(periods)):
        x: Any = float64(samples[sample * uint64(len(periods)) + uint64(k)])
        if not grid.lo[k] <= x < grid.hi[k]:
            x = _onto_axis(x, grid.lo[k], grid.hi[k], periods[k])
            if not grid.lo[k] <= x <= grid.hi[k]:  # the last bin is closed
                return spare
        position = np.int64((x - grid.lo[k]) * grid.scale[k])
        index = uint64(grid.guide[uint64(grid.first_guide[k] + position)])
        above = uint64(grid.first_edge[k] + 1)
        last = uint64(grid.bins[k] - 1)
        # One edge is often passed, so that is done without a branch. A second seldom is.
        index += uint64((x >= grid.edges[above + index]) & (index < last))
        while (x >= grid.edges[above + index]) & (index < last):
            index += uint64(1)
        cell = cell * uint64(grid.bins[k]) + index
    return cell


@inline
def _find_uneven(
    samples: Array, size: Any, grid: Grid, periods: Floats, spare: Any, cells: Array
) -> None:
    """Find cells axis by axis: a vectorized loop finds guide cells, and another reads the guide.

    The second half of `cells` is room for the first loop.
    """
    width = uint64(len(periods))
    half = uint64(cells.size // 2)
    beyond = np.uint32(0)
    for k in range(len(periods)):
        lo = grid.lo[k]
        hi = grid.hi[k]
        scale = grid.scale[k]
        bins = np.uint32(grid.bins[k])
        guide = grid.guide[grid.first_guide[k] :]
        above = grid.edges[grid.first_edge[k] + 1 :]
        outside = np.uint32(0)
        for i in range(size):
            x = float64(samples[i * width + uint64(k)])
            inside = (x >= lo) & (x < hi)
            cells[half + i] = np.int32((x - lo) * scale if inside else 0.0)
            outside |= np.uint32(not inside)
        for i in range(size):
            x = float64(samples[i * width + uint64(k)])
            index = uint64(guide[cells[half + i]])
            if not outside or x < hi:  # or the search would pass the last edge
                index += uint64(x >= above[index])  # without a branch
                while x >= above[index]:  # rare: several edges in one guide cell
                    index += uint64(1)
            cells[i] = index if k == 0 else cells[i] * bins + index
        beyond |= outside
    # What lay outside on some axis has a wrong cell so far.
    for i in range(size if beyond else uint64(0)):
        within: Any = True
        for k in range(len(periods)):
            x = float64(samples[i * width + uint64(k)])
            within &= (x >= grid.lo[k]) & (x < grid.hi[k])
        if not within:
            cells[i] = _exact_cell(samples, i, grid, periods, spare)


@inline
def _found_uneven(
    uneven: Any, samples: Array, size: Any, grid: Grid, periods: Floats, spare: Any, cells: Array
) -> bool:
    """Find the cells if the grid is uneven, and tell whether it is.

    `uneven` is passed apart because Numba drops a branch that tests an argument for None, but not
    one that tests a field.
    """
    if uneven is None:
        return False
    _find_uneven(samples, size, grid, periods, spare, cells)
    return True


@inline
def find_cells(
    samples: Array, size: Any, grid: Grid, periods: Floats, spare: Any, cells: Array
) -> None:
    """Write the cells of the first `size` samples to `cells`, which is at least twice as long.

    On even axes there are up to three passes, each only for what the one before left unsure. The
    first two vectorize, and most batches need only the first.
    """
    if _found_uneven(grid.uneven, samples, size, grid, periods, spare, cells):
        return

    # By arithmetic, with one comparison per value: a position out of range, or NaN, is far from
    # the middle of its clipped bin too.
    highest = np.uint32(0)
    for i in range(size):
        cell = 0.0
        sure: Any = True
        for k in range(len(periods)):
            x = float64(samples[i * uint64(len(periods)) + uint64(k)])
            position = (x - grid.lo[k]) * grid.scale[k]
            whole = np.floor(position)
            last = grid.bins[k] - 1.0
            whole = whole if whole > 0.0 else 0.0
            whole = whole if whole < last else last
            sure &= abs(position - whole - 0.5) < grid.sure[k]
            cell = whole if k == 0 else cell * grid.bins[k] + whole
        index = np.uint32(np.int32(cell if sure else float64(_UNSURE)))
        cells[i] = index
        highest = max(highest, index)
    if highest < _UNSURE:
        return

    # Samples with a NaN, or outside an axis that does not wrap, do not count.
    highest = np.uint32(0)
    for i in range(size):
        outside: Any = False
        for k in range(len(periods)):
            x = float64(samples[i * uint64(len(periods)) + uint64(k)])
            in_range = (x >= grid.lo[k]) & (x <= grid.hi[k])
            wraps = (periods[k] > 0) & (x == x)
            outside |= not (in_range | wraps)
        index = cells[i]
        index = np.uint32(spare) if outside else index
        cells[i] = index
        highest = max(highest, index)

    # The rest lie near an edge, or must be wrapped.
    for i in range(size if highest == _UNSURE else uint64(0)):
        if cells[i] == _UNSURE:
            cells[i] = _exact_cell(samples, i, grid, periods, spare)


@inline
def mask_cuts(
    cells: Array, begin: int, size: int, lag: int, cuts: Array, first: int, spare: Any
) -> None:
    """Give the spare cell to the pairs of a batch that cross a cut, from cut `first` on."""
    for number in range(first, cuts.size):
        if cuts[number] - lag >= begin + size:
            break
        for i in range(max(cuts[number] - lag - begin, 0), min(cuts[number] - begin, size)):
            cells[i] = spare
