"""The walk of a `MarkovChain`, whose carry is its state alone."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from _fastkm_kernels.draws import uniforms
from _fastkm_kernels.protocol import Array, Backend, Key, Stretch, Transitions
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.engine.checkpoint import digest
from fastkm.engine.protocols import Carry, Origin, Walker


class PlainWalker(Walker):
    transitions: Transitions

    def __init__(
        self, transitions: Transitions, values: Array, law: Callable[[], Array], timed: bool
    ) -> None:
        self.transitions, self.tables, self.period = transitions, [values], transitions.period
        self.kernel_model, self.exits = transitions, [transitions]
        self._law, self._timed = law, timed

    def digest(self) -> str:
        chain = self.transitions
        return digest([chain.indptr, chain.targets, chain.probabilities, self.tables[0]])

    def origin(self, start: Any, begin: Any, after: Any) -> Origin:
        if after is not None:
            raise InputError("after= needs a steered chain. Give a MarkovChain a state as start=.")
        if begin is not None and not self._timed:
            raise InputError("begin needs a chain whose time step is in seconds.")
        if start is None:
            self._law()  # which fails now if there is none
        last = self.transitions.states - 1
        carry = None if start is None else (checks.whole(start, "start", 0, last),)
        return Origin(carry, 0, None if begin is None else checks.stamp(begin, "begin"))

    def checked(self, carry: Sequence[Any]) -> Carry:
        (state,) = carry
        return (checks.whole(state, "its state", 0, self.transitions.states - 1),)

    def first(self, keys: Array, origin: Origin, backend: Backend) -> Array:
        """Unless it is given, the state that draw 0 picks from the stationary law."""
        if origin.carry is not None:
            return np.full((len(keys), 1), origin.carry[0])
        cumulative = np.cumsum(self._law())
        return np.searchsorted(cumulative / cumulative[-1], uniforms(keys, 0), side="right")[
            :, None
        ]

    def walk(
        self,
        keys: Array,
        origin: Origin,
        at: int,
        carries: Array,
        steps: int,
        out: Array | None,
        counts: Array | None,
        backend: Backend,
    ) -> Array | None:
        chain = self.transitions
        if len(keys) > 1:
            path = None if out is None else out[0]
            backend.walk_many(chain, keys, carries[:, 0], steps, path, counts)
            return None
        stretch = Stretch(Key(*keys[0].tolist()), at, int(carries[0, 0]), steps)
        if out is not None:
            backend.walk(chain, stretch, out[0, 0, 1:], counts)
            return out[0, 0, -1:].astype(np.int64)
        counts = np.zeros(chain.targets.size, np.int64) if counts is None else counts
        return np.array([backend.count(chain, stretch, counts)])

    def merge_steps(self, carry: Carry, budget: int) -> float:
        from _fastkm_kernels.pace import Pace

        return Pace.of(self.transitions).merge_steps(self.transitions, int(carry[0]), budget)
