"""Arrays that are read only as they are sliced: h5py, zarr, dask, netCDF and xarray over them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from _fastkm_kernels.rows import on_device
from fastkm.base.errors import InputError

WINDOW_VALUES = 2**22
_LARGEST_CHUNK = 2**24


def is_lazy(data: object) -> bool:
    sliceable = all(hasattr(data, name) for name in ("shape", "dtype", "__getitem__"))
    known = isinstance(data, np.ndarray) or on_device(data)
    return sliceable and not known and isinstance(getattr(data, "dtype", None), np.dtype)


def is_dask(data: object) -> bool:
    return type(data).__module__.startswith("dask.") and hasattr(data, "chunks")


@dataclass(frozen=True, eq=False)
class Lazy:
    """Some lazy arrays side by side, each N or N x K, as one table.

    `lead` picks a member of a stacked array. With `offset`, the arrays hold only the rows from
    there on.
    """

    arrays: Sequence[Any]
    rows: int
    lead: tuple[int, ...] = ()
    offset: int = 0
    path: Path | None = None
    """The file or folder that the arrays were opened from, if fastkm opened it."""
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, sum(math.prod(a.shape[len(self.lead) + 1 :]) for a in self.arrays)

    @property
    def window(self) -> int:
        """The rows to read at a time: whole chunks, so that none is decoded twice."""
        rows, chunks = max(WINDOW_VALUES // self.shape[1], 1), getattr(self.arrays[0], "chunks", ())
        chunk = int(np.max(chunks[len(self.lead)])) if chunks else 1
        return rows if chunk * self.shape[1] > _LARGEST_CHUNK else chunk * max(rows // chunk, 1)

    def slices(self, begin: int, end: int) -> list[Any]:
        rows = slice(begin - self.offset, min(end, self.rows) - self.offset)
        return [array[(*self.lead, rows)] for array in self.arrays]

    def __getitem__(self, rows: slice) -> Array:
        try:
            parts = [np.asanyarray(part) for part in self.slices(rows.start or 0, rows.stop)]
        except (OSError, RuntimeError, ValueError, KeyError) as error:
            raise InputError(f"Cannot read the array from row {rows.start:,}: {error}") from error
        tables = [part[:, None] if part.ndim == 1 else part for part in parts]
        if len(tables) == 1:
            return tables[0]
        return np.column_stack(
            [np.ma.filled(t.astype(np.float64, copy=False), np.nan) for t in tables]
        )


class Windows:
    """Reads a lazy table in rising order, holding one window at a time."""

    def __init__(self, table: Lazy, reach: int) -> None:
        self.table, self.reach = table, reach
        self.size = table.window * -(-(2 * reach + 1) // table.window)
        self._held: tuple[int, Array] | None = None

    def next_end(self, row: int) -> int:
        """A block ends where its pairs would leave the window, and the next one at its edge."""
        edge = row - row % self.size + self.size
        return edge - self.reach if row < edge - self.reach < self.table.rows else edge

    def read(self, begin: int, end: int) -> Array:
        pieces: list[Array] = []
        end = min(end, self.table.rows)
        while begin < end:
            edge = begin - begin % self.size + self.size
            if self._held is None or not 0 <= begin - self._held[0] < len(self._held[1]):
                pieces, self._held = [piece.copy() for piece in pieces], None
                self._held = begin, self.table[begin:edge]
            first, rows = self._held
            pieces.append(rows[begin - first : end - first])
            begin += len(pieces[-1])
        return pieces[0] if len(pieces) == 1 else np.ma.concatenate(pieces)
