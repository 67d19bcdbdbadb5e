"""The values of a chain's states, which are looked up only when they are asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array

_ROWS_FOR_A_THREAD = 2**18
"""The rows that a thread decodes at a time: enough to be worth waking it."""


class StateValues(NamedTuple):
    """The values of some adjacent columns, which depend on the state of one track."""

    track: int
    values: Array
    """The table of values, states x columns."""


def by_column(tables: Sequence[StateValues]) -> list[StateValues]:
    """Split tables into one for each column. These are views, which need not be contiguous."""
    return [
        StateValues(track, values[:, column : column + 1])
        for track, values in tables
        for column in range(values.shape[1])
    ]


@dataclass(frozen=True, eq=False)
class Decoded:
    """A lazy array of values, rows x columns, which holds only the state indices."""

    states: Array
    """The state indices, tracks x rows."""
    tables: Sequence[StateValues]
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, int]:
        return self.states.shape[1], sum(table.values.shape[1] for table in self.tables)

    def __getitem__(self, rows: slice) -> Decoded:
        return Decoded(self.states[:, rows], self.tables)

    def _fill(self, out: Array) -> Array:
        first_column = 0
        for track, values in self.tables:
            width = values.shape[1]
            width_as_type = (0,) * width  # the length of a tuple is a constant to Numba
            flat = out.reshape(-1)
            states = self.states[track]
            host.decode(states, values.ravel(), width_as_type, flat, first_column, out.shape[1])
            first_column += width
        return out

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self._fill(np.empty(self.shape))

    def values(self, threads: int, out: Array | None = None) -> Array:
        values = np.empty(self.shape) if out is None else out

        def fill(first: int) -> None:
            rows = slice(first, first + _ROWS_FOR_A_THREAD)
            self[rows]._fill(values[rows])

        list(ordered_map(fill, range(0, len(values), _ROWS_FOR_A_THREAD), threads))
        return values

    def total(self, columns: Sequence[int], total: Array) -> Array:
        """Write the sum of some columns to `total`, and return that."""
        tables = by_column(self.tables)
        first, *others = (tables[column] for column in columns)
        Decoded(self.states, [first])._fill(total[:, None])
        for track, values in others:
            host.add_decoded(self.states[track], values.ravel(), total)
        return total
