"""The progress of a job: its totals so far, and its position in the source."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

from _fastkm_kernels.backend import Backend
from fastkm.engine.chunk import Chunk
from fastkm.engine.faults import explaining_rows
from fastkm.engine.reducer import Reducer, Totals, totals_of
from fastkm.engine.source import Cursor, Source


class Progress(NamedTuple):
    """The totals of some rows, the cursor after them, and the backends that made them."""

    totals: Totals | None = None
    """The totals, or None for no rows, which saves adding the first totals to zeros."""
    cursor: Cursor = Cursor()
    backends: frozenset[str] = frozenset()
    sections: tuple[Totals, ...] = ()
    """The totals of a long chunk's later sections, which are yet to be merged into `totals`."""

    def totals_for(self, reducer: Reducer) -> Totals:
        return reducer.empty() if self.totals is None else self.totals

    def followed_by(self, later: Progress, reducer: Reducer) -> Progress:
        totals = later.totals_for(reducer)
        if self.totals is not None:
            totals = reducer.merge(self.totals, totals)
        totals = reduce(reducer.merge, later.sections, totals)
        return Progress(totals, later.cursor, self.backends | later.backends)


def through_chunks(
    source: Source, reducer: Reducer, cursor: Cursor, stop: int, backend: Backend
) -> Iterator[Progress]:
    """Yield the progress of each chunk by itself, from a cursor up to row `stop`."""

    def progress_of(chunk: Chunk) -> Progress:
        with explaining_rows(chunk):
            totals, *sections = totals_of(reducer, chunk, backend)
        made_by = "cpu" if chunk.unstored else backend.name
        return Progress(totals, backends=frozenset([made_by]), sections=tuple(sections))

    with backend.job():
        for progress, after in source.map_chunks(cursor, stop, reducer.needs, backend, progress_of):
            yield progress._replace(cursor=after)
