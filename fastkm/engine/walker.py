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
from fastkm.engine.source import Carry


class Origin(NamedTuple):
    """How the runs of a model begin: `lead` steps before their first row, from `carries`."""

    carries: Array | None = None
    """One carry for all members, or a row for each. None if each stream draws its own."""
    lead: int = 0
    begin: np.datetime64 | None = None
    cumulative: Array | None = None
    """The cumulative distribution of the states, if the walker needs it to draw a start."""

    @property
    def is_by_member(self) -> bool:
        return self.carries is not None and self.carries.ndim == 2

    def of_members(self, members: int | slice) -> Origin:
        if self.carries is None or not self.is_by_member:
            return self
        return self._replace(carries=self.carries[members])


class Walker(ABC):
    """A backend walks its `kernel_model` from a carry, and writes a path. It is pickled."""

    tables: Sequence[Array] = ()
    """If it has states: for each track, their values. The model's columns are theirs in turn."""
    block_rows = 2**22
    """The steps of a path that are worth walking at a time."""
    period = 1
    """A guess is in phase with the true walk after any multiple of this many steps."""
    merges = True
    """Whether two walks that share their draws may meet, so that one run can be cut anywhere."""
    fewest_abreast = 16
    """Fewer members are faster one by one, each cut into segments."""
    slab_width = 0
    """If not 0, its carry is the bits of a row of so many values, and it can fill a slab."""
    row_cost: float = 1
    """About what a row costs, in steps of a plain chain."""
    counts_beside_rows = False
    """Whether counting exits costs next to nothing while the states are written too."""

    @property
    @abstractmethod
    def kernel_model(self) -> KernelModel: ...

    @property
    def exits(self) -> Sequence[Transitions]:
        """For each track, the moves that a walk can count."""
        return ()

    def phases(self, begin: np.datetime64 | None) -> Phases:
        """Those at a run's first row, if the model follows the calendar."""
        return Phases()

    def drawn(self, keys: Array, origin: Origin) -> Array:
        """A carry for each stream, if its model lets an origin leave them open."""
        raise NotImplementedError

    def merge_steps(self, carry: Carry, budget: int) -> float:
        """How long two walks that share their draws take to agree; inf if they do not."""
        return np.inf

    def most_abreast(self, steps: int, block_rows: int) -> int:
        """How many whole members of this length are walked side by side into one block."""
        return block_rows // steps

    @abstractmethod
    def empty_path(self, runs: int, rows: int) -> Array: ...

    @abstractmethod
    def first_row(self, carries: Array) -> Array:
        """What the path of each run holds where it has this carry."""

    @abstractmethod
    def shown(self, carry: Array) -> Any:
        """A run's `start`, as the user would give it."""

    @abstractmethod
    def stored_carry(self, carry: Sequence[Any]) -> Carry:
        """A carry from a file, if no kernel could fail on it."""

    @abstractmethod
    def identity(self, origin: Origin) -> Identity:
        """The entries "model" and "start"."""

    @abstractmethod
    def provenance(self) -> dict[str, Any]:
        """Give a digest of the "model", and its "parameters"."""

    def resuming(self, saved: Identity) -> Walker:
        """Give the walker that goes on with a checkpoint, which may be an earlier release's."""
        return self

    def identity_in_version_1(self, names: Sequence[str], streams: range) -> Identity:
        """The entries of its runs that version 1 of the checkpoint wrote differently."""
        return {}


class StateWalker(Walker):
    """Its path holds a state for each of its `tables`, and those states open its carry."""

    @abstractmethod
    def digest(self) -> str:
        """A hash of all that decides the values."""

    def provenance(self) -> dict[str, Any]:
        return {"model": self.digest(), "parameters": {}}

    def empty_path(self, runs: int, rows: int) -> Array:
        return np.empty((len(self.tables), runs, rows), np.int32)

    def first_row(self, carries: Array) -> Array:
        return carries[:, : len(self.tables)].T

    def shown(self, carry: Array) -> int:
        return int(carry[0])

    def identity(self, origin: Origin) -> Identity:
        start: Any
        if origin.carries is None:
            start = None
        elif origin.is_by_member:
            start = digest([origin.carries[:, 0]])
        elif origin.carries.size == 1:
            start = origin.carries.item()
        else:
            start = [*origin.carries.tolist(), origin.lead]
        return {"model": self.digest(), "start": start}
