"""Runs and ensembles: simulations that are sampled only when they are used."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.draws import keys_for
from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.base.storage import FilePath
from fastkm.data.samples import Labels
from fastkm.data.series import positions
from fastkm.engine import backends, export
from fastkm.engine.driver import Driver
from fastkm.engine.protocols import Block, Needs, Origin, Walker
from fastkm.engine.runs import Decoded, Simulated
from fastkm.engine.sources import Streamed


@dataclass(frozen=True, eq=False, init=False, repr=False)
class _Lazy(Streamed):
    chain: Any
    steps: int
    seed: int
    start: int | None
    origin: Origin
    _streams: range
    _starts: Array | None = None

    def _adopt(
        self, chain: Any, steps: int, seed: int, streams: range, start: Any, begin: Any, after: Any
    ) -> None:
        if not isinstance(getattr(chain, "walker", None), Walker):
            raise InputError(f"A run needs a model, such as a MarkovChain, not {chain!r:.60}.")
        origin = after if isinstance(after, Origin) else chain.walker.origin(start, begin, after)
        vars(self).update(
            chain=chain,
            steps=checks.whole(steps, "steps", 1, limits.STEPS),
            seed=checks.whole(seed, "seed", 0),
            start=None if start is None else int(start),
            origin=origin,
            _streams=streams,
        )

    @property
    def begin(self) -> np.datetime64 | None:
        """The time of the first row, if the run has a clock."""
        return self.origin.begin

    def source(self, variables: Any = None) -> Simulated:
        """The form in which the engine reads it.

        Parameters
        ----------
        variables : int, str or list of them, optional
            Positions or names. By default, all.
        """
        columns = positions(variables, self.chain.names)
        labels, single = Labels.of(self.chain, columns), isinstance(self, Run)
        job = self.steps, self.seed, self._streams, self.origin, single, self._starts
        return Simulated(self.chain, labels, columns, *job)

    def _states(self, backend: str, threads: int | None, width: int, remedy: str) -> Array:
        source, tracks = self.source(), len(self.chain.walker.tables)
        what = "The values" if width else "The states"
        limits.check_memory(source.size * (4 * tracks + 8 * width), what, remedy)
        out = np.empty((tracks, source.members, self.steps), np.int32)
        source.fill(out, source.backend(backend, threads, Needs(span=source.size), source.size))
        return out[:, 0] if source.single else out

    def to_states(self, *, backend: str = "auto", threads: int | None = None) -> Array:
        """All the state numbers.

        Parameters
        ----------
        backend : {"auto", "cpu", "gpu"}
            Where to compute.
        threads : int, optional
            By default, one for each usable core.

        Returns
        -------
        ndarray of int32
            Steps, or members x steps. Coupled chains add a last axis: each member's state, and
            then the driver's.
        """
        return _by_row(self._states(backend, threads, 0, "Use iter_states, or estimate(run)."))

    def to_values(self, *, backend: str = "auto", threads: int | None = None) -> Array:
        """All the values.

        Parameters
        ----------
        backend : {"auto", "cpu", "gpu"}
            Where to compute.
        threads : int, optional
            By default, one for each usable core.

        Returns
        -------
        ndarray
            Steps x K, or members x steps x K.
        """
        remedy = "Use iter_values, or estimate(run)."
        states = self._states(backend, threads, len(self.chain.names), remedy)
        decoded = Decoded(states.reshape(len(states), -1), self.source().tables)
        return decoded.values(backends.thread_count(threads)).reshape(*states.shape[1:], -1)

    def write(
        self,
        path: FilePath,
        *,
        every: Any = None,
        overwrite: bool = False,
        checkpoint: FilePath | None = None,
        progress: bool = False,
        backend: str = "auto",
        threads: int | None = None,
    ) -> None:
        """Stream the values to a file, which appears whole or not at all.

        CSV and Parquet get a column `time` if the run has a clock, and `member` for an ensemble.

        Parameters
        ----------
        path : path
            Ending in .npy, .csv or .parquet.
        every : int, str or timedelta, optional
            Write means over this many steps, or over a duration such as "1h". Each bears the
            time of its first step.
        overwrite : bool
            Whether an existing file may be replaced.
        checkpoint : path, optional
            With it, the same call resumes an interrupted .npy or .csv.
        progress : bool
            Whether to show a bar, on a terminal or in a notebook.
        backend : {"auto", "cpu", "gpu"}
            Where to compute.
        threads : int, optional
            By default, one for each usable core.
        """
        driver = Driver(backend, threads, progress, checkpoint)
        export.write(self.source(), path, every, overwrite, driver)


def _by_row(states: Array) -> Array:
    return states[0] if len(states) == 1 else np.moveaxis(states, 0, -1)


class Run(_Lazy):
    """Some steps of a model, sampled only when they are used. `chain.simulate` makes one.

    The states are the same for every backend, thread count and chunk size, and a shorter run is
    a prefix of a longer one.

    Parameters
    ----------
    chain : model
        A `MarkovChain`, a `SteeredChain` or `CoupledChains`.
    steps : int
        The rows of a run, its first included.
    seed : int
        Of the random numbers.
    stream : int
        Which of the seed's independent runs.
    start : int, optional
        The first state. By default, a typical one is drawn.
    begin : str or datetime, optional
        The time of the first row.
    after : data, optional
        A measured series that a steered model continues, from the step after its last row. Coupled
        chains take a dict with one for each member.
    """

    def __init__(
        self,
        chain: Any,
        steps: int,
        *,
        seed: int,
        stream: int = 0,
        start: int | None = None,
        begin: Any = None,
        after: Any = None,
    ) -> None:
        stream = checks.whole(stream, "stream", 0)
        self._adopt(chain, steps, seed, range(stream, stream + 1), start, begin, after)
        if self.origin.carry is None and not self.origin.lead:
            keys = keys_for(self.seed, self._streams)
            state = int(chain.walker.first(keys, self.origin, None)[0, 0])
            vars(self).update(start=state, origin=self.origin._replace(carry=(state,)))

    @property
    def stream(self) -> int:
        """Which of the seed's independent runs this is."""
        return self._streams.start

    def __len__(self) -> int:
        return self.steps

    def _chunks(self, size: int, backend: str, threads: int | None) -> Iterator[Decoded]:
        size, source = min(checks.whole(size, "size", 1), self.steps), self.source()
        limits.check_memory(
            4 * size * len(source.walker.tables), "One chunk", "Use a smaller size."
        )
        span = size * max(1, source.walker.span // size)  # a short one has no segments

        def cut(block: Block) -> Iterator[Decoded]:
            path = block.rows.array[: block.size]
            return (path[at : at + size] for at in range(0, block.size, size))

        return (
            x for block in Driver(backend, threads).blocks(source, span=span) for x in cut(block)
        )

    def iter_states(
        self, size: int, *, backend: str = "auto", threads: int | None = None
    ) -> Iterator[Array]:
        """The state numbers, a chunk at a time.

        Parameters
        ----------
        size : int
            The steps in a chunk. The last may have fewer.
        backend : {"auto", "cpu", "gpu"}
            Where to compute.
        threads : int, optional
            By default, one for each usable core.
        """
        chunks, own = self._chunks(size, backend, threads), 2 * size > self.chain.walker.span
        return (_by_row(chunk.states if own else chunk.states.copy()) for chunk in chunks)

    def iter_values(
        self, size: int, *, backend: str = "auto", threads: int | None = None
    ) -> Iterator[Array]:
        """The values, a chunk at a time.

        Parameters
        ----------
        size : int
            The steps in a chunk, which is size x K. The last may have fewer.
        backend : {"auto", "cpu", "gpu"}
            Where to compute.
        threads : int, optional
            By default, one for each usable core.
        """
        count = backends.thread_count(threads)
        return (chunk.values(count) for chunk in self._chunks(size, backend, threads))

    def __repr__(self) -> str:
        start = "" if self.start is None else f" from state {self.start}"
        return (
            f"<Run of {self.steps:,} steps{start}, seed {self.seed}, stream {self.stream}, on "
            f"{self.chain!r}>"
        )


def _own_starts(chain: Any, start: Any, members: int) -> Array:
    if chain.walker.transitions is None:
        raise InputError("Only the members of a MarkovChain can be given a start each.")
    states = checks.real_array(start, "start")
    if states.shape != (members,) or not np.isin(states, np.arange(chain.states)).all():
        raise InputError(
            f"start must be one state, or {members:,} of them, from 0 to {chain.states - 1:,}."
        )
    return states.astype(np.int64)


class Ensemble(_Lazy):
    """Independent runs of one model, from one seed. `chain.ensemble` makes one.

    Member i is `chain.simulate(steps, seed=seed, stream=i)`. Whatever takes data pools the
    members, and no pair reaches from one to the next.

    Parameters
    ----------
    chain : model
        A `MarkovChain`, a `SteeredChain` or `CoupledChains`.
    members : int
        The number of runs.
    steps : int
        The rows of a run, its first included.
    seed : int
        Of the random numbers.
    start : int or array, optional
        The first state of all members, or for a `MarkovChain` of each. By default, typical ones are
        drawn.
    begin : str or datetime, optional
        The time of the first row.
    after : data, optional
        A measured series that a steered model continues, from the step after its last row. Coupled
        chains take a dict with one for each member.
    """

    def __init__(
        self,
        chain: Any,
        members: int,
        steps: int,
        seed: int,
        start: Any = None,
        *,
        begin: Any = None,
        after: Any = None,
    ) -> None:
        most = limits.STEPS // checks.whole(steps, "steps", 1, limits.STEPS)
        streams = range(checks.whole(members, "members", 1, most))
        each = np.ndim(start) > 0
        self._adopt(chain, steps, seed, streams, 0 if each else start, begin, after)
        if each:
            vars(self).update(start=None, _starts=_own_starts(chain, start, streams.stop))

    @property
    def members(self) -> int:
        """The number of runs."""
        return self._streams.stop

    def __len__(self) -> int:
        return self.members

    def __getitem__(self, member: int) -> Run:
        stream = self._streams[member]
        if self._starts is not None:
            start = int(self._starts[stream])
            return self.chain.simulate(
                self.steps, seed=self.seed, stream=stream, start=start, begin=self.begin
            )
        return Run(
            self.chain,
            self.steps,
            seed=self.seed,
            stream=stream,
            start=self.start,
            after=self.origin,
        )

    def __iter__(self) -> Iterator[Run]:
        return map(self.__getitem__, self._streams)

    def __repr__(self) -> str:
        return (
            f"<Ensemble of {self.members:,} x {self.steps:,} steps, seed {self.seed}, on "
            f"{self.chain!r}>"
        )
