"""Counting the pairs of cells that are one step and two steps apart in a source.

A *table of counts* is a 2 x N array. Its first row holds the distinct codes of the pairs in
ascending order, and its second row holds their counts.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.backend import Backend
from _fastkm_kernels.grid import Grid, grid_for
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array
from _fastkm_kernels.rows import Rows
from fastkm.data.axis import Axis, shape_of
from fastkm.engine.chunk import Chunk
from fastkm.engine.reducer import Reducer, Totals
from fastkm.engine.source import Needs

_CALL_ROWS = 2**20
"""The rows in one call of the kernel, which are also the fewest that are worth another thread."""
_CHUNK_ROWS = 2**24
"""The rows in a chunk: one call for each of 16 threads."""
_FIRST_HASH_WORDS = 2**16
"""The initial size of a hash table. The kernel grows a table that fills up."""
_ROWS_FOR_A_CELL = 64
"""The fewest rows per cell that repay clearing and reading a table by move."""
_MOST_CELLS_BY_MOVE = 2**16
"""The most cells for tables by move. A cell takes about 1 KB, in two tables for each thread."""


class _Phase(NamedTuple):
    """Every `lag`-th of some rows, so that consecutive samples are one step of the chain apart."""

    samples: Array
    starts: int
    """The number of samples that start a pair."""
    cuts: Array


def added_counts(*tables: Array) -> Array:
    """Add several tables of counts into one."""
    both = np.concatenate(tables, axis=1)
    if not both.size:
        return both
    codes, counts = both.take(both[0].argsort(kind="stable"), axis=1)
    is_first = np.ones(codes.size, bool)
    is_first[1:] = codes[1:] != codes[:-1]
    firsts = is_first.nonzero()[0]
    return np.array([codes[firsts], np.add.reduceat(counts, firsts)])


def _listed(hashed: Array) -> Array:
    """Convert a hash table to a table of counts. A slot holds code + 1 (0 if free) and a count."""
    slots = hashed.view(np.int64).reshape(-1, 2)
    filled = np.flatnonzero(slots[:, 0] != 0)
    filled = filled[np.argsort(slots[filled, 0])]
    return np.array([slots[filled, 0] - 1, slots[filled, 1]])


def _phases(rows: Rows, begin: int, size: int, lag: int) -> Iterator[_Phase]:
    end = begin + size + 2 * lag
    samples = rows.host(begin, end)
    cuts = rows.cuts_in(begin, end)
    for first in range(min(lag, size)):
        phase_samples = np.ascontiguousarray(samples[first::lag]).reshape(-1)
        phase_samples.flags.writeable = False
        phase_cuts = cuts
        if lag > 1:  # each cut moves to the first row of the phase at or after it
            phase_cuts = np.unique((cuts[cuts > first] - first + lag - 1) // lag)
        yield _Phase(phase_samples, len(range(first, size, lag)), phase_cuts)


class Pairs(Reducer):
    """The reducer that counts pairs of cells.

    Its totals are the tables of counts "one" and "two", and "outside", the number of complete rows
    that lie outside the axes.

    A pair's code is start * (cells + 1) + end. The cell number `cells` stands for none.
    """

    def __init__(self, axes: tuple[Axis, ...], lag: int = 1) -> None:
        self.axes = axes
        self.cells = math.prod(shape_of(axes))
        self.lag = lag
        self.needs = Needs(overlap=2 * lag, chunk_rows=_CHUNK_ROWS)

    def empty(self) -> Totals:
        no_counts = np.empty((2, 0), np.int64)
        return {"one": no_counts, "two": no_counts, "outside": 0}

    def _tables_by_move(self, rows: int) -> tuple[Array, Array]:
        """Allocate, for one step and two, each move's column and the counts by start and column.

        A move is end - start. Common ones are counted here, which saves hashing them. Empty
        tables tell the kernel to hash every pair.
        """
        is_repaid = _ROWS_FOR_A_CELL * self.cells < rows and self.cells < _MOST_CELLS_BY_MOVE
        starts = self.cells + 1 if is_repaid else 0
        return np.zeros((2, 2 * starts), np.uint8), np.zeros((2, starts * host.MOVES), np.uint32)

    def _count(self, rows: Rows, grid: Grid, share: tuple[int, int]) -> Totals:
        """Count the pairs that start in one thread's share of the rows."""
        first, stop = share
        periods = tuple(axis.period for axis in self.axes)
        one, two = np.zeros((2, _FIRST_HASH_WORDS), np.uint64)
        tally = np.zeros(3, np.int64)  # the codes in `one` and in `two`, and the rows outside
        columns, by_move = self._tables_by_move(stop - first)
        for begin in range(first, stop, _CALL_ROWS):
            size = min(_CALL_ROWS, stop - begin)
            for samples, starts, cuts in _phases(rows, begin, size, self.lag):
                one, two = host.count_pairs(
                    samples,
                    starts,
                    cuts,
                    grid,
                    periods,
                    self.cells,
                    one,
                    two,
                    tally,
                    columns,
                    by_move,
                )
        return {
            "one": added_counts(host.listed_moves(columns[0], by_move[0]), _listed(one)),
            "two": added_counts(host.listed_moves(columns[1], by_move[1]), _listed(two)),
            "outside": int(tally[2]),
        }

    def of(self, chunk: Chunk, backend: Backend) -> Totals:
        grid = grid_for([axis.edges for axis in self.axes])
        threads = min(backend.threads, math.ceil(chunk.size / _CALL_ROWS))
        shares = pairwise(chunk.size * k // threads for k in range(threads + 1))
        totals, *others = ordered_map(partial(self._count, chunk.rows, grid), shares, threads)
        for other in others:
            totals = self.merge(totals, other)
        return totals

    def merge(self, totals: Totals, later: Totals) -> Totals:
        tables = {name: added_counts(totals[name], later[name]) for name in ("one", "two")}
        return tables | {"outside": totals["outside"] + later["outside"]}
