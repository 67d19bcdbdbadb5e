"""The walker of a `MarkovChain`, whose run state is just its state index."""

from collections.abc import Sequence
from typing import Any

from _fastkm_kernels import host
from _fastkm_kernels.draws import uniform, uniforms
from _fastkm_kernels.protocol import Array, Key, Transitions
from fastkm.base import checks
from fastkm.base.digest import digest
from fastkm.engine.source import RunState
from fastkm.engine.walker import Origin, StateWalker


class PlainWalker(StateWalker):
    counts_beside_rows = True

    def __init__(self, transitions: Transitions, values: Array) -> None:
        self._transitions = transitions
        self.tables = [values]
        self.period = transitions.period

    @property
    def kernel_model(self) -> Transitions:
        return self._transitions

    @property
    def transitions(self) -> list[Transitions]:
        return [self._transitions]

    def digest(self) -> str:
        chain = self._transitions
        key = "digest", digest([self.tables[0]])
        if key not in chain.derived:  # cached: every result needs it, and a large chain is slow
            arrays = [chain.indptr, chain.targets, chain.probabilities, self.tables[0]]
            chain.derived[key] = digest(arrays)
        return str(chain.derived[key])

    def drawn(self, keys: Array, origin: Origin) -> Array:
        """Draw start states from the stationary distribution, by inverse transform of draw 0."""
        assert origin.cumulative is not None
        # For a single draw, Python's integers are faster than NumPy.
        draws = uniforms(keys, 0) if len(keys) > 1 else [uniform(Key(*keys[0].tolist()), 0)]
        return origin.cumulative.searchsorted(draws, side="right")[:, None]

    def coalescence_steps(self, run_state: RunState, budget: int) -> float:
        return host.Pace.of(self._transitions).coalescence_steps(
            self._transitions, run_state[0], budget
        )

    def stored_run_state(self, run_state: Sequence[Any]) -> RunState:
        (state,) = run_state
        return (checks.whole(state, "its state", 0, self._transitions.states - 1),)
