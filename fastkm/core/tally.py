"""The running totals of a run, advanced a span at a time in constant memory."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, field

import numpy as np

from _fastkm_kernels.protocol import Array, Backend, Plan, Stretch, Sums
from fastkm.core import backends, checks, state_sums
from fastkm.core.backends import Walks
from fastkm.core.ensemble import BATCH, FEWEST_TOGETHER, Ensemble
from fastkm.core.errors import InputError
from fastkm.core.run import Run
from fastkm.core.storage import Header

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

    def contents(self) -> tuple[Header, dict[str, Array]]:
        arrays = {"counts": self.counts}
        for number, sums in enumerate(self.longer):
            arrays |= {f"{name}{number}": array for name, array in sums._asdict().items()}
        return {"at": self.at, "state": self.state, "backends": sorted(self.backends)}, arrays


@dataclass(frozen=True, eq=False)
class Job:
    """A run or an ensemble, the values of the chosen variables, and what to sum.

    Positions count the moves of all members, one member after another.
    """

    source: Run | Ensemble
    values: Array
    plans: tuple[Plan, ...]

    @property
    def length(self) -> int:
        """The moves of one member."""
        return self.source.steps - 1

    @property
    def members(self) -> int:
        return self.source.members if isinstance(self.source, Ensemble) else 1

    @property
    def moves(self) -> int:
        return self.members * self.length

    def locate(self, position: int) -> tuple[Run, int]:
        """The run that holds a position, and the position within it."""
        member, at = divmod(position, self.length)
        return self.source[member] if isinstance(self.source, Ensemble) else self.source, at

    @property
    def longer_plans(self) -> list[Plan]:
        lags = tuple(lag for lag in self.plans[0].lags if lag > 1)
        return [plan._replace(lags=lags) for plan in self.plans if lags]

    def empty(self, at: int, state: int) -> Tally:
        chain = self.source.chain._transitions
        longer = [Sums.zeros(plan, chain.states) for plan in self.longer_plans]
        return Tally(at, state, np.zeros(chain.targets.size, np.int64), longer)

    def restored(self, progress: Header, arrays: dict[str, Array]) -> Tally:
        """The tally of a checkpoint, checked before any kernel sees it."""
        at = checks.whole(progress.get("at"), "The checkpoint's position", 0, self.moves)
        last = self.source.chain.states - 1
        tally = self.empty(at, checks.whole(progress.get("state"), "Its state", 0, last))
        tally.backends.update(progress.get("backends", ()))
        for name, array in tally.contents()[1].items():
            if name not in arrays or arrays[name].shape != array.shape:
                raise InputError(f"The checkpoint is damaged: its {name} do not fit this job.")
            array[...] = arrays[name]
        return tally

    def advance(self, tally: Tally, stop: int, backend: Backend) -> Generator[int, None, None]:
        """Bring a tally up to position `stop`, yielding the moves made after each span."""
        span = PATH_SPAN if tally.longer else backend.span
        while tally.at < stop:
            first, at = divmod(tally.at, self.length)
            together = min(min(span, stop - tally.at) // self.length, BATCH)
            if (
                isinstance(self.source, Ensemble)
                and together >= FEWEST_TOGETHER
                and not (at or tally.longer)
            ):
                self.source._walk(range(first, first + together), backend, None, tally.counts)
                moves = together * self.length
            else:
                run = self.locate(tally.at)[0]
                moves = min(span - at % span, self.length - at, stop - tally.at)
                stretch = Stretch(run._key, at, tally.state if at else run.start, moves)
                if tally.longer:
                    tally.state = self._add_path(tally, stretch, backend)
                else:
                    tally.state = backend.count(run.chain._transitions, stretch, tally.counts)
            tally.at += moves
            tally.backends.add(backend.name)
            yield moves

    def _add_path(self, tally: Tally, stretch: Stretch, backend: Backend) -> int:
        """The host sums the longer lags of every backend's path, so they repeat bit for bit."""
        from _fastkm_kernels.cpu.backend import add_path

        chain, (key, at, first, moves) = self.source.chain._transitions, stretch
        beyond = min(self.plans[0].lags[-1] - 1, self.length - at - moves)
        path = np.empty(1 + moves + beyond, np.int32)
        path[0] = first
        backend.walk(chain, stretch, path[1 : moves + 1], tally.counts)
        last = int(path[moves])
        backend.walk(chain, Stretch(key, at + moves, last, beyond), path[moves + 1 :])
        for plan, sums in zip(self.longer_plans, tally.longer, strict=True):
            add_path(path, moves, self.values, plan, sums, backend.threads)
        return last

    def backend(self, name: str, threads: int | None, moves: int) -> Backend:
        """The backend for this many of the job's moves."""
        chain, steps = self.source.chain._transitions, max(1, min(moves, self.length))
        if self.longer_plans:
            return backends.choose(name, threads, Walks(chain, min(steps, PATH_SPAN)))
        return backends.choose(name, threads, Walks(chain, steps, moves // steps))

    def sums(self, tally: Tally) -> list[Sums]:
        """For each plan, the sums per start state at all its lags."""
        chain, out = self.source.chain._transitions, []
        for number, plan in enumerate(self.plans):
            parts = tally.longer[number : number + 1]
            if plan.lags[0] == 1:
                parts.insert(0, state_sums.from_transitions(chain, tally.counts, self.values, plan))
            out.append(Sums(*map(np.concatenate, zip(*parts, strict=True))))
        return out
