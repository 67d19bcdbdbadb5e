"""Walkers: models in the form in which the engine runs them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.backend import KernelModel
from _fastkm_kernels.protocol import Array, Phases, Transitions
from fastkm.base.digest import digest
from fastkm.engine.identity import Identity
from fastkm.engine.source import RunState


class Origin(NamedTuple):
    """The start of a model's runs: from `run_states`, `burn_in` steps before the first row."""

    run_states: Array | None = None
    """One run state for all members, or one for each. None if each stream draws its start."""
    burn_in: int = 0
    begin: np.datetime64 | None = None
    cumulative: Array | None = None
    """The cumulative distribution of the states, if the walker needs it to draw a start."""

    @property
    def is_by_member(self) -> bool:
        return self.run_states is not None and self.run_states.ndim == 2

    def of_members(self, members: int | slice) -> Origin:
        if self.run_states is None or not self.is_by_member:
            return self
        return self._replace(run_states=self.run_states[members])


class Walker(ABC):
    """A model as the engine sees it. It is pickled for a cluster.

    A backend moves the `kernel_model` on from a run state, and writes the states or points that it
    passes through into an array, the path.
    """

    tables: Sequence[Array] = ()
    """The values of the states, one table for each track. Their columns are the model's."""
    chunk_rows = 2**22
    """The number of steps that are worth walking at a time."""
    period = 1
    """The period of the chain. A guessed start must lie a multiple of it from the true start."""
    coalesces = True
    """Whether two walks with the same draws may coalesce, so that a run can be cut anywhere."""
    fewest_vectorized = 16
    """The fewest members to walk side by side. Fewer are faster one by one, cut into segments."""
    row_cost: float = 1
    """The approximate cost of a row, in steps of a plain chain."""
    counts_beside_rows = False
    """Whether counting transitions costs next to nothing while the states are written too."""

    @property
    @abstractmethod
    def kernel_model(self) -> KernelModel: ...

    @property
    def transitions(self) -> Sequence[Transitions]:
        """The transitions that a walk can count, for each track."""
        return ()

    def phases(self, begin: np.datetime64 | None) -> Phases:
        """Return the phases of the day and the year at a run's first row, if the model has any."""
        return Phases()

    def drawn(self, keys: Array, origin: Origin) -> Array:
        """Draw a starting run state for each stream, for an origin that gives none."""
        raise NotImplementedError

    def coalescence_steps(self, run_state: RunState, budget: int) -> float:
        """Return the mean steps until two walks with the same draws coalesce, or inf if never."""
        return np.inf

    def most_vectorized(self, steps: int, chunk_rows: int) -> int:
        """Count the whole members of this length that can be walked side by side in one chunk."""
        return chunk_rows // steps

    @abstractmethod
    def empty_path(self, runs: int, rows: int) -> Array: ...

    @abstractmethod
    def first_row(self, run_states: Array) -> Array:
        """Return the entry of each run's path that corresponds to its run state."""

    @abstractmethod
    def shown(self, run_state: Array) -> Any:
        """Return a run state as the user would give it for `start`."""

    @abstractmethod
    def stored_run_state(self, run_state: Sequence[Any]) -> RunState:
        """Check a run state that was read from a file, so that no kernel can fail on it."""

    @abstractmethod
    def identity(self, origin: Origin) -> Identity:
        """Return the entries "model" and "start" of a job's identity."""

    @abstractmethod
    def provenance(self) -> dict[str, Any]:
        """Return a digest of the "model", and its "parameters"."""


class StateWalker(Walker):
    """A walker with discrete states. Its run state begins with the state index of each track."""

    @abstractmethod
    def digest(self) -> str:
        """Return a hash of everything that decides the values of a run."""

    def provenance(self) -> dict[str, Any]:
        return {"model": self.digest(), "parameters": {}}

    def empty_path(self, runs: int, rows: int) -> Array:
        return np.empty((len(self.tables), runs, rows), np.int32)

    def first_row(self, run_states: Array) -> Array:
        return run_states[:, : len(self.tables)].T

    def shown(self, run_state: Array) -> int:
        return int(run_state[0])

    def identity(self, origin: Origin) -> Identity:
        start: Any
        if origin.run_states is None:
            start = None
        elif origin.is_by_member:
            start = digest([origin.run_states[:, 0]])
        elif origin.run_states.size == 1:
            start = origin.run_states.item()
        else:
            start = [*origin.run_states.tolist(), origin.burn_in]
        return {"model": self.digest(), "start": start}
