"""How often a source moves from each cell to each other, in one step and in two."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.backend import Backend
from _fastkm_kernels.grid import grid_for
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array
from _fastkm_kernels.rows import Rows
from fastkm.data.axis import Axis, shape_of
from fastkm.engine.block import Block
from fastkm.engine.reducer import Reducer, Totals
from fastkm.engine.source import Needs

PIECE = 2**20


def added_counts(first: Array, second: Array) -> Array:
    """Two tables of distinct, rising codes above their counts, as one."""
    both = np.concatenate([first, second], axis=1)
    both = both[:, np.argsort(both[0], kind="stable")]
    begins = np.flatnonzero(np.diff(both[0], prepend=-1))
    return np.array([both[0, begins], np.add.reduceat(both[1], begins)]) if begins.size else both


def _listed(table: Array) -> Array:
    slots = table.view(np.int64).reshape(-1, 2)
    filled = np.flatnonzero(slots[:, 0] != 0)
    filled = filled[np.argsort(slots[filled, 0])]
    return np.array([slots[filled, 0] - 1, slots[filled, 1]])


class Pairs(Reducer):
    """A pair's code is start * (cells + 1) + end. The cell number `cells` stands for none."""

    def __init__(self, axes: tuple[Axis, ...], lag: int = 1) -> None:
        self.axes, self.cells, self.lag = axes, math.prod(shape_of(axes)), lag
        self.needs = Needs(2 * lag, block_rows=2**24)

    def empty(self) -> Totals:
        return dict.fromkeys(["one", "two"], np.empty((2, 0), np.int64)) | {"outside": 0}

    def _phases(self, rows: Rows, begin: int, size: int) -> Iterator[tuple[Array, int, Array]]:
        """Every `lag`-th row, from each first one: the samples, the pairs' starts and the cuts."""
        lag, end = self.lag, begin + size + 2 * self.lag
        samples, cuts = rows.host(begin, end), rows.cuts_in(begin, end)
        for phase in range(min(lag, size)):
            own = np.ascontiguousarray(samples[phase::lag]).reshape(-1)
            own.flags.writeable = False
            later = cuts if lag == 1 else np.unique(-((phase - cuts[cuts > phase]) // lag))
            yield own, -((phase - size) // lag), later

    def of(self, block: Block, backend: Backend) -> Totals:
        grid, rows = grid_for([axis.edges for axis in self.axes]), block.rows
        layout = grid, tuple(axis.period for axis in self.axes), self.cells

        def count(share: tuple[int, int]) -> Totals:
            (one, two), tally = np.zeros((2, 2**16), np.uint64), np.zeros(3, np.int64)
            size = self.cells + 1 if 64 * self.cells < min(share[1] - share[0], 2**22) else 0
            moves = np.zeros((2, 2 * size), np.uint8), np.zeros((2, size * host.MOVES), np.uint32)
            for begin in range(*share, PIECE):
                size = min(PIECE, share[1] - begin)
                for samples, starts, cuts in self._phases(rows, begin, size):
                    one, two = host.count_pairs(
                        samples, starts, cuts, *layout, one, two, tally, *moves
                    )
            one, two = map(added_counts, map(host.listed_moves, *moves), map(_listed, (one, two)))
            return {"one": one, "two": two, "outside": int(tally[2])}

        threads = min(backend.threads, -(-block.size // PIECE))
        shares = pairwise(block.size * k // threads for k in range(threads + 1))
        totals, *others = ordered_map(count, shares, threads)
        for other in others:
            totals = self.merge(totals, other)
        return totals

    def merge(self, totals: Totals, later: Totals) -> Totals:
        tables = {name: added_counts(totals[name], later[name]) for name in ("one", "two")}
        return tables | {"outside": totals["outside"] + later["outside"]}
