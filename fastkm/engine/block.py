"""A block of rows: what a source serves and a reducer takes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from _fastkm_kernels.protocol import Array
from _fastkm_kernels.rows import Rows
from _fastkm_kernels.scratch import Scratch
from fastkm.engine.decoded import Decoded


@dataclass(frozen=True, eq=False)
class Block:
    """`size` rows from row `at` of a member on. They pass to the next at each of `rows.cuts`."""

    member: int
    at: int
    size: int
    last: bool
    """Whether a member ends with the block."""
    rows: Rows
    """Its own, and after them those within the reducer's reach."""
    states: Array | None = None
    """Tracks x rows, if the source has states."""
    counts: Array | None = None
    """The use of each exit from these rows, for each track in turn, if that was asked for."""
    scratch: Scratch = field(default_factory=Scratch)
    """Its pieces share it, so a thread must be done with one before it takes the next."""
    _last_total: dict[tuple[int, ...], Array] = field(default_factory=dict)

    def values(self, threads: int) -> Array:
        """The block's own rows."""
        if isinstance(self.rows.array, Decoded):
            return self.rows.array[: self.size].values(threads)
        if self.rows.whole and type(self.rows.array) is np.ndarray:
            return self.rows.array[: self.size]
        return self.rows.host(0, self.size)

    def total(self, columns: tuple[int, ...]) -> Array:
        """The sum of some columns in all rows, as float64. It must be neither changed nor kept.

        The last one is kept, as several statistics in a row tend to be of one variable.
        """
        if columns not in self._last_total:
            self._last_total.clear()
            self._last_total[columns] = self._summed(columns)
        return self._last_total[columns]

    def _summed(self, columns: tuple[int, ...]) -> Array:
        total = self.scratch.array("total", (len(self.rows),), np.float64)
        if isinstance(self.rows.array, Decoded):
            return self.rows.array.total(columns, total)
        rows = self.rows.host(0, len(self.rows))
        total[:] = rows[:, columns[0]]
        with np.errstate(invalid="ignore"):  # inf - inf is a gap, as each of them was
            for column in columns[1:]:
                total += rows[:, column]
        return total

    def pieces(self, grain: int, reach: int) -> Iterator[Block]:
        """Blocks within one member each, that end at multiples of `grain` in it."""
        bounds = [0, *self.rows.cuts.tolist(), len(self.rows)]
        for number, (member_begins, member_ends) in enumerate(pairwise(bounds)):
            at = self.at if number == 0 else 0
            first = member_begins
            end = min(member_ends, self.size)
            ends_here = end < self.size or self.last
            while first < end:
                size = min(grain - at % grain, end - first)
                rows = self.rows.between(first, min(first + size + reach, member_ends))
                last = ends_here and first + size == end
                yield Block(self.member + number, at, size, last, rows, scratch=self.scratch)
                first += size
                at += size
