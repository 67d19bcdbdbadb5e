"""Sources: rows of some variables, served in chunks from any position.

A source says what it can give, and a reducer what it needs. Neither asks what kind the other is.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from _fastkm_kernels.backend import Backend
from _fastkm_kernels.protocol import Array, Transitions
from fastkm.base import checks, storage
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis
from fastkm.data.labels import Labels
from fastkm.data.variables import positions
from fastkm.engine import backends
from fastkm.engine.chunk import Chunk
from fastkm.engine.decoded import StateValues, by_column
from fastkm.engine.identity import Identity

Answer = TypeVar("Answer")
RunState: TypeAlias = tuple[int, ...]
"""All that a run needs to continue: its state index or point, and what its model remembers."""


class Cursor(NamedTuple):
    """A position in a source, counted in rows over all members, and the run state there."""

    at: int = 0
    run_state: RunState = ()


class Needs(NamedTuple):
    """The demands that a reducer makes of each chunk."""

    overlap: int = 0
    """The number of rows wanted after the chunk, in which its last pairs end."""
    rows: bool = True
    counts: bool = False
    """Whether to count how often each transition is taken. The source must have `states`."""
    sums: int = 0
    """The number of sums for each row, if a GPU could compute them, and otherwise 0."""
    chunk_rows: int = 0
    """The length of a chunk, or 0 to leave that to the source."""
    piece_rows: int = 0
    """The longest piece (a part of a chunk within one member), or 0 to take chunks whole."""
    sums_only: bool = False
    """Whether the reducer calls only `add_by_bin` or `extremes`, so that no row need be stored."""
    table_size: int = 0
    """The size of the totals. Summing rows as they are made takes many copies of the totals."""
    on_device: bool = False
    """Whether the reducer can work on a GPU, so that the rows need not be copied to the host."""


class States(NamedTuple):
    """The one track whose states decide all the variables of a source."""

    track: int
    values: Array
    transitions: Transitions
    counted_at: slice
    """The position of this track's transitions in a chunk's `counts`."""
    counted_beside_rows: bool
    """Whether counting transitions costs next to nothing while the states are written too."""


class Spread(NamedTuple):
    """The division of a source into the tasks of a cluster."""

    task_rows: int
    burn_in: float
    """The steps in which a walk from a guessed state coalesces with the true run; inf if never."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Source(ABC):
    """Rows of some variables, in members that are separate trajectories."""

    labels: Labels
    axes: tuple[Axis | None, ...]
    """An axis over each variable's whole range, or None if only a scan could find that range."""
    begins: tuple[np.datetime64 | None, ...]
    """The time of the first row: one for all members, or one for each."""
    chunk_rows: int
    """The rows that are worth making or reading at a time."""
    has_times: bool = False
    """Whether the steps are uneven, in which case the last variable is the time of each row."""
    is_simulated = False

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of rows in all members together."""

    @property
    @abstractmethod
    def members(self) -> int: ...

    @abstractmethod
    def pairs(self, lag: int) -> int:
        """Count the rows that have another row `lag` steps later in the same member."""

    def begin(self, member: int) -> np.datetime64 | None:
        return self.begins[member if len(self.begins) > 1 else 0]

    @property
    def tables(self) -> Sequence[StateValues]:
        """The values that the states stand for. The list is empty unless the rows are states."""
        return ()

    @property
    def states(self) -> States | None:
        return None

    def levels(self, variable: int) -> Array | None:
        """Return all values that a variable can take, if the source's `tables` hold them."""
        return by_column(self.tables)[variable].values[:, 0] if self.tables else None

    def cells(self, variable: int) -> Axis | None:
        """Return a fitted model's axis for a variable, which has few values in each cell."""
        return self.axes[variable] if self.tables else None

    def select(self, variables: Any) -> Self:
        """Return a source with only these variables."""
        if variables is None:
            return self
        chosen = positions(variables, self.labels.names)
        labels = Labels.of(self.labels, chosen)
        axes = tuple(self.axes[k] for k in chosen)
        return replace(self._with_columns(chosen), labels=labels, axes=axes, has_times=False)

    @abstractmethod
    def _with_columns(self, chosen: tuple[int, ...]) -> Self: ...

    def with_dt(self, dt: float | None) -> Self:
        return self if dt is None else replace(self, labels=self.labels.with_dt(dt))

    def with_column(self, name: str, values: Any) -> Self:
        """Return the source with one more variable, which the user gave as a separate array."""
        raise InputError(f"A run takes no array of {name}. Weights may be one of its variables.")

    def provenance(self) -> dict[str, Any]:
        """Describe what made the rows."""
        return {"steps": self.size}

    def cached(self, question: Hashable, answer: Callable[[], Answer]) -> Answer:
        """Return `answer()`, or its cached value if `question` was the last one asked of a run."""
        return answer()

    # Serving chunks

    @abstractmethod
    def work(self, needs: Needs, rows: int) -> backends.Work | None:
        """Describe what this many rows ask of a backend. Return None if only the CPU can do it."""

    def backend(
        self,
        name: str,
        threads: int | None,
        needs: Needs,
        rows: int,
        large: bool = False,
        turn: int | None = None,
    ) -> Backend:
        """Choose the backend for this many rows. See `backends.choose` for `large` and `turn`."""
        work = self.work(needs, rows)
        chosen = backends.choose(name, threads, work, large, turn)
        return chosen if work else backends.cpu(threads)

    @abstractmethod
    def chunks(
        self, cursor: Cursor, stop: int, needs: Needs, backend: Backend
    ) -> Iterator[tuple[Chunk, Cursor]]:
        """Yield the chunks from a cursor up to row `stop`, each with the cursor after it."""

    def map_chunks(
        self,
        cursor: Cursor,
        stop: int,
        needs: Needs,
        backend: Backend,
        reduce: Callable[[Chunk], Answer],
    ) -> Iterator[tuple[Answer, Cursor]]:
        """Yield what `reduce` makes of each chunk up to row `stop`, with the cursor after it."""
        for chunk, after in self.chunks(cursor, stop, needs, backend):
            answer = reduce(chunk)
            del chunk  # so that two chunks are never in memory at once
            yield answer, after

    # Resuming

    @abstractmethod
    def identity(self) -> Identity: ...

    def resuming(self, checkpoint: storage.FilePath | None) -> Self:
        """Return the source as the job that wrote this checkpoint had it."""
        return self

    def stored_cursor(self, at: Any, run_state: Any) -> Cursor:
        """Check a cursor that was read from a file, so that no kernel can fail on it."""
        return Cursor(checks.whole(at, "its position", 0, self.size))

    # On a cluster

    @abstractmethod
    def spread(self, needs: Needs, task_rows: int) -> Spread:
        """Divide the source into tasks of about `task_rows` rows."""

    @property
    def row_cost(self) -> float:
        """The approximate cost of making a row, in steps of a plain chain."""
        return 1

    def portable(self) -> Source | None:
        """Return the source to send to every worker, or None if each task brings its own rows."""
        return self

    def submit(self, client: Any, task: Callable[..., Any], begin: int, end: int) -> Any:
        """Start a task for the rows from `begin` to `end` on a cluster, and return its future.

        The task is called with None if the workers have the source, and otherwise with a source
        that holds these rows.
        """
        return client.submit(task, None, pure=False)

    def seek(self, at: int, burn_in: int, backend: Backend) -> Cursor:
        """Return the cursor at a row. A run's is a guess, made by walking `burn_in` steps to it."""
        return Cursor(at)
