"""The kernels that sum products of increments.

Samples go through in batches that stay in the first-level cache: one vectorised loop finds the
cells, one the increments, and a third adds each sample to its cell of the table. A pair that does
not count goes to a spare last cell, so none of them branches. The number of variables and the order
arrive as the lengths of the tuples `periods` and `orders`, which makes them constants of the
compiled code.
"""

from typing import Any

import numpy as np
from numpy import float64, uint64

from _fastkm_kernels.cpu.cache_lines import DOUBLES_IN_A_LINE
from _fastkm_kernels.cpu.cells import Floats, find_cells, mask_cuts
from _fastkm_kernels.cpu.vectors import add_products, prefetch
from _fastkm_kernels.grid import Grid
from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.protocol import BATCH, Array

_STRANDS = DOUBLES_IN_A_LINE
"""So that one turn of them uses up a cache line for each variable."""
_STRAND = BATCH // _STRANDS
_BATCHES_AHEAD = 2
"""Which batch is fetched from memory while one is added."""
_CACHED_DOUBLES = 2**17
"""The cells of a larger table are fetched for a whole batch first, so that their waits overlap."""
Ints = tuple[int, ...]


@inline
def _wrap(change: Any, period: float) -> Any:
    """Into [-period / 2, period / 2), leaving a change that is there already untouched."""
    wrapped = change - period * np.floor(change / period + 0.5)
    is_beyond = (change < -period / 2) | (change >= period / 2)
    return wrapped if (period > 0) & is_beyond else change


@inline
def _wrap_all(increments: Array, size: Any, periods: Floats) -> None:
    if max(periods) > 0:
        for i in range(size):
            for k in range(len(periods)):
                at = i * uint64(len(periods)) + uint64(k)
                increments[at] = _wrap(increments[at], periods[k])


@inline
def _scatter(
    table: Array,
    cells: Array,
    increments: Array,
    size: Any,
    periods: Floats,
    orders: Ints,
    upcoming: Array,
) -> None:
    """Add each sample's products to its cell, and meanwhile fetch the `upcoming` samples.

    Neighbours often share a cell, and would wait for each other. So a whole batch is cut into
    strands, which take turns.
    """
    if size < BATCH:
        for sample in range(size):
            add_products(table, cells[sample], increments, sample, periods, orders)
        return
    if table.size > _CACHED_DOUBLES:
        for sample in range(size):
            prefetch(table, uint64(cells[sample]) * uint64(table.shape[1]))
    for i in range(uint64(_STRAND)):
        for k in range(len(periods)):
            prefetch(upcoming, (i * uint64(len(periods)) + uint64(k)) * uint64(DOUBLES_IN_A_LINE))
        for strand in range(_STRANDS):
            at = uint64(strand * _STRAND) + i
            add_products(table, cells[at], increments, at, periods, orders)


@kernel
def add_samples(
    samples: Array,
    starts: int,
    cuts: Array,
    grid: Grid,
    lags: Array,
    periods: Floats,
    orders: Ints,
    table: Array,
) -> None:
    """Add the pairs that begin in the first `starts` rows of `samples`, which is flattened.

    `table` is lags x (cells + 1) x `cell_width`.
    """
    width = len(periods)
    rows = samples.size // width
    spare = uint64(table.shape[1] - 1)
    cells = np.empty(2 * BATCH, np.uint32)
    kept = np.empty(BATCH, np.uint32)  # the cells for one lag, less the pairs that do not count
    increments = np.empty(BATCH * width)
    cut = 0  # the first one after the batch's first row
    for begin in range(0, starts, BATCH):
        while cut < cuts.size and cuts[cut] <= begin:
            cut += 1
        here = samples[begin * width :]
        upcoming = samples[(begin + _BATCHES_AHEAD * BATCH) * width :]
        find_cells(here, uint64(min(BATCH, starts - begin)), grid, periods, spare, cells)
        for number in range(lags.size):
            size = uint64(max(0, min(BATCH, starts - begin, rows - begin - lags[number])))
            later = samples[(begin + lags[number]) * width :]
            gaps = 0  # counted, as a flag would be packed into bytes at every step
            for at in range(size * uint64(width)):
                end = float64(later[at])
                increments[at] = end - float64(here[at])
                gaps += not abs(end) < np.inf
            # Most batches have no gap and no cut, and use `cells` as they are.
            for i in range(size if gaps else uint64(0)):
                finite: Any = True
                for k in range(len(periods)):
                    finite &= abs(later[i * uint64(len(periods)) + uint64(k)]) < np.inf
                cell = cells[i]
                kept[i] = cell if finite else np.uint32(spare)
            if cut < cuts.size:
                for i in range(uint64(0) if gaps else size):
                    kept[i] = cells[i]
                mask_cuts(kept, begin, np.int64(size), lags[number], cuts, cut, spare)
                gaps = 1
            _wrap_all(increments, size, periods)
            targets = kept if gaps else cells
            _scatter(table[number], targets, increments, size, periods, orders, upcoming)


@kernel
def add_blocks(
    samples: Array,
    bounds: Array,
    cuts: Array,
    grid: Grid,
    lags: Array,
    periods: Floats,
    orders: Ints,
    table: Array,
    out: Array,
) -> None:
    """As `add_samples`, into an entry of `out` for the pairs between each two bounds."""
    for number in range(bounds.size - 1):
        begin = bounds[number]
        end = bounds[number + 1]
        first_cut = np.searchsorted(cuts, begin + 1)
        stop_cut = np.searchsorted(cuts, end + lags[-1])
        near = cuts[first_cut:stop_cut] - begin
        table[:] = 0.0
        own = samples[begin * len(periods) :]
        add_samples(own, end - begin, near, grid, lags, periods, orders, table)
        for lag in range(out.shape[1]):
            for cell in range(out.shape[2]):
                for m in range(out.shape[3]):
                    out[number, lag, cell, m] = table[lag, cell, m]


@kernel
def add_states(
    path: Array,
    starts: int,
    cuts: Array,
    values: Array,
    lags: Array,
    periods: Floats,
    orders: Ints,
    table: Array,
) -> None:
    """As `add_samples`, for a path of states (uint32) whose cells are the states themselves."""
    increments = np.empty(BATCH * len(periods))
    kept = np.empty(BATCH, np.uint32)
    cut = 0
    for begin in range(0, starts, BATCH):
        while cut < cuts.size and cuts[cut] <= begin:
            cut += 1
        here = path[begin:]
        for number in range(lags.size):
            size = uint64(max(0, min(BATCH, starts - begin, path.size - begin - lags[number])))
            later = path[begin + lags[number] :]
            for i in range(size):
                first = uint64(here[i]) * uint64(len(periods))
                second = uint64(later[i]) * uint64(len(periods))
                for k in range(len(periods)):
                    change = values[second + uint64(k)] - values[first + uint64(k)]
                    increments[i * uint64(len(periods)) + uint64(k)] = change
            _wrap_all(increments, size, periods)
            for i in range(size):
                kept[i] = here[i]
            mask_cuts(kept, begin, np.int64(size), lags[number], cuts, cut, table.shape[1] - 1)
            # There is nothing to fetch, so it is given what is in cache already.
            _scatter(table[number], kept, increments, size, periods, orders, increments)


@kernel
def add_transitions(
    indptr: Array,
    targets: Array,
    weights: Array,
    values: Array,
    periods: Array,
    factors: Array,
    begin: int,
    end: int,
    out: Array,
) -> None:
    """Add each state's weights (column 0 of `out`) and weighted products of increments.

    Product m is product `factors[m, 0]` times the increment of variable `factors[m, 1]`.
    """
    change = np.empty(periods.size)
    products = np.empty(out.shape[1])
    for state in range(begin, end):
        for entry in range(indptr[state], indptr[state + 1]):
            for k in range(periods.size):
                change[k] = values[targets[entry], k] - values[state, k]
                if periods[k] > 0:
                    change[k] = _wrap(change[k], periods[k])
            products[0] = weights[entry]
            out[state, 0] += products[0]
            for m in range(1, products.size):
                products[m] = products[factors[m, 0]] * change[factors[m, 1]]
                out[state, m] += products[m]


@kernel
def empty_into(tables: Array, counts: Array, totals: Array, begin: int, end: int) -> None:
    """Move some blocks' tables to the running sums. A block's counts are exact as doubles.

    The tables are left empty, but for their spare cell, which is never read.
    """
    for block in range(len(tables)):
        for lag in range(totals.shape[0]):
            for cell in range(uint64(begin), uint64(min(end, totals.shape[1]))):
                if tables[block, lag, cell, 0] != 0:
                    counts[lag, cell] += np.int64(tables[block, lag, cell, 0])
                    for m in range(uint64(totals.shape[2])):
                        totals[lag, cell, m] += tables[block, lag, cell, m + uint64(1)]
                    for m in range(uint64(tables.shape[3])):
                        tables[block, lag, cell, m] = 0.0


@kernel
def add_up(table: Array, targets: Array, bins: int) -> Array:
    """Add the middle axis of a table into `bins` bins, leaving out what has the target -1."""
    out = np.zeros((table.shape[0], bins, table.shape[2]), table.dtype)
    for outer in range(table.shape[0]):
        for fine in range(uint64(table.shape[1])):
            if targets[fine] >= 0:
                coarse = uint64(targets[fine])
                for i in range(uint64(table.shape[2])):
                    out[outer, coarse, i] += table[outer, fine, i]
    return out


@kernel
def rates(
    counts: Array,
    totals: Array,
    columns: Array,
    fewest: int,
    weight: float,
    divisor: float,
    out: Array,
) -> None:
    """The means of some columns at the first lag, times a weight, over a divisor. `out` is flat.

    They are NaN in a cell with too few pairs.
    """
    width = uint64(columns.size)
    for at in range(uint64(out.size)):
        out[at] = np.nan
    for cell in range(uint64(counts.shape[1])):
        count = counts[0, cell]
        if count >= fewest:
            for k in range(width):
                mean = totals[0, cell, uint64(columns[k])] / count
                out[cell * width + k] = weight * mean / divisor
