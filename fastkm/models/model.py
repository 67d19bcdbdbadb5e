"""The interface that a model implements in order to be simulated."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis
from fastkm.data.labels import Labels
from fastkm.engine.runs import Runs
from fastkm.engine.walker import Origin, Walker


class RunOptions(NamedTuple):
    """The user's arguments for a run or an ensemble, which the model checks."""

    start: Any
    begin: Any
    after: Any
    members: int | None
    """The size of an ensemble, or None for a single run."""
    covariate: Any = None
    steps: int = 1
    """The number of rows in a run. This field has been checked already."""


class Setup(NamedTuple):
    """A model's walker, initial condition and labels: all that the engine needs to run it."""

    walker: Walker
    origin: Origin
    labels: Labels
    axes: tuple[Axis | None, ...] | None
    source: type[Runs] = Runs
    """The class of source that generates the runs."""


class Model(ABC):
    @abstractmethod
    def _setup(self, options: RunOptions) -> Setup:
        """Check the options of some runs, and return what the engine needs to generate them."""

    def _long_run_means(self) -> Array | None:
        """Return each variable's stationary mean, or None if it is not known exactly."""
        return None


def setup_of(model: Any, options: RunOptions) -> Setup:
    if not isinstance(model, Model):
        raise InputError(f"A run needs a model, such as a MarkovChain, not {model!r:.60}.")
    return model._setup(options)


def long_run_means(model: Model) -> Array | None:
    return model._long_run_means()


def checked_begin(begin: Any, time_unit: str) -> np.datetime64 | None:
    if begin is None:
        return None
    if time_unit != "s":
        raise InputError("begin needs a model whose time step is in seconds.")
    return checks.timestamp(begin, "begin")


def checked_states(options: RunOptions, states: int) -> Array:
    """Return `start` as state indices: a 0-d array, or an array with one for each member."""
    last = states - 1
    if options.members is None or np.ndim(options.start) == 0:
        return np.array(checks.whole(options.start, "start", 0, last), np.int64)
    given = checks.real_array(options.start, "start")
    if given.shape != (options.members,) or not np.isin(given, np.arange(states)).all():
        raise InputError(
            f"start must be one state, or {options.members:,} of them, from 0 to {last:,}."
        )
    return given.astype(np.int64)
