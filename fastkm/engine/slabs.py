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
from _fastkm_kernels.protocol import Array, Start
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
_ROUNDED_ROWS = 512
"""The kernels add samples in batches of this many. Slabs of whole batches give the same sums,
however long they are."""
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


def team_size(members: int, needs: Needs) -> int:
    """Of the next team among these members, or 0 if they are better served in blocks."""
    has_room = needs.slab_rows >= _REACHES_IN_A_SLAB * _MOST_ABREAST * max(needs.reach, 1)
    return min(members, _LARGEST_TEAM) if members > 1 and has_room else 0


class _Share(NamedTuple):
    """What a thread walks at once: some groups of one size, from the team's member `first` on."""

    first: int
    groups: int
    size: int


def _shares(members: int, threads: int) -> list[_Share]:
    vectors = members // (_FEWEST_GROUPS * _VECTOR)
    size = min(max(vectors, 1) * _VECTOR, _LARGEST_GROUP)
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
    start: Start
    """The team at the source's first row. Only its keys and its row are used."""
    walk: Callable[[int, Start, int, Array, int], Iterator[int]]
    """`host.through_slabs`, with the number of the first member in place of the model."""

    def _slab_length(self, members: int) -> int:
        """The rows of each member in the slabs of a thread, without those within reach."""
        longest = self.needs.slab_rows // max(members, _VECTOR)
        return max(longest // _ROUNDED_ROWS, 1) * _ROUNDED_ROWS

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
        left = end - team.row
        rows_to_fill = min(end + overlap, self.steps) - team.row
        for filled in self.walk(team.first + share.first, start, rows_to_fill - 1, slabs, overlap):
            if filled < rows_to_fill:
                yield views or self._chosen(slabs), own_rows * share.size
                left -= own_rows
                rows_to_fill -= own_rows
            else:
                yield self._chosen(slabs[:, :filled]), left * share.size
                # The team moves on to the end of the turn, and not to that of its reach.
                points = slabs[:, min(left, filled - 1)]
                carries.view(np.float64)[:] = points.reshape(-1, width)

    def taken(self, team: Team, threads: int, work: SlabWork) -> Iterator[tuple[Any, Cursor]]:
        """For each turn, what `work` made of all its slabs, and the cursor after that turn."""
        shares = _shares(len(team.carries), threads)
        # A share is then over within about a tenth of a second, unless the reach is long.
        group = min(len(team.carries), _LARGEST_GROUP)
        rows = max(
            _BLOCKS_IN_A_TURN * self.block_rows // group, _REACHES_IN_A_SLAB * self.needs.reach, 1
        )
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
