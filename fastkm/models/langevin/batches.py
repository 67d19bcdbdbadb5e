"""Summing a Langevin ensemble while it is integrated, so that its paths are never stored.

One path is serial, so integration is fast only with a member in each SIMD lane. A *batch* of
members therefore advances together, one chunk of rows at a time. The batch is divided into
*groups*. Each thread integrates some groups into *tiles*, buffers that fit its cache, and sums each
tile at once. In a tile the members of a group are interleaved, as the lanes write them. Groups have
fixed sizes and separate sums, so the rounding is the same on any number of threads.

A cursor within a batch counts the rows that are done. Its run state is the index of the batch's
first member, followed by the points of all its members.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.backend import Backend
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import KERNEL_ROWS, Array, Binning, Start, Sums
from _fastkm_kernels.rows import Rows
from _fastkm_kernels.scratch import Scratch
from fastkm.base import checks
from fastkm.engine import backends
from fastkm.engine.chunk import Chunk
from fastkm.engine.faults import explaining_faults
from fastkm.engine.runs import Runs
from fastkm.engine.source import Answer, Cursor, Needs

_VECTOR = 8
_LARGEST_GROUP = 4 * _VECTOR
_FEWEST_GROUPS = 16
"""The number of groups that a batch aims for. Groups shrink, down to one vector, to give it."""
_LARGEST_BATCH = 64 * _LARGEST_GROUP
"""The most members in a batch: a group for each of 64 cores."""
_MOST_VECTORIZED = 8 * _VECTOR
"""The members that one thread integrates at once."""
_TILE_ROWS = 2**20
"""The rows in all tiles of a thread: 8 MB per variable.

Shorter tiles would fit more caches, but the Python code between two tiles would then hold the GIL
for over 3 % of the time.
"""
_CHUNKS_OF_A_GROUP = 2
"""How many usual chunks the largest group advances between two merges, which hold the GIL."""
_LARGEST_TABLE = 2**17
"""The most numbers in a group's sums. A thread's tables, up to eight, must stay in its cache."""
_ROWS_FOR_A_NUMBER = 4
"""The fewest rows per number in a group's table that repay clearing and merging the table."""
_SUMS_FOR_A_STEP = 16
"""The number of sums that take about as long to add as one row takes to integrate."""
_MOST_SUMS = 256
"""The most sums per row for a batch. With more, integration is too small a part of the time."""
_OVERLAPS_IN_A_TILE = 8
"""The shortest tile, in overlaps. The overlap is copied between tiles, so it must be small."""


class _MemberBatch(NamedTuple):
    """Consecutive members from `first` on, which have all been integrated to the same `row`."""

    first: int
    row: int
    run_states: Array

    @classmethod
    def at(cls, cursor: Cursor, steps: int, width: int) -> _MemberBatch:
        first, *numbers = cursor.run_state
        run_states = np.array(numbers, np.int64).reshape(-1, width)
        return cls(first, (cursor.at - first * steps) // len(run_states), run_states)

    def cursor(self, steps: int) -> Cursor:
        at = self.first * steps + self.row * len(self.run_states)
        if self.row == steps:
            return Cursor(at)
        return Cursor(at, (self.first, *self.run_states.ravel().tolist()))


def _group_size(members: int) -> int:
    vectors = members // (_FEWEST_GROUPS * _VECTOR)
    return min(max(vectors, 1) * _VECTOR, _LARGEST_GROUP)


def _batch_size(members: int, steps: int, needs: Needs) -> int:
    """Return the size of the next batch, or 0 if it is faster to store the members' rows."""
    size = min(members, _LARGEST_BATCH)
    has_room = _OVERLAPS_IN_A_TILE * _MOST_VECTORIZED * max(needs.overlap, 1) <= _TILE_ROWS
    repaid = _group_size(size) * steps // _ROWS_FOR_A_NUMBER
    repays_tables = needs.table_size <= min(repaid, _LARGEST_TABLE)
    is_worth_it = size > 1 and has_room and repays_tables and needs.sums <= _MOST_SUMS
    return size if needs.sums_only and is_worth_it else 0


class _Share(NamedTuple):
    """The groups that one thread integrates at once, from the batch's member `first` on."""

    first: int
    groups: int
    size: int


def _shares(members: int, threads: int) -> list[_Share]:
    """Divide a batch into shares. With few threads a share has several groups, which is faster."""
    size = _group_size(members)
    groups, rest = divmod(members, size)
    together = min(max(groups // threads, 1), _MOST_VECTORIZED // size)
    shares = [
        _Share(first * size, min(together, groups - first), size)
        for first in range(0, groups, together)
    ]
    return [*shares, _Share(groups * size, 1, rest)] if rest else shares


@dataclass(frozen=True)
class _UnstoredRows:
    """The rows of a batch up to row `end`. Summing them, once, advances the batch's run states."""

    runs: LangevinRuns
    batch: _MemberBatch
    keys: Array
    end: int
    overlap: int
    threads: int
    scratch: Scratch

    def _flat_columns(self, tiles: Array) -> list[Array]:
        """Flatten the chosen columns of each group's tile, as views if all are chosen."""
        tables = (Rows(tile.reshape(-1, tile.shape[-1]), self.runs.columns) for tile in tiles)
        return [table.host(0, len(table)).reshape(-1) for table in tables]

    def _tiles(self, share: _Share) -> Iterator[tuple[list[Array], int]]:
        """Yield a tile for each of one thread's groups, and a tile's rows without the overlap.

        The members' run states are advanced in place, to row `end`.
        """
        runs, batch = self.runs, self.batch
        members = slice(share.first, share.first + share.groups * share.size)
        run_states = batch.run_states[members]
        width = run_states.shape[1]
        # The kernel sums `KERNEL_ROWS` rows at a time, so any multiple of that gives the same sums.
        tile_rows = max(_TILE_ROWS // max(len(run_states), _VECTOR) // KERNEL_ROWS, 1) * KERNEL_ROWS
        shape = share.groups, tile_rows + self.overlap, share.size, width
        tiles = self.scratch.array("tiles", shape, np.float64)
        views = self._flat_columns(tiles) if runs.columns == tuple(range(width)) else None

        start = Start(self.keys[members], runs.skipped + batch.row, run_states)
        all_rows = min(self.end + self.overlap, runs.steps) - batch.row
        model = runs.walker.kernel_model
        with explaining_faults(runs.streams[batch.first + share.first :]):
            fillings = host.through_tiles(model, start, all_rows - 1, tiles, self.overlap)
            for number, filled in enumerate(fillings):
                rows_before = number * tile_rows
                if rows_before + filled < all_rows:
                    yield views or self._flat_columns(tiles), tile_rows * share.size
                    continue
                # In the last tile, the batch moves on to `end`, and not to the end of its overlap.
                last_rows = self.end - batch.row - rows_before
                points = tiles[:, min(last_rows, filled - 1)]
                run_states.view(np.float64)[:] = points.reshape(-1, width)
                yield self._flat_columns(tiles[:, :filled]), last_rows * share.size

    def _by_share(self, work: Callable[[_Share], list[Answer]]) -> Iterator[Answer]:
        shares = _shares(len(self.batch.run_states), self.threads)
        return chain.from_iterable(ordered_map(work, shares, self.threads))

    def add_by_bin(self, binnings: Sequence[Binning]) -> None:
        def sums_by_group(share: _Share) -> list[list[Sums]]:
            # The members of a group are interleaved, so each lag is multiplied by their number.
            lags = tuple(share.size * lag for lag in binnings[0].plan.lags)
            by_group = [
                [host.Tally(edges, plan._replace(lags=lags)) for edges, plan, _ in binnings]
                for _ in range(share.groups)
            ]
            for tiles, starts in self._tiles(share):
                for tallies, tile in zip(by_group, tiles, strict=True):
                    for tally in tallies:
                        tally.add(tile, starts)
            return [[tally.sums() for tally in tallies] for tallies in by_group]

        for group_sums in self._by_share(sums_by_group):
            for binning, sums in zip(binnings, group_sums, strict=True):
                binning.sums.absorb(sums)

    def extremes(self) -> tuple[Array, Array]:
        columns = tuple(range(len(self.runs.columns)))

        def extremes_by_tile(share: _Share) -> list[tuple[Array, Array]]:
            every_tile = chain.from_iterable(tiles for tiles, _ in self._tiles(share))
            tables = (Rows(tile.reshape(-1, len(columns)), columns) for tile in every_tile)
            return list(map(backends.cpu(1).extremes, tables))

        lows, highs = zip(*self._by_share(extremes_by_tile), strict=True)
        return np.min(lows, axis=0), np.max(highs, axis=0)


@dataclass(frozen=True, eq=False, kw_only=True)
class LangevinRuns(Runs):
    """Runs that are summed in batches wherever that is faster than storing their rows."""

    @property
    def _width(self) -> int:
        return self.walker.empty_path(0, 0).shape[-1]

    def _batch_at(
        self, cursor: Cursor, stop: int, needs: Needs, backend: Backend
    ) -> _MemberBatch | None:
        """Return the batch that is under way at a cursor, or a new one if that is worthwhile."""
        # Only a batch's run state is longer than one point.
        if len(cursor.run_state) > self._width:
            return _MemberBatch.at(cursor, self.steps, self._width)
        if backend.device_memory and needs.on_device:  # a device sums the members itself
            return None
        member, row = divmod(cursor.at, self.steps)
        size = _batch_size(0 if row else (stop - cursor.at) // self.steps, self.steps, needs)
        if not size:
            return None
        start = self.at_first_row(backends.cpu(backend.threads), member, size)
        return _MemberBatch(member, 0, start.run_states.copy())

    def _rows_at_a_time(self, members: int, needs: Needs) -> int:
        """Return the rows per member in a chunk, which takes a thread about a tenth of a second."""
        cost = max(self.row_cost, needs.sums / _SUMS_FOR_A_STEP)
        rows = int(_CHUNKS_OF_A_GROUP * self.chunk_rows / cost) // min(members, _LARGEST_GROUP)
        return max(rows, _OVERLAPS_IN_A_TILE * needs.overlap, 1)

    def map_chunks(
        self,
        cursor: Cursor,
        stop: int,
        needs: Needs,
        backend: Backend,
        reduce: Callable[[Chunk], Answer],
    ) -> Iterator[tuple[Answer, Cursor]]:
        no_rows = Rows(np.empty((0, self._width)), self.columns)
        overlap = max(needs.overlap, 1)
        scratch = Scratch()
        while cursor.at < stop and (batch := self._batch_at(cursor, stop, needs, backend)):
            members = len(batch.run_states)
            keys = self.keys(batch.first, members)
            while batch.row < self.steps:
                end = min(batch.row + self._rows_at_a_time(members, needs), self.steps)
                rows = _UnstoredRows(self, batch, keys, end, overlap, backend.threads, scratch)
                size = members * (end - batch.row)
                is_last = end == self.steps
                answer = reduce(
                    Chunk(batch.first, batch.row, size, is_last, no_rows, unstored=rows)
                )
                batch = batch._replace(row=end)
                cursor = batch.cursor(self.steps)
                yield answer, cursor
        yield from super().map_chunks(cursor, stop, needs, backend, reduce)

    def stored_cursor(self, at: Any, run_state: Any) -> Cursor:
        width = self._width
        if len(run_state) <= width:
            return super().stored_cursor(at, run_state)
        rows = checks.whole(at, "its position", 0, self.size)
        firsts = range(1, len(run_state), width)
        points = [self.walker.stored_run_state(run_state[k : k + width]) for k in firsts]
        first = checks.whole(run_state[0], "its first member", 0, self.members - len(points))
        checks.whole((rows - first * self.steps) / len(points), "its row", 1, self.steps - 1)
        return Cursor(rows, (first, *chain.from_iterable(points)))
