"""What runs need of a model, of whatever kind."""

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


class Options(NamedTuple):
    """How the user wants some runs to begin. A model checks them."""

    start: Any
    begin: Any
    after: Any
    members: int | None
    """None for a single run."""
    covariate: Any = None
    steps: int = 1
    """The rows of a run, which have been checked."""


class Setup(NamedTuple):
    """A model, ready to run."""

    walker: Walker
    origin: Origin
    labels: Labels
    axes: tuple[Axis | None, ...] | None
    source: type[Runs] = Runs
    """The kind of source that serves its runs."""


class Model(ABC):
    @abstractmethod
    def _setup(self, options: Options) -> Setup:
        """Check the options of some runs."""

    def _long_run_means(self) -> Array | None:
        """The mean of each variable in an infinite run, if that is known exactly."""
        return None


def setup_of(model: Any, options: Options) -> Setup:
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


def checked_states(options: Options, states: int) -> Array:
    """`start`, as one state in an array without axes, or as one for each member."""
    last = states - 1
    if options.members is None or np.ndim(options.start) == 0:
        return np.array(checks.whole(options.start, "start", 0, last), np.int64)
    given = checks.real_array(options.start, "start")
    if given.shape != (options.members,) or not np.isin(given, np.arange(states)).all():
        raise InputError(
            f"start must be one state, or {options.members:,} of them, from 0 to {last:,}."
        )
    return given.astype(np.int64)
