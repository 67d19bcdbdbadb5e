"""Many independent runs of one chain, from one seed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from _fastkm_kernels.draws import key_for
from _fastkm_kernels.protocol import Array, Backend
from fastkm.core import backends, limits
from fastkm.core.run import Run, first_states, values_of

if TYPE_CHECKING:
    from fastkm.core.chain import MarkovChain

BATCH = 2**16
FEWEST_TOGETHER = 16  # fewer members are faster one by one, each cut into segments


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Made by `chain.ensemble`. Member i is `chain.simulate(steps, seed=seed, stream=i)`.

    `estimate` and `sweep` pool the members, and no pair reaches from one to the next.
    """

    chain: MarkovChain
    members: int
    steps: int
    seed: int
    start: int | None

    def __len__(self) -> int:
        return self.members

    def __getitem__(self, member: int) -> Run:
        stream = range(self.members)[member]
        return Run(self.chain, self.steps, seed=self.seed, stream=stream, start=self.start)

    def __iter__(self) -> Iterator[Run]:
        return map(self.__getitem__, range(self.members))

    def _walk(
        self, members: range, engine: Backend, out: Array | None, counts: Array | None
    ) -> None:
        """Run some members side by side."""
        keys = [key_for(self.seed, member) for member in members]
        starts = (
            first_states(self.chain, keys) if self.start is None else np.full(len(keys), self.start)
        )
        if out is not None:
            out[:, 0] = starts
        engine.walk_many(self.chain._transitions, keys, starts, self.steps - 1, out, counts)

    def to_states(self, *, backend: str = "auto", threads: int | None = None) -> Array:
        """The state numbers, members x steps."""
        limits.check_memory(4 * self.members * self.steps, "The states", "Take members one by one.")
        work = backends.Walks(self.chain._transitions, self.steps, self.members)
        engine = backends.choose(backend, threads, work)
        out = np.empty((self.members, self.steps), np.int32)
        if self.members < FEWEST_TOGETHER:
            for run, row in zip(self, out, strict=True):
                run._fill(engine, row)
            return out
        for first in range(0, self.members, BATCH):
            self._walk(
                range(self.members)[first : first + BATCH], engine, out[first : first + BATCH], None
            )
        return out

    def to_values(self, *, backend: str = "auto", threads: int | None = None) -> Array:
        """The values, members x steps x K."""
        size = self.members * self.steps * (4 + 8 * len(self.chain.names))
        limits.check_memory(size, "The values", "Take members one by one.")
        return values_of(self.chain, self.to_states(backend=backend, threads=threads))
