"""Reducers, which turn each chunk into totals, merge those in order, and make a result of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import reduce
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from _fastkm_kernels.backend import Backend
from _fastkm_kernels.cuda.chunks import DeviceChunk
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array
from fastkm.base import storage
from fastkm.base.errors import InputError
from fastkm.engine import backends
from fastkm.engine.chunk import Chunk
from fastkm.engine.identity import Identity
from fastkm.engine.source import Cursor, Needs

Totals: TypeAlias = dict[str, Any]


class Saved(NamedTuple):
    """Totals in the form in which a checkpoint holds them."""

    arrays: dict[str, Array]
    header: storage.Header


class Reducer(ABC):
    """A computation over a source, which is given the rows one chunk at a time.

    Rows come in through `of`. The other two ways in, `of_members` and `of_device`, are faster
    special cases that fall back on `of`.

    No method may change the totals that it is given, so that an interrupted job can always be
    saved. A reducer is pickled for a cluster, so it holds what it needs of a source, and not the
    source itself.
    """

    needs: Needs = Needs()
    delivers_rows = False
    """Whether the rows themselves are what the user wants, so that they must reach the host."""
    question: Hashable = None
    """A key that all reducers with the same totals share, so that a run can cache them; or None."""

    @abstractmethod
    def empty(self) -> Totals:
        """Return the totals of no rows. An array's axis of length 0 may grow as totals merge."""

    @abstractmethod
    def of(self, chunk: Chunk, backend: Backend) -> Totals:
        """Return the totals of a chunk, or of a piece of one if `needs.piece_rows` is set."""

    def of_members(self, members: Chunk, backend: Backend) -> Totals:
        """Return the totals of several whole members that fit into one piece together.

        Override this where many short members are faster in one call than in a call each.
        """
        pieces = members.pieces(members.size, overlap=0)
        return reduce(self.merge, (self.of(piece, backend) for piece in pieces))

    def of_device(self, chunk: Chunk, on_device: DeviceChunk) -> Totals:
        """Return the totals of a whole chunk that lies on a GPU, as `needs.on_device` allows."""
        return self.of(chunk, backends.cpu(1))

    def merge(self, totals: Totals, later: Totals) -> Totals:
        """Return the totals of two consecutive ranges of rows. By default they are added."""
        return {name: array + later[name] for name, array in totals.items()}

    def result(self, totals: Totals) -> Any:
        return totals

    def identity(self) -> Identity:
        """Return the settings that a checkpoint must share with this job, beside the source's."""
        raise NotImplementedError(f"{type(self).__name__} takes no checkpoint.")

    def save(self, totals: Totals) -> Saved:
        return Saved({name: np.asarray(total) for name, total in totals.items()}, {})

    def restore(self, saved: Saved, cursor: Cursor) -> Totals | None:
        """Return the totals that `save` was given, or None to start again. Raise if damaged."""
        totals = {}
        for name, empty in self.empty().items():
            like = np.asarray(empty)
            shape = tuple(length or -1 for length in like.shape)
            totals[name] = storage.stored(saved.arrays, name, like.dtype.kind, shape)
            if like.dtype.kind == "i" and (totals[name] < 0).any():
                raise InputError("it has negative counts")
        return totals


def totals_of(reducer: Reducer, chunk: Chunk, backend: Backend) -> list[Totals]:
    """Return the totals of each section of a chunk. Threads share its pieces, if it has any."""
    needs = reducer.needs
    if chunk.device_chunk:
        return [reducer.of_device(chunk, chunk.device_chunk)]
    if not needs.piece_rows:
        return [reducer.of(chunk, backend)]

    def section_of(piece: Chunk) -> int:
        return piece.at // chunk.section_rows if chunk.section_rows else 0

    def of_piece(piece: Chunk) -> Totals:
        has_several_members = piece.rows.cuts.size > 0
        return (reducer.of_members if has_several_members else reducer.of)(piece, backend)

    pieces = list(chunk.pieces(needs.piece_rows, needs.overlap, joins_members=True))
    done = ordered_map(of_piece, pieces, backend.threads)
    merged = []
    # A section is merged while the threads go on with the next. Its pieces are gathered first:
    # merged one by one as they arrive, each would find the cache cold, and take longer.
    for _, section in groupby(pieces, section_of):
        gathered = [next(done) for _ in section]
        merged.append(reduce(reducer.merge, gathered))
    return merged


class Together(Reducer):
    """Several reducers in one pass. The totals are keyed by position, and the result is a list."""

    def __init__(self, reducers: Sequence[Reducer]) -> None:
        self.parts = {str(position): reducer for position, reducer in enumerate(reducers)}
        self.needs = Needs(
            overlap=max(reducer.needs.overlap for reducer in reducers),
            piece_rows=max(reducer.needs.piece_rows for reducer in reducers),
            on_device=all(reducer.needs.on_device for reducer in reducers),
        )

    def empty(self) -> Totals:
        return {key: part.empty() for key, part in self.parts.items()}

    def of(self, chunk: Chunk, backend: Backend) -> Totals:
        return {key: part.of(chunk, backend) for key, part in self.parts.items()}

    def of_members(self, members: Chunk, backend: Backend) -> Totals:
        return {key: part.of_members(members, backend) for key, part in self.parts.items()}

    def of_device(self, chunk: Chunk, on_device: DeviceChunk) -> Totals:
        return {key: part.of_device(chunk, on_device) for key, part in self.parts.items()}

    def merge(self, totals: Totals, later: Totals) -> Totals:
        return {key: part.merge(totals[key], later[key]) for key, part in self.parts.items()}

    def result(self, totals: Totals) -> Any:
        return [part.result(totals[key]) for key, part in self.parts.items()]

    def save(self, totals: Totals) -> Saved:
        arrays: dict[str, Array] = {}
        for key, part in self.parts.items():
            arrays |= storage.prefixed(f"{key}.", part.save(totals[key]).arrays)
        return Saved(arrays, {})

    def restore(self, saved: Saved, cursor: Cursor) -> Totals:
        return {
            key: part.restore(Saved(storage.under(f"{key}.", saved.arrays), {}), cursor)
            for key, part in self.parts.items()
        }
