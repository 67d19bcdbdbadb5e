"""Sums in windows that slide along a series. Each row is summed once."""

import math
from collections.abc import Iterator

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.backend import Backend
from _fastkm_kernels.protocol import Plan, Sums
from fastkm.base import checks, limits, storage
from fastkm.base.errors import InputError
from fastkm.data.axis import shape_of
from fastkm.engine.chunk import Chunk
from fastkm.engine.identity import Identity
from fastkm.engine.reducer import Reducer, Saved, Totals
from fastkm.engine.source import Cursor, Needs, Source
from fastkm.moments.reducers import identity_of, starts_apart, with_starts
from fastkm.moments.unions import Grid

_MOST_WINDOWS = 10**6
_BYTES_FOR_A_SUM = 6 * 8
"""Up to two intervals per window, each in a chunk's totals, the merged ones and the result."""
_PIECE_ROWS = 2**19
"""The most rows to sum in one call, so that every thread has work and Ctrl-C is heard."""


class Sliding(Reducer):
    """Sums in sliding windows. The result yields the sums of each window.

    The windows' edges cut the series into intervals. The totals are a table of sums for each
    interval, and the number of the first interval.
    """

    def __init__(self, source: Source, grid: Grid, plan: Plan, window: int, stride: int) -> None:
        if source.members > 1:
            raise InputError("Windows slide along one series, not along several trajectories.")
        checks.whole(window, "The steps of a window", 2, source.size)
        count = (source.size - window) // stride + 1
        checks.whole(count, "The number of windows", 1, _MOST_WINDOWS)
        self.shape = len(plan.lags), math.prod(shape_of(grid)), plan.width
        size = _BYTES_FOR_A_SUM * count * math.prod(self.shape)
        limits.check_memory(size, "The windows", "Use a longer stride.")
        self.grid = grid
        self.plan = plan
        self.window = window
        self.stride = stride
        self.starts = np.arange(count) * stride
        self.bounds = np.union1d(self.starts, self.starts + window)
        self.needs = Needs(overlap=plan.lags[-1])

    def empty(self) -> Totals:
        return {"first": np.array(0), "tables": np.empty((0, *self.shape))}

    def of(self, chunk: Chunk, backend: Backend) -> Totals:
        first = int(np.searchsorted(self.bounds, chunk.at, side="right")) - 1
        last = int(np.searchsorted(self.bounds, chunk.at + chunk.size))
        bounds = np.clip(self.bounds[first : last + 1] - chunk.at, 0, chunk.size)
        pieces = np.union1d(bounds, np.arange(0, bounds[-1], _PIECE_ROWS))
        edges = [axis.edges for axis in self.grid]
        tables = host.block_tables(chunk.rows, pieces, edges, self.plan, backend.threads)
        if pieces.size > bounds.size:
            tables = np.add.reduceat(tables, np.searchsorted(pieces, bounds[:-1]))
        return {"first": np.array(first), "tables": tables}

    def merge(self, totals: Totals, later: Totals) -> Totals:
        before = totals["tables"]
        seam = later["first"] - totals["first"]
        tables = np.concatenate([before[:seam], later["tables"]])
        tables[seam : len(before)] += before[seam:]  # an interval that the two share
        return totals | {"tables": tables}

    def result(self, totals: Totals) -> Iterator[Sums]:
        firsts = np.searchsorted(self.bounds, self.starts)
        stops = np.searchsorted(self.bounds, self.starts + self.window)
        tables = totals["tables"]
        # A window is the intervals before a pivot plus those from it on. Both are running sums, so
        # a long window costs no more than a short one. Nothing is subtracted: that loses digits.
        pivot = 0
        for first, stop in zip(firsts.tolist(), stops.tolist(), strict=True):
            if first >= pivot:
                pivot = added = stop
                tails = np.cumsum(tables[first:pivot][::-1], axis=0)
                head = np.zeros(self.shape)
            for table in tables[added:stop]:
                head += table
            added = stop
            window = tails[pivot - 1 - first] + head
            yield Sums(window[..., 0].astype(np.int64), window[..., 1:].copy())

    def save(self, totals: Totals) -> Saved:
        return Saved(totals | starts_apart("tables", totals["tables"], self.plan), {})

    def restore(self, saved: Saved, cursor: Cursor) -> Totals:
        first = checks.whole(storage.stored(saved.arrays, "first", "i", ()).item(), "first", 0)
        tables = with_starts(saved, "tables", (-1, *self.shape), self.plan)
        return {"first": np.array(first), "tables": tables}

    def identity(self) -> Identity:
        entries = {"kind of job": "windows", "window": [self.window, self.stride]}
        return identity_of([self.grid], self.plan) | entries
