"""Sums in windows that slide along a series. Each row is summed once."""

import math
from collections.abc import Iterator

import numpy as np

from _fastkm_kernels.protocol import Array, Backend, Plan, Sums
from fastkm.base import checks, limits, storage
from fastkm.base.errors import InputError
from fastkm.data.axis import shape_of
from fastkm.engine.protocols import Block, Cursor, Needs, Reducer, Source, Totals
from fastkm.moments.unions import Grid


class Sliding(Reducer):
    """Its totals are a table for each stretch between two edges of windows."""

    def __init__(self, source: Source, axes: Grid, plan: Plan, window: int, stride: int) -> None:
        if source.members > 1:
            raise InputError("Windows slide along one series, not along several trajectories.")
        checks.whole(window, "The steps of a window", 2, source.size)
        count = checks.whole(
            (source.size - window) // stride + 1, "The number of windows", 1, 10**6
        )
        self.shape = len(plan.lags), math.prod(shape_of(axes)), len(plan.terms) + 1
        limits.check_memory(
            48 * count * math.prod(self.shape), "The windows", "Use a longer stride."
        )
        self.starts, self.window = np.arange(count) * stride, window
        self.bounds = np.union1d(self.starts, self.starts + window)
        self.edges, self.plan, self.needs = (
            [axis.edges for axis in axes],
            plan,
            Needs(plan.lags[-1]),
        )

    def empty(self) -> Totals:
        return {"first": np.array(0), "tables": np.empty((0, *self.shape))}

    def of(self, block: Block, backend: Backend) -> Totals:
        from _fastkm_kernels.cpu.backend import block_tables

        first = int(np.searchsorted(self.bounds, block.at, side="right")) - 1
        stop = int(np.searchsorted(self.bounds, block.at + block.size))
        bounds = np.clip(self.bounds[first : stop + 1] - block.at, 0, block.size)
        # Long stretches go in pieces, to use every thread and to hear Ctrl-C.
        pieces = np.union1d(bounds, np.arange(0, bounds[-1], 2**19))
        tables = block_tables(block.rows, pieces, self.edges, self.plan, backend.threads)
        if pieces.size > bounds.size:
            tables = np.add.reduceat(tables, np.searchsorted(pieces, bounds[:-1]))
        return {"first": np.array(first), "tables": tables}

    def merge(self, totals: Totals, later: Totals) -> Totals:
        before, after, at = totals["tables"], later["tables"], later["first"] - totals["first"]
        tables = np.concatenate([before[:at], after])
        tables[at : len(before)] += before[at:]
        return totals | {"tables": tables}

    def restore(
        self, progress: storage.Header, arrays: dict[str, Array], source: Source
    ) -> tuple[Totals, Cursor]:
        tables = storage.stored(arrays, "tables", "f", (-1, *self.shape))
        return self.empty() | {"tables": tables}, source.checked(progress["at"], progress["carry"])

    def result(self, totals: Totals) -> Iterator[Sums]:
        for ends in np.searchsorted(self.bounds, self.starts[:, None] + [0, self.window]):
            table = totals["tables"][slice(*ends)].sum(axis=0)
            yield Sums(table[..., 0].astype(np.int64), table[..., 1:].copy())
