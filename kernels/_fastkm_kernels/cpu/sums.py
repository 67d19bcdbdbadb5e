"""Sums of increments on the CPU: rows are cut into chunks, which the threads share.

The kernels add to a table of lags x (cells + 1) x `cell_width` doubles.
"""

import math
import threading
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.cpu import moments, weighing
from _fastkm_kernels.cpu.cache_lines import aligned
from _fastkm_kernels.cpu.vectors import as_types, cell_width
from _fastkm_kernels.grid import grid_for
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import (
    KERNEL_ROWS,
    Array,
    Binning,
    Columns,
    Plan,
    RowError,
    Sums,
    Transitions,
)
from _fastkm_kernels.rows import NO_CUTS, Rows

# A chunk must be long enough to repay clearing and merging its table. Its length decides how the
# sums round, so it depends on nothing but the table's shape and the number of rows.
_USUAL_CHUNK = 2**17
_CHUNK_ROWS_FOR_A_CELL = 128
_SHORTEST_CHUNK = 2**10
_EVEN_CHUNKS = 16

# The most for one call, in rows and then in doubles, so that Ctrl-C gets through.
_ROWS_AT_ONCE = 2**22
_ADDED_AT_ONCE = 2**28
_MERGED_AT_ONCE = 2**23
_CLEARED_AT_ONCE = 2**22
_PRODUCTS_AT_ONCE = 2**25

_JOB_ROWS = 2**22
"""The most rows in one job, since waking a thread can take as long as a short chunk does."""
_BOUNDED_JOB_ROWS = 2**18
"""The mean rows in one job of `block_tables`, where the caller gives the bounds."""

_LIVE_TABLE_BYTES = 2**30
"""The memory for the tables of all threads together."""
_SHARED_TABLE_BYTES = 2**26
"""The size from which one table serves all chunks, as clearing and merging outlast filling it."""
_SMALL_TABLE_BYTES = 2**22
"""The largest table that a thread may keep for its next call."""
_HELD_TABLE_BYTES = 2**24
"""The memory for small tables that wait to be merged."""
_FEWEST_MERGED = 2**17
"""The doubles that repay waking a thread."""

_MOST_PASSED_COLUMNS = 4
"""The most columns passed in place. Wider rows are narrowed, as each choice is compiled anew."""

_Shape = tuple[int, int, int]
_per_thread = threading.local()


def _table_shape(plan: Plan, cells: int) -> _Shape:
    return len(plan.lags), cells + 1, cell_width(plan.width)


def _clear(table: Array) -> None:
    table.view(np.uint8).fill(0)  # as bytes, which NumPy leaves to memset


def _aligned_zeros(shape: _Shape) -> Array:
    table = aligned(np.empty, shape)
    for at in range(0, table.size, _CLEARED_AT_ONCE):  # fresh memory is slow to touch
        _clear(table.reshape(-1)[at : at + _CLEARED_AT_ONCE])
    return table


def _spare_zeros(shape: _Shape) -> Array:
    """The table that this thread last emptied, if it has this shape.

    Fresh memory takes longer than a small array does. The table is taken away, since it would not
    be empty after Ctrl-C.
    """
    table = vars(_per_thread).pop("table", None)
    return table if table is not None and table.shape == shape else _aligned_zeros(shape)


def _lags(plan: Plan) -> Array:
    return np.array(plan.lags, np.int64)


def _orders(plan: Plan) -> tuple[int, ...]:
    """The order as the kernels take it: the length of a tuple."""
    return tuple(range(1, plan.order + 1))


def _setting(edges: Sequence[Array], plan: Plan, columns: Columns, width: int) -> moments.Setting:
    return moments.Setting(
        row=tuple(range(width)),
        variables=as_types(columns.variables),
        given=as_types(columns.given),
        periods=plan.periods,
        given_periods=plan.given_periods,
        orders=_orders(plan),
        grid=grid_for(edges),
        lags=_lags(plan),
        max_step=columns.max_step,
    )


class FlatRows(NamedTuple):
    """Some rows, laid flat. Pairs begin in the first `starts` of them, and cross no cut."""

    samples: Array
    weights: Array | None
    times: Array | None
    starts: int
    cuts: Array


class Adder:
    """The feeder of rows to the kernel, which passes them as they lie in memory if possible."""

    def __init__(self, rows: Rows, edges: Sequence[Array], plan: Plan) -> None:
        every = tuple(range(len(rows.columns)))
        columns = plan.columns or Columns(every, every)
        self.beside = [
            None if k is None else rows.only([k]) for k in (columns.weights, columns.times)
        ]
        if plan.columns:
            used = sorted({*columns.variables, *columns.given})
            rows = rows.only(used)
            whole = Rows(rows.array, tuple(range(rows.array.shape[1])), rows.cuts)
            is_passed = whole.is_ready and len(whole.columns) <= _MOST_PASSED_COLUMNS
            places = dict(zip(used, rows.columns if is_passed else range(len(used)), strict=True))
            columns = columns._replace(
                variables=tuple(places[k] for k in columns.variables),
                given=tuple(places[k] for k in columns.given),
            )
            rows = whole if is_passed else rows
        self.rows = rows
        self.overlap = plan.lags[-1]
        self.setting = _setting(edges, plan, columns, len(rows.columns))
        are_in_place = columns.given == self.setting.row and not any(plan.given_periods)
        self._room_widths = 0 if are_in_place else len(edges), *(x is not None for x in self.beside)
        # Between two chunks the caches are cold, and each line of Python holds the GIL for long.
        self._in_place = rows.host(0, len(rows)).reshape(-1) if rows.is_ready else None

    def rooms(self) -> tuple[Any, ...]:
        return tuple(
            [np.empty(KERNEL_ROWS * width) if width else None for width in self._room_widths]
        )

    def samples(self, begin: int, end: int) -> Array:
        if self._in_place is None:
            return self.rows.host(begin, end).reshape(-1)
        width = len(self.setting.row)
        return self._in_place[begin * width : end * width]

    def chunk(self, begin: int, end: int) -> FlatRows:
        """Give these rows, and after them those in which their pairs end."""
        stop = end + self.overlap
        weights, times = [
            None if x is None else np.asarray(x.host(begin, stop)[:, 0], np.float64)
            for x in self.beside
        ]
        cuts = self.rows.cuts_in(begin, stop)
        return FlatRows(self.samples(begin, stop), weights, times, end - begin, cuts)

    def add(self, begin: int, end: int, table: Array) -> None:
        """Add the pairs that begin in these rows."""
        faults = moments.add_samples(*self.chunk(begin, end), self.setting, self.rooms(), table)
        raise_faults(faults, begin)


def raise_faults(faults: tuple[int, int], first_row: int) -> None:
    """Raise for a bad weight, or a time that goes back, if a kernel has found either."""
    for cause, row in zip(("weight", "time"), faults, strict=True):
        if row != weighing.NO_FAULT:
            raise RowError(cause, first_row + row)


def _chunk_rows(cells: int, doubles_in_a_cell: int) -> int:
    repaying = max(_USUAL_CHUNK, _CHUNK_ROWS_FOR_A_CELL * cells)
    longest = min(_ROWS_AT_ONCE, _ADDED_AT_ONCE // doubles_in_a_cell)
    return max(min(repaying, longest), _SHORTEST_CHUNK)


def _evenly(chunk: int, rows: int) -> int:
    """Adjust a chunk's length so that many threads get equal numbers of chunks."""
    rounds = round(rows / (chunk * _EVEN_CHUNKS))
    return -(-rows // (rounds * _EVEN_CHUNKS)) if rounds else chunk


def _merge_on_threads(tables: Array, sums: Sums, threads: int) -> None:
    """Merge tables into the sums. Each thread takes some cells through all tables, in order."""
    cells = sums.counts.shape[1]
    share = max(-(-cells // threads), _FEWEST_MERGED // (tables.size // cells))

    def merge(first: int) -> None:
        moments.empty_into(tables, sums.counts, sums.totals, first, first + share)

    list(ordered_map(merge, range(0, cells, share), threads))


def _empty_into(table: Array, sums: Sums) -> None:
    lags, _, width = table.shape
    batch = max(1, _MERGED_AT_ONCE // (lags * width))
    for first in range(0, sums.counts.shape[1], batch):
        moments.empty_into(table[None], sums.counts, sums.totals, first, first + batch)


def _on_threads(
    filled: Callable[[int, Array], Array], firsts: range, shape: _Shape, threads: int
) -> Array:
    """Fill a table for each of some chunks."""
    tables = aligned(np.empty, (len(firsts), *shape))
    in_a_job = max(min(-(-len(firsts) // threads), _JOB_ROWS // firsts.step), 1)

    def job(begin: int) -> None:
        for first, table in zip(firsts[begin : begin + in_a_job], tables[begin:], strict=False):
            _clear(table)
            filled(first, table)

    list(ordered_map(job, range(0, len(firsts), in_a_job), threads))
    return tables


def _add_chunks(
    fill: Callable[[int, int, Array], None], starts: int, plan: Plan, sums: Sums, threads: int
) -> None:
    """Give fixed chunks private tables and merge them in order, so that threads change no bit.

    `fill(begin, end, table)` adds the pairs that begin in those rows.
    """
    cells = sums.counts.shape[1]
    shape = _table_shape(plan, cells)
    lags, _, width = shape
    table_bytes = 8 * math.prod(shape)
    chunk = _evenly(_chunk_rows(cells, lags * width), starts)
    rows_for_a_table = chunk if table_bytes < _SHARED_TABLE_BYTES else max(starts, 1)

    def filled(first: int, table: Array) -> Array:
        for begin in range(first, min(first + rows_for_a_table, starts), chunk):
            fill(begin, min(begin + chunk, starts), table)
        return table

    firsts = range(0, starts, rows_for_a_table)
    if table_bytes > _SMALL_TABLE_BYTES:
        # The pool keeps two results alive for each thread.
        threads = max(1, min(threads, _LIVE_TABLE_BYTES // (2 * table_bytes)))
        for table in ordered_map(
            lambda first: filled(first, _aligned_zeros(shape)), firsts, threads
        ):
            _empty_into(table, sums)
    elif threads == 1 or len(firsts) == 1:
        for first in firsts:
            table = filled(first, _spare_zeros(shape))
            _empty_into(table, sums)
            _per_thread.table = table
    else:
        at_once = max(threads, _HELD_TABLE_BYTES // table_bytes)
        for done in range(0, len(firsts), at_once):
            _merge_on_threads(
                _on_threads(filled, firsts[done : done + at_once], shape, threads), sums, threads
            )


def add_rows(rows: Rows, starts: int, binning: Binning, threads: int) -> None:
    """Add, by bin, the pairs that begin in the first `starts` rows."""
    edges, plan, sums = binning
    _add_chunks(Adder(rows, edges, plan).add, starts, plan, sums, threads)


class Tally:
    """Sums by bin in a single table, for rows that one thread makes and adds a little at a time."""

    def __init__(self, edges: Sequence[Array], plan: Plan) -> None:
        every = tuple(range(len(edges)))
        columns = plan.columns or Columns(every, every)
        self._plan = plan
        self._setting = _setting(edges, plan, columns, len({*columns.variables, *columns.given}))
        are_in_place = not plan.columns and not any(plan.periods)
        self._rooms = None if are_in_place else np.empty(KERNEL_ROWS * len(edges)), None, None
        self._table = _aligned_zeros(_table_shape(plan, self._setting.grid.cells))

    def add(self, samples: Array, starts: int) -> None:
        """Add the pairs that begin in the first `starts` rows of `samples`, which is flattened."""
        moments.add_samples(
            samples, None, None, starts, NO_CUTS, self._setting, self._rooms, self._table
        )

    def sums(self) -> Sums:
        sums = Sums.zeros(self._plan, self._setting.grid.cells)
        _empty_into(self._table, sums)
        return sums


def add_path(path: Rows, starts: int, values: Array, plan: Plan, sums: Sums, threads: int) -> None:
    """Add, by start state, the pairs that begin at the first `starts` states of a path."""
    states = path.array.view(np.uint32)
    flat = values.reshape(-1)
    lags = _lags(plan)
    orders = _orders(plan)

    def fill(begin: int, end: int, table: Array) -> None:
        cuts = path.cuts_in(begin, end + plan.lags[-1])
        from_begin = states[begin:]
        moments.add_states(from_begin, end - begin, cuts, flat, lags, plan.periods, orders, table)

    _add_chunks(fill, starts, plan, sums, threads)


def block_tables(
    rows: Rows, bounds: Array, edges: Sequence[Array], plan: Plan, threads: int
) -> Array:
    """Return, by block, lag and bin, the number of pairs and then their sums."""
    adder = Adder(rows, edges, plan)
    grid = adder.setting.grid
    blocks = bounds.size - 1
    out = np.empty((blocks, len(plan.lags), grid.cells, plan.width))
    all_rows = max(int(bounds[-1] - bounds[0]), 1)
    blocks_in_a_job = max(1, blocks * _BOUNDED_JOB_ROWS // all_rows)

    def fill(first: int) -> None:
        job_bounds = bounds[first : first + blocks_in_a_job + 1]
        begin = int(job_bounds[0])
        stop = int(job_bounds[-1]) + plan.lags[-1]
        table = _aligned_zeros(_table_shape(plan, grid.cells))
        if any(column is not None for column in adder.beside):
            for number, (low, high) in enumerate(pairwise(job_bounds.tolist()), first):
                _clear(table)
                adder.add(low, high, table)
                out[number] = table[:, :-1, : plan.width]
            return
        samples = adder.samples(begin, stop)
        cuts = rows.cuts_in(begin, stop)
        moments.add_blocks(
            samples, job_bounds - begin, cuts, adder.setting, adder.rooms(), table, out[first:]
        )

    list(ordered_map(fill, range(0, blocks, blocks_in_a_job), threads))
    return out


def _factors(plan: Plan) -> Array:
    """Write each product as an earlier one times a variable. The first is the empty product, 1."""
    number_of = {term: number for number, term in enumerate([(), *plan.terms])}
    factors = [(number_of[term[:-1]], term[-1]) for term in plan.terms]
    return np.array([(0, 0), *factors], np.uint32)


def transition_sums(chain: Transitions, weights: Array, values: Array, plan: Plan) -> Array:
    """Return each start state's total weight of transitions, and their weighted lag-1 products.

    Every backend's counts pass through here, which makes lag-1 results agree bit for bit.
    """
    factors = _factors(plan)
    weights = weights.astype(np.float64)
    periods = np.array(plan.periods)
    out = np.zeros((chain.states, len(factors)))
    for begin, end in chain.state_ranges(_PRODUCTS_AT_ONCE // len(factors)):
        moments.add_transitions(
            chain.indptr, chain.targets, weights, values, periods, factors, begin, end, out
        )
    return out
