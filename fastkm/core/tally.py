"""The running totals of a run, advanced a span at a time in constant memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from _fastkm_kernels.protocol import Array, Backend, Plan, Stretch, Sums
from fastkm.core import backends, state_sums
from fastkm.core.backends import Walks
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
        span = PATH_SPAN if tally.longer else backend.span
        while tally.at < stop:
            moves = min(span - tally.at % span, stop - tally.at)
            stretch = Stretch(self.run._key, tally.at, tally.state, moves)
            if tally.longer:
                tally.state = self._add_path(tally, stretch, backend)
            else:
                tally.state = backend.count(self.run.chain._transitions, stretch, tally.counts)
            tally.at += moves
            tally.backends.add(backend.name)
            yield moves

    def _add_path(self, tally: Tally, stretch: Stretch, backend: Backend) -> int:
        """The host sums the longer lags of every backend's path, so they repeat bit for bit."""
        from _fastkm_kernels.cpu.backend import add_path

        chain, (key, at, first, moves) = self.run.chain._transitions, stretch
        beyond = min(self.plans[0].lags[-1] - 1, self.moves - at - moves)
        path = np.empty(1 + moves + beyond, np.int32)
        path[0] = first
        backend.walk(chain, stretch, path[1 : moves + 1], tally.counts)
        last = int(path[moves])
        backend.walk(chain, Stretch(key, at + moves, last, beyond), path[moves + 1 :])
        for plan, sums in zip(self.longer_plans, tally.longer, strict=True):
            add_path(path, moves, self.values, plan, sums, backend.threads)
        return last

    def backend(self, name: str, threads: int | None, moves: int) -> Backend:
        batch = min(moves, PATH_SPAN) if self.longer_plans else moves
        return backends.choose(name, threads, Walks(self.run.chain._transitions, batch))

    def sums(self, tally: Tally) -> list[Sums]:
        """For each plan, the sums per start state at all its lags."""
        chain, out = self.run.chain._transitions, []
        for number, plan in enumerate(self.plans):
            parts = tally.longer[number : number + 1]
            if plan.lags[0] == 1:
                parts.insert(0, state_sums.from_transitions(chain, tally.counts, self.values, plan))
            out.append(Sums(*map(np.concatenate, zip(*parts, strict=True))))
        return out
