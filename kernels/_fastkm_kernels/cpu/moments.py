"""The kernels that sum products of increments.

Samples go through in batches that stay in the first-level cache: one vectorised loop finds the
cells, one the increments, and a third adds each sample to its cell's row. A pair that does not
count goes to a spare last row, so none of them branches. The number of variables and the order
arrive as tuple lengths, which makes them constants of the compiled code.
"""

from typing import Any

import numpy as np
from numpy import float64, uint64

from _fastkm_kernels.cpu.vectors import add_products, prefetch
from _fastkm_kernels.grid import Grid
from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.protocol import Array

BATCH = 512
_STRAND = BATCH // 8
_UNSURE = 2**31 - 1
Floats = tuple[float, ...]
Ints = tuple[int, ...]


@inline
def _exact_cell(samples: Array, sample: Any, grid: Grid, periods: Floats, spare: Any) -> Any:
    """A sample's cell, settled against the edges themselves."""
    cell = uint64(0)
    for k in range(len(periods)):
        x: Any = float64(samples[sample * uint64(len(periods)) + uint64(k)])
        if not grid.lo[k] <= x < grid.hi[k]:
            if periods[k] > 0 and np.isfinite(x):
                x = grid.lo[k] + (x - grid.lo[k]) % periods[k]
                if not x < grid.hi[k]:
                    x = grid.lo[k]
            elif x != grid.hi[k]:
                return spare
        position = np.int64((x - grid.lo[k]) * grid.scale[k])
        found = uint64(grid.guide[uint64(grid.first_guide[k] + position)])
        above, last = uint64(grid.first_edge[k] + 1), uint64(grid.bins[k] - 1)
        found += uint64((x >= grid.edges[above + found]) & (found < last))
        while (x >= grid.edges[above + found]) & (found < last):
            found += uint64(1)
        cell = cell * uint64(grid.bins[k]) + found
    return cell


@inline
def _find_uneven(
    samples: Array, size: Any, grid: Grid, periods: Floats, spare: Any, cells: Array
) -> None:
    """One axis at a time: a vectorised loop finds the guide cells, and another reads the guide.

    The second half of `cells` is room for the first loop.
    """
    width, half = uint64(len(periods)), uint64(cells.size // 2)
    beyond = np.uint32(0)
    for k in range(len(periods)):
        lo, hi, scale, bins = grid.lo[k], grid.hi[k], grid.scale[k], np.uint32(grid.bins[k])
        guide, above = grid.guide[grid.first_guide[k] :], grid.edges[grid.first_edge[k] + 1 :]
        outside = np.uint32(0)
        for i in range(size):
            x = float64(samples[i * width + uint64(k)])
            inside = (x >= lo) & (x < hi)
            cells[half + i] = np.int32((x - lo) * scale if inside else 0.0)
            outside |= np.uint32(not inside)
        for i in range(size):
            x = float64(samples[i * width + uint64(k)])
            found = uint64(guide[cells[half + i]])
            if not outside or x < hi:
                found += uint64(x >= above[found])
                while x >= above[found]:  # rare: several edges in one guide cell
                    found += uint64(1)
            cells[i] = found if k == 0 else cells[i] * bins + found
        beyond |= outside
    for i in range(size if beyond else uint64(0)):
        within: Any = True
        for k in range(len(periods)):
            x = float64(samples[i * width + uint64(k)])
            within &= (x >= grid.lo[k]) & (x < grid.hi[k])
        if not within:
            cells[i] = _exact_cell(samples, i, grid, periods, spare)


@inline
def find_cells(
    samples: Array, size: Any, grid: Grid, periods: Floats, spare: Any, cells: Array
) -> None:
    if not grid.even:
        return _find_uneven(samples, size, grid, periods, spare, cells)
    # One comparison per value: a position out of range, or NaN, is far from its clipped bin too.
    highest = np.uint32(0)
    for i in range(size):
        cell = 0.0
        sure: Any = True
        for k in range(len(periods)):
            x = float64(samples[i * uint64(len(periods)) + uint64(k)])
            position = (x - grid.lo[k]) * grid.scale[k]
            whole, last = np.floor(position), grid.bins[k] - 1.0
            whole = whole if whole > 0.0 else 0.0
            whole = whole if whole < last else last
            sure &= abs(position - whole - 0.5) < grid.sure[k]
            cell = whole if k == 0 else cell * grid.bins[k] + whole
        found = np.uint32(np.int32(cell if sure else float64(_UNSURE)))
        cells[i], highest = found, max(highest, found)
    if highest < _UNSURE:
        return
    highest = np.uint32(0)
    for i in range(size):
        outside: Any = False
        for k in range(len(periods)):
            x = float64(samples[i * uint64(len(periods)) + uint64(k)])
            outside |= not ((x >= grid.lo[k]) & (x <= grid.hi[k]) | (periods[k] > 0) & (x == x))
        found = cells[i]
        found = np.uint32(spare) if outside else found
        cells[i], highest = found, max(highest, found)
    for i in range(size if highest == _UNSURE else uint64(0)):
        if cells[i] == _UNSURE:
            cells[i] = _exact_cell(samples, i, grid, periods, spare)


@inline
def _wrap(change: Any, period: float) -> Any:
    """Into [-period / 2, period / 2), leaving a change that is there already untouched."""
    wrapped = change - period * np.floor(change / period + 0.5)
    return wrapped if (period > 0) & ((change < -period / 2) | (change >= period / 2)) else change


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
    """Neighbours often share a cell, and would wait for each other: take eight strands in turn.

    Meanwhile the next batch is fetched from memory.
    """
    if size < BATCH:
        for sample in range(size):
            add_products(table, cells[sample], increments, sample, periods, orders)
        return
    for i in range(uint64(_STRAND)):
        for k in range(len(periods)):
            prefetch(upcoming, (i * uint64(len(periods)) + uint64(k)) * uint64(8))
        for j in range(8):
            at = uint64(j * _STRAND) + i
            add_products(table, cells[at], increments, at, periods, orders)


@inline
def mask_cuts(
    kept: Array, begin: int, size: int, lag: int, cuts: Array, first: int, spare: Any
) -> None:
    """Send the pairs of a batch that span a cut to the spare row."""
    for number in range(first, cuts.size):
        if cuts[number] - lag >= begin + size:
            break
        for i in range(max(cuts[number] - lag - begin, 0), min(cuts[number] - begin, size)):
            kept[i] = spare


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

    `table` is lags x (cells + 1) x row width.
    """
    width = len(periods)
    rows, spare = samples.size // width, uint64(table.shape[1] - 1)
    cells, kept = np.empty(2 * BATCH, np.uint32), np.empty(BATCH, np.uint32)
    increments, cut = np.empty(BATCH * width), 0
    for begin in range(0, starts, BATCH):
        while cut < cuts.size and cuts[cut] <= begin:
            cut += 1
        here, upcoming = samples[begin * width :], samples[(begin + 2 * BATCH) * width :]
        find_cells(here, uint64(min(BATCH, starts - begin)), grid, periods, spare, cells)
        for number in range(lags.size):
            size = uint64(max(0, min(BATCH, starts - begin, rows - begin - lags[number])))
            later = samples[(begin + lags[number]) * width :]
            gaps = 0  # counted, as a flag would be packed into bytes at every step
            for at in range(size * uint64(width)):
                end = float64(later[at])
                increments[at] = end - float64(here[at])
                gaps += not abs(end) < np.inf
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
    """As `add_samples`, into a row of `out` for the pairs between each two bounds."""
    for number in range(bounds.size - 1):
        begin, end = bounds[number], bounds[number + 1]
        near = (
            cuts[np.searchsorted(cuts, begin + 1) : np.searchsorted(cuts, end + lags[-1])] - begin
        )
        table[:] = 0.0
        add_samples(
            samples[begin * len(periods) :], end - begin, near, grid, lags, periods, orders, table
        )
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
    increments, kept, cut = np.empty(BATCH * len(periods)), np.empty(BATCH, np.uint32), 0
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
    """Add each row's weights (column 0 of `out`) and weighted products of increments.

    Product m is product `factors[m, 0]` times the increment of variable `factors[m, 1]`.
    """
    change, products = np.empty(periods.size), np.empty(out.shape[1])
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
def merge(table: Array, counts: Array, totals: Array, begin: int, end: int) -> None:
    """Add a block's table to the running sums. A block's counts are exact as doubles."""
    for lag in range(totals.shape[0]):
        for cell in range(begin, min(end, totals.shape[1])):
            if table[lag, cell, 0] != 0:
                counts[lag, cell] += np.int64(table[lag, cell, 0])
                for m in range(totals.shape[2]):
                    totals[lag, cell, m] += table[lag, cell, m + 1]


@kernel
def add_up(table: Array, targets: Array, bins: int) -> Array:
    """Add the middle axis of a table into `bins` bins, leaving out what has the target -1."""
    out = np.zeros((table.shape[0], bins, table.shape[2]))
    for outer in range(table.shape[0]):
        for fine in range(table.shape[1]):
            if targets[fine] >= 0:
                source, target = table[outer, fine], out[outer, targets[fine]]
                for i in range(uint64(source.size)):
                    target[i] += source[i]
    return out


@kernel
def extremes(samples: Array, width: int) -> tuple[Array, Array]:
    """Finite minima and maxima by column, kept for 64 rows side by side so that it vectorises."""
    side = 64 * width
    lo, hi = np.full(side, np.inf), np.full(side, -np.inf)
    for begin in range(0, samples.size, side):
        here = samples[begin : begin + side]
        for i in range(uint64(here.size)):
            x = float64(here[i])
            low, high = lo[i], hi[i]
            lo[i] = x if (x < low) & (x > -np.inf) else low
            hi[i] = x if (x > high) & (x < np.inf) else high
    return lo, hi
