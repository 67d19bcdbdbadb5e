"""Runs and ensembles of any model: simulations that are sampled only when they are used."""

from __future__ import annotations

import operator
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.base.storage import FilePath
from fastkm.data.to_frames import labelled_frame
from fastkm.engine import backends, export
from fastkm.engine.chunk import Chunk
from fastkm.engine.decoded import Decoded
from fastkm.engine.executor import Executor
from fastkm.engine.runs import Runs
from fastkm.engine.source import Needs
from fastkm.engine.sources import Streamed
from fastkm.models.model import RunOptions, setup_of

_FEW_ROWS = 2**12
"""A run this short always goes to the CPU. Choosing a backend would take a tenth of its time."""
_STATE_BYTES = 4
_VALUE_BYTES = 8
_WALKING_BYTES = 2**29
"""The memory that a long run needs beyond its output: compiler, libraries, threads and scratch."""


def _check_room(size: int, what: str, remedy: str) -> None:
    limits.check_memory(size, what, remedy, beside=min(size, _WALKING_BYTES))


def _runs_of(model: Any, steps: int, seed: int, streams: range, options: RunOptions) -> Runs:
    steps = checks.whole(steps, "steps", 1, limits.STEPS)
    walker, origin, labels, axes, source = setup_of(model, options._replace(steps=steps))
    width = len(labels.names)
    return source(
        labels=labels,
        axes=axes or (None,) * width,
        begins=(origin.begin,),
        chunk_rows=walker.chunk_rows,
        walker=walker,
        origin=origin,
        columns=tuple(range(width)),
        steps=steps,
        seed=checks.whole(seed, "seed", 0),
        streams=streams,
        single=options.members is None,
    )


def _by_row(states: Array) -> Array:
    """Move the tracks to the last axis, or drop their axis if there is only one track."""
    return states[0] if len(states) == 1 else np.moveaxis(states, 0, -1)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Simulation(Streamed):
    """The common base of `Run` and `Ensemble`.

    Every function that takes data accepts a simulation, and `numpy.asarray` gives its values.
    """

    _model: Any
    _runs: Runs

    def _adopt(self, model: Any, runs: Runs) -> Self:
        vars(self).update(_model=model, _runs=runs)
        return self

    @property
    def chain(self) -> Any:
        """The chain that is simulated. A run of a Langevin equation has none."""
        if not self._runs.walker.tables:
            raise AttributeError("A run of a Langevin equation has no chain. Use the model itself.")
        return self._model

    def _source(self) -> Runs:
        return self._runs

    @property
    def steps(self) -> int:
        """The number of rows in each member."""
        return self._runs.steps

    @property
    def members(self) -> int:
        """The number of runs."""
        return self._runs.members

    @property
    def seed(self) -> int:
        """The seed of the random numbers."""
        return self._runs.seed

    @property
    def start(self) -> Any:
        """The state or the point in the first row, if all members are known to have the same."""
        runs = self._runs
        origin = runs.origin
        is_shared = runs.single or not (origin.run_states is None or origin.is_by_member)
        if origin.burn_in or runs.skipped or not is_shared:
            return None
        run_state = runs.known_origin.run_states
        assert run_state is not None
        return runs.walker.shown(run_state)

    @property
    def begin(self) -> np.datetime64 | None:
        """The time of the first row, if the run has a clock."""
        return self._runs.begin(0)

    def __len__(self) -> int:
        return self.steps if self._runs.single else self.members

    @abstractmethod
    def __getitem__(self, key: Any) -> Simulation: ...

    def _check_has_states(self) -> None:
        if not self._runs.walker.tables:
            raise InputError(f"{self._model!r} has no states, only values. Use to_values.")

    def _row_bytes(self, with_values: bool) -> int:
        states = _STATE_BYTES * len(self._runs.walker.tables)
        return states + (_VALUE_BYTES * len(self._runs.columns) if with_values else 0)

    def _fill(self, path: Array, backend: str, threads: int | None) -> None:
        runs = self._runs
        if runs.size <= _FEW_ROWS and runs.walker.tables and backends.meant(backend) != "gpu":
            runs.fill(path, backends.cpu(threads))
            return
        runs.fill(path, Executor(backend, threads).backend_for(runs, Needs(chunk_rows=runs.size)))

    def to_states(self, *, backend: str = "auto", threads: int | None = None) -> Array:
        """Return all the state indices. A Langevin run has none.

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
        self._check_has_states()
        runs = self._runs
        size = runs.size * self._row_bytes(with_values=False)
        _check_room(size, "The states", "Use iter_states, or estimate(run).")
        with limits.within_memory():
            path = runs.walker.empty_path(runs.members, runs.steps)
            self._fill(path, backend, threads)
        return _by_row(path[:, 0] if runs.single else path)

    def to_values(self, *, backend: str = "auto", threads: int | None = None) -> Array:
        """Return all the values.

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
        runs = self._runs
        size = runs.size * self._row_bytes(with_values=True)
        _check_room(size, "The values", "Use iter_values, or estimate(run).")
        with limits.within_memory():
            # Allocate everything before simulating, so that a lack of memory shows at once.
            path = runs.walker.empty_path(runs.members, runs.steps)
            shape = runs.members, runs.steps, len(runs.columns)
            values = np.empty(shape) if runs.tables else path[0]
            self._fill(path, backend, threads)
            if runs.tables:
                decoded = Decoded(path.reshape(len(path), -1), runs.tables)
                decoded.values(backends.thread_count(threads), values.reshape(decoded.shape))
        return values[0] if runs.single else values

    def to_pandas(self, *, backend: str = "auto", threads: int | None = None) -> Any:
        """Return all the values as a DataFrame, with their names, times and units.

        Parameters
        ----------
        backend : {"auto", "cpu", "gpu"}
            Where to compute.
        threads : int, optional
            By default, one for each usable core.

        Returns
        -------
        pandas.DataFrame
            By time; or for an ensemble, by member and time. Its `attrs` hold the units.
        """
        runs = self._runs
        if self.begin is not None:
            runs.labels.elapsed(self.steps)  # refuses times that no timestamp can hold
        values = self.to_values(backend=backend, threads=threads)
        frame = labelled_frame(
            values, runs.labels, self.begin, None if runs.single else runs.streams
        )
        axes = zip(runs.labels.names, runs.axes, strict=True)
        frame.attrs["circular"] = {
            name: (axis.lo, axis.hi) for name, axis in axes if axis and axis.circular
        }
        return frame

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.to_values(), dtype)

    def _chunks(
        self, size: int, row_bytes: int, backend: str, threads: int | None
    ) -> Iterator[Chunk]:
        runs = self._runs
        if not runs.single:
            raise InputError("Take one member of the ensemble first, as in ensemble[0].")
        size = min(checks.whole(size, "size", 1), self.steps)
        # The caller still holds one chunk while the next is made.
        held = min(2 * size, self.steps)
        _check_room(held * row_bytes, "One chunk and the next", "Use a smaller size.")
        # A short chunk is too short to split into parallel segments, so several are made at once.
        # A model whose walks do not coalesce is not run ahead, as it may diverge later.
        pieces_in_a_chunk = max(runs.chunk_rows // size, 1) if runs.walker.coalesces else 1
        chunks = Executor(backend, threads).chunks(runs, chunk_rows=size * pieces_in_a_chunk)
        return (piece for chunk in chunks for piece in chunk.pieces(size, overlap=0))

    def iter_states(
        self, size: int, *, backend: str = "auto", threads: int | None = None
    ) -> Iterator[Array]:
        """Iterate over the state indices of one run, a chunk at a time.

        Parameters
        ----------
        size : int
            The steps in a chunk. The last may have fewer.
        backend : {"auto", "cpu", "gpu"}
            Where to compute.
        threads : int, optional
            By default, one for each usable core.
        """
        self._check_has_states()
        chunks = self._chunks(size, self._row_bytes(with_values=False), backend, threads)
        # A view would keep alive the whole of the longer chunk that it was cut from.
        is_short = 2 * size <= self._runs.chunk_rows

        def states_of(chunk: Chunk) -> Array:
            states = chunk.rows.array.states
            return _by_row(states.copy() if is_short else states)

        return limits.each_within_memory(map(states_of, chunks))

    def iter_values(
        self, size: int, *, backend: str = "auto", threads: int | None = None
    ) -> Iterator[Array]:
        """Iterate over the values of one run, a chunk at a time.

        Parameters
        ----------
        size : int
            The steps in a chunk, which is size x K. The last may have fewer.
        backend : {"auto", "cpu", "gpu"}
            Where to compute.
        threads : int, optional
            By default, one for each usable core.
        """
        chunks = self._chunks(size, self._row_bytes(with_values=True), backend, threads)
        count = backends.thread_count(threads)
        return limits.each_within_memory(chunk.values(count) for chunk in chunks)

    def write(
        self,
        path: FilePath,
        *,
        every: Any = None,
        total: bool = False,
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
        total : bool
            For coupled chains: whether to add a last column, with the sum of each member's last
            variable. For a park, that is its power.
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
        executor = Executor(backend, threads, progress, checkpoint)
        summed: tuple[int, ...] = ()
        if total:
            if not hasattr(self._model, "members"):
                raise InputError("Only coupled chains, such as a park's, have a total.")
            columns = len(self._runs.columns)
            per_member = columns // len(self._model.members)
            summed = tuple(range(per_member - 1, columns, per_member))
        export.write(self._runs.resuming(checkpoint), path, every, summed, overwrite, executor)


def model_of(simulation: Simulation) -> Any:
    """Return the model of a run or an ensemble, of whichever kind it is."""
    return simulation._model


class Run(Simulation):
    """One trajectory of a model, sampled only when it is used. `model.simulate` makes one.

    The values are the same for every backend, thread count, chunk size, cluster and resume. A
    shorter run is a prefix of a longer one. `run[i:j]` is the lazy run of those rows.

    Parameters
    ----------
    chain : model
        A `MarkovChain`, a `SteeredChain`, `CoupledChains` or a `Langevin` equation.
    steps : int
        The number of rows in a run, including the start.
    seed : int
        The seed of the random numbers.
    stream : int
        The index of the run among the seed's independent runs.
    start : int, float or array, optional
        A chain's first state; by default, a typical one is drawn. Or an equation's first point.
    begin : str or datetime, optional
        The time of the first row.
    after : data, optional
        A measured series that a steered model continues, from the step after its last row. Coupled
        chains take a dict with one for each member.
    covariate : Series, optional
        For a model that was fitted with one: another, which steers the runs in its place.
    """

    def __init__(
        self,
        chain: Any,
        steps: int,
        *,
        seed: int,
        stream: int = 0,
        start: Any = None,
        begin: Any = None,
        after: Any = None,
        covariate: Any = None,
    ) -> None:
        stream = checks.whole(stream, "stream", 0)
        options = RunOptions(start, begin, after, members=None, covariate=covariate)
        self._adopt(chain, _runs_of(chain, steps, seed, range(stream, stream + 1), options))

    @property
    def stream(self) -> int:
        """The index of this run among the seed's independent runs."""
        return self._runs.streams.start

    def __getitem__(self, rows: Any) -> Run:
        runs = self._runs
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise InputError(
                f"A run takes a slice of rows without a step, such as run[:100], not {rows!r}. The "
                "numbers themselves come from to_values() or to_pandas(), and whatever takes a run "
                "picks its variables with variables=."
            )
        part = _some_rows(runs, rows)
        return Run.__new__(Run)._adopt(self._model, part)

    def __repr__(self) -> str:
        if self._runs.skipped:
            origin = f" from row {self._runs.skipped:,}"
        elif self.start is None:
            origin = ""
        else:
            origin = f" from {'state ' if self._runs.tables else ''}{self.start}"
        return (
            f"<Run of {self.steps:,} steps{origin}, seed {self.seed}, stream {self.stream}, on "
            f"{self._model!r}>"
        )


def _sliced(numbers: range, key: slice, what: str) -> range:
    try:
        selected = numbers[key]
    except (TypeError, ValueError):
        raise InputError(f"A slice of {what} takes whole numbers, not {key!r}.") from None
    if not selected:
        raise InputError(f"{key!r} leaves none of the {len(numbers):,} {what}.")
    return selected


def _some_rows(runs: Runs, rows: Any) -> Runs:
    if not isinstance(rows, slice) or rows.step not in (None, 1):
        raise InputError(f"The rows of a run take a slice without a step, not {rows!r}.")
    selected = _sliced(range(runs.steps), rows, "rows")
    skipped = runs.skipped + selected.start
    begin = runs.origin.begin
    if begin is not None:
        begin += runs.labels.elapsed(skipped)
    return replace(runs, steps=len(selected), skipped=skipped, begins=(begin,))


class Ensemble(Simulation):
    """Independent runs of one model, from one seed. `model.ensemble` makes one.

    `ensemble[i]` is `model.simulate(steps, seed=seed, stream=i)`, and `ensemble[i:j]` is the lazy
    ensemble of those members. (In a forecast from a model with a covariate, each member also
    draws its own period of the covariate.) `ensemble[:, 1000:]` leaves out a burn-in. Estimates
    pool the members, and never take an increment from one member to the next.

    Parameters
    ----------
    chain : model
        A `MarkovChain`, a `SteeredChain`, `CoupledChains` or a `Langevin` equation.
    members : int
        The number of runs.
    steps : int
        The number of rows in a run, including the start.
    seed : int
        The seed of the random numbers.
    start : int, float or array, optional
        The first state or point of all members, or of each. By default, a chain draws typical ones.
    begin : str or datetime, optional
        The time of the first row.
    after : data, optional
        A measured series that a steered model continues, from the step after its last row. Coupled
        chains take a dict with one for each member.
    covariate : Series, optional
        For a model that was fitted with one: another, which steers the runs in its place.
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
        covariate: Any = None,
    ) -> None:
        most = limits.STEPS // checks.whole(steps, "steps", 1, limits.STEPS)
        members = checks.whole(members, "members", 1, most)
        options = RunOptions(start, begin, after, members, covariate)
        self._adopt(chain, _runs_of(chain, steps, seed, range(members), options))

    def __getitem__(self, key: Any) -> Any:
        members, runs = key, self._runs
        if isinstance(key, tuple) and len(key) == 2:
            members, runs = key[0], _some_rows(runs, key[1])
        if not isinstance(members, slice | Integral):
            raise InputError(
                f"An ensemble takes a member or a slice of them, and then a slice of rows, as in "
                f"ensemble[:, 1000:], not {key!r}."
            )
        if isinstance(members, slice):
            streams = _sliced(runs.streams, members, "members")
            part = replace(runs, streams=streams, origin=runs.origin.of_members(members))
            return Ensemble.__new__(Ensemble)._adopt(self._model, part)
        member = operator.index(members)
        stream = runs.streams[member]
        origin = runs.origin.of_members(member)
        one = replace(runs, streams=range(stream, stream + 1), origin=origin, single=True)
        return Run.__new__(Run)._adopt(self._model, one)

    def __iter__(self) -> Iterator[Run]:
        return (self[member] for member in range(self.members))

    def __repr__(self) -> str:
        streams = self._runs.streams
        is_slice = streams != range(self.members)
        chosen = f", streams {streams[0]:,} to {streams[-1]:,}" if is_slice else ""
        return (
            f"<Ensemble of {self.members:,} x {self.steps:,} steps, seed {self.seed}{chosen}, on "
            f"{self._model!r}>"
        )
