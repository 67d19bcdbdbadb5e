"""What a backend does, and the plain data that it is handed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from _fastkm_kernels.rows import Rows
    from _fastkm_kernels.steering import Coupling, Start

Array: TypeAlias = NDArray[Any]


@cache
def terms(variables: int, order: int) -> tuple[tuple[int, ...], ...]:
    """The products of increments that are summed, each as the variables it multiplies."""
    return tuple(
        term
        for degree in range(1, order + 1)
        for term in combinations_with_replacement(range(variables), degree)
    )


class Key(NamedTuple):
    """One stream of draws. Draw t is mix(origin + t * gamma), modulo 2**64."""

    origin: int
    gamma: int

    def counter(self, step: int) -> int:
        return (self.origin + step * self.gamma) % 2**64

    def words(self, step: int) -> tuple[np.uint64, np.uint64]:
        """That step's counter, and the increment, as the kernels take them."""
        return np.uint64(self.counter(step)), np.uint64(self.gamma)


class Plan(NamedTuple):
    """Which moments to sum. A variable's period is 0 unless it is circular."""

    lags: tuple[int, ...]
    order: int
    periods: tuple[float, ...]

    @property
    def terms(self) -> tuple[tuple[int, ...], ...]:
        return terms(len(self.periods), self.order)


class Sums(NamedTuple):
    """Pairs (lags x cells) and their summed products of increments (lags x cells x terms)."""

    counts: Array
    totals: Array

    @classmethod
    def zeros(cls, plan: Plan, cells: int) -> Sums:
        shape = (len(plan.lags), cells)
        return cls(np.zeros(shape, np.int64), np.zeros((*shape, len(plan.terms))))

    def absorb(self, other: Sums) -> None:
        np.add(self.counts, other.counts, out=self.counts)
        np.add(self.totals, other.totals, out=self.totals)


class Binning(NamedTuple):
    """Each variable's edges, what to sum between them, and where to add it."""

    edges: Sequence[Array]
    plan: Plan
    sums: Sums


@dataclass(frozen=True, eq=False)
class Transitions:
    """A chain in CSR form: sorted columns, positive entries, no empty row.

    `period` is a multiple of the period of each closed class, where that is practical.
    Backends keep what they derive from the chain in `derived`.
    """

    indptr: Array
    targets: Array
    probabilities: Array
    period: int
    derived: dict[object, Any] = field(default_factory=dict)

    @property
    def states(self) -> int:
        return self.indptr.size - 1

    def row_blocks(self, entries: int) -> list[tuple[int, int]]:
        """Ranges of rows with about this many entries each, to keep one kernel call short."""
        cuts = np.searchsorted(self.indptr, np.arange(0, self.targets.size, entries)).tolist()
        return list(zip(cuts, [*cuts[1:], self.states], strict=True))


class Stretch(NamedTuple):
    """The `steps` moves that follow position `at` of a run, where it is in `state`."""

    key: Key
    at: int
    state: int
    steps: int


class Backend(Protocol):
    """States and counts are the same on every backend; float sums agree to rounding.

    No method blocks for long in native code, so Ctrl-C always gets through.
    """

    name: str
    threads: int
    span: int
    """The number of steps worth handing over in one call of `count`."""

    def walk(
        self, chain: Transitions, stretch: Stretch, out: Array, counts: Array | None = None
    ) -> None:
        """Write the state after each move to `out` (int32, contiguous), and count if asked."""

    def count(self, chain: Transitions, stretch: Stretch, counts: Array) -> int:
        """Add the use of each transition to `counts` (int64). Return the last state."""

    def walk_many(
        self,
        chain: Transitions,
        keys: Array,
        starts: Array,
        steps: int,
        out: Array | None,
        counts: Array | None,
    ) -> None:
        """Move independent chains from position 0, into `out[:, 1:]` or into `counts`.

        `keys` has a row of origin and increment for each.
        """

    def steer(
        self, park: Coupling, start: Start, steps: int, out: Array | None, counts: Array | None
    ) -> list[Array]:
        """Move steered runs, into `out[:, :, 1:]` or into `counts`, and return their carries.

        `out` is tracks x runs x (1 + steps). `counts` has the exits of each track in turn.
        """

    def extremes(self, rows: Rows) -> tuple[Array, Array]:
        """Each column's finite minimum and maximum; inf and -inf if it has none."""

    def add_rows(self, rows: Rows, starts: int, binnings: Sequence[Binning]) -> None:
        """Add, by bin, the pairs that begin in the first `starts` rows."""
