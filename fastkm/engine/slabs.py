"""Reducing an ensemble where its rows are made, for a model whose walks never merge.

Such members are fast only side by side. So a team of them moves on together, a turn at a time. In
a turn, each thread takes a group of the team through slabs that fit its cache, and reduces each
slab at once. In a slab the members are interleaved, just as the lanes of a vector leave them.
Groups have fixed sizes, so that sums round alike on any number of threads. Where threads are few,
one walks several groups at once, which is faster.

A cursor within a team counts the rows that are done, and its carry is the number of the team's
first member, and then the carries of all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import BATCH, Array, Start
from _fastkm_kernels.rows import Rows
from _fastkm_kernels.scratch import Scratch
from fastkm.engine.source import Cursor, Needs, Slabs, SlabWork

_VECTOR = 8
_LARGEST_GROUP = 4 * _VECTOR
_FEWEST_GROUPS = 16
"""Groups are made smaller, down to one vector, until a team has this many."""
_LARGEST_TEAM = 64 * _LARGEST_GROUP
"""A group for each of 64 cores."""
_MOST_ABREAST = 8 * _VECTOR
"""The members that one thread walks at once."""
_BLOCKS_IN_A_TURN = 2
"""For the largest group. Its tables are made anew for each turn, under the GIL."""
_LARGEST_TABLE = 2**17
"""In numbers. A thread fills up to eight in turn, and they must stay in its cache."""
_ROWS_FOR_A_NUMBER = 4
"""A group with fewer does not repay clearing and merging its table."""
_SUMS_FOR_A_STEP = 16
"""Making a row takes about as long as adding this many sums."""
_MOST_SUMS = 256
"""For each row. Beside more, the walk is too short to be worth a team."""
_REACHES_IN_A_SLAB = 8
"""The rows within reach are copied from slab to slab, so they must be a small part of a slab."""


class Team(NamedTuple):
    """Some members, all at one `row` of the source."""

    first: int
    row: int
    carries: Array

    @classmethod
    def at(cls, cursor: Cursor, steps: int, width: int) -> Team:
        first, *numbers = cursor.carry
        carries = np.array(numbers, np.int64).reshape(-1, width)
        return cls(first, (cursor.at - first * steps) // len(carries), carries)

    def cursor(self, steps: int) -> Cursor:
        at = self.first * steps + self.row * len(self.carries)
        if self.row == steps:
            return Cursor(at)
        return Cursor(at, (self.first, *self.carries.ravel().tolist()))


def _group_size(members: int) -> int:
    vectors = members // (_FEWEST_GROUPS * _VECTOR)
    return min(max(vectors, 1) * _VECTOR, _LARGEST_GROUP)


def team_size(members: int, steps: int, needs: Needs) -> int:
    """Of the next team among these members, or 0 if they are better served in blocks."""
    team = min(members, _LARGEST_TEAM)
    has_room = needs.slab_rows >= _REACHES_IN_A_SLAB * _MOST_ABREAST * max(needs.reach, 1)
    repaid = _group_size(team) * steps // _ROWS_FOR_A_NUMBER
    repays_tables = needs.table_size <= min(repaid, _LARGEST_TABLE)
    is_worth_it = team > 1 and has_room and repays_tables and needs.sums <= _MOST_SUMS
    return team if is_worth_it else 0


class _Share(NamedTuple):
    """What a thread walks at once: some groups of one size, from the team's member `first` on."""

    first: int
    groups: int
    size: int


def _shares(members: int, threads: int) -> list[_Share]:
    size = _group_size(members)
    groups, rest = divmod(members, size)
    together = min(max(groups // threads, 1), _MOST_ABREAST // size)
    shares = [
        _Share(first * size, min(together, groups - first), size)
        for first in range(0, groups, together)
    ]
    return [*shares, _Share(groups * size, 1, rest)] if rest else shares


@dataclass(frozen=True)
class Turns:
    """The turns of one team."""

    steps: int
    columns: tuple[int, ...]
    needs: Needs
    block_rows: int
    row_cost: float
    start: Start
    """The team at the source's first row. Only its keys and its row are used."""
    walk: Callable[[int, Start, int, Array, int], Iterator[int]]
    """`host.through_slabs`, with the number of the first member in place of the model."""

    def _turn_length(self, members: int) -> int:
        """The rows of each member. A thread's share of them takes about a tenth of a second."""
        cost = max(self.row_cost, self.needs.sums / _SUMS_FOR_A_STEP)
        rows = int(_BLOCKS_IN_A_TURN * self.block_rows / cost) // min(members, _LARGEST_GROUP)
        return max(rows, _REACHES_IN_A_SLAB * self.needs.reach, 1)

    def _slab_length(self, members: int) -> int:
        """The rows of each member in the slabs of a thread, without those within reach.

        Slabs of whole batches give the same sums, however long they are.
        """
        longest = self.needs.slab_rows // max(members, _VECTOR)
        return max(longest // BATCH, 1) * BATCH

    def _chosen(self, slabs: Array) -> list[Array]:
        """Each group's chosen columns, laid flat. They are views if all are chosen."""
        tables = (Rows(slab.reshape(-1, slab.shape[-1]), self.columns) for slab in slabs)
        return [table.host(0, len(table)).reshape(-1) for table in tables]

    def _fillings(
        self, team: Team, share: _Share, end: int, scratch: Scratch
    ) -> Iterator[tuple[list[Array], int]]:
        """Those of a share's slabs, up to row `end`. The team's carries are moved on."""
        own = slice(share.first, share.first + share.groups * share.size)
        carries = team.carries[own]
        width = carries.shape[1]
        overlap = max(self.needs.reach, 1)
        own_rows = self._slab_length(len(carries))
        shape = share.groups, own_rows + overlap, share.size, width
        slabs = scratch.array("slabs", shape, np.float64)
        views = self._chosen(slabs) if self.columns == tuple(range(width)) else None

        start = Start(self.start.keys[own], self.start.row + team.row, carries)
        walked_rows = min(end + overlap, self.steps) - team.row
        fillings = self.walk(team.first + share.first, start, walked_rows - 1, slabs, overlap)
        for number, filled in enumerate(fillings):
            rows_before = number * own_rows
            if rows_before + filled < walked_rows:
                yield views or self._chosen(slabs), own_rows * share.size
                continue
            # In the last slab, the team moves on to the end of the turn, and not of its reach.
            last_own_rows = end - team.row - rows_before
            points = slabs[:, min(last_own_rows, filled - 1)]
            carries.view(np.float64)[:] = points.reshape(-1, width)
            yield self._chosen(slabs[:, :filled]), last_own_rows * share.size

    def taken(self, team: Team, threads: int, work: SlabWork) -> Iterator[tuple[Any, Cursor]]:
        """For each turn, what `work` made of all its slabs, and the cursor after that turn."""
        shares = _shares(len(team.carries), threads)
        rows = self._turn_length(len(team.carries))
        scratch = Scratch()
        while team.row < self.steps:
            end = min(team.row + rows, self.steps)
            slabs = [
                Slabs(share.groups, share.size, self._fillings(team, share, end, scratch))
                for share in shares
            ]
            by_group = chain.from_iterable(ordered_map(work.of, slabs, threads))
            # They are merged as they come, since each may be a large table.
            totals = reduce(work.merge, by_group)
            team = team._replace(row=end)
            yield totals, team.cursor(self.steps)
