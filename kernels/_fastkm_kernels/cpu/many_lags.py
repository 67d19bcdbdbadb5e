"""The sums of many lags that lie close together.

The plain kernel passes over the rows once for each lag, and its table then outgrows the cache. Here
a vector runs along the lags instead: the later values of one row lie side by side in memory. The
rows are sorted by cell, so that several of them share each update of the table.
"""

from collections.abc import Iterable
from functools import reduce
from itertools import pairwise
from operator import and_, mul
from typing import Any

import numpy as np
from numpy import uint64

from _fastkm_kernels.cpu.cache_lines import aligned
from _fastkm_kernels.cpu.moments import Setting
from _fastkm_kernels.cpu.simd import Vector, on_vectors
from _fastkm_kernels.cpu.sorting import (
    LONGEST_LAG,
    ROW,
    SortedRows,
    gather_starts,
    gather_weights,
    sorted_rows,
    summed_in,
)
from _fastkm_kernels.cpu.sums import Adder
from _fastkm_kernels.cpu.vectors import native_vector
from _fastkm_kernels.jit import kernel
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import KERNEL_ROWS, Array, Binning
from _fastkm_kernels.rows import Rows

_VECTOR = native_vector()
_TOGETHER = 4
"""The rows that are added to the table in one go."""
_FEWEST_LAGS = 12
_MOST_SPANNED = 3
"""The largest ratio of the lags summed to those asked for. All from first to last are summed."""
_MOST_PRODUCTS = 64
"""The most products: the kernel is unrolled over them, and more take too long to compile."""
_LARGEST_TABLE = 2**26
_FEWEST_ROWS = 2**14
_PIECE_ROWS = 2**16
_PIECE_ROWS_FOR_A_CELL = 8
_ADDED_AT_ONCE = 2**30
"""The additions in one kernel call: few enough that Ctrl-C gets through."""


def _wrapped(change: Vector, period: Vector) -> Vector:
    """Wrap as `moments.wrap_increments` does."""
    turns = (change / period + 0.5).floor()
    is_beyond = (change < period * -0.5) | (period * 0.5 <= change)
    return (is_beyond & (period > 0).repeated(_VECTOR)).where(change - turns * period, change)


def _products_of_a_row(
    layout: Any, batch: Any, sample: Vector, setting: Any, is_masked: bool
) -> Any:
    """Give a function of a number of lags. It lists the factors of each product, as vectors."""
    columns, length, lags, periods = layout
    entries, starts, weights, times = batch
    variables, means = len(setting.periods), len(setting.given_periods)
    is_timed = times is not None
    wanted = summed_in(setting, weights, times)

    entry = sample * (LONGEST_LAG + 1)
    row = entries[entry + ROW].unsigned()
    places = [length * k + row for k in range(variables + is_timed)]  # the times come last
    origins = [columns[place].repeated(_VECTOR) for place in places]
    ends = [place + setting.lags[0] for place in places]
    longest = entries[entry + LONGEST_LAG].unsigned()
    start_values = origins
    if starts is not None:
        start_values = [starts[sample * means + k].repeated(_VECTOR) for k in range(means)]
    weight = [] if weights is None else [weights[sample]]
    one = lags[0].number(1.0).repeated(_VECTOR)

    def at(offset: Vector) -> list[list[Vector]]:
        changes = [columns[end + offset, _VECTOR] - x for end, x in zip(ends, origins, strict=True)]
        if periods is not None:
            changes[:variables] = map(_wrapped, changes, periods)
        count = one
        if is_masked:
            lag = lags[offset, _VECTOR]
            conditions = [lag <= longest, *(x - x <= 0 for x in changes)]  # which NaN fails
            if is_timed:
                conditions += [changes[-1] > 0, changes[-1] <= lag * setting.max_step]
            counts = reduce(and_, conditions)
            count, *changes = (counts.where(x, 0.0) for x in (one, *changes))
        values = []
        for product in wanted:
            factors = [changes[k] for k in product.increments] + changes[-1:] * product.times
            factors = factors or [count]
            factors += [] if product.start is None else [start_values[product.start]]
            values.append(factors + weight * product.weights)
        return values

    return at


def _plus(total: Vector, factors: list[Vector]) -> Vector:
    *others, last = factors
    return total.plus_product(reduce(mul, others), last) if others else total + last


def _adder(rows: int, is_masked: bool) -> Any:
    """Make a function that adds rows to a cell, whose last vector holds what all lags share."""

    def add_rows(layout: Any, batch: Any, first: Vector, setting: Any, cell: Any) -> None:
        table, place, vectors = cell
        by_row = [
            _products_of_a_row(layout, batch, first + i, setting, is_masked) for i in range(rows)
        ]
        wanted = summed_in(setting, *batch[2:])

        def add_vector(vector: Vector, offset: Vector, numbers: Iterable[int]) -> None:
            by_product = list(zip(*(of_a_row(offset) for of_a_row in by_row), strict=True))
            for number in numbers:
                to = place + (vector * len(wanted) + number) * _VECTOR
                table[to] = reduce(_plus, by_product[number], table[to, _VECTOR])

        # Without a mask, the counts and the starts are the same at every lag, and are added once.
        same = [n for n, product in enumerate(wanted) if not (is_masked or product.increments)]
        add_vector(vectors, vectors * 0, same)
        with vectors.times() as vector:
            add_vector(vector, vector * _VECTOR, sorted({*range(len(wanted))} - {*same}))

    return on_vectors(add_rows)


_add_whole = _adder(_TOGETHER, is_masked=False)
_add_masked = _adder(1, is_masked=True)


@kernel
def _add_cells(
    rows: SortedRows,
    layout: tuple[Array, int, Array, Any],
    setting: Setting,
    rooms: tuple[Any, Any, Any],
    cells: tuple[int, int],
    has_gaps: Array,
    table: Array,
) -> None:
    """Add the rows of some cells. `table` is cells x vectors of lags x products x a vector."""
    starts, weight_room, time_room = rooms
    for piece, firsts in enumerate(rows.firsts):
        for cell in range(cells[0], cells[1]):
            sums = table, cell * table[0].size, table.shape[1] - 1
            for begin in range(firsts[cell], firsts[cell + 1], KERNEL_ROWS):
                entries = rows.entries[begin : min(begin + KERNEL_ROWS, firsts[cell + 1])]
                gather_starts(rows.samples, entries, setting, starts)
                gather_weights(rows.weights, entries, weight_room)
                batch = entries, starts, weight_room, time_room
                i = 0
                while i < len(entries):
                    is_whole = not has_gaps[piece] and i + _TOGETHER <= len(entries)
                    for later in range(i, i + _TOGETHER if is_whole else i):
                        is_whole &= entries[uint64(later), LONGEST_LAG] >= setting.lags[-1]
                    if is_whole:
                        _add_whole(layout, batch, i, setting, sums)
                        i += _TOGETHER
                    else:
                        _add_masked(layout, batch, i, setting, sums)
                        i += 1


@kernel
def _add_to_sums(table: Array, is_filled: Array, lags: Array, counts: Array, totals: Array) -> None:
    for cell in range(len(table)):
        for number in range(lags.size if is_filled[cell] else 0):
            vector, lane = divmod(lags[number] - lags[0], _VECTOR)
            counts[number, cell] += np.int64(table[cell, vector, 0, lane] + table[cell, -1, 0, 0])
            for m in range(1, table.shape[2]):
                totals[number, cell, m - 1] += table[cell, vector, m, lane] + table[cell, -1, m, 0]


def suits(starts: int, binning: Binning) -> bool:
    """Tell whether this kernel is faster than the plain one."""
    _, plan, sums = binning
    if len(plan.lags) < _FEWEST_LAGS or starts < _FEWEST_ROWS:
        return False
    spanned = plan.lags[-1] - plan.lags[0] + 1
    fits = spanned * plan.width * sums.counts.shape[1] <= _LARGEST_TABLE
    return fits and spanned <= _MOST_SPANNED * len(plan.lags) and plan.width <= _MOST_PRODUCTS


def _columns(adder: Adder, rows: SortedRows, length: int) -> Array:
    """Give each variable, and then the times, as a row of this length. It ends in zeros."""
    samples = rows.samples.reshape(-1, len(adder.setting.row))
    values = [samples[:, len(spelt) - 1] for spelt in adder.setting.variables]
    values += [] if rows.times is None else [rows.times]
    columns = np.zeros((len(values), length))
    for column, value in zip(columns, values, strict=True):
        column[: len(value)] = value
    return columns


def add_rows(rows: Rows, starts: int, binning: Binning, threads: int) -> None:
    """Add, by bin, the pairs that begin in the first `starts` rows."""
    edges, plan, sums = binning
    adder = Adder(rows, edges, plan)
    cells = sums.counts.shape[1]
    vectors = (plan.lags[-1] - plan.lags[0]) // _VECTOR + 1
    lags = plan.lags[0] + np.arange(vectors * _VECTOR, dtype=np.float64)
    table = aligned(np.zeros, (cells, vectors + 1, plan.width, _VECTOR))
    is_filled = np.zeros(cells, bool)
    piece_rows = max(_PIECE_ROWS, _PIECE_ROWS_FOR_A_CELL * cells, plan.lags[-1])
    piece_rows = min(piece_rows, _ADDED_AT_ONCE // table[0].size)
    # A piece for each thread, so that the rows are still in the cache when they are added.
    chunk_rows = piece_rows * threads
    # The binned values are mostly those from which the increments are taken, and need no copy.
    are_origins = adder.setting.given == adder.setting.variables and not any(plan.given_periods)

    def add_chunk(begin: int, end: int) -> None:
        by_cell = sorted_rows(adder, begin, end, piece_rows, 1, threads)
        columns = _columns(adder, by_cell, end - begin + int(lags[-1]))
        layout = columns, columns.shape[1], lags, plan.periods if any(plan.periods) else None
        # Each piece is judged by itself, as gaps change the order of some sums.
        read = piece_rows + plan.lags[-1]
        pieces = (columns[:, first : first + read] for first in range(0, end - begin, piece_rows))
        has_gaps = np.array([by_cell.times is not None or not np.isfinite(x).all() for x in pieces])

        def add_cells(bounds: tuple[int, int]) -> None:
            rooms = None if are_origins else np.empty(KERNEL_ROWS * len(edges)), *adder.rooms()[1:]
            _add_cells(by_cell, layout, adder.setting, rooms, bounds, has_gaps, table)

        # Threads share the cells, and not the rows, so each sum is made in the same order.
        rows_before = (by_cell.firsts - by_cell.firsts[:, :1]).sum(axis=0)
        shares = rows_before.searchsorted(np.linspace(0, rows_before[-1], threads + 1))
        list(ordered_map(add_cells, pairwise(shares.tolist()), threads))
        is_filled[np.diff(rows_before) > 0] = True

    for begin in range(0, starts, chunk_rows):
        add_chunk(begin, min(begin + chunk_rows, starts))
    _add_to_sums(table, is_filled, adder.setting.lags, *sums)
