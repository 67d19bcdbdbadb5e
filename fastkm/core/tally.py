"""The running totals of a run, advanced a span at a time in constant memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from _fastkm_kernels.protocol import Array, Backend, Plan, Stretch, Sums
from fastkm.core import state_sums
from fastkm.core.run import Run

PATH_SPAN = 2**22
"""Longer lags are summed between multiples of this, so that their rounding always repeats."""


@dataclass
class Tally:
    """Covers the pairs that start before position `at`, where the run is in `state`."""

    at: int
    state: int
    counts: Array
    """The use of each transition, which is all there is to know at lag 1."""
    longer: list[Sums]
    """For each plan with longer lags, their sums per start state."""
    backends: set[str] = field(default_factory=set)

    def absorb(self, later: Tally) -> None:
        self.at, self.state = later.at, later.state
        self.counts += later.counts
        self.backends |= later.backends
        for mine, theirs in zip(self.longer, later.longer, strict=True):
            mine.absorb(theirs)


@dataclass(frozen=True, eq=False)
class Job:
    """A run, the values of the chosen variables, and what to sum."""

    run: Run
    values: Array
    plans: tuple[Plan, ...]

    @property
    def moves(self) -> int:
        return self.run.steps - 1

    @property
    def longer_plans(self) -> list[Plan]:
        lags = tuple(lag for lag in self.plans[0].lags if lag > 1)
        return [plan._replace(lags=lags) for plan in self.plans if lags]

    def empty(self, at: int, state: int) -> Tally:
        chain = self.run.chain._transitions
        longer = [Sums.zeros(plan, chain.states) for plan in self.longer_plans]
        return Tally(at, state, np.zeros(chain.targets.size, np.int64), longer)

    def advance(self, tally: Tally, stop: int, backend: Backend) -> Iterator[int]:
        """Bring a tally up to position `stop`, yielding the moves made after each span."""
        chain, key = self.run.chain._transitions, self.run._key
        jobs = list(zip(self.longer_plans, tally.longer, strict=True))
        span = PATH_SPAN if jobs else backend.span
        while tally.at < stop:
            moves = min(span - tally.at % span, stop - tally.at)
            if jobs:
                reach = min(moves - 1 + self.plans[0].lags[-1], self.moves - tally.at)
                stretch = Stretch(key, tally.at, tally.state, reach)
                state = backend.add_path(chain, stretch, moves, self.values, jobs, tally.counts)
            else:
                stretch = Stretch(key, tally.at, tally.state, moves)
                state = backend.count(chain, stretch, tally.counts)
            tally.at, tally.state = tally.at + moves, state
            tally.backends.add(backend.name)
            yield moves

    def sums(self, tally: Tally) -> list[Sums]:
        """For each plan, the sums per start state at all its lags."""
        chain, out = self.run.chain._transitions, []
        for number, plan in enumerate(self.plans):
            parts = tally.longer[number : number + 1]
            if plan.lags[0] == 1:
                parts.insert(0, state_sums.from_transitions(chain, tally.counts, self.values, plan))
            out.append(Sums(*map(np.concatenate, zip(*parts, strict=True))))
        return out
