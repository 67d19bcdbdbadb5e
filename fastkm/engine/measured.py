"""Measured data as a source."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np

from _fastkm_kernels.backend import Backend
from _fastkm_kernels.protocol import Array
from _fastkm_kernels.rows import Rows
from fastkm.base.digest import digest
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis
from fastkm.data.lazy import Lazy, WindowReader, is_dask, side_by_side
from fastkm.data.samples import Samples, as_table
from fastkm.engine import backends, checksums
from fastkm.engine.chunk import Chunk
from fastkm.engine.identity import Identity
from fastkm.engine.source import Cursor, Needs, Source, Spread

CHUNK_ROWS = 2**24
"""The rows of a chunk. Every binning of a sweep sees them before the next are read."""
_PIECES_IN_A_CHUNK = 32
"""The most pieces in a chunk: enough for the threads, yet few enough for frequent checkpoints."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Measured(Source):
    parts: tuple[Rows, ...]
    """The rows: one part for each member, or a single part with all members end to end."""
    _rows_before: list[int] = field(init=False)
    """The number of rows before each part, followed by their total."""
    _members_before: list[int] = field(init=False)
    """The number of members before each part, followed by their total."""

    @classmethod
    def of(cls, samples: Samples) -> Measured:
        circles = map(samples.circles.get, samples.labels.names)
        source = cls(
            parts=samples.parts,
            labels=samples.labels,
            axes=tuple(circle and Axis(1, *circle, circular=True) for circle in circles),
            begins=samples.starts,
            chunk_rows=CHUNK_ROWS,
        )
        return replace(source._with_label("times"), has_times=True) if samples.has_times else source

    def _with_label(self, name: str) -> Self:
        names, units = (*self.labels.names, name), (*self.labels.units, "")
        return replace(
            self, labels=replace(self.labels, names=names, units=units), axes=(*self.axes, None)
        )

    def __post_init__(self) -> None:
        rows = accumulate(map(len, self.parts), initial=0)
        members = accumulate([part.cuts.size + 1 for part in self.parts], initial=0)
        object.__setattr__(self, "_rows_before", list(rows))
        object.__setattr__(self, "_members_before", list(members))

    @property
    def size(self) -> int:
        return self._rows_before[-1]

    @property
    def members(self) -> int:
        return self._members_before[-1]

    def pairs(self, lag: int) -> int:
        return sum(_pairs_in(part, lag) for part in self.parts)

    def _with_columns(self, chosen: tuple[int, ...]) -> Self:
        return replace(self, parts=tuple(part.only(chosen) for part in self.parts))

    def with_column(self, name: str, values: Any) -> Self:
        """Add a variable. `values` holds an array for each member, or all members end to end."""
        if isinstance(values, list | tuple) and len(values) and np.ndim(values[0]):
            lengths = [np.diff(part.cuts, prepend=0, append=len(part)) for part in self.parts]
            if list(map(len, values)) != np.concatenate(lengths).tolist():
                raise InputError(f"{name} must hold one value for each row of each trajectory.")
            columns = values if len(self.parts) == self.members else [np.concatenate(values)]
        else:
            is_stacked = self.members > 1 and np.ndim(values) > 1
            table = as_table(np.reshape(values, -1) if is_stacked else values)
            if table.shape != (self.size, 1) or (is_stacked and len(values) != self.members):
                raise InputError(
                    f"{name} must hold one value for each of the {self.size:,} rows, not have the "
                    f"shape {np.shape(values)}."
                )
            ends = pairwise(self._rows_before)
            columns = [table[a:b] for a, b in ends] if len(self.parts) > 1 else [table]
        parts = []
        for part, column in zip(self.parts, columns, strict=True):
            table = side_by_side(part.array, as_table(column))
            parts.append(Rows(table, (*part.columns, part.array.shape[1]), part.cuts))
        return replace(self._with_label(name), parts=tuple(parts))

    # Serving chunks

    def work(self, needs: Needs, rows: int) -> backends.Moments:
        return backends.Moments(self.parts[0], needs.sums)

    def chunks(
        self, cursor: Cursor, stop: int, needs: Needs, backend: Backend
    ) -> Iterator[tuple[Chunk, Cursor]]:
        chunk_rows = needs.chunk_rows or self.chunk_rows
        if needs.piece_rows:
            chunk_rows = min(chunk_rows, _PIECES_IN_A_CHUNK * needs.piece_rows)
        for number in range(bisect_right(self._rows_before, cursor.at) - 1, len(self.parts)):
            part = self.parts[number]
            offset = self._rows_before[number]
            windows = (
                WindowReader(part.array, needs.overlap) if isinstance(part.array, Lazy) else None
            )
            row = max(cursor.at - offset, 0)
            end = min(stop - offset, len(part))
            while row < end:
                until = min(row - row % chunk_rows + chunk_rows, end)
                if windows:
                    until = min(until, windows.next_end(row))
                    rows = Rows(windows.read(row, until + needs.overlap), part.columns)
                else:
                    rows = part.between(row, until + needs.overlap)
                member, at = _locate(part.cuts, row)
                member += self._members_before[number]
                last = until == len(part) or until in part.cuts
                yield Chunk(member, at, until - row, last, rows), Cursor(offset + until)
                row = until
                del rows  # so that two chunks are never in memory at once

    # Resuming

    def _begins_differ(self) -> bool:
        return len(set(self.begins)) > 1

    def identity(self) -> Identity:
        start = str(self.begins[0])
        if self._begins_differ():
            start = digest([np.frombuffer(" ".join(map(str, self.begins)).encode(), np.uint8)])
        return {
            "number of rows": self.size,
            "array": checksums.of_content(self.parts),
            "start": start,
            "choice of variables": self.labels.names,
        }

    # On a cluster

    def spread(self, needs: Needs, task_rows: int) -> Spread:
        table = self.parts[0].array
        of_dask = isinstance(table, Lazy) and all(map(is_dask, table.arrays))
        if len(self.parts) > 1 or not of_dask:
            raise InputError("client= applies only to a run, an ensemble or one dask array.")
        return Spread(WindowReader(table, needs.overlap).size, burn_in=0)

    def portable(self) -> None:
        return None

    def submit(self, client: Any, task: Callable[..., Any], begin: int, end: int) -> Any:
        """Make the task depend on its dask chunks, so that the scheduler runs it where they lie."""
        from dask.delayed import delayed

        table = self.parts[0].array
        bare = _with_table(self, replace(table, arrays=()))
        with_rows = delayed(partial(_with_rows, task, bare, begin), pure=False)
        return client.compute(with_rows(table.slices(begin, end)))


def _with_table(source: Measured, table: Lazy) -> Measured:
    return replace(source, parts=(replace(source.parts[0], array=table),))


def _with_rows(task: Callable[..., Any], bare: Measured, begin: int, arrays: list[Array]) -> Any:
    table = replace(bare.parts[0].array, arrays=arrays, member=(), offset=begin)
    return task(_with_table(bare, table))


def _pairs_in(part: Rows, lag: int) -> int:
    if not part.cuts.size:
        return max(len(part) - lag, 0)
    lengths = np.diff(part.cuts, prepend=0, append=len(part))
    return int(np.maximum(lengths - lag, 0).sum())


def _locate(cuts: Array, row: int) -> tuple[int, int]:
    """Return a row's member within its part, and its position in that member."""
    if not cuts.size:
        return 0, row
    member = int(np.searchsorted(cuts, row, side="right"))
    member_begins = int(cuts[member - 1]) if member else 0
    return member, row - member_begins
