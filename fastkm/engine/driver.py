"""Taking a source through a reducer. Threads, progress, signals, checkpoints and clusters."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

from fastkm.base.errors import InputError
from fastkm.base.progress import progress_bar
from fastkm.base.storage import FilePath
from fastkm.engine import cluster
from fastkm.engine.checkpoint import Checkpoint
from fastkm.engine.protocols import Block, Cursor, Needs, Reducer, Source, Totals
from fastkm.engine.signals import orderly_termination

Step = tuple[Totals, Cursor, str]
"""The totals of the next rows, the cursor after them, and the backend that made them."""


@dataclass(frozen=True)
class Driver:
    backend: str = "cpu"
    threads: int | None = None
    progress: bool = False
    checkpoint: FilePath | None = None
    client: Any = None

    def blocks(self, source: Source, reach: int = 0, span: int = 0) -> Iterator[Block]:
        """Every block in order, for a caller that keeps its own totals."""
        needs = Needs(reach, span=span)
        backend = source.backend(self.backend, self.threads, needs, source.size)
        return (block for block, _ in source.blocks(Cursor(), source.size, needs, backend))

    def _steps(
        self, source: Source, reducer: Reducer, cursor: Cursor
    ) -> Generator[Step, None, None]:
        if self.client is not None:
            yield from cluster.steps(
                source, reducer, cursor, self.client, self.backend, self.threads
            )
            return
        backend = source.backend(self.backend, self.threads, reducer.needs, source.size)
        for block, after in source.blocks(cursor, source.size, reducer.needs, backend):
            part = reducer.of(block, backend)
            del block  # before the next is read
            yield part, after, backend.name

    def run(
        self, source: Source, reducer: Reducer, job: Mapping[str, Any] | None = None
    ) -> tuple[Totals, str]:
        """The totals of all rows, and the backends that made them.

        `job` is what a checkpoint must share with this call, beside the source.
        """
        with ExitStack() as stack:
            file = None
            # One value, so that Ctrl-C can never leave the totals and their cursor at odds.
            state: tuple[Totals | None, Cursor, frozenset[str]] = None, Cursor(), frozenset()
            if self.checkpoint is not None:
                job = dict(job or {})
                identity = {"kind of job": job.pop("kind of job"), **source.identity(), **job}
                stack.enter_context(orderly_termination())
                file = stack.enter_context(Checkpoint(self.checkpoint, identity))
                state = file.read(source, reducer) or state
                file.write(reducer, *state)
            steps = stack.enter_context(closing(self._steps(source, reducer, state[1])))
            bar = stack.enter_context(
                progress_bar(source.size, self.progress, "steps", state[1].at)
            )
            try:
                for part, cursor, name in steps:
                    totals, before, names = state
                    totals = part if totals is None else reducer.merge(totals, part)
                    state = totals, cursor, names | {name}
                    bar(cursor.at - before.at)
                    if file and file.is_due():
                        file.write(reducer, *state)
            except MemoryError as error:
                raise InputError(f"There is not enough memory: {error}.") from None
            finally:
                if file:
                    file.write(reducer, *state)
        return reducer.empty() if state[0] is None else state[0], "+".join(sorted(state[2]))
