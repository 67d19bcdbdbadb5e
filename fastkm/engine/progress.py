"""How far a job has come."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

from _fastkm_kernels.backend import Backend
from fastkm.engine.faults import explaining_rows
from fastkm.engine.reducer import Reducer, Totals, reduced
from fastkm.engine.source import Cursor, SlabWork, Source


class Progress(NamedTuple):
    """The totals of some rows, the cursor after them, and the backends that made them."""

    totals: Totals | None = None
    """None for no rows, which saves adding the first totals to zeros."""
    cursor: Cursor = Cursor()
    backends: frozenset[str] = frozenset()
    sections: tuple[Totals, ...] = ()
    """In the progress of one long block: the totals that follow `totals`, not yet merged."""

    def totals_for(self, reducer: Reducer) -> Totals:
        return reducer.empty() if self.totals is None else self.totals

    def followed_by(self, later: Progress, reducer: Reducer) -> Progress:
        totals = later.totals_for(reducer)
        if self.totals is not None:
            totals = reducer.merge(self.totals, totals)
        totals = reduce(reducer.merge, later.sections, totals)
        return Progress(totals, later.cursor, self.backends | later.backends)


def through_blocks(
    source: Source, reducer: Reducer, cursor: Cursor, stop: int, backend: Backend
) -> Iterator[Progress]:
    """That of each block by itself, from a cursor to row `stop`."""
    work = SlabWork(reducer.of_slabs, reducer.merge)
    needs = reducer.needs
    if backend.keeper and needs.kept:  # a device reduces the members itself
        needs = needs._replace(slab_rows=0)
    with backend.job():
        for totals, after in source.in_slabs(cursor, stop, needs, backend.threads, work):
            cursor = after
            yield Progress(totals, after, frozenset(["cpu"]))
        for block, after in source.blocks(cursor, stop, needs, backend):
            with explaining_rows(block):
                totals, *sections = reduced(reducer, block, backend)
            del block  # before the next is made
            yield Progress(totals, after, frozenset([backend.name]), tuple(sections))
