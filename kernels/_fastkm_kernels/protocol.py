"""The plain data that kernels are handed. `backend.py` says what a backend does with them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

KERNEL_ROWS = 512
"""The samples that a CPU kernel takes at a time. Their cells stay in the first-level cache."""

FEWEST_BIT_CHANGES = 24
ALTERNATING_BITS = 0xAAAAAAAAAAAAAAAA
"""SplitMix's guard against weak increments. Saved models depend on both numbers.

An increment with fewer changes from bit to bit is XORed with the alternating bits.
"""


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
        """Return a step's counter and the increment, as the kernels take them."""
        return np.uint64(self.counter(step)), np.uint64(self.gamma)


class Product(NamedTuple):
    """The product that each pair of rows adds to one sum of its cell."""

    increments: tuple[int, ...] = ()
    """The variables whose increments are multiplied."""
    start: int | None = None
    """A binned variable, whose value at the start of the pair is a factor too."""
    weights: int = 0
    """The power of the pair's weight."""
    times: int = 0
    """The power of the time that the pair takes."""


ERROR_ORDER = 4
"""The order needed for errors: the variance of a squared increment takes its fourth power."""


@cache
def products(
    variables: int, order: int, means: int, weighted: bool = False, timed: bool = False
) -> tuple[Product, ...]:
    """List the sums of a cell: the `terms`, the starts of `means` variables, and the divisors."""
    weights = int(weighted)
    sums = [Product(term, weights=weights) for term in terms(variables, order)]
    sums += [Product(start=k, weights=weights, times=int(timed)) for k in range(means)]
    if weighted:
        sums.append(Product(weights=1))
    if timed:
        sums.append(Product(weights=weights, times=1))
    if weighted and order >= ERROR_ORDER:
        sums.append(Product(weights=2))
    if timed and order >= ERROR_ORDER:
        sums.append(Product(weights=weights, times=2))
        sums += [Product(term, weights=weights, times=1) for term in terms(variables, 2)]
    return tuple(sums)


class Columns(NamedTuple):
    """The part that each column of some rows plays, where not all are both binned and summed."""

    variables: tuple[int, ...]
    given: tuple[int, ...]
    """The columns that are binned: those on which the moments are conditioned."""
    weights: int | None = None
    times: int | None = None
    max_step: float = np.inf


class Plan(NamedTuple):
    """The moments to sum. A variable's period is 0 unless it is circular."""

    lags: tuple[int, ...]
    order: int
    periods: tuple[float, ...]
    """The periods of the variables whose increments are summed."""
    given_periods: tuple[float, ...] = ()
    """The periods of the binned variables. Sums by state have none: a state's value is known."""
    columns: Columns | None = None

    @property
    def terms(self) -> tuple[tuple[int, ...], ...]:
        return terms(len(self.periods), self.order)

    @property
    def products(self) -> tuple[Product, ...]:
        weighted = self.columns is not None and self.columns.weights is not None
        timed = self.columns is not None and self.columns.times is not None
        return products(len(self.periods), self.order, len(self.given_periods), weighted, timed)

    @property
    def width(self) -> int:
        """The numbers in a cell at one lag: its count, and its sums."""
        return 1 + len(self.products)


class Sums(NamedTuple):
    """Pairs (lags x cells) and the sums of their `products` (lags x cells x products)."""

    counts: Array
    totals: Array

    @classmethod
    def zeros(cls, plan: Plan, cells: int) -> Sums:
        shape = (len(plan.lags), cells)
        return cls(np.zeros(shape, np.int64), np.zeros((*shape, len(plan.products))))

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
    """A chain in CSR form: sorted columns, positive entries, no state without a transition.

    `period` is a multiple of the period of each closed class, where that is practical.
    Backends keep what they derive from the chain in `derived`.
    """

    indptr: Array
    targets: Array
    probabilities: Array
    period: int
    derived: dict[object, Any] = field(default_factory=dict)
    tracks = 1

    def __post_init__(self) -> None:
        # Numba compiles once for read-only arrays and once more for writable ones.
        for array in (self.indptr, self.targets, self.probabilities):
            array.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the chain without what backends have derived from it."""
        return Transitions, (self.indptr, self.targets, self.probabilities, self.period)

    @property
    def states(self) -> int:
        return self.indptr.size - 1

    def state_ranges(self, transitions: int) -> list[tuple[int, int]]:
        """Split the states into ranges of about so many transitions, for short kernel calls."""
        cuts = np.searchsorted(self.indptr, np.arange(0, self.targets.size, transitions)).tolist()
        return list(zip(cuts, [*cuts[1:], self.states], strict=True))


class Span(NamedTuple):
    """A span of a run: the `steps` steps that follow `row`, where the run is in `state`."""

    key: Key
    row: int
    state: int
    steps: int


class Marks(NamedTuple):
    """The run states of one run at some evenly spaced rows, known from an earlier walk."""

    first_row: int
    spacing: int
    run_states: Array


class Phases(NamedTuple):
    """Where a steered run is in each cycle that steers it, in 2**64ths of that cycle."""

    year: int = 0
    day: int = 0
    era: int = 0
    """An era is 2**16 years, so the top bits of this phase number the years."""
    covariate: int = 0
    """The cycle is the whole years through which a covariate goes in turn."""


class Start(NamedTuple):
    """Some runs of one model, all at the same row."""

    keys: Array
    """The origin and the increment of each run's draws."""
    row: int
    """The row, which is negative during burn-in."""
    run_states: Array
    """The int64 numbers that each run needs in order to continue."""
    phases: Phases = Phases()
    """The phases at row 0, for a model that follows the calendar."""
    marks: Marks | None = None
    """Known run states, at which a run whose walks never coalesce can be cut into segments."""


class Outputs(NamedTuple):
    """The arrays that a walk fills, besides the run states that it returns."""

    path: Array | None = None
    """The int32 states, as tracks x runs x (1 + steps).

    The caller fills in the first state of each run, unless the path is on the device. A Langevin
    equation has one track, and a last axis for the float64 coordinates of a point.
    """
    counts: Array | None = None
    """The int64 counts to which the use of each transition is added, track after track."""


class FunctionError(Exception):
    """A user's function cannot be compiled, or has failed."""


class RowError(Exception):
    """A row has an invalid weight or time. The arguments are the cause and the row."""


class PathError(Exception):
    """A run cannot go on from a `point`. `run` is its position in the `Start`."""

    def __init__(self, cause: str, run: int, row: int, point: Array) -> None:
        super().__init__(cause, run, row, point)
        self.cause = cause
        self.run = run
        self.row = row
        self.point = point
