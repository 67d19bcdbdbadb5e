"""A walker: a model in the form in which the engine runs it."""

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
    """How the runs of a model begin: `burn_in` steps before their first row, from `run_states`."""

    run_states: Array | None = None
    """One carry for all members, or a row for each. None if each stream draws its own."""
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
    """A backend walks its `kernel_model` from a carry, and writes a path. It is pickled."""

    tables: Sequence[Array] = ()
    """If it has states: for each track, their values. The model's columns are theirs in turn."""
    chunk_rows = 2**22
    """The steps of a path that are worth walking at a time."""
    period = 1
    """A guess is in phase with the true walk after any multiple of this many steps."""
    coalesces = True
    """Whether two walks that share their draws may meet, so that one run can be cut anywhere."""
    fewest_vectorized = 16
    """Fewer members are faster one by one, each cut into segments."""
    row_cost: float = 1
    """About what a row costs, in steps of a plain chain."""
    counts_beside_rows = False
    """Whether counting exits costs next to nothing while the states are written too."""

    @property
    @abstractmethod
    def kernel_model(self) -> KernelModel: ...

    @property
    def transitions(self) -> Sequence[Transitions]:
        """For each track, the moves that a walk can count."""
        return ()

    def phases(self, begin: np.datetime64 | None) -> Phases:
        """Those at a run's first row, if the model follows the calendar."""
        return Phases()

    def drawn(self, keys: Array, origin: Origin) -> Array:
        """A carry for each stream, if its model lets an origin leave them open."""
        raise NotImplementedError

    def coalescence_steps(self, run_state: RunState, budget: int) -> float:
        """How long two walks that share their draws take to agree; inf if they do not."""
        return np.inf

    def most_vectorized(self, steps: int, chunk_rows: int) -> int:
        """How many whole members of this length are walked side by side into one block."""
        return chunk_rows // steps

    @abstractmethod
    def empty_path(self, runs: int, rows: int) -> Array: ...

    @abstractmethod
    def first_row(self, run_states: Array) -> Array:
        """What the path of each run holds where it has this carry."""

    @abstractmethod
    def shown(self, run_state: Array) -> Any:
        """A run's `start`, as the user would give it."""

    @abstractmethod
    def stored_run_state(self, run_state: Sequence[Any]) -> RunState:
        """A carry from a file, if no kernel could fail on it."""

    @abstractmethod
    def identity(self, origin: Origin) -> Identity:
        """The entries "model" and "start"."""

    @abstractmethod
    def provenance(self) -> dict[str, Any]:
        """Give a digest of the "model", and its "parameters"."""


class StateWalker(Walker):
    """Its path holds a state for each of its `tables`, and those states open its carry."""

    @abstractmethod
    def digest(self) -> str:
        """A hash of all that decides the values."""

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
