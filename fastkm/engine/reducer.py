"""A reducer: it turns each block into totals, which merge in order, and those into a result."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import reduce
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from _fastkm_kernels.backend import Backend
from _fastkm_kernels.cuda.kept import KeptBlock
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array
from fastkm.base import storage
from fastkm.base.errors import InputError
from fastkm.engine.block import Block
from fastkm.engine.identity import Identity
from fastkm.engine.source import Cursor, Needs, Slabs

Totals: TypeAlias = dict[str, Any]


class Saved(NamedTuple):
    """Totals as a checkpoint holds them."""

    arrays: dict[str, Array]
    header: storage.Header


class Reducer(ABC):
    """No method changes the totals that it is given, so an interrupted job can always be saved.

    It is pickled for a cluster, so it keeps what it needs of a source, and not the source.
    """

    needs: Needs = Needs()
    delivers_rows = False
    """Whether the rows themselves are what the user wants, so that they must reach the host."""
    question: Hashable = None
    """If not None, all reducers with this one have the same totals, which a run may remember."""

    @abstractmethod
    def empty(self) -> Totals:
        """The totals of no rows. An axis of length 0 is one that grows."""

    @abstractmethod
    def of(self, block: Block, backend: Backend) -> Totals: ...

    def of_members(self, batch: Block, backend: Backend) -> Totals:
        """With a grain: those of several whole members. Short ones are faster taken together."""
        pieces = batch.pieces(batch.size, reach=0)
        return reduce(self.merge, (self.of(piece, backend) for piece in pieces))

    def of_kept(self, block: Block, kept: KeptBlock) -> Totals:
        """If its needs are `kept`: those of a block on a device, as a whole."""
        raise NotImplementedError

    def of_slabs(self, slabs: Slabs) -> list[Totals]:
        """If it needs `slab_rows`: totals that merge in order into those of all groups.

        Where sums round, each group must have its own, since threads decide who shares a slab.
        """
        raise NotImplementedError

    def merge(self, totals: Totals, later: Totals) -> Totals:
        return {name: array + later[name] for name, array in totals.items()}

    def result(self, totals: Totals) -> Any:
        return totals

    def identity(self) -> Identity:
        """What a checkpoint must share with this job, beside the source."""
        raise NotImplementedError(f"{type(self).__name__} takes no checkpoint.")

    def identity_in_version_1(self) -> Identity:
        """The entries, also the source's, that version 1 of the checkpoint wrote differently."""
        return {}

    def save(self, totals: Totals) -> Saved:
        return Saved({name: np.asarray(total) for name, total in totals.items()}, {})

    def restore(self, saved: Saved, cursor: Cursor) -> Totals | None:
        """What `save` was given, or None to start again. It raises if they cannot be that."""
        totals = {}
        for name, empty in self.empty().items():
            like = np.asarray(empty)
            shape = tuple(length or -1 for length in like.shape)
            totals[name] = storage.stored(saved.arrays, name, like.dtype.kind, shape)
            if like.dtype.kind == "i" and (totals[name] < 0).any():
                raise InputError("it has negative counts")
        return totals


def reduced(reducer: Reducer, block: Block, backend: Backend) -> list[Totals]:
    """The totals of each section of a block. With a grain, threads share its pieces."""
    needs = reducer.needs
    if block.kept:
        return [reducer.of_kept(block, block.kept)]
    if not needs.grain:
        return [reducer.of(block, backend)]

    def section_of(piece: Block) -> int:
        return piece.at // block.section_rows if block.section_rows else 0

    def of_piece(piece: Block) -> Totals:
        is_batch = piece.rows.cuts.size > 0
        return (reducer.of_members if is_batch else reducer.of)(piece, backend)

    pieces = list(block.pieces(needs.grain, needs.reach, batched=True))
    done = ordered_map(of_piece, pieces, backend.threads)
    merged = []
    # A section is merged while the threads go on with the next. Its pieces are gathered first:
    # merged one by one as they arrive, each would find the cache cold, and take longer.
    for _, section in groupby(pieces, section_of):
        gathered = [next(done) for _ in section]
        merged.append(reduce(reducer.merge, gathered))
    return merged


class Together(Reducer):
    """Several reducers of rows in one pass. Totals are by position, and the result is a list."""

    def __init__(self, reducers: Sequence[Reducer]) -> None:
        self.parts = {str(position): reducer for position, reducer in enumerate(reducers)}
        self.needs = Needs(
            reach=max(reducer.needs.reach for reducer in reducers),
            grain=max(reducer.needs.grain for reducer in reducers),
            kept=all(reducer.needs.kept for reducer in reducers),
        )

    def empty(self) -> Totals:
        return {key: part.empty() for key, part in self.parts.items()}

    def of(self, block: Block, backend: Backend) -> Totals:
        return {key: part.of(block, backend) for key, part in self.parts.items()}

    def of_members(self, batch: Block, backend: Backend) -> Totals:
        return {key: part.of_members(batch, backend) for key, part in self.parts.items()}

    def of_kept(self, block: Block, kept: KeptBlock) -> Totals:
        return {key: part.of_kept(block, kept) for key, part in self.parts.items()}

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
