"""A Langevin equation as a model, and its lazy paths."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.base.storage import FilePath
from fastkm.data.axis import Axis
from fastkm.data.samples import Labels
from fastkm.data.series import default_names
from fastkm.engine import backends, export
from fastkm.engine.driver import Driver
from fastkm.engine.sources import Streamed
from fastkm.models.langevin.functions import Functions
from fastkm.models.langevin.walker import Integrated


def _rebuilt(functions: bytes, options: dict[str, Any]) -> Langevin:
    return Langevin(*pickle.loads(functions), **options)


class Langevin:
    """The Ito equation dx = h dt + g dW, with g g' = D2 and <dW dW> = 2 dt.

    It is integrated by the Euler-Maruyama rule, whose averages are off in proportion to
    `dt / substeps`. The functions are compiled by Numba with the values that they then see. For
    one variable they map a number to a number. For K they take a point, and return K drifts and
    K x K diffusions; tuples are much faster than arrays. A second argument is given the time
    since the first row.

    Parameters
    ----------
    drift : callable
        h(x) or h(x, t).
    diffusion : callable
        D2(x) or D2(x, t).
    dt : float
        Between rows.
    substeps : int
        The steps of the integration within each `dt`.
    axes : list of Axis, optional
        For each variable, limits that reflect, or wrap if the axis is circular.
    clip : bool
        Whether a negative diffusion counts as none. By default it is an error.
    names : list of str, optional
        Of the variables. By default x0, x1 and so on.
    units : list of str, optional
        Of the variables.
    time_unit : str
        That of `dt`.

    Examples
    --------
    >>> well = Langevin(lambda x: x - x**3, lambda x: 0.2, dt=0.01)
    >>> well.ensemble(3, 100, seed=1, start=1.0).to_values().shape
    (3, 100, 1)
    """

    def __init__(
        self,
        drift: Callable[..., Any],
        diffusion: Callable[..., Any],
        *,
        dt: float,
        substeps: int = 1,
        axes: Sequence[Axis] | None = None,
        clip: bool = False,
        names: Iterable[str] | None = None,
        units: Iterable[str] | None = None,
        time_unit: str = "time unit",
    ) -> None:
        if not (callable(drift) and callable(diffusion)):
            raise InputError("drift and diffusion must be functions, such as lambda x: 0.5.")
        self.drift, self.diffusion, self.dt = drift, diffusion, checks.positive(dt, "dt")
        self.substeps, self.clip = checks.whole(substeps, "substeps", 1, 10**6), bool(clip)
        self.axes = (axes,) if isinstance(axes, Axis) else tuple(axes or ()) or None
        if not all(isinstance(axis, Axis) for axis in self.axes or ()):
            raise InputError("axes must hold an Axis for each variable.")
        self.names, self.units = (
            x if x is None or isinstance(x, str) else tuple(x) for x in (names, units)
        )
        self.time_unit = checks.text(time_unit, "time_unit")

    def _paths(self, streams: range, steps: int, seed: int, starts: Array, vector: bool) -> Paths:
        width = checks.whole(starts.shape[1], "The number of variables", 1, limits.VARIABLES)
        if not np.isfinite(starts).all():
            raise InputError("start must be finite.")
        if self.axes:
            lo, hi = np.array([(axis.lo, axis.hi) for axis in self.axes]).T
            if width != lo.size or ((starts < lo) | (starts > hi)).any():
                raise InputError(f"start must be a point inside the axes {list(self.axes)}.")
        labels = Labels(
            checks.labels(self.names, "names", default_names(width)),
            checks.labels(self.units, "units", [""] * width),
            self.dt,
            self.time_unit,
        )
        steps = checks.whole(steps, "steps", 1, limits.STEPS // (streams.stop - streams.start))
        walls = tuple((float(a.lo), float(a.hi), a.circular) for a in self.axes or ())
        pair = self.drift, self.diffusion
        functions = Functions(pair, starts[0], width * vector, walls, self.clip)
        job = steps, checks.whole(seed, "seed", 0), streams, starts, functions, False
        return Paths(Integrated(self, labels, tuple(range(width)), *job))

    def simulate(self, steps: int, *, seed: int, start: ArrayLike, stream: int = 0) -> Paths:
        """One lazy path. It is serial, and so several times slower than an ensemble.

        Parameters
        ----------
        steps : int
            The rows of a run, its first included.
        seed : int
            Of the random numbers.
        start : float or array
            The first row: a number, or one for each variable.
        stream : int
            Which of the seed's independent runs.

        Returns
        -------
        Paths
        """
        point, stream = checks.real_array(start, "start"), checks.whole(stream, "stream", 0)
        if point.ndim > 1:
            raise InputError("start must be a number, or one for each variable.")
        streams = range(stream, stream + 1)
        return self._paths(streams, steps, seed, point.reshape(1, -1), point.ndim > 0)[0]

    def ensemble(self, members: int, steps: int, *, seed: int, start: ArrayLike) -> Paths:
        """Independent lazy paths. Member i is stream i of the seed.

        Parameters
        ----------
        members : int
            The number of runs.
        steps : int
            The rows of a run, its first included.
        seed : int
            Of the random numbers.
        start : float or array
            The first row of all members, or members x K with that of each. With members x 1, the
            functions are given numbers.

        Returns
        -------
        Paths
        """
        points = checks.real_array(start, "start")
        count = checks.whole(members, "members", 1, limits.STEPS)
        if points.ndim > 2 or (points.ndim == 2 and len(points) != count):
            raise InputError(f"start must be one point, or {count:,} x K, not {points.shape}.")
        vector = points.ndim == 1 or (points.ndim == 2 and points.shape[1] > 1)
        return self._paths(range(count), steps, seed, np.atleast_2d(points), vector)

    def __reduce__(self) -> tuple[Any, ...]:
        from numba import cloudpickle

        options = dict(vars(self))
        return _rebuilt, (
            cloudpickle.dumps([options.pop("drift"), options.pop("diffusion")]),
            options,
        )

    def __repr__(self) -> str:
        return f"<Langevin equation, dt = {self.dt:g} {self.time_unit} in {self.substeps} substeps>"


@dataclass(frozen=True, eq=False, repr=False)
class Paths(Streamed):
    """A run or an ensemble of a `Langevin` model, which is integrated only when it is used.

    Whatever takes data takes it. The values are the same for every thread count, cluster and
    resume, and `paths[i]` is member i alone.

    Attributes
    ----------
    engine : object
        The form in which the engine reads it.
    """

    engine: Integrated

    def source(self, variables: Any = None) -> Integrated:
        """The form in which the engine reads some of its variables.

        Parameters
        ----------
        variables : int, str or list of them, optional
            Positions or names. By default, all.
        """
        return self.engine.select(variables)

    @property
    def steps(self) -> int:
        """The rows of each member."""
        return self.engine.steps

    @property
    def members(self) -> int:
        """The number of runs."""
        return self.engine.members

    def __len__(self) -> int:
        return self.steps if self.engine.single else self.members

    def __getitem__(self, member: int) -> Paths:
        own = self.engine
        stream, starts = own.streams[member], own.starts[[member if len(own.starts) > 1 else 0]]
        return Paths(replace(own, streams=range(stream, stream + 1), starts=starts, single=True))

    def to_values(self, *, threads: int | None = None) -> Array:
        """All the values.

        Parameters
        ----------
        threads : int, optional
            By default, one for each usable core.

        Returns
        -------
        ndarray
            Steps x K, or members x steps x K.
        """
        own = self.engine
        limits.check_memory(8 * own.size * len(own.columns), "The values", "Use estimate(run).")
        values = own.whole_members(0, own.members, backends.thread_count(threads))
        return values[0] if own.single else values

    def iter_values(self, size: int) -> Iterator[Array]:
        """The values of one path, a chunk at a time.

        Parameters
        ----------
        size : int
            The steps in a chunk, which is size x K. The last may have fewer.
        """
        if not self.engine.single:
            raise InputError("Take one member of the ensemble first, as in paths[0].")
        blocks = Driver().blocks(self.engine, span=checks.whole(size, "size", 1))
        return (block.rows.array for block in blocks)

    def write(
        self,
        path: FilePath,
        *,
        every: Any = None,
        overwrite: bool = False,
        checkpoint: FilePath | None = None,
        progress: bool = False,
        threads: int | None = None,
    ) -> None:
        """Stream the values to a file, which appears whole or not at all.

        Parameters
        ----------
        path : path
            Ending in .npy, .csv or .parquet.
        every : int, optional
            Write means over this many steps.
        overwrite : bool
            Whether an existing file may be replaced.
        checkpoint : path, optional
            With it, the same call resumes an interrupted .npy or .csv.
        progress : bool
            Whether to show a bar, on a terminal or in a notebook.
        threads : int, optional
            By default, one for each usable core.
        """
        driver = Driver("cpu", threads, progress, checkpoint)
        export.write(self.engine, path, every, overwrite, driver)

    def __repr__(self) -> str:
        own = self.engine
        count = "" if own.single else f"{own.members:,} x "
        return f"<Paths: {count}{own.steps:,} steps, seed {own.seed}, of {own.model!r}>"
