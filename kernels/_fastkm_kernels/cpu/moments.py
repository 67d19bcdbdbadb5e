"""The kernels that sum products of increments.

Samples go through in batches that stay in the first-level cache: one vectorized loop finds the
cells, one the increments, and a third adds each sample to its cell of the table. A pair that does
not count goes to a spare last cell, so none of them branches. The number of variables and the order
arrive as the lengths of the tuples `periods` and `orders`, which makes them constants of the
compiled code.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float64, uint64

from _fastkm_kernels.cpu.cache_lines import DOUBLES_IN_A_LINE
from _fastkm_kernels.cpu.cells import Floats, find_cells, mask_cuts, wrap_starts
from _fastkm_kernels.cpu.vectors import (
    ROWS_IN_A_COPY,
    add_products,
    constants,
    copy_columns,
    prefetch,
)
from _fastkm_kernels.cpu.weighing import (
    NO_FAULT,
    first_bad_weight,
    first_earlier_time,
    mask_weights,
    time_pairs,
)
from _fastkm_kernels.grid import Grid
from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.protocol import KERNEL_ROWS, Array

_STRANDS = DOUBLES_IN_A_LINE
"""The strands of a batch. One sample from each uses up a cache line for each variable."""
_STRAND = KERNEL_ROWS // _STRANDS
_BATCHES_AHEAD = 2
"""The number of batches by which prefetching runs ahead."""
_CACHED_DOUBLES = 2**17
"""The largest table that fits the cache. A larger one has a batch's cells prefetched together."""
Ints = tuple[int, ...]


@inline
def _wrap(change: Any, period: float) -> Any:
    """Wrap a change into [-period / 2, period / 2), leaving one that is there already untouched."""
    wrapped = change - period * np.floor(change / period + 0.5)
    is_beyond = (change < -period / 2) | (change >= period / 2)
    return wrapped if (period > 0) & is_beyond else change


@inline
def wrap_increments(increments: Array, size: Any, periods: Floats) -> None:
    if max(periods) > 0:
        for i in range(size):
            for k in range(len(periods)):
                at = i * uint64(len(periods)) + uint64(k)
                increments[at] = _wrap(increments[at], periods[k])


@inline
def _fetch(column: Any, row: Any) -> None:
    if column is not None:
        prefetch(column, row)


@inline
def _scatter(table: Array, cells: Array, size: Any, batch: Any, shape: Any, upcoming: Any) -> None:
    """Add each sample's products to its cell, and meanwhile fetch the `upcoming` rows.

    Neighbours often share a cell, and would wait for each other. So a whole batch is cut into
    strands, which take turns.
    """
    periods, given, orders = shape
    samples, row, weights, times, ahead = upcoming
    if size < KERNEL_ROWS:
        for sample in range(size):
            add_products(table, cells[sample], sample, batch, periods, given, orders)
        return
    if table.size > _CACHED_DOUBLES:
        for sample in range(size):
            prefetch(table, uint64(cells[sample]) * uint64(table.shape[1]))
    for i in range(uint64(_STRAND)):
        for k in range(len(row)):
            prefetch(samples, (i * uint64(len(row)) + uint64(k)) * uint64(DOUBLES_IN_A_LINE))
        _fetch(weights, uint64(ahead) + i * uint64(DOUBLES_IN_A_LINE))
        _fetch(times, uint64(ahead) + i * uint64(DOUBLES_IN_A_LINE))
        for strand in range(_STRANDS):
            at = uint64(strand * _STRAND) + i
            add_products(table, cells[at], at, batch, periods, given, orders)


class Setting(NamedTuple):
    """The kernel's arguments that stay the same for all the rows of a job."""

    row: Ints
    """A tuple with an entry for each column of the samples."""
    variables: Any
    given: Any
    """The columns whose increments are summed, and those that are binned, each `as_types`."""
    periods: Floats
    given_periods: Floats
    orders: Ints
    grid: Grid
    lags: Array
    max_step: float


@inline
def _copy_columns(samples: Array, less: Any, size: Any, row: Ints, spelt: Any, out: Array) -> None:
    columns = constants(spelt)
    whole = size - size % uint64(ROWS_IN_A_COPY)
    for i in range(uint64(0), whole, uint64(ROWS_IN_A_COPY)):
        copy_columns(samples, less, i, row, spelt, out)
    for i in range(whole, size):
        for k in range(len(columns)):
            at = i * uint64(len(row)) + columns[k]
            value = float64(samples[at])
            if less is not None:
                value -= float64(less[at])
            out[i * uint64(len(columns)) + uint64(k)] = value


@inline
def find_in_room(here: Array, size: Any, setting: Any, spare: Any, cells: Array, room: Any) -> None:
    """Copy the binned columns into the `room`, wrap them onto their axes, and find their cells."""
    if room is None:
        return
    _copy_columns(here, None, size, setting.row, setting.given, room)
    wrap_starts(room, size, setting.grid, setting.given_periods)
    find_cells(room, size, setting.grid, setting.given_periods, spare, cells)


@inline
def find_in_place(
    here: Array, size: Any, setting: Any, spare: Any, cells: Array, room: Any
) -> None:
    if room is None:
        find_cells(here, size, setting.grid, setting.given_periods, spare, cells)


@inline
def _increments(here: Array, later: Array, size: Any, setting: Any, out: Array) -> bool:
    """Write the variables' increments, and tell whether any is not finite."""
    variables = constants(setting.variables)
    are_all = len(variables) == len(setting.row)
    for k in range(len(variables)):
        are_all &= variables[k] == k
    if not are_all:
        _copy_columns(later, here, size, setting.row, setting.variables, out)
    gaps = 0  # counted, as a flag would be packed into bytes at every step
    for at in range(size * uint64(len(variables))):
        if are_all:
            out[at] = float64(later[at]) - float64(here[at])
        gaps += not abs(out[at]) < np.inf
    return gaps > 0


@inline
def _mask_gaps(
    here: Array, later: Array, size: Any, setting: Any, spare: Any, lag_cells: Array
) -> None:
    variables = constants(setting.variables)
    for i in range(size):
        finite: Any = True
        for k in range(len(variables)):
            at = i * uint64(len(setting.row)) + variables[k]
            finite &= (abs(here[at]) < np.inf) & (abs(later[at]) < np.inf)
        cell = lag_cells[i]
        lag_cells[i] = cell if finite else np.uint32(spare)


@inline
def _add_batches(
    samples: Array,
    weights: Any,
    times: Any,
    starts: int,
    cuts: Array,
    setting: Setting,
    rooms: tuple[Any, Any, Any],
    table: Array,
    buffers: tuple[Array, Array, Array],
) -> tuple[int, int]:
    """The loop of `add_samples`. It allocates nothing, so it counts no references in each batch."""
    cells, lag_cells, increments = buffers
    width = len(setting.row)
    rows = samples.size // width
    spare = uint64(table.shape[1] - 1)
    start_room, weight_room, time_room = rooms
    shape = setting.periods, setting.given_periods, setting.orders
    cut = 0  # the first one after the batch's first row
    for begin in range(0, starts, KERNEL_ROWS):
        while cut < cuts.size and cuts[cut] <= begin:
            cut += 1
        count = uint64(min(KERNEL_ROWS, starts - begin))
        bad_weight = first_bad_weight(weights, begin, count, weight_room)
        earlier_time = first_earlier_time(times, begin, count, cuts, cut)
        if bad_weight != NO_FAULT or earlier_time != NO_FAULT:
            return bad_weight, earlier_time

        here = samples[begin * width :]
        ahead = begin + _BATCHES_AHEAD * KERNEL_ROWS
        upcoming = samples[ahead * width :], setting.row, weights, times, ahead
        batch = increments, here, start_room, weight_room, time_room
        find_in_place(here, count, setting, spare, cells, start_room)
        find_in_room(here, count, setting, spare, cells, start_room)
        for number, lag in enumerate(setting.lags):
            size = uint64(max(0, min(KERNEL_ROWS, starts - begin, rows - begin - lag)))
            later = samples[(begin + lag) * width :]
            has_gaps = _increments(here, later, size, setting, increments)
            wrap_increments(increments, size, setting.periods)
            # Most batches lose no pair, and use `cells` as they are.
            may_lose = has_gaps or cut < cuts.size or weights is not None or times is not None
            for i in range(size if may_lose else uint64(0)):
                lag_cells[i] = cells[i]
            _mask_gaps(here, later, size if has_gaps else uint64(0), setting, spare, lag_cells)
            mask_cuts(lag_cells, begin, np.int64(size), lag, cuts, cut, spare)
            mask_weights(weight_room, size, spare, lag_cells)
            time_pairs(times, begin, lag, lag * setting.max_step, size, spare, lag_cells, time_room)
            _scatter(table[number], lag_cells if may_lose else cells, size, batch, shape, upcoming)
    return NO_FAULT, NO_FAULT


@kernel
def add_samples(
    samples: Array,
    weights: Any,
    times: Any,
    starts: int,
    cuts: Array,
    setting: Setting,
    rooms: tuple[Any, Any, Any],
    table: Array,
) -> tuple[int, int]:
    """Add the pairs that begin in the first `starts` rows of `samples`, which is flattened.

    `table` is lags x (cells + 1) x `cell_width`. `rooms` hold a batch's starts, weights and times.
    Each is None if it is not needed. The kernel stops at a fault, and gives the row of a bad weight
    and that of a time that goes back.
    """
    cells = np.empty(2 * KERNEL_ROWS, np.uint32)
    lag_cells = np.empty(
        KERNEL_ROWS, np.uint32
    )  # the cells for one lag, less the pairs that do not count
    buffers = cells, lag_cells, np.empty(KERNEL_ROWS * len(setting.periods))
    return _add_batches(samples, weights, times, starts, cuts, setting, rooms, table, buffers)


@kernel
def add_blocks(
    samples: Array,
    bounds: Array,
    cuts: Array,
    setting: Setting,
    rooms: tuple[Any, None, None],
    table: Array,
    out: Array,
) -> None:
    """Do as `add_samples` for each block between two bounds, into its own entry of `out`."""
    for number in range(bounds.size - 1):
        begin = bounds[number]
        end = bounds[number + 1]
        first_cut = np.searchsorted(cuts, begin + 1)
        stop_cut = np.searchsorted(cuts, end + setting.lags[-1])
        near = cuts[first_cut:stop_cut] - begin
        table[:] = 0.0
        block = samples[begin * len(setting.row) :]
        add_samples(block, None, None, end - begin, near, setting, rooms, table)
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
    """Do as `add_samples` for a path of states (uint32), whose cells are the states themselves."""
    increments = np.empty(KERNEL_ROWS * len(periods))
    batch = increments, increments, None, None, None
    cached = increments, periods, None, None, 0  # as there is nothing to fetch
    lag_cells = np.empty(KERNEL_ROWS, np.uint32)
    cut = 0
    for begin in range(0, starts, KERNEL_ROWS):
        while cut < cuts.size and cuts[cut] <= begin:
            cut += 1
        here = path[begin:]
        for number in range(lags.size):
            size = uint64(
                max(0, min(KERNEL_ROWS, starts - begin, path.size - begin - lags[number]))
            )
            later = path[begin + lags[number] :]
            for i in range(size):
                first = uint64(here[i]) * uint64(len(periods))
                second = uint64(later[i]) * uint64(len(periods))
                for k in range(len(periods)):
                    change = values[second + uint64(k)] - values[first + uint64(k)]
                    increments[i * uint64(len(periods)) + uint64(k)] = change
            wrap_increments(increments, size, periods)
            for i in range(size):
                lag_cells[i] = here[i]
            mask_cuts(lag_cells, begin, np.int64(size), lags[number], cuts, cut, table.shape[1] - 1)
            _scatter(table[number], lag_cells, size, batch, (periods, (), orders), cached)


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
    """Move some chunks' tables to the running sums. A chunk's counts are exact as doubles.

    The tables are left empty, but for their spare cell, which is never read.
    """
    for chunk in range(len(tables)):
        for lag in range(totals.shape[0]):
            for cell in range(uint64(begin), uint64(min(end, totals.shape[1]))):
                if tables[chunk, lag, cell, 0] != 0:
                    counts[lag, cell] += np.int64(tables[chunk, lag, cell, 0])
                    for m in range(uint64(totals.shape[2])):
                        totals[lag, cell, m] += tables[chunk, lag, cell, m + uint64(1)]
                    for m in range(uint64(tables.shape[3])):
                        tables[chunk, lag, cell, m] = 0.0


@kernel
def pyramid_of(table: Array) -> Array:
    """Give the pairwise sums along the middle axis of a table, as a binary tree.

    Node n is the sum of the nodes 2n and 2n + 1, and the table's own entries are the last half.
    Node 0 is empty.
    """
    count, size, width = table.shape
    nodes = np.zeros((count, 2 * size, width), table.dtype)
    for outer in range(count):
        tree = nodes[outer]
        for node in range(uint64(size)):
            for i in range(uint64(width)):
                tree[uint64(size) + node, i] = table[outer, node, i]
        for node in range(size - 1, 0, -1):
            for i in range(uint64(width)):
                tree[uint64(node), i] = tree[uint64(2 * node), i] + tree[uint64(2 * node + 1), i]
    return nodes


@kernel
def sums_between(nodes: Array, bounds: Array) -> Array:
    """Add up a table between each two bounds, from a few nodes of its pyramid.

    Differences of running sums would be simpler, but a bin beside an outlier would lose its digits.
    """
    count, size, width = nodes.shape[0], nodes.shape[1] // 2, nodes.shape[2]
    out = np.zeros((count, bounds.size - 1, width), nodes.dtype)
    for outer in range(count):
        tree = nodes[outer]
        for number in range(bounds.size - 1):
            lo = bounds[number] + size
            hi = bounds[number + 1] + size
            while lo < hi:
                # An end whose parent lies within the bounds adds the empty node, without a branch.
                first = uint64(lo * (lo & 1))
                last = uint64((hi - 1) * (hi & 1))
                for i in range(uint64(width)):
                    out[outer, number, i] += tree[first, i] + tree[last, i]
                lo = (lo + 1) >> 1
                hi >>= 1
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
