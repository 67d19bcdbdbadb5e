"""A Langevin equation as a model."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.dynamics import Form
from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.base.old_formats import Fingerprint
from fastkm.data.axis import Axis
from fastkm.data.labels import Labels
from fastkm.data.variables import default_names
from fastkm.engine.walker import Origin
from fastkm.models.langevin.batches import LangevinRuns
from fastkm.models.langevin.functions import CompiledFunctions, walls_of
from fastkm.models.langevin.parameters import (
    Term,
    as_term,
    checked_params,
    later_arguments,
    takes_time,
)
from fastkm.models.langevin.snapshot import Snapshot
from fastkm.models.langevin.step_check import Job, enough_substeps
from fastkm.models.langevin.walker import LangevinWalker, ModelDigests
from fastkm.models.model import Model, RunOptions, Setup, checked_begin
from fastkm.models.run import Ensemble, Run

SCHEMES = ("heun", "euler")
_LONG_RUN = 10**7


def _texts(given: Iterable[str] | None) -> str | tuple[str, ...] | None:
    return given if given is None or isinstance(given, str) else tuple(given)


def _points(options: RunOptions) -> tuple[Array, bool]:
    """Return `start` as one point or one per member, and whether the functions take arrays."""
    if options.start is None:
        raise InputError("A Langevin equation needs its first row as start=.")
    given = checks.real_array(options.start, "start")
    if options.members is None and given.ndim > 1:
        raise InputError("start must be a number, or one for each variable.")
    if given.ndim > 2 or (given.ndim == 2 and len(given) != options.members):
        raise InputError(f"start must be one point, or {options.members:,} x K, not {given.shape}.")
    if not np.isfinite(given).all():
        raise InputError("start must be finite.")
    points = np.atleast_1d(given)
    width = checks.whole(points.shape[-1], "The number of variables", 1, limits.VARIABLES)
    return points, given.ndim == 1 or width > 1


class Langevin(Model):
    """The Ito equation dx = h dt + g dW, with g g' = D2 and <dW dW> = 2 dt.

    It is integrated by Heun's rule, with g taken at the start of each step. When a run is first
    used, it is refused if its step is so long that a mean or a variance is clearly over 2 % off.

    For one variable the functions map a number to a number. For K they take a
    point, and return K drifts and K x K diffusions, as arrays or as tuples. A diffusion
    may also be its diagonal alone, or one number for all of that. An argument that is named in
    `params` is given that value, and another second argument the time since the first row.

    Numba compiles them with the values that they read when the model is made. To change one later,
    make it one of the `params`.

    Parameters
    ----------
    drift : callable, or numbers
        h(x) or h(x, t), or a constant.
    diffusion : callable, or numbers
        D2(x) or D2(x, t), or a constant.
    dt : float
        The time between rows.
    substeps : int
        The steps of the integration within each `dt`.
    scheme : {"heun", "euler"}
        The error of Euler-Maruyama is proportional to `dt / substeps`, and its step is not checked.
    axes : list of Axis, optional
        For each variable, limits that reflect, or wrap if the axis is circular; or None.
    clip : bool
        Whether a negative diffusion counts as zero. By default it is an error.
    names : list of str, optional
        The variables' names. By default x0, x1 and so on.
    units : list of str, optional
        The variables' units.
    time_unit : str
        The unit of `dt`.
    params : dict, optional
        Parameter values by name. `with_params` changes them without compiling again.

    Examples
    --------
    >>> well = Langevin(lambda x: x - x**3, lambda x: 0.2, dt=0.01)
    >>> well.ensemble(3, 100, seed=1, start=1.0).to_values().shape
    (3, 100, 1)
    """

    def __init__(
        self,
        drift: Any,
        diffusion: Any,
        *,
        dt: float,
        substeps: int = 1,
        scheme: str = "heun",
        axes: Sequence[Axis | None] | None = None,
        clip: bool = False,
        names: Iterable[str] | None = None,
        units: Iterable[str] | None = None,
        time_unit: str = "time unit",
        params: Mapping[str, float] | None = None,
    ) -> None:
        self.drift = drift
        self.diffusion = diffusion
        self.params = checked_params(params or {}, self._terms)
        self.dt = checks.positive(dt, "dt")
        self.substeps = checks.whole(substeps, "substeps", 1, limits.SUBSTEPS)
        self.scheme = checks.one_of(scheme, "scheme", SCHEMES)
        self.axes = (axes,) if isinstance(axes, Axis) else tuple(axes or ()) or None
        if not all(isinstance(axis, Axis | None) for axis in self.axes or ()):
            raise InputError("axes must hold an Axis or None for each variable.")
        self.clip = bool(clip)
        # The number of variables is known only from the start of a run.
        self.names = _texts(names)
        self.units = _texts(units)
        self.time_unit = checks.text(time_unit, "time_unit")
        self._is_checked = self.scheme == "heun"
        self._take_snapshot()

    def _take_snapshot(self) -> None:
        pair = [term.function for term in self._terms]
        self._snapshot = Snapshot(pair)
        if self._snapshot.draws:
            raise InputError(
                "drift or diffusion draws random numbers, so a seed would not repeat the run. Put "
                "the noise into the diffusion, or into a variable of its own."
            )
        self._known_as = ModelDigests(self._snapshot, Fingerprint(pair), self.substeps)

    @property
    def _terms(self) -> tuple[Term, Term]:
        return as_term(self.drift, "drift", 1), as_term(self.diffusion, "diffusion", 2)

    def with_params(self, **changes: float) -> Langevin:
        """Return the same equation with other values of some `params`, without compiling again.

        Parameters
        ----------
        **changes
            The new values, by name.

        Returns
        -------
        Langevin
        """
        if unknown := [name for name in changes if name not in self.params]:
            raise InputError(
                f"The model has no parameter {checks.listed(unknown)}. Its params are "
                f"{checks.listed(self.params) or 'none'}."
            )
        changed = object.__new__(type(self))  # copy.copy would pickle the functions
        vars(changed).update(vars(self))
        changed.params = self.params | {name: checks.finite(x, name) for name, x in changes.items()}
        return changed

    def _inside(self, points: Array) -> Array:
        """Wrap circular variables onto their axes, and refuse a point outside the axes."""
        if not self.axes:
            return points
        points = points.copy()
        for k, axis in enumerate(self.axes[: points.shape[-1]]):
            if axis and axis.circular:
                angles = points[..., k]
                angles[...] = np.where(angles == axis.hi, angles, axis.wrap(angles))
        lo, hi = np.array(
            [(axis.lo, axis.hi) if axis else (-np.inf, np.inf) for axis in self.axes]
        ).T
        if points.shape[-1] != lo.size or ((points < lo) | (points > hi)).any():
            raise InputError(f"start must be a point inside the axes {list(self.axes)}.")
        return points

    def _functions(self, points: Array, takes_points: bool) -> CompiledFunctions:
        if not self._snapshot.is_complete:  # such as a helper that is defined after the model
            self._take_snapshot()
        drift, diffusion = self._terms
        form = Form(points.shape[-1], takes_points, walls_of(self.axes), self.clip, self.scheme)
        return CompiledFunctions(
            self._snapshot, form, points[0], self.params | drift.constants | diffusion.constants
        )

    def _setup(self, options: RunOptions) -> Setup:
        if options.covariate is not None:
            raise InputError("covariate= needs a steered chain that was fitted with one.")
        if options.after is not None:
            raise InputError("after= needs a steered chain. Give an equation its point as start=.")
        points, takes_points = _points(options)
        points = self._inside(points)
        width = points.shape[-1]
        labels = Labels(
            names=checks.labels(self.names, "names", default_names(width)),
            units=checks.labels(self.units, "units", [""] * width),
            dt=self.dt,
            time_unit=self.time_unit,
        )
        # Run states are integers, so a point is stored as the bits of its coordinates.
        origin = Origin(points.view(np.int64), begin=checked_begin(options.begin, self.time_unit))
        starts = np.atleast_2d(points)
        functions = self._functions(starts, takes_points)
        job = Job(starts, options.steps, options.members or 1) if self._is_checked else None
        walker = LangevinWalker(functions, self.dt, self.substeps, self._known_as, job)
        return Setup(walker, origin, labels, self.axes, LangevinRuns)

    def simulate(
        self, steps: int, *, seed: int, start: ArrayLike, stream: int = 0, begin: Any = None
    ) -> Run:
        """Return a lazy run. It is serial, and so several times slower per step than an ensemble.

        Parameters
        ----------
        steps : int
            The number of rows in a run, including the start.
        seed : int
            The seed of the random numbers.
        start : float or array
            The first row: a number, or one for each variable.
        stream : int
            The index of the run among the seed's independent runs.
        begin : str or datetime, optional
            The time of the first row, if `time_unit` is "s".

        Returns
        -------
        Run
        """
        return Run(self, steps, seed=seed, stream=stream, start=start, begin=begin)

    def ensemble(
        self, members: int, steps: int, *, seed: int, start: ArrayLike, begin: Any = None
    ) -> Ensemble:
        """Return independent lazy runs. Member i is stream i of the seed.

        Parameters
        ----------
        members : int
            The number of runs.
        steps : int
            The number of rows in a run, including the start.
        seed : int
            The seed of the random numbers.
        start : float or array
            The first row of all members, or members x K with that of each. With members x 1, the
            functions are given numbers.
        begin : str or datetime, optional
            The time of the first row, if `time_unit` is "s".

        Returns
        -------
        Ensemble
        """
        return Ensemble(self, members, steps, seed, start, begin=begin)

    def __reduce__(self) -> tuple[Any, ...]:
        from numba import cloudpickle  # which, unlike pickle, takes a lambda

        state = dict(vars(self))
        functions = cloudpickle.dumps([state.pop("drift"), state.pop("diffusion")])
        return _rebuilt, (functions, state)

    def __repr__(self) -> str:
        params = "".join(f", {name} = {value:g}" for name, value in self.params.items())
        rule = f"{self.scheme.capitalize()}'s rule"
        step = f"dt = {self.dt:g} {self.time_unit} in {self.substeps} substeps by {rule}"
        return f"<Langevin equation{params}, {step}>"


def _rebuilt(functions: bytes, state: dict[str, Any]) -> Langevin:
    model = object.__new__(Langevin)
    model.drift, model.diffusion = pickle.loads(functions)
    vars(model).update(state)
    return model


def known_as(model: Langevin, functions: Sequence[Any]) -> None:
    """Make checkpoints identify a model by other functions, which compute the same values."""
    model._known_as = ModelDigests(Snapshot(functions), Fingerprint(functions), model.substeps)


def choose_substeps(model: Langevin, starts: Array) -> None:
    """Give a model as many substeps as a long run needs, so that none of its runs is refused."""
    job = Job(starts, _LONG_RUN, members=1)
    model.substeps = enough_substeps(
        model._functions(starts, starts.shape[1] > 1), job, model.dt, model.substeps
    )
    model._is_checked = False


def values_of(model: Langevin, points: Array) -> tuple[Array, Array]:
    """Evaluate the drift and the diffusion at some points, as points x K and points x K x K."""
    width = points.shape[1]
    params = model.params | {name: x for term in model._terms for name, x in term.constants.items()}
    if not model._snapshot.is_complete:
        model._take_snapshot()
    evaluated = []
    for function in model._snapshot.copies():
        arguments = later_arguments(function)
        if takes_time(function, params):
            raise InputError(
                "The equation depends on the time, so it has no one transition matrix."
            )
        later = [params.get(argument.name, argument.default) for argument in arguments]
        given = points
        with suppress(TypeError, IndexError):  # in one variable, x may be a number or an array
            if width == 1 and np.size(function(points[0, 0], *later)):
                given = points[:, 0]
        evaluated.append(
            np.array([function(x, *later) for x in given], float).reshape(len(points), -1)
        )
    drift, diffusion = evaluated
    if drift.shape[1] != width or diffusion.shape[1] not in (1, width, width**2):
        raise InputError(f"drift must give {width} values, and diffusion 1, {width} or {width**2}.")
    if diffusion.shape[1] == width**2:
        return drift, diffusion.reshape(-1, width, width)
    return drift, diffusion[:, :, None] * np.eye(width)
