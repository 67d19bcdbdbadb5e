"""Sums over the blocks of a bootstrap. A resample is then only a weight for each block.

Rows are numbered as in `joined(source, 1)`, with a missing one between trajectories.
"""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array, Plan, Sums
from fastkm.base import checks, limits
from fastkm.data import binning
from fastkm.data.axis import Axis, shape_of
from fastkm.data.variables import positions
from fastkm.engine import backends
from fastkm.engine.chunk import Chunk
from fastkm.engine.executor import Executor
from fastkm.engine.faults import explaining_rows
from fastkm.engine.source import Source
from fastkm.engine.sources import joined
from fastkm.moments.selection import Selection, select
from fastkm.moments.unions import Grid

_CHUNK_ROWS = 2**22
_TABLE_VALUES = 2**22
"""The most sums (32 MB) of single blocks that exist at a time."""
_HELD_VALUES = 2**25
"""The most sums (256 MB) that are kept for resamples to come, for each binning."""
_BYTES_FOR_A_SUM = 24
"""The size of three floats: a block's sum, a resample's, and the copy that is returned."""
_BLOCK_OF_WHOLE_DATA = 2**18
"""The block length for the original data. All its weights are 1, so any length serves."""


class Draw(NamedTuple):
    """One resample: row `number` of a batch of block weights (resamples x blocks)."""

    batch: Array
    number: int
    block: int
    """The block length, in rows."""

    @property
    def weights(self) -> Array:
        """The number of times that each block is drawn in this resample."""
        return self.batch[self.number].astype(np.float64)


class _Wanted(NamedTuple):
    """The variables, bins and moments that a statistic asks for."""

    axes: tuple[Axis, ...]
    selection: Selection
    plan: Plan

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the sums: lags x cells x (the count, then the sums)."""
        return len(self.plan.lags), math.prod(shape_of(self.axes)), self.plan.width


class _Held(NamedTuple):
    """The sums of some resamples of a batch, from number `first` on."""

    batch: Array
    first: int
    tables: Array


class Measurements:
    """The data and the cached sums that all resamples share."""

    def __init__(self, data: Any, threads: int | None = None, **options: Any) -> None:
        """Take the data, with the options of `estimate` that describe them."""
        self._all = select(data, most_variables=limits.COLUMNS, **options)
        self.source = self._all.binned
        self.executor = Executor("cpu", threads)
        self.rows = self.source.size + self.source.members - 1
        self._chosen: dict[Any, tuple[Selection, Callable[[binning.Bins], Grid]]] = {}
        self._held: dict[_Wanted, _Held] = {}
        self.circles: dict[int, Axis] = {}
        """The variables that were binned around a circle."""
        self._lock = threading.Lock()

    @cached_property
    def values(self) -> Array:
        return checks.frozen(joined(self.source, 1))

    def members(self) -> Array:
        """Return the trajectory of each row. A separating row belongs to the one before it."""
        ends = [np.empty(0, int)]
        done = 0
        for chunk in self.executor.chunks(self.source, chunk_rows=_CHUNK_ROWS):
            ends.append(done + chunk.rows.cuts_in(0, chunk.size))
            done += chunk.size
            ends.append(np.array([done] * chunk.last, int))
        lengths = np.diff(np.concatenate(ends), prepend=0) + 1
        return np.repeat(np.arange(lengths.size), lengths)[: self.rows]

    def chosen(self, variables: Any, given: Any, bins: binning.Bins) -> tuple[Selection, Grid]:
        """Give some of the variables, and their axes. A count of bins covers the whole data."""
        names = self.source.labels.names
        key = positions(variables, names), given is None or positions(given, names, what="given")
        with self._lock:
            if key not in self._chosen:
                selection = self._all.narrowed(variables, given)
                self._chosen[key] = selection, selection.resolver(self.executor)
            selection, resolve = self._chosen[key]
            axes = resolve(bins)
            binned = positions(variables if given is None else given, names)
            self.circles |= {k: axis for k, axis in zip(binned, axes, strict=True) if axis.circular}
            return selection, axes

    def blocks(self, block: int) -> int:
        """Count the blocks of this many rows. The last may be short."""
        return -(-self.rows // block)

    def _chunks(
        self, source: Source, block: int, overlap: int
    ) -> Iterator[tuple[Chunk, int, Array]]:
        """Yield each chunk, its first block's index, and the rows in it that bound its blocks."""
        done = 0
        for chunk in self.executor.chunks(source, overlap, _CHUNK_ROWS):
            cuts = chunk.rows.cuts_in(0, chunk.size)
            # Blocks count the missing row before each member, which a chunk does not hold.
            first_row = done + chunk.member
            last_row = first_row + chunk.size - 1 + cuts.size
            first_block = first_row // block
            seams = np.arange(first_block + 1, last_row // block + 1) * block - first_row
            missing_rows = cuts + np.arange(cuts.size)
            seams -= np.searchsorted(missing_rows, seams)
            yield chunk, first_block, np.concatenate([[0], seams, [chunk.size]])
            done += chunk.size

    def filled(self, block: int) -> Array:
        """Return the indices of the blocks that hold any value."""
        is_filled = np.zeros(self.blocks(block), bool)
        for chunk, first, bounds in self._chunks(self.source, block, 0):
            known: Any = reduce(np.logical_or, np.isfinite(chunk.rows.host(0, chunk.size)).T)
            # For an empty part, reduceat gives the row after it, which must exist but not count.
            some = np.logical_or.reduceat(np.append(known, False), bounds[:-1])
            is_filled[first : first + some.size] |= some & (np.diff(bounds) > 0)
        return np.flatnonzero(is_filled)

    def _weighted(self, wanted: _Wanted, weights: Array, block: int) -> Array:
        """Compute the sums of several resamples in one pass over the data."""
        size = math.prod(wanted.shape)
        at_once = max(_TABLE_VALUES // size, 1)
        edges = [axis.edges for axis in wanted.axes]
        threads = backends.thread_count(self.executor.threads)
        out = np.zeros((len(weights), size))
        for chunk, first, bounds in self._chunks(
            wanted.selection.source, block, wanted.plan.lags[-1]
        ):
            for at in range(0, bounds.size - 1, at_once):
                table_bounds = bounds[at : at + at_once + 1]
                with explaining_rows(chunk):
                    tables = host.block_tables(
                        chunk.rows, table_bounds, edges, wanted.plan, threads
                    )
                table_weights = weights[:, first + at : first + at + len(tables)].astype(np.float64)
                out += table_weights @ tables.reshape(len(tables), -1)
        return out.reshape(-1, *wanted.shape)

    def sums(
        self, axes: tuple[Axis, ...], selection: Selection, plan: Plan, draw: Draw | None
    ) -> Sums:
        """Return a resample's sums, or the data's if `draw` is None. Resamples share a pass."""
        wanted = _Wanted(axes, selection, plan)
        size = math.prod(wanted.shape)
        limits.check_memory(_BYTES_FOR_A_SUM * size, "The sums", "Use fewer bins.")
        if draw is None:
            ones = np.ones((1, self.blocks(_BLOCK_OF_WHOLE_DATA)))
            draw = Draw(ones, number=0, block=_BLOCK_OF_WHOLE_DATA)
        together = max(_HELD_VALUES // size, 1)
        first = draw.number // together * together
        with self._lock:
            held = self._held.get(wanted)
            if held is None or held.batch is not draw.batch or held.first != first:
                tables = self._weighted(wanted, draw.batch[first : first + together], draw.block)
                held = _Held(draw.batch, first, tables)
                self._held[wanted] = held
        table = held.tables[draw.number - first]
        return Sums(table[..., 0].astype(np.int64), table[..., 1:].copy())


class RowSums:
    """Sums of some columns by a code for each row, under the weights of any resample."""

    def __init__(self, codes: Array, size: int, columns: Sequence[Array | None] = (None,)) -> None:
        self.codes = codes
        self.size = size
        self.columns = columns
        self._by_block: dict[int, Any] = {}
        self._lock = threading.Lock()

    def _of_each_block(self, block: int, blocks: int) -> Any:
        """Tabulate the sums of each block, as a sparse matrix of (columns x codes) x blocks."""
        from scipy import sparse

        where = self.codes, np.arange(self.codes.size) // block
        ones = np.ones(self.codes.size)
        tables = [
            sparse.csr_array((ones if column is None else column, where), (self.size, blocks))
            for column in self.columns
        ]
        return sparse.vstack(tables, "csr")

    def __call__(self, draw: Draw | None) -> Array:
        """Return a resample's sums, as columns x codes. A column of None counts the rows."""
        if draw is None:
            sums = [np.bincount(self.codes, column, self.size) for column in self.columns]
            return np.array(sums, np.float64)
        weights = draw.weights
        with self._lock:
            if draw.block not in self._by_block:
                self._by_block[draw.block] = self._of_each_block(draw.block, weights.size)
        return (self._by_block[draw.block] @ weights).reshape(-1, self.size)
