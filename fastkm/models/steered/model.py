"""Chains whose draws are steered by a calendar, by their own past, or by a common driver."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, storage
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis
from fastkm.data.labels import Labels
from fastkm.engine.walker import Origin
from fastkm.models.chain.model import MarkovChain
from fastkm.models.model import Model, RunOptions, Setup, checked_begin, checked_states
from fastkm.models.run import Ensemble, Run
from fastkm.models.steered import calendar
from fastkm.models.steered.climate import Climate
from fastkm.models.steered.covariate import Covariate, checked_covariate, longest_run, with_series
from fastkm.models.steered.records import common_record, record_for
from fastkm.models.steered.tracks import DRAW, Track
from fastkm.models.steered.walker import SteeredWalker


@dataclass(frozen=True)
class SteeredAccount:
    """The record of how much data went into a steered chain, and of what they did not support.

    Attributes
    ----------
    rows, complete_rows, rows_left_out, states, steps : int
        Complete rows are left out if they are out of range, or not connected to the rest.
    daily, annual : bool
        Whether the chain has such a cycle.
    notes : tuple of str
    """

    rows: int
    complete_rows: int
    rows_left_out: int
    states: int
    steps: int
    daily: bool
    annual: bool
    notes: tuple[str, ...]

    def __str__(self) -> str:
        return " ".join(
            [
                f"Steered fit of {self.states:,} states to {self.steps:,} steps. Rows left out: "
                f"{self.rows - self.complete_rows:,} incomplete, and {self.rows_left_out:,} out of "
                "range or not connected to the rest.",
                *self.notes,
            ]
        )


class _Steered(Model):
    """The common base of `SteeredChain` and `CoupledChains`."""

    kind: str
    labels: Labels
    begin: np.datetime64 | None
    axes: tuple[Axis, ...]
    _walker: SteeredWalker

    @abstractmethod
    def contents(self) -> tuple[storage.Header, dict[str, Array]]: ...

    @abstractmethod
    def _recent(self, after: Any) -> tuple[list[Array], np.datetime64 | None]:
        """Convert `after=` to each track's measured values, and the time of the next row."""

    def _origin_after(self, after: Any, begin: np.datetime64 | None) -> Origin:
        measured, following = self._recent(after)
        if following is not None and begin is not None and begin != following:
            raise InputError(f"A run after these data begins at {following}, not at {begin}.")
        begin = following if begin is None else begin
        if begin is None and self.begin is not None:
            raise InputError("The data have no timestamps, so say when the run begins with begin=.")
        return self._walker.origin_after(measured, begin)

    def _origin(self, options: RunOptions, usual_begin: np.datetime64 | None) -> Origin:
        walker = self._walker
        given = checked_begin(options.begin, self.time_unit)
        if options.after is not None:
            if options.start is not None:
                raise InputError("Give start or after, not both.")
            return self._origin_after(options.after, given)
        begin = usual_begin if given is None else given
        if options.start is None:
            return walker.typical_origin(begin)
        if walker.followers:
            raise InputError("Coupled chains have no single state to start in. Use after=.")
        return walker.resting_origin(checked_states(options, len(walker.driver.values)), begin)

    def _check_covered(self, covariate: Covariate, begin: Any, steps: int) -> None:
        if (steps - 1) * self.dt > longest_run(covariate, begin):
            raise InputError(
                f"The covariate lasts {covariate.seconds / calendar.DAY:.3g} days from "
                f"{covariate.first.astype('datetime64[h]')}, and the run does not lie within them. "
                "Only whole years can be taken in turn. Give a longer one with covariate=."
            )

    def _setup(self, options: RunOptions) -> Setup:
        walker = self._walker
        covariate = self.covariate
        if options.covariate is None:
            origin = self._origin(options, self.begin)
            if covariate and options.after is not None and options.members is not None:
                walker = walker.for_forecast(origin)
        elif covariate is None:
            raise InputError("covariate= needs a model that was fitted with one.")
        else:
            series = checked_covariate(options.covariate)
            origin = self._origin(options, series.start)
            assert origin.begin is not None
            covariate = with_series(covariate, series, origin.begin, self.dt)
            walker = walker.with_climate(covariate=covariate)
        if covariate:
            self._check_covered(covariate, origin.begin, options.steps)
        return Setup(walker, origin, self.labels, self.axes)

    @property
    def covariate(self) -> Covariate | None:
        """The fitted link to the covariate, or None if the model has no covariate."""
        return self._walker.climate.covariate

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the variables."""
        return self.labels.names

    @property
    def units(self) -> tuple[str, ...]:
        """The units of the variables."""
        return self.labels.units

    @property
    def dt(self) -> float:
        """The time step, in `time_unit`."""
        return self.labels.dt

    @property
    def time_unit(self) -> str:
        """The unit of `dt`, which is "s" if the data had timestamps."""
        return self.labels.time_unit

    def simulate(
        self,
        steps: int,
        *,
        seed: int,
        stream: int = 0,
        start: int | None = None,
        begin: Any = None,
        after: Any = None,
        covariate: Any = None,
    ) -> Run:
        """Return a lazy run. By default it begins at the data's first timestamp, after a burn-in.

        Parameters
        ----------
        steps : int
            The number of rows in a run, including the start.
        seed : int
            The seed of the random numbers.
        stream : int
            The index of the run among the seed's independent runs.
        start : int, optional
            The first state. By default, a typical one is drawn.
        begin : str or datetime, optional
            The time of the first row.
        after : data, optional
            A measured series that a steered model continues, from the step after its last row.
            Coupled chains take a dict with one for each member.
        covariate : Series, optional
            For a model that was fitted with one: another, which steers the run in its place. By
            default the run then begins at its first timestamp.

        Returns
        -------
        Run
        """
        return Run(
            self,
            steps,
            seed=seed,
            stream=stream,
            start=start,
            begin=begin,
            after=after,
            covariate=covariate,
        )

    def ensemble(
        self,
        members: int,
        steps: int,
        *,
        seed: int,
        start: int | None = None,
        begin: Any = None,
        after: Any = None,
        covariate: Any = None,
    ) -> Ensemble:
        """Return independent lazy runs. With `after`, they are a probabilistic forecast.

        If the model has a covariate and none is given, each member of a forecast follows its own
        period of that covariate's years (an analogue forecast).

        Parameters
        ----------
        members : int
            The number of runs.
        steps : int
            The number of rows in a run, including the start.
        seed : int
            The seed of the random numbers.
        start : int or array, optional
            The first state of all members, or of each. By default, typical ones are drawn.
        begin : str or datetime, optional
            The time of the first row.
        after : data, optional
            A measured series that a steered model continues, from the step after its last row.
            Coupled chains take a dict with one for each member.
        covariate : Series, optional
            For a model that was fitted with one: another, which steers the run in its place. By
            default the run then begins at its first timestamp.

        Returns
        -------
        Ensemble
        """
        return Ensemble(
            self, members, steps, seed, start, begin=begin, after=after, covariate=covariate
        )

    def save(self, path: storage.FilePath, *, overwrite: bool = False) -> None:
        """Write the model to exactly this path, whole or not at all.

        Parameters
        ----------
        path : path
            The file. One that fastkm saved is replaced.
        overwrite : bool
            Whether any other file may be replaced too.
        """
        storage.save(path, self.kind, *self.contents(), overwrite=overwrite)

    @classmethod
    def load(cls, path: storage.FilePath) -> Any:
        """Read a model that `save` wrote.

        Parameters
        ----------
        path : path
            The file.
        """
        return storage.load(path, cls.kind, REBUILDERS[cls.kind])

    def __reduce__(self) -> tuple[Any, ...]:
        return REBUILDERS[self.kind], self.contents()


@dataclass(frozen=True, eq=False, repr=False)
class SteeredChain(_Steered):
    """A chain with days, seasons and a long memory. `fit_steered` makes one.

    Each step takes the first transition from its state whose threshold exceeds

        y = c(t) + sum_k b_k (m_k - s) + sigma max(1 + gamma h, 0.1) e,

    where e is standard normal, s is the state's level, the m_k are its exponential moving
    averages over the `memories`, h is the recent size of the draws, and c is the daily and annual
    cycle. Each year adds a random shift of its own, and a covariate adds one too.

    Attributes
    ----------
    track : object
        Its integer tables.
    labels : object
        The names, units and time step together.
    begin : numpy.datetime64 or None
        The data's first timestamp.
    account : SteeredAccount
    climate : object
        The tables of the yearly draws and of the covariate.
    """

    track: Track
    labels: Labels
    begin: np.datetime64 | None
    account: SteeredAccount
    climate: Climate = field(default_factory=Climate)
    kind = "steered"

    def __post_init__(self) -> None:
        if not isinstance(self.track, Track):
            raise InputError("A SteeredChain comes from fit_steered, or from load.")

    @property
    def axes(self) -> tuple[Axis, ...]:  # type: ignore[override]
        """The bins of each variable."""
        return self.track.axes

    @property
    def values(self) -> Array:
        """The mean of the data in each state's cell. States are in the order of their level."""
        return self.track.values

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self.values)

    @property
    def memories(self) -> Array:
        """The time over which each memory averages, in `time_unit`."""
        return self.track.times[1:] * self.dt

    @property
    def weights(self) -> Array:
        """The weights b_k: how strongly each memory pulls the level towards itself."""
        return self.track.weights[1:-2] / DRAW

    @property
    def gustiness(self) -> float:
        """The weight gamma: how much large draws widen the next ones."""
        return float(self.track.weights[0] / self.track.weights[-1])

    @cached_property
    def table(self) -> MarkovChain:
        """The plain chain of the measured steps, whose frequencies the runs keep."""
        from scipy.sparse import csr_array

        track = self.track
        transitions = track.probabilities, track.targets, track.indptr
        matrix = csr_array(transitions, shape=(self.states, self.states))
        return MarkovChain(matrix, self.values, **vars(self.labels))

    @cached_property
    def _walker(self) -> SteeredWalker:  # type: ignore[override]
        return SteeredWalker(self.track, (), self.dt, self.climate)

    def _recent(self, after: Any) -> tuple[list[Array], np.datetime64 | None]:
        record = record_for(after, self.labels)
        return [record.values], record.following

    def contents(self) -> tuple[storage.Header, dict[str, Array]]:
        """Return the header and the arrays of the model's file."""
        header, arrays = self.climate.contents()
        begin = None if self.begin is None else str(self.begin)
        header |= asdict(self.labels) | {"begin": begin, "account": asdict(self.account)}
        return {"model": header}, self.track.arrays("") | arrays

    def __repr__(self) -> str:
        cycles = [name for name in ("daily", "annual") if getattr(self.account, name)]
        return (
            f"<SteeredChain of {checks.listed(self.names)}: {self.states:,} states, "
            f"{self.memories.size} memories, {' and '.join(cycles) or 'no'} cycle, dt = "
            f"{self.dt:g} {self.time_unit}>"
        )


@dataclass(frozen=True, eq=False, repr=False)
class CoupledChains(_Steered):
    """Several steered chains that follow one driver. `fit_coupled` makes them.

    Columns are member by member, and are called "MEMBER VARIABLE".

    Attributes
    ----------
    driver : SteeredChain
        The chain of the mean over the members. Its runs are the driver's in these runs.
    tracks : dict
        The integer tables of each member.
    accounts : dict of str to SteeredAccount
        For each member.
    offsets : ndarray
        Members x variables: how far each lies from the mean.
    """

    driver: SteeredChain
    tracks: Mapping[str, Track]
    accounts: Mapping[str, SteeredAccount]
    offsets: Array
    kind = "coupled"

    def __post_init__(self) -> None:
        if not isinstance(self.driver, SteeredChain):
            raise InputError("CoupledChains come from fit_coupled, or from load.")

    @property
    def members(self) -> tuple[str, ...]:
        """The names of the members."""
        return tuple(self.tracks)

    @property
    def labels(self) -> Labels:  # type: ignore[override]
        """The names, units and time step together."""
        driver_labels = self.driver.labels
        names = tuple(f"{member} {name}" for member in self.tracks for name in driver_labels.names)
        return Labels(
            names, driver_labels.units * len(self.tracks), driver_labels.dt, driver_labels.time_unit
        )

    @property
    def axes(self) -> tuple[Axis, ...]:  # type: ignore[override]
        """The bins of each column."""
        return tuple(axis for track in self.tracks.values() for axis in track.axes)

    @property
    def begin(self) -> np.datetime64 | None:  # type: ignore[override]
        """The data's first timestamp."""
        return self.driver.begin

    @property
    def account(self) -> str:
        """The accounts of the driver and of each member, as text."""
        lines = {"Driver": self.driver.account, **self.accounts}
        return "\n".join(f"{name}: {account}" for name, account in lines.items())

    @cached_property
    def _walker(self) -> SteeredWalker:  # type: ignore[override]
        return SteeredWalker(
            self.driver.track, list(self.tracks.values()), self.dt, self.driver.climate
        )

    def _recent(self, after: Any) -> tuple[list[Array], np.datetime64 | None]:
        if not isinstance(after, Mapping) or set(map(str, after)) != set(self.tracks):
            raise InputError(f"after= must be a dict of {checks.listed(self.tracks)}.")
        given = {str(name): data for name, data in after.items()}
        records = {name: record_for(given[name], self.driver.labels) for name in self.tracks}
        mean, followers, _ = common_record(records, self.offsets)
        return [*followers, mean.values], mean.following

    def contents(self) -> tuple[storage.Header, dict[str, Array]]:
        """Return the header and the arrays of the model's file."""
        header, of_driver = self.driver.contents()
        arrays = storage.prefixed("driver.", of_driver) | {"offsets": self.offsets}
        for number, track in enumerate(self.tracks.values()):
            arrays |= track.arrays(f"{number}.")
        accounts = [[name, asdict(account)] for name, account in self.accounts.items()]
        return {"model": header["model"] | {"members": accounts}}, arrays

    def __repr__(self) -> str:
        return f"<CoupledChains of {checks.listed(self.members, 5)}, driven by {self.driver!r}>"


def as_measured(model: Any) -> Any:
    """Return a model without its yearly draws, so that its runs have the record's own climate."""
    if isinstance(model, CoupledChains):
        return replace(model, driver=as_measured(model.driver))
    return replace(model, climate=model.climate.as_measured())


_FIXED_INPUTS = 3
"""A follower's inputs besides the driver's memories: its score, and its level before and after."""


def rebuild_steered(header: storage.Header, arrays: dict[str, Array]) -> SteeredChain:
    content = header["model"]
    track = Track.stored(arrays, "", calendar.CELLS)
    variables = len(track.axes)
    return SteeredChain(
        track=track,
        labels=Labels.stored(content, variables),
        begin=None if content["begin"] is None else checks.timestamp(content["begin"], "begin"),
        account=storage.record(SteeredAccount, content["account"]),
        climate=Climate.stored(content, arrays, variables),
    )


def rebuild_coupled(header: storage.Header, arrays: dict[str, Array]) -> CoupledChains:
    content = header["model"]
    driver = rebuild_steered(header, storage.under("driver.", arrays))
    shifts = 1 + _FIXED_INPUTS + driver.memories.size  # the first is a constant
    tracks = {}
    accounts = {}
    for number, (name, account) in enumerate(content["members"]):
        tracks[name] = Track.stored(arrays, f"{number}.", shifts)
        accounts[name] = storage.record(SteeredAccount, account)
    offsets = storage.stored(arrays, "offsets", "f", (len(tracks), len(driver.names)))
    return CoupledChains(driver, tracks, accounts, offsets)


REBUILDERS: dict[str, Any] = {"steered": rebuild_steered, "coupled": rebuild_coupled}
