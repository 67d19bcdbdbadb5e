"""Arrays that are read only as they are sliced: h5py, zarr, dask, netCDF and xarray over them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from _fastkm_kernels.rows import SideBySide, on_device
from fastkm.base.errors import InputError
from fastkm.data.decoding import decoded_rows, is_encoded

WINDOW_VALUES = 2**22
"""The rough number of values that are read at a time: 32 MiB of float64."""
_LARGEST_CHUNK = 2**24
"""The most values of a stored chunk that are held. A larger one is decoded several times."""
_NO_ROWS: Array = np.empty((0, 0))


def is_lazy(data: object) -> bool:
    if isinstance(data, np.ndarray) or on_device(data):
        return False
    sliceable = all(hasattr(data, name) for name in ("shape", "dtype", "__getitem__"))
    return sliceable and isinstance(getattr(data, "dtype", None), np.dtype)


def is_dask(data: object) -> bool:
    return type(data).__module__.startswith("dask.") and hasattr(data, "chunks")


def _values(array: Any, rows: Any) -> Array:
    """Load and decode `rows`, which is a slice of `array`."""
    rows = getattr(rows, "data", rows) if hasattr(rows, "dims") else rows
    # Only `compute` keeps a dask array's mask.
    values = np.asanyarray(rows.compute() if is_dask(rows) else rows)
    return decoded_rows(array, values) if is_encoded(array) else values


@dataclass(frozen=True, eq=False)
class Lazy:
    """Some lazy arrays side by side, each N or N x K, as one table.

    `member` is the index of one member of a stacked array, or empty. With `offset`, the arrays
    hold only the rows from there on.
    """

    arrays: Sequence[Any]
    rows: int
    member: tuple[int, ...] = ()
    offset: int = 0
    path: Path | None = None
    """The file or folder that the arrays were opened from, if fastkm opened it."""
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, int]:
        after_time = len(self.member) + 1
        return self.rows, sum(math.prod(array.shape[after_time:]) for array in self.arrays)

    @property
    def window(self) -> int:
        """The number of rows to read at a time: whole stored chunks, so none is decoded twice."""
        columns = self.shape[1]
        rows = max(WINDOW_VALUES // columns, 1)
        chunks = getattr(self.arrays[0], "chunks", ())
        # Along each axis, dask lists the length of every chunk, and the stores give one length.
        chunk_rows = int(np.max(chunks[len(self.member)])) if chunks else 1
        if chunk_rows * columns > _LARGEST_CHUNK:
            return rows
        return chunk_rows * max(rows // chunk_rows, 1)

    def slices(self, begin: int, end: int) -> list[Any]:
        """Slice these rows from each array. The slice of a dask array is still lazy."""
        rows = slice(begin - self.offset, min(end, self.rows) - self.offset)
        return [array[(*self.member, rows)] for array in self.arrays]

    def __getitem__(self, rows: slice) -> Array:
        first = rows.start or 0
        try:
            parts = list(map(_values, self.arrays, self.slices(first, rows.stop)))
        except (OSError, RuntimeError, ValueError, KeyError) as error:
            raise InputError(f"Cannot read the array from row {first:,}: {error}") from error
        tables = [part[:, None] if part.ndim == 1 else part for part in parts]
        if len(tables) == 1:
            return tables[0]
        unmasked = [np.ma.filled(table.astype(np.float64, copy=False), np.nan) for table in tables]
        return np.column_stack(unmasked)


@dataclass(frozen=True, eq=False)
class _Nested:
    """A table wrapped so that it can serve as one of the arrays of a `Lazy`."""

    table: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.table.shape

    def __getitem__(self, key: tuple[slice]) -> Array:
        return np.asanyarray(self.table[key[0]])


def side_by_side(table: Any, column: Any) -> Any:
    """Give a table one more column. Nothing is read or copied."""
    if not isinstance(table, Lazy) and not isinstance(column, Lazy):
        return SideBySide((*(table.arrays if isinstance(table, SideBySide) else [table]), column))
    arrays: list[Any] = []
    for part in table, column:
        arrays += part.arrays if type(part) is Lazy and not part.member else [_Nested(part)]
    if is_dask(arrays[0]) and isinstance(column, np.ndarray):  # so that a cluster can take it
        from dask.array import from_array

        arrays[-1] = from_array(column, chunks=(arrays[0].chunks[0], 1))
    return Lazy(arrays, table.shape[0])


class WindowReader:
    """A reader that goes through a lazy table in order, holding one window of rows at a time.

    `overlap` is the number of rows that a chunk needs beyond its end, for the pairs (x(t), x(t +
    τ)) that start in it.
    """

    def __init__(self, table: Lazy, overlap: int) -> None:
        self.table = table
        self.overlap = overlap
        # A multiple of the table's window, long enough that most pairs lie within one window.
        self.size = table.window * math.ceil((2 * overlap + 1) / table.window)
        self._held = _NO_ROWS
        self._held_from = 0

    def _edge_after(self, row: int) -> int:
        return row - row % self.size + self.size

    def next_end(self, row: int) -> int:
        """End a chunk where its pairs would leave the window, and the next at the window's edge."""
        edge = self._edge_after(row)
        first_leaving = edge - self.overlap
        return first_leaving if row < first_leaving < self.table.rows else edge

    def read(self, begin: int, end: int) -> Array:
        parts: list[Array] = []
        end = min(end, self.table.rows)
        while begin < end:
            if not 0 <= begin - self._held_from < len(self._held):
                # Let go of this window, and of all views of it, before the next one is read.
                parts = [part.copy() for part in parts]
                self._held = _NO_ROWS
                self._held = self.table[begin : self._edge_after(begin)]
                self._held_from = begin
            parts.append(self._held[begin - self._held_from : end - self._held_from])
            begin += len(parts[-1])
        return parts[0] if len(parts) == 1 else np.ma.concatenate(parts)
