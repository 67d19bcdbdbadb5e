"""A source: rows of some variables, served in blocks from any place.

A source says what it can give, and a reducer what it needs. Nobody asks which kind it has.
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
"""All that a run needs to go on: its state or point, and whatever its model remembers."""


class Cursor(NamedTuple):
    """A place in a source: the rows of all members before it, and a run's carry there."""

    at: int = 0
    run_state: RunState = ()


class Needs(NamedTuple):
    """What a reducer asks of each block."""

    overlap: int = 0
    """Rows beyond the block's own, for the pairs that start in it."""
    rows: bool = True
    counts: bool = False
    """The use of each exit. Only a source with `states` has it."""
    sums: int = 0
    """For each row, if a backend other than the host could make them."""
    chunk_rows: int = 0
    """The length of blocks, if it matters."""
    piece_rows: int = 0
    """If not 0, blocks are cut into pieces within one member that end at multiples of it."""
    any_order: bool = False
    """Whether it only calls a chunk's `add_by_bin` or `extremes`, so that no row need be stored."""
    table_size: int = 0
    """The numbers in its totals. Rows that are summed as they are made need many copies of them."""
    on_device: bool = False
    """Whether it can reduce states that a device keeps, so that the host needs no rows."""


class States(NamedTuple):
    """The one track whose states decide all the variables of a source."""

    track: int
    values: Array
    transitions: Transitions
    counted_at: slice
    """Where its exits lie in a block's `counts`."""
    counted_beside_rows: bool
    """Whether counting exits costs next to nothing while the states are written too."""


class Spread(NamedTuple):
    """How a source is cut for a cluster."""

    task_rows: int
    burn_in: float
    """The steps in which a guess finds the true start of a piece; inf if it never does."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Source(ABC):
    """Rows of some variables, in members that are separate trajectories."""

    labels: Labels
    axes: tuple[Axis | None, ...]
    """For each variable, an axis over all that it can be, if that is known without looking."""
    begins: tuple[np.datetime64 | None, ...]
    """The time of the first row: one for all members, or one for each."""
    chunk_rows: int
    """The rows that are worth making or reading at a time."""
    has_times: bool = False
    """Whether its last variable is the time of each row, as the rows are uneven."""
    is_simulated = False

    @property
    @abstractmethod
    def size(self) -> int:
        """The rows of all members."""

    @property
    @abstractmethod
    def members(self) -> int: ...

    @abstractmethod
    def pairs(self, lag: int) -> int:
        """How many rows have another `lag` later in their member."""

    def begin(self, member: int) -> np.datetime64 | None:
        return self.begins[member if len(self.begins) > 1 else 0]

    @property
    def tables(self) -> Sequence[StateValues]:
        """The values of each state, if its rows are those of states."""
        return ()

    @property
    def states(self) -> States | None:
        return None

    def levels(self, variable: int) -> Array | None:
        """All the values that a variable can take, if they are few and known without looking."""
        return by_column(self.tables)[variable].values[:, 0] if self.tables else None

    def cells(self, variable: int) -> Axis | None:
        """The cells of a fitted model, in each of which a variable has one value or a few."""
        return self.axes[variable] if self.tables else None

    def select(self, variables: Any) -> Self:
        """The source of some of its variables."""
        if variables is None:
            return self
        kept = positions(variables, self.labels.names)
        labels = Labels.of(self.labels, kept)
        axes = tuple(self.axes[k] for k in kept)
        return replace(self._with_columns(kept), labels=labels, axes=axes, has_times=False)

    @abstractmethod
    def _with_columns(self, kept: tuple[int, ...]) -> Self: ...

    def with_dt(self, dt: float | None) -> Self:
        return self if dt is None else replace(self, labels=self.labels.with_dt(dt))

    def with_column(self, name: str, values: Any) -> Self:
        """Give the source with one more variable, which the user has handed over by itself."""
        raise InputError(f"A run takes no array of {name}. Weights may be one of its variables.")

    def provenance(self) -> dict[str, Any]:
        """Say what made the rows."""
        return {"steps": self.size}

    def remembered(self, question: Hashable, answer: Callable[[], Answer]) -> Answer:
        """Give the answer that these rows last gave to a question, or else find it."""
        return answer()

    # Serving blocks

    @abstractmethod
    def work(self, needs: Needs, rows: int) -> backends.Work | None:
        """What this many rows ask of a backend, or None if only the host can do it."""

    def backend(
        self,
        name: str,
        threads: int | None,
        needs: Needs,
        rows: int,
        large: bool = False,
        turn: int | None = None,
    ) -> Backend:
        """The backend for this many rows. `large` and `turn` are those of `backends.choose`."""
        work = self.work(needs, rows)
        chosen = backends.choose(name, threads, work, large, turn)
        return chosen if work else backends.cpu(threads)

    @abstractmethod
    def chunks(
        self, cursor: Cursor, stop: int, needs: Needs, backend: Backend
    ) -> Iterator[tuple[Chunk, Cursor]]:
        """The blocks from a cursor to row `stop`, each with the cursor after it."""

    def reduced(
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
            del chunk  # before the next is made
            yield answer, after

    # Resuming

    @abstractmethod
    def identity(self) -> Identity: ...

    def resuming(self, checkpoint: storage.FilePath | None) -> Self:
        """Give the source as the job that wrote this checkpoint had it."""
        return self

    def stored_cursor(self, at: Any, run_state: Any) -> Cursor:
        """A cursor from a file, if no kernel could fail on it."""
        return Cursor(checks.whole(at, "its position", 0, self.size))

    # On a cluster

    @abstractmethod
    def spread(self, needs: Needs, task_rows: int) -> Spread:
        """Pieces of about this many rows."""

    @property
    def row_cost(self) -> float:
        """About what making a row costs, in steps of a plain chain."""
        return 1

    def portable(self) -> Source | None:
        """What every worker is sent."""
        return self

    def submit(self, client: Any, task: Callable[..., Any], begin: int, end: int) -> Any:
        """Start `task(None)` on a cluster; or `task(source)`, with one that holds these rows."""
        return client.submit(task, None, pure=False)

    def seek(self, at: int, burn_in: int, backend: Backend) -> Cursor:
        """Give the cursor at a row. For a run it is a guess, which the `burn_in` likely mends."""
        return Cursor(at)
