"""Measured data as a source."""

from __future__ import annotations

import os
import zlib
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array, Backend
from _fastkm_kernels.rows import Rows
from fastkm.base.errors import InputError
from fastkm.data.lazy import Lazy, Windows, is_dask
from fastkm.data.samples import Labels
from fastkm.data.series import positions
from fastkm.engine import backends
from fastkm.engine.protocols import Block, Cursor, Needs, Source

WINDOW = 2**24
"""The rows in memory that every binning of a sweep sees before the next are read."""
_HASHED_VALUES = 2**28


def _checksum(part: Rows, crc: int) -> int:
    """Of all values; or of 16 stretches and the file's age, if reading all would take long."""
    lazy, size = isinstance(part.array, Lazy), max(2**16 // len(part.columns), 1)
    stride = size
    if len(part) * len(part.columns) > _HASHED_VALUES // (16 if lazy else 1):
        stride, array = len(part) // 16, part.array.arrays[0] if lazy else part.array
        name = getattr(getattr(array, "file", array), "filename", None)
        if isinstance(name, str | os.PathLike) and os.path.isfile(name):
            crc = zlib.crc32(str(os.stat(name).st_mtime_ns).encode(), crc)
    for begin in [*range(0, len(part), stride), max(len(part) - size, 0)]:
        crc = zlib.crc32(part.host(begin, begin + size).tobytes(), crc)
    return zlib.crc32(part.cuts.tobytes(), crc)


@dataclass(frozen=True, eq=False)
class Measured(Source):
    parts: tuple[Rows, ...]
    labels: Labels
    starts: tuple[np.datetime64 | None, ...]

    @cached_property
    def _ends(self) -> list[int]:
        return list(accumulate(map(len, self.parts), initial=0))

    @cached_property
    def _firsts(self) -> list[int]:
        """The first member of each part."""
        return list(accumulate((part.cuts.size + 1 for part in self.parts), initial=0))

    @property
    def size(self) -> int:  # type: ignore[override]
        return self._ends[-1]

    @property
    def members(self) -> int:  # type: ignore[override]
        return self._firsts[-1]

    def select(self, variables: Any) -> Measured:
        kept = positions(variables, self.labels.names)
        parts = (replace(p, columns=tuple(p.columns[k] for k in kept)) for p in self.parts)
        return Measured(tuple(parts), Labels.of(self.labels, kept), self.starts)

    def pairs(self, lag: int) -> int:
        return sum(
            int(np.maximum(np.diff(part.cuts, prepend=0, append=len(part)) - lag, 0).sum())
            if part.cuts.size
            else max(len(part) - lag, 0)
            for part in self.parts
        )

    def begin(self, member: int) -> np.datetime64 | None:
        return self.starts[bisect_right(self._firsts, member) - 1]

    def identity(self) -> dict[str, Any]:
        crc = 0
        for part in self.parts:
            crc = _checksum(part, crc)
        return {"number of rows": self.size, "array": f"{crc:08x}", "start": str(self.starts[0])}

    def work(self, needs: Needs, rows: int) -> backends.Moments:
        return backends.Moments(self.parts[0], needs.sums)

    def blocks(
        self, cursor: Cursor, stop: int, needs: Needs, backend: Backend
    ) -> Iterator[tuple[Block, Cursor]]:
        span = needs.span or WINDOW
        for number in range(bisect_right(self._ends, cursor.at) - 1, len(self.parts)):
            part, offset = self.parts[number], self._ends[number]
            row, end = max(cursor.at - offset, 0), min(stop - offset, len(part))
            windows = Windows(part.array, needs.reach) if isinstance(part.array, Lazy) else None
            while row < end:
                until = min(row - row % span + span, end)
                if windows:
                    until = min(until, windows.next_end(row))
                    rows = Rows(windows.read(row, until + needs.reach), part.columns)
                else:
                    rows = part.between(row, until + needs.reach)
                inside, at, last = _locate(part.cuts, row, until)
                last = last or until == len(part)
                yield (
                    Block(self._firsts[number] + inside, at, until - row, last, rows),
                    Cursor(offset + until),
                )
                row = until
                del rows

    def spread(self, needs: Needs, size: int) -> tuple[int, float]:
        table = self.parts[0].array
        if self.parts[1:] or not (isinstance(table, Lazy) and all(map(is_dask, table.arrays))):
            raise InputError("client= applies only to a run, an ensemble or one dask array.")
        return Windows(table, needs.reach).size, 0

    def portable(self) -> None:
        return None

    def submit(self, client: Any, task: Callable[..., Any], begin: int, end: int) -> Any:
        """The task depends on its chunks, so the scheduler runs it where they lie."""
        from dask.delayed import delayed

        table = self.parts[0].array
        bare = replace(self, parts=(replace(self.parts[0], array=replace(table, arrays=())),))
        with_rows = delayed(partial(_with_rows, task, bare, begin), pure=False)
        return client.compute(with_rows(table.slices(begin, end)))


def _with_rows(task: Callable[..., Any], bare: Measured, begin: int, arrays: list[Array]) -> Any:
    table = replace(bare.parts[0].array, arrays=arrays, lead=(), offset=begin)
    return task(replace(bare, parts=(replace(bare.parts[0], array=table),)))


def _locate(cuts: Array, row: int, until: int) -> tuple[int, int, bool]:
    """A row's member within its part, its place there, and whether a member ends at `until`."""
    if not cuts.size:
        return 0, row, False
    inside = int(np.searchsorted(cuts, row, side="right"))
    return inside, row - int(cuts[inside - 1] if inside else 0), bool(until in cuts)
