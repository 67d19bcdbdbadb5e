"""Data in blocks of rows, each summed once. A resample is then a weight for each block.

Rows are numbered as in `joined(source, 1)`, with a missing one between trajectories.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array, Plan, Sums
from _fastkm_kernels.rows import Rows
from fastkm.base import checks, limits
from fastkm.data import binning
from fastkm.data.axis import Axis, shape_of
from fastkm.engine import backends
from fastkm.engine.block import Block
from fastkm.engine.executor import Executor
from fastkm.engine.sources import as_source, joined, whole_axes

_TABLE_VALUES = 2**22
_HELD_VALUES = 2**25


class Draw(NamedTuple):
    """How often each block counts in each of some resamples, and which of them this is."""

    batch: Array
    number: int
    block: int


class Measurements:
    """What all resamples of some data share."""

    def __init__(
        self, data: Any, variables: Any = None, dt: float | None = None, threads: int | None = None
    ) -> None:
        self.source, self.executor = as_source(data, variables, dt), Executor("cpu", threads)
        self.rows = self.source.size + self.source.members - 1
        self._span, self._lock = whole_axes(self.source, self.executor), threading.Lock()
        self._summed: dict[object, tuple[Array, int, Array]] = {}

    @cached_property
    def values(self) -> Array:
        return checks.frozen(joined(self.source, 1))

    def axes(self, bins: binning.Bins, columns: tuple[int, ...]) -> tuple[Axis, ...]:
        entries = binning.per_variable(bins, len(columns))
        return binning.resolve(entries, lambda k: self._span(columns[k]))

    def _stretches(self, size: int, reach: int) -> Iterator[tuple[Block, int, Array]]:
        """Each stretch of the source, its first block, and its rows at which blocks meet."""
        done = 0
        for each in self.executor.blocks(self.source, reach, 2**22):
            cuts, first = each.rows.cuts_in(0, each.size), done + each.member
            marks = np.arange(first // size + 1, (first + each.size - 1 + cuts.size) // size + 1)
            inner = marks * size - first
            inner -= np.searchsorted(cuts + np.arange(cuts.size), inner)
            yield each, first // size, np.concatenate([[0], inner, [each.size]])
            done += each.size

    def filled(self, size: int) -> Array:
        """The blocks that hold any value."""
        found = np.zeros(-(-self.rows // size), bool)
        for each, first, bounds in self._stretches(size, 0):
            known: Any = np.isfinite(each.rows.host(0, each.size)).any(axis=1)
            some = np.logical_or.reduceat(np.append(known, False), bounds[:-1])
            found[first : first + some.size] |= some & (np.diff(bounds) > 0)
        return np.flatnonzero(found)

    def _weighted(
        self,
        axes: tuple[Axis, ...],
        columns: tuple[int, ...],
        plan: Plan,
        weights: Array,
        size: int,
    ) -> Array:
        shape = len(plan.lags), math.prod(shape_of(axes)), len(plan.terms) + 1
        out, group = (
            np.zeros((len(weights), math.prod(shape))),
            max(_TABLE_VALUES // math.prod(shape), 1),
        )
        edges, threads = [axis.edges for axis in axes], backends.thread_count(self.executor.threads)
        for each, first, bounds in self._stretches(size, plan.lags[-1]):
            rows = Rows(
                each.rows.array, tuple(each.rows.columns[k] for k in columns), each.rows.cuts
            )
            for at in range(0, bounds.size - 1, group):
                tables = host.block_tables(rows, bounds[at : at + group + 1], edges, plan, threads)
                own = weights[:, first + at : first + at + len(tables)].astype(np.float64)
                out += own @ tables.reshape(len(tables), -1)
        return out.reshape(-1, *shape)

    def sums(
        self, axes: tuple[Axis, ...], columns: tuple[int, ...], plan: Plan, draw: Draw | None
    ) -> Sums:
        """Those of the whole data if there is no draw. One pass serves many of a batch."""
        size = len(plan.lags) * math.prod(shape_of(axes)) * (len(plan.terms) + 1)
        limits.check_memory(24 * size, "The sums", "Use fewer bins.")
        draw = draw or Draw(np.ones((1, -(-self.rows // 2**18))), 0, 2**18)
        held = max(_HELD_VALUES // size, 1)
        first, key = draw.number // held * held, (axes, columns, plan)
        with self._lock:
            if (
                key not in self._summed
                or self._summed[key][0] is not draw.batch
                or self._summed[key][1] != first
            ):
                weights = draw.batch[first : first + held]
                self._summed[key] = draw.batch, first, self._weighted(*key, weights, draw.block)
            table = self._summed[key][2][draw.number - first]
        return Sums(table[..., 0].astype(np.int64), table[..., 1:].copy())


class RowSums:
    """Sums of some columns by a code for each row, under the weights of any resample."""

    def __init__(self, codes: Array, size: int, columns: Sequence[Array | None] = (None,)) -> None:
        self.codes, self.size, self.columns = codes, size, columns
        self._by_block: dict[int, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, draw: Draw | None) -> Array:
        """Columns x codes. A column of None counts the rows."""
        from scipy import sparse

        if draw is None:
            return np.array(
                [np.bincount(self.codes, x, self.size) for x in self.columns], np.float64
            )
        weights = draw.batch[draw.number].astype(np.float64)
        with self._lock:
            if draw.block not in self._by_block:
                where = self.codes, np.arange(self.codes.size) // draw.block
                ones, shape = np.ones(self.codes.size), (self.size, weights.size)
                tables = [
                    sparse.csr_array((ones if x is None else x, where), shape) for x in self.columns
                ]
                self._by_block[draw.block] = sparse.vstack(tables, "csr")
        return (self._by_block[draw.block] @ weights).reshape(-1, self.size)
