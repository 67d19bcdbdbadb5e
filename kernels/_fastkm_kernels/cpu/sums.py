"""Sums of increments on the CPU: cuts rows into blocks and hands them to threads."""

import itertools
import threading
from collections.abc import Callable, Sequence

import numpy as np

from _fastkm_kernels.cpu import moments
from _fastkm_kernels.cpu.vectors import row_width
from _fastkm_kernels.grid import grid_for
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array, Binning, Plan, Sums, Transitions
from _fastkm_kernels.rows import Rows

_LIVE_TABLE_BYTES = 2**30
_SHARED_TABLE_BYTES = 2**26
_REUSED_TABLE_BYTES = 2**22
_own = threading.local()


def _aligned_zeros(shape: tuple[int, int, int]) -> Array:
    """Zeros that start on a cache line, so that no row's vector straddles two."""
    size = shape[0] * shape[1] * shape[2]
    raw = np.empty(size + 8)
    for at in range(0, raw.size, 2**22):  # fresh memory is slow to touch, and Ctrl-C must be heard
        raw[at : at + 2**22] = 0
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(shape)


def _reused_zeros(shape: tuple[int, int, int]) -> Array:
    """This thread's last table again, as fresh memory takes longer than a small array does."""
    if getattr(_own, "shape", None) != shape:
        _own.table, _own.shape = _aligned_zeros(shape), shape
    _own.table[:] = 0
    return _own.table


def _shape_arguments(plan: Plan) -> tuple[Array, tuple[float, ...], tuple[int, ...]]:
    return np.array(plan.lags, np.int64), plan.periods, tuple(range(1, plan.order + 1))


def _add_blocks(
    fill: Callable[[int, int, Array], None],
    begin: int,
    end: int,
    plan: Plan,
    sums: Sums,
    threads: int,
) -> None:
    """Give fixed blocks private tables and merge them in order: threads then change no bit."""
    lags, cells = sums.counts.shape
    width = row_width(len(plan.periods), plan.order)
    # Long enough to repay its table, and short enough for Ctrl-C.
    block = max(2**17, 128 * cells)
    block = max(min(block, 2**22, 2**28 // (lags * width)), 2**10)
    table_bytes = 8 * lags * (cells + 1) * width
    threads = max(1, min(threads, _LIVE_TABLE_BYTES // (2 * table_bytes)))
    merged = max(1, 2**23 // (lags * width))

    def work(first: int) -> Array:
        small = end - begin <= block and table_bytes <= _REUSED_TABLE_BYTES
        table = (_reused_zeros if small else _aligned_zeros)((lags, cells + 1, width))
        for at in range(first, min(first + share, end), block):
            fill(at, min(at + block, end), table)
        return table

    # A table that takes longer to clear and merge than to fill serves all the blocks.
    share = block if table_bytes < _SHARED_TABLE_BYTES else max(end - begin, 1)
    # Waking a thread can take as long as a short block does, so it gets several at a time.
    firsts = range(begin, end, share)
    each = max(
        1, min(2**20 // share, -(-len(firsts) // threads), _REUSED_TABLE_BYTES // table_bytes)
    )
    jobs = (firsts[k : k + each] for k in range(0, len(firsts), each))
    for table in itertools.chain.from_iterable(
        ordered_map(lambda own: [*map(work, own)], jobs, threads)
    ):
        for first in range(0, cells, merged):
            moments.merge(table, *sums, first, first + merged)


def add_path(path: Rows, starts: int, values: Array, plan: Plan, sums: Sums, threads: int) -> None:
    """Add, by start state, the pairs that begin at the first `starts` states of a path."""
    unsigned, flat, shape = path.array.view(np.uint32), values.reshape(-1), _shape_arguments(plan)

    def fill(begin: int, end: int, table: Array) -> None:
        cuts = path.cuts_in(begin, end + plan.lags[-1])
        moments.add_states(unsigned[begin:], end - begin, cuts, flat, *shape, table)

    _add_blocks(fill, 0, starts, plan, sums, threads)


def block_tables(
    rows: Rows, bounds: Array, edges: Sequence[Array], plan: Plan, threads: int
) -> Array:
    """Between each two bounds, by lag and bin: the number of pairs, and then their sums."""
    grid, shape = grid_for(edges), _shape_arguments(plan)
    out = np.empty((bounds.size - 1, len(plan.lags), grid.cells, len(plan.terms) + 1))
    step = max(1, len(out) * 2**18 // max(int(bounds[-1] - bounds[0]), 1))

    def fill(first: int) -> None:
        own = bounds[first : first + step + 1]
        reach = int(own[0]), int(own[-1]) + plan.lags[-1]
        table = _aligned_zeros((len(plan.lags), grid.cells + 1, row_width(len(edges), plan.order)))
        samples, cuts = rows.host(*reach).reshape(-1), rows.cuts_in(*reach)
        moments.add_blocks(samples, own - own[0], cuts, grid, *shape, table, out[first:])

    list(ordered_map(fill, range(0, len(out), step), threads))
    return out


def transition_sums(chain: Transitions, weights: Array, values: Array, plan: Plan) -> Array:
    """Per start state: the weight of its transitions, then their weighted lag-1 products.

    Every backend's counts pass through here, which makes lag-1 results agree bit for bit.
    """
    products = [(), *plan.terms]
    position = {term: number for number, term in enumerate(products)}
    factors = np.array([(0, 0), *((position[t[:-1]], t[-1]) for t in plan.terms)], np.uint32)
    out = np.zeros((chain.states, len(products)))
    weights, periods = weights.astype(np.float64), np.array(plan.periods)
    for begin, end in chain.row_blocks(2**25 // len(products)):
        moments.add_transitions(
            chain.indptr, chain.targets, weights, values, periods, factors, begin, end, out
        )
    return out


def add_rows(rows: Rows, starts: int, binning: Binning, threads: int) -> None:
    """Add, by bin, the pairs that begin in the first `starts` rows."""
    edges, plan, sums = binning
    grid = grid_for(edges)

    def fill(begin: int, end: int, table: Array) -> None:
        samples = rows.host(begin, end + plan.lags[-1]).reshape(-1)
        cuts = rows.cuts_in(begin, end + plan.lags[-1])
        moments.add_samples(samples, end - begin, cuts, grid, *_shape_arguments(plan), table)

    _add_blocks(fill, 0, starts, plan, sums, threads)
