"""Reducing an ensemble where its rows are made, for a model whose walks never merge.

Such members are fast only side by side. So a team of them moves on together, a turn at a time. In
a turn, each thread takes a group of the team through slabs that fit its cache, and reduces each
slab at once. In a slab the members are interleaved, just as the lanes of a vector leave them.

A cursor within a team counts the rows that are done, and its carry is the number of the team's
first member, and then the carries of all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array, Start
from _fastkm_kernels.rows import Rows
from _fastkm_kernels.scratch import Scratch
from fastkm.engine.block import Block
from fastkm.engine.source import Cursor, Needs, SlabWork

_VECTOR = 8
_LARGEST_GROUP = 4 * _VECTOR
_FEWEST_GROUPS = 16
"""Groups are made smaller, down to one vector, until a team has this many."""
_LARGEST_TEAM = 64 * _LARGEST_GROUP
_BLOCKS_IN_A_JOB = 1 / 2
"""Of a source's `block_rows`. A job is then over within some tens of milliseconds."""
_REACHES_IN_A_SLAB = 8
"""The rows within reach are made twice, so they must be a small part of a slab."""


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
        return (
            Cursor(at)
            if self.row == steps
            else Cursor(at, (self.first, *self.carries.ravel().tolist()))
        )


def team_size(members: int, needs: Needs) -> int:
    """Of the next team among these members, or 0 if they are better served in blocks."""
    has_room = needs.slab_rows >= _REACHES_IN_A_SLAB * _LARGEST_GROUP * max(needs.reach, 1)
    return min(members, _LARGEST_TEAM) if members > 1 and has_room else 0


@dataclass(frozen=True)
class Turns:
    """The turns of one team."""

    steps: int
    columns: tuple[int, ...]
    needs: Needs
    block_rows: int
    start: Start
    """The team at the source's first row. Only its keys and its row are used."""
    walk: Callable[[int, Start, Array], object]
    """Fills a slab, rows x members x values, from the start of the members from a number on."""

    def _slabs(self, team: Team, group: slice, end: int, scratch: Scratch) -> Iterator[Block]:
        """Up to row `end`. The team's carries are moved on."""
        carries = team.carries[group]
        count, width = carries.shape
        length = self.needs.slab_rows // count
        for row in range(team.row, end, length):
            size = min(length, end - row)
            rows = min(size + max(self.needs.reach, 1), self.steps - row)
            slab = scratch.array("slab", (rows, count, width), np.float64)
            slab[0] = carries.view(np.float64)
            start = Start(self.start.keys[group], self.start.row + row, carries)
            self.walk(team.first + group.start, start, slab)
            carries[:] = slab[min(size, rows - 1)].view(np.int64)
            own = Rows(slab.reshape(-1, width), self.columns)
            yield Block(
                team.first + group.start,
                row,
                size * count,
                False,
                own,
                interleaved=count,
                scratch=scratch,
            )

    def taken(self, team: Team, threads: int, work: SlabWork) -> Iterator[tuple[list[Any], Cursor]]:
        members = len(team.carries)
        size = int(
            np.clip(members // (_FEWEST_GROUPS * _VECTOR) * _VECTOR, _VECTOR, _LARGEST_GROUP)
        )
        groups = [slice(first, first + size) for first in range(0, members, size)]
        rows = max(int(_BLOCKS_IN_A_JOB * self.block_rows) // min(size, members), 1)
        scratch = Scratch()
        while team.row < self.steps:
            end = min(team.row + rows, self.steps)
            jobs = (self._slabs(team, group, end, scratch) for group in groups)
            parts = list(ordered_map(work, jobs, threads))
            team = team._replace(row=end)
            yield parts, team.cursor(self.steps)
