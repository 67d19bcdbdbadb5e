"""A block of rows: what a source serves and a reducer takes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from _fastkm_kernels.backend import Backend
from _fastkm_kernels.cuda.chunks import DeviceChunk
from _fastkm_kernels.protocol import Array, Binning
from _fastkm_kernels.rows import Rows
from _fastkm_kernels.scratch import Scratch
from fastkm.engine import backends
from fastkm.engine.decoded import Decoded


class SelfSumming(Protocol):
    """Rows that the host cannot read, as they lie on a device or are never stored."""

    def add_by_bin(self, binnings: Sequence[Binning]) -> None:
        """Add the products of their increments to the sums of each binning."""

    def extremes(self) -> tuple[Array, Array]:
        """Give the lowest and the highest finite value of each variable."""


@dataclass(frozen=True, eq=False)
class Chunk:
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
    on_device: DeviceChunk | None = None
    """If the states are on a device, they are reduced through this, and `rows` cannot be read."""
    unstored: SelfSumming | None = None
    """If the rows are summed as they are made, it is through this, and `rows` is empty."""
    section_rows: int = 0
    """If not 0, it may stand for several usual blocks, which end at multiples of this. Their totals
    are kept apart, so that sums round alike however many were made in one go."""
    scratch: Scratch = field(default_factory=Scratch)
    """Its pieces share it, so a thread must be done with one before it takes the next."""
    _last_total: dict[tuple[int, ...], Array] = field(default_factory=dict)

    def add_by_bin(self, binnings: Sequence[Binning], backend: Backend) -> None:
        """Add the products of the increments to the sums of each binning, wherever the rows are."""
        if elsewhere := self.on_device or self.unstored:
            elsewhere.add_by_bin(binnings)
        elif self.states is None:
            backend.add_rows(self.rows, self.size, binnings)
        else:  # the host has to look up the values of the states anyway
            backends.cpu(backend.threads).add_rows(self.rows, self.size, binnings)

    def extremes(self, backend: Backend) -> tuple[Array, Array]:
        """Give the lowest and the highest finite value of each variable, wherever the rows are."""
        elsewhere = self.on_device or self.unstored
        return elsewhere.extremes() if elsewhere else backend.extremes(self.rows)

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

    def pieces(self, piece_rows: int, overlap: int, batched: bool = False) -> Iterator[Chunk]:
        """Blocks within one member each, that end at multiples of `piece_rows` in it.

        If `batched`, whole members stay together as far as they fit a grain.
        """
        self._last_total.clear()  # the pieces will write over it
        bounds = np.concatenate([[0], self.rows.cuts, [len(self.rows)]])
        last_whole_end = self.size if self.last else self.size - 1
        number = 0
        while number + 1 < bounds.size and bounds[number] < self.size:
            at = self.at if number == 0 else 0
            first = int(bounds[number])
            if batched and not at:
                fitting = (
                    np.searchsorted(bounds, min(first + piece_rows, last_whole_end), "right") - 1
                )
                if fitting > number + 1:
                    rows = self.rows.between(first, int(bounds[fitting]))
                    yield Chunk(
                        self.member + number, 0, len(rows), True, rows, scratch=self.scratch
                    )
                    number = int(fitting)
                    continue
            member_ends = int(bounds[number + 1])
            end = min(member_ends, self.size)
            ends_here = end < self.size or self.last
            while first < end:
                size = min(piece_rows - at % piece_rows, end - first)
                rows = self.rows.between(first, min(first + size + overlap, member_ends))
                last = ends_here and first + size == end
                yield Chunk(self.member + number, at, size, last, rows, scratch=self.scratch)
                first += size
                at += size
            number += 1

    @property
    def member_lengths(self) -> Array:
        """Of a batch of whole members."""
        return np.diff(self.rows.cuts, prepend=0, append=self.size)

    def spaced(self, columns: tuple[int, ...], gap: int) -> Chunk:
        """A batch as one member, with some missing rows after each. It has only that `total`."""
        total = self.total(columns)
        lengths = self.member_lengths
        values = self.scratch.array("spaced", (self.size + gap * lengths.size, 1), np.float64)
        if np.ptp(lengths):
            values[:, 0] = np.insert(total, np.repeat(lengths.cumsum(), gap), np.nan)
        else:
            by_member = values.reshape(lengths.size, -1)
            by_member[:, :-gap] = total.reshape(lengths.size, -1)
            by_member[:, -gap:] = np.nan
        one = Chunk(self.member, 0, len(values), True, Rows(values, (0,)))
        one._last_total[columns] = values[:, 0]
        return one
