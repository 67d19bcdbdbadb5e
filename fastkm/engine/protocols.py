"""The three seams: a model's walker makes states, a source serves blocks, a reducer sums them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from _fastkm_kernels.protocol import Array, Backend, Transitions
from _fastkm_kernels.rows import Rows
from _fastkm_kernels.steering import Coupling
from fastkm.base import checks, storage
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis
from fastkm.data.samples import Labels
from fastkm.engine import backends

Carry: TypeAlias = tuple[int, ...]
"""All that a walk needs to go on: a state, and whatever the model remembers."""
Totals: TypeAlias = dict[str, Any]


class Origin(NamedTuple):
    """How the runs of a model begin: `lead` steps before their first row, from `carry`."""

    carry: Carry | None = None
    """None if each stream draws its own."""
    lead: int = 0
    begin: np.datetime64 | None = None


class Walker(ABC):
    """What runs need of a model. Its states lie on one track for each of its `tables`."""

    tables: Sequence[Array]
    """For each track, the values of each state. The model's columns are theirs in turn."""
    exits: Sequence[Transitions]
    """For each track, the moves that `walk` can count."""
    kernel_model: Transitions | Coupling
    """What a backend is handed."""
    transitions: Transitions | None = None
    """Those of a plain chain, whose state is all that it remembers."""
    span: int = 2**22
    """The steps of a path that are worth sampling at a time."""
    period: int = 1

    @abstractmethod
    def digest(self) -> str:
        """A hash of all that decides the values."""

    @abstractmethod
    def origin(self, start: Any, begin: Any, after: Any) -> Origin:
        """Check a run's options."""

    @abstractmethod
    def checked(self, carry: Sequence[Any]) -> Carry:
        """A carry from a file, if no kernel could fail on it."""

    @abstractmethod
    def first(self, keys: Array, origin: Origin, backend: Backend) -> Array:
        """The carry of each stream at its first row. It opens with the state of each track."""

    @abstractmethod
    def walk(
        self,
        keys: Array,
        origin: Origin,
        at: int,
        carries: Array,
        steps: int,
        out: Array | None,
        counts: Array | None,
        backend: Backend,
    ) -> Array | None:
        """Move some streams on from row `at`, and return the carry of a single one.

        `out` is tracks x streams x (1 + steps), and takes the new states after its first ones.
        """

    @abstractmethod
    def merge_steps(self, carry: Carry, budget: int) -> float:
        """How long two walks that share their draws take to agree; inf if they do not."""


class Model(Protocol):
    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def units(self) -> tuple[str, ...]: ...
    @property
    def dt(self) -> float: ...
    @property
    def time_unit(self) -> str: ...
    @property
    def axes(self) -> tuple[Axis, ...] | None: ...
    @property
    def walker(self) -> Walker: ...


class Cursor(NamedTuple):
    """A place in a source: the rows of all members before it, and a run's carry there."""

    at: int = 0
    carry: Carry = ()


class Needs(NamedTuple):
    """What a reducer asks of each block."""

    reach: int = 0
    """Rows beyond the block's own, for the pairs that start in it."""
    rows: bool = True
    counts: bool = False
    sums: int = 0
    """For each row, if a backend other than the host could make them."""
    span: int = 0
    """The length of blocks, if it matters."""


@dataclass(frozen=True, eq=False)
class Block:
    """`size` rows from row `at` of a member on. They pass to the next at each of `rows.cuts`."""

    member: int
    at: int
    size: int
    last: bool
    """Whether a member ends with the block."""
    rows: Rows
    states: Array | None = None
    """Of a run: tracks x rows."""
    counts: Array | None = None
    """The use of each exit from these rows, for each track in turn."""

    def pieces(self, grain: int, reach: int) -> Iterator[Block]:
        """Blocks within one member each, that end at multiples of `grain` in it."""
        bounds = [0, *self.rows.cuts.tolist(), len(self.rows)]
        for number, (first, stop) in enumerate(pairwise(bounds)):
            at, end = (0 if number else self.at) - first, min(stop, self.size)
            while first < end:
                size = min(grain - (at + first) % grain, end - first)
                last = first + size == end and (end < self.size or self.last)
                rows = self.rows.between(first, min(first + size + reach, stop))
                yield Block(self.member + number, at + first, size, last, rows)
                first += size


class Source(ABC):
    """Rows of some variables, in members that are separate trajectories."""

    labels: Labels
    size: int
    """The rows of all members."""
    members: int
    walker: Walker | None = None

    @abstractmethod
    def pairs(self, lag: int) -> int:
        """How many rows have another `lag` later in their member."""

    @abstractmethod
    def begin(self, member: int) -> np.datetime64 | None:
        """The time of a member's first row."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """By name, what must be the same for a checkpoint to be this source's."""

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
    def blocks(
        self, cursor: Cursor, stop: int, needs: Needs, backend: Backend
    ) -> Iterator[tuple[Block, Cursor]]:
        """The blocks from a cursor to row `stop`, each with the cursor after it."""

    @abstractmethod
    def spread(self, needs: Needs, size: int) -> tuple[int, float]:
        """For a cluster: a piece's rows, near `size`, and the steps that find its start."""

    def portable(self) -> Source | None:
        """What every worker is sent."""
        return self

    def submit(self, client: Any, task: Callable[..., Any], begin: int, end: int) -> Any:
        """Start `task(None)` on a cluster; or `task(source)`, with one that holds these rows."""
        return client.submit(task, None, pure=False)

    def seek(self, at: int, lead: int, backend: Backend) -> Cursor:
        """The cursor at a row, or for a run a guess that `lead` steps have very likely mended."""
        return Cursor(at)

    def checked(self, at: Any, carry: Any) -> Cursor:
        """A cursor from a file."""
        return Cursor(checks.whole(at, "its position", 0, self.size))

    def span(self, variable: int) -> Axis | None:
        """An axis over all that a variable can be, if that is known without looking."""
        return None

    def extremes(self, variable: int) -> tuple[float, float] | None:
        """Its least and greatest value, likewise."""
        return None

    @abstractmethod
    def select(self, variables: Any) -> Source:
        """The source of some of its variables."""

    def with_dt(self, dt: float | None) -> Source:
        return self if dt is None else replace(self, labels=self.labels.with_dt(dt))  # type: ignore[type-var]


class Reducer(ABC):
    """Turns blocks into totals. No method changes the totals that it is given."""

    needs: Needs = Needs()
    regroups = True
    """Whether a worker may merge its own blocks first, which can change the rounding."""

    @abstractmethod
    def empty(self) -> Totals: ...

    @abstractmethod
    def of(self, block: Block, backend: Backend) -> Totals: ...

    def merge(self, totals: Totals, later: Totals) -> Totals:
        return {name: array + later[name] for name, array in totals.items()}

    def save(self, totals: Totals, cursor: Cursor) -> tuple[storage.Header, dict[str, Array]]:
        return {"at": cursor.at, "carry": cursor.carry}, totals

    def restore(
        self, progress: storage.Header, arrays: dict[str, Array], source: Source
    ) -> tuple[Totals, Cursor]:
        """What `save` was given. It raises if the two could not have come from there."""
        totals = {
            name: storage.stored(arrays, name, like.dtype.kind, like.shape)
            for name, like in self.empty().items()
        }
        if any((array < 0).any() for array in totals.values() if array.dtype.kind == "i"):
            raise InputError("it has negative counts")
        return totals, source.checked(progress["at"], progress["carry"])
