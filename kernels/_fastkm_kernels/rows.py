"""Chosen columns of an array of any layout, served to the kernels a chunk at a time."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array

NO_CUTS = np.empty(0, np.int64)


def on_device(array: object) -> bool:
    """Tell whether this is a CuPy array, without importing CuPy."""
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(array, cupy.ndarray)


@dataclass(frozen=True, eq=False)
class SideBySide:
    """2-D arrays of the same rows as one table, such as values and their times. None is copied."""

    arrays: tuple[Any, ...]
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, int]:
        return self.arrays[0].shape[0], sum(array.shape[1] for array in self.arrays)

    def __getitem__(self, rows: slice) -> "SideBySide":
        return SideBySide(tuple(array[rows] for array in self.arrays))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        tables = (Rows(array, tuple(range(array.shape[1]))) for array in self.arrays)
        return np.hstack([table.host(0, len(table)) for table in tables], dtype=np.float64)


@dataclass(frozen=True, eq=False)
class Rows:
    """A 2-D array of real numbers, or whatever gives one when sliced, and the columns in use."""

    array: Any
    columns: tuple[int, ...]
    cuts: Array = field(default_factory=lambda: NO_CUTS)
    """The rows, in rising order, at which another trajectory begins. No pair crosses a cut."""

    def between(self, begin: int, end: int) -> "Rows":
        return Rows(self.array[begin:end], self.columns, self.cuts_in(begin, end))

    def only(self, positions: Sequence[int]) -> "Rows":
        """Some of the columns in use, from the one array that holds them if there are several."""
        columns = tuple(self.columns[k] for k in positions)
        first = 0
        for array in self.array.arrays if isinstance(self.array, SideBySide) else ():
            if first <= min(columns) and max(columns) < first + array.shape[1]:
                return Rows(array, tuple(column - first for column in columns), self.cuts)
            first += array.shape[1]
        return Rows(self.array, columns, self.cuts)

    def cuts_in(self, begin: int, end: int) -> Array:
        """Return the cuts after row `begin` and before row `end`, counted from `begin`."""
        if not self.cuts.size:
            return NO_CUTS
        first, stop = np.searchsorted(self.cuts, [begin + 1, end])
        return self.cuts[first:stop] - begin

    def __len__(self) -> int:
        return int(self.array.shape[0])

    @property
    def dtype(self) -> type[np.floating[Any]]:
        """The type of the chunks. Kernels widen float32 as they load it."""
        return np.float32 if self.array.dtype == np.float32 else np.float64

    @property
    def device_array(self) -> Any:
        """The first of the arrays that lies on a device, or None."""
        arrays = self.array.arrays if isinstance(self.array, SideBySide) else [self.array]
        return next(filter(on_device, arrays), None)

    @property
    def whole(self) -> bool:
        return self.columns == tuple(range(self.array.shape[1]))

    @property
    def is_ready(self) -> bool:
        """Whether the array is in memory just as the kernels take it, so that `host` is a view."""
        return type(self.array) is np.ndarray and self._suits_the_kernels(self.array)

    def _suits_the_kernels(self, data: Array) -> bool:
        flags = data.flags
        return flags.c_contiguous and flags.aligned and data.dtype == self.dtype and self.whole

    def host(self, begin: int, end: int) -> Array:
        """Return a read-only C-ordered chunk with NaN for masked values; a view where possible."""
        chunk = self.array[begin:end]
        if on_device(chunk):
            chunk = chunk.get()
        data = np.asarray(chunk)
        mask = np.ma.getmask(chunk)
        if mask is np.ma.nomask and self._suits_the_kernels(data):
            out = data.view()
        else:
            out = np.empty((len(data), len(self.columns)), self.dtype)
            for position, column in enumerate(self.columns):
                out[:, position] = data[:, column]
            if mask is not np.ma.nomask:
                out[np.asarray(mask)[:, self.columns]] = np.nan
        out.flags.writeable = False
        return out
