"""Chunks of rows, which a source serves and a reducer takes."""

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
    """Rows that the host cannot read, because they lie on a device or are never stored."""

    def add_by_bin(self, binnings: Sequence[Binning]) -> None:
        """Add the products of the increments to the sums of each binning."""

    def extremes(self) -> tuple[Array, Array]:
        """Return the lowest and the highest finite value of each variable."""


@dataclass(frozen=True, eq=False)
class Chunk:
    """A range of `size` rows, which begins at row `at` of `member`.

    A chunk may span several members: a new one begins at each of `rows.cuts`.
    """

    member: int
    at: int
    size: int
    last: bool
    """Whether the chunk's last row is the last row of a member."""
    rows: Rows
    """The chunk's `size` rows, followed by the overlap that the reducer asked for."""
    states: Array | None = None
    """The state indices, tracks x rows, if the source has states."""
    counts: Array | None = None
    """The count of each transition from these rows, track after track, if the reducer asked."""
    device_chunk: DeviceChunk | None = None
    """The handle for reducing rows that lie on a GPU. If it is set, `rows` cannot be read."""
    unstored: SelfSumming | None = None
    """The handle for summing rows as they are made. If it is set, `rows` is empty."""
    section_rows: int = 0
    """The length of a usual chunk, if this one may span several of them (its sections), or 0.

    Each section has totals of its own, so that sums round alike however long the chunk is.
    """
    scratch: Scratch = field(default_factory=Scratch)
    """Work arrays that the pieces share. A thread must finish one piece before it takes another."""
    _last_total: dict[tuple[int, ...], Array] = field(default_factory=dict)

    def add_by_bin(self, binnings: Sequence[Binning], backend: Backend) -> None:
        """Add the products of the increments to the sums of each binning, wherever the rows are."""
        if elsewhere := self.device_chunk or self.unstored:
            elsewhere.add_by_bin(binnings)
        elif self.states is None:
            backend.add_rows(self.rows, self.size, binnings)
        else:  # the host has to look up the values of the states anyway
            backends.cpu(backend.threads).add_rows(self.rows, self.size, binnings)

    def extremes(self, backend: Backend) -> tuple[Array, Array]:
        """Return each variable's lowest and highest finite value, wherever the rows are."""
        elsewhere = self.device_chunk or self.unstored
        return elsewhere.extremes() if elsewhere else backend.extremes(self.rows)

    def values(self, threads: int) -> Array:
        """Return the chunk's rows, without the overlap."""
        if isinstance(self.rows.array, Decoded):
            return self.rows.array[: self.size].values(threads)
        if self.rows.whole and type(self.rows.array) is np.ndarray:
            return self.rows.array[: self.size]
        return self.rows.host(0, self.size)

    def total(self, columns: tuple[int, ...]) -> Array:
        """Return the sum of some columns in each row, as float64. Do not change or keep it.

        The latest sum is cached, because consecutive statistics tend to use the same variable.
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

    def pieces(self, piece_rows: int, overlap: int, joins_members: bool = False) -> Iterator[Chunk]:
        """Cut the chunk into pieces, each within one member.

        Pieces end at multiples of `piece_rows` within their member, so that sums round alike
        wherever the chunk began. With `joins_members`, whole members stay together as long as they
        fit into `piece_rows`.
        """
        self._last_total.clear()  # the pieces will write over it
        bounds = np.concatenate([[0], self.rows.cuts, [len(self.rows)]])
        # A member that ends where the chunk does is whole only if `last` says so.
        last_whole_end = self.size if self.last else self.size - 1
        number = 0
        while number + 1 < bounds.size and bounds[number] < self.size:
            at = self.at if number == 0 else 0
            first = int(bounds[number])
            if joins_members and not at:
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
        """The length of each member, in a chunk of whole members."""
        return np.diff(self.rows.cuts, prepend=0, append=self.size)

    def spaced(self, columns: tuple[int, ...], gap: int) -> Chunk:
        """Join whole members into one, with `gap` missing rows after each.

        The new chunk holds nothing but the `total` of these columns.
        """
        total = self.total(columns)
        lengths = self.member_lengths
        values = self.scratch.array("spaced", (self.size + gap * lengths.size, 1), np.float64)
        if np.ptp(lengths):
            values[:, 0] = np.insert(total, np.repeat(lengths.cumsum(), gap), np.nan)
        else:
            by_member = values.reshape(lengths.size, -1)
            by_member[:, :-gap] = total.reshape(lengths.size, -1)
            by_member[:, -gap:] = np.nan
        joined = Chunk(self.member, 0, len(values), True, Rows(values, (0,)))
        joined._last_total[columns] = values[:, 0]
        return joined
