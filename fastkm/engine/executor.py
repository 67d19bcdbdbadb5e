"""The executor, which runs a job and handles its backend, progress, checkpoint and cluster."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

from _fastkm_kernels.backend import Backend
from fastkm.base import limits
from fastkm.base.progress import progress_bar
from fastkm.base.storage import FilePath
from fastkm.engine import backends, cluster
from fastkm.engine.checkpoint import Checkpoint
from fastkm.engine.chunk import Chunk
from fastkm.engine.progress import Progress, through_chunks
from fastkm.engine.reducer import Reducer
from fastkm.engine.signals import orderly_termination
from fastkm.engine.source import Cursor, Needs, Source


class Finished(NamedTuple):
    result: Any
    backend: str
    """The backends that made the result: "cpu", "gpu" or "cpu+gpu"."""


@dataclass(frozen=True)
class Executor:
    """The options that say how a job is done, and not what it computes."""

    backend: str = "cpu"
    threads: int | None = None
    progress: bool = False
    checkpoint: FilePath | None = None
    client: Any = None

    def _warn_of_the_host(self, source: Source, needs: Needs, reduces: bool) -> None:
        if self.backend != "gpu":
            return
        work = source.work(needs, source.size)
        if work is None:
            backends.warn_of_the_host(
                self.backend, "all work on a Langevin run, as it has too few paths"
            )
        elif reduces and work.host_work:
            backends.warn_of_the_host(self.backend, work.host_work)

    def backend_for(self, source: Source, needs: Needs, reduces: bool = False) -> Backend:
        """Choose the backend. `reduces` says that the user wants a result, and not the rows."""
        backend = source.backend(self.backend, self.threads, needs, source.size)
        self._warn_of_the_host(source, needs, reduces)
        return backend

    def chunks(self, source: Source, overlap: int = 0, chunk_rows: int = 0) -> Iterator[Chunk]:
        """Yield every chunk in order, for a caller that keeps its own totals."""
        needs = Needs(overlap, chunk_rows=chunk_rows)
        backend = self.backend_for(source, needs)
        return (chunk for chunk, _ in source.chunks(Cursor(), source.size, needs, backend))

    def _parts(
        self, source: Source, reducer: Reducer, cursor: Cursor
    ) -> Generator[Progress, None, None]:
        """Yield the progress of each chunk or cluster task, from a cursor to the end."""
        reduces = not reducer.delivers_rows
        if self.client is None:
            backend = self.backend_for(source, reducer.needs, reduces)
            yield from through_chunks(source, reducer, cursor, source.size, backend)
        else:
            self._warn_of_the_host(source, reducer.needs, reduces)
            workers = cluster.Workers(self.client, self.backend, self.threads)
            yield from workers.parts(source, reducer, cursor)

    def _finished(
        self, source: Source, reducer: Reducer, checkpoint: Checkpoint | None
    ) -> Progress:
        # Totals and cursor are one value, so that Ctrl-C cannot update one without the other.
        done = Progress()
        if checkpoint:
            done = checkpoint.read()
            checkpoint.write(done)  # so that a path that cannot be written shows at once
        parts = self._parts(source, reducer, done.cursor)
        bar = progress_bar(source.size, self.progress, "steps", done.cursor.at)
        with closing(parts), bar as advance:
            try:
                for part in parts:
                    new_rows = part.cursor.at - done.cursor.at
                    done = done.followed_by(part, reducer)
                    advance(new_rows)
                    if checkpoint and checkpoint.is_due():
                        checkpoint.write(done)
            finally:
                if checkpoint:
                    checkpoint.write(done)
        return done

    def run(self, source: Source, reducer: Reducer) -> Finished:
        """Take the whole source through the reducer, resuming from the checkpoint if it exists."""
        with limits.within_memory():
            if reducer.question and self.checkpoint is None and self.client is None:
                # The backend is part of the key: whoever names another probably wants to compare.
                question = reducer.question, backends.meant(self.backend), self.threads
                done = source.cached(question, lambda: self._finished(source, reducer, None))
            elif self.checkpoint is None:
                done = self._finished(source, reducer, None)
            else:
                with orderly_termination(), Checkpoint(self.checkpoint, source, reducer) as saved:
                    done = self._finished(source, reducer, saved)
            result = reducer.result(done.totals_for(reducer))
        return Finished(result, "+".join(sorted(done.backends)))
