"""How soon a chain's walks merge, which decides how every backend cuts them."""

from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.cpu import steps as kernels
from _fastkm_kernels.draws import key_for
from _fastkm_kernels.protocol import Transitions
from _fastkm_kernels.tables import tables_for

_CACHED_TRANSITIONS = 2**18
"""The tables of a chain with more exits are assumed not to fit in cache."""
_STEP_SECONDS_IN_CACHE = 1e-8
_STEP_SECONDS_IN_MEMORY = 5e-7
_TRUSTED_MERGES = 2
"""With fewer on record, the chain is probed."""
_PROBED_MERGES = 16
_LONGEST_WANDER = 2**12
"""The steps that take a probe's second walk away from its first."""
_PROBE_STREAM = -1
"""No run has it."""


@dataclass
class Pace:
    """What has been learnt of a chain's speed: how soon walks merge, and what a step costs."""

    step_seconds: float
    repaired: float = 0.0
    """The moves that repairs took, for `coalesces` merges."""
    coalesces: float = 0.0
    trials: int = 0
    """The pairs of walks tried so far. Each has draws of its own."""
    distant: float = np.inf
    distant_budget: int = 0

    @classmethod
    def of(cls, chain: Transitions) -> "Pace":
        """At first, a step is assumed to wait on memory unless the tables fit in cache."""
        in_cache = chain.targets.size <= _CACHED_TRANSITIONS
        guess = _STEP_SECONDS_IN_CACHE if in_cache else _STEP_SECONDS_IN_MEMORY
        return chain.derived.setdefault(cls, cls(guess))

    def record(self, repaired: int, coalesces: int) -> None:
        """What came before is halved, so that the latest repairs count most."""
        self.repaired = self.repaired / 2 + repaired
        self.coalesces = self.coalesces / 2 + coalesces

    def coalescence_steps(self, chain: Transitions, state: int, budget: int) -> float:
        """The mean steps to a merge, or inf. Spends up to `budget` steps if it is not known."""
        if self.coalesces < _TRUSTED_MERGES:
            self._probe(chain, state, budget)
        if self.coalesces < 1:
            return np.inf
        return max(self.repaired / self.coalesces, 1.0)

    def distant_steps(self, chain: Transitions, budget: int) -> float:
        """Give the mean steps in which walks from states far apart coalesce, or inf.

        A walk that wanders for a while stays in its well, but a long run visits them all.
        """
        if chain.period > 1:  # most states are out of phase with each other, and never meet
            return 0.0
        if self.distant == np.inf and budget > self.distant_budget:
            self.distant_budget = left = budget
            for number, other in enumerate(np.linspace(0, chain.states - 1, _PROBED_MERGES)):
                counter, gamma = key_for(-number, _PROBE_STREAM).words(0)
                walks = tables_for(chain), counter, gamma, 0, int(other)
                used, end = kernels.repair(*walks, left, None, None)
                left -= used
                if end != kernels.COALESCED:
                    return np.inf
            self.distant = (budget - left) / _PROBED_MERGES
        return self.distant

    def _probe(self, chain: Transitions, state: int, budget: int) -> None:
        """Let a walk wander away from `state`, and see when it meets one that starts there."""
        tables = tables_for(chain)
        # Wandering gets half the budget. It takes whole periods, as walks out of phase never meet.
        wander = min(budget // (2 * _PROBED_MERGES), _LONGEST_WANDER)
        wander = -(-wander // chain.period) * chain.period
        repaired = 0
        coalesces = 0
        while coalesces < _PROBED_MERGES and 0 < wander < budget:
            self.trials += 1
            key = key_for(self.trials, _PROBE_STREAM)
            counter, gamma = key.words(0)
            other = kernels.serial(tables, counter, gamma, state, wander, None, None)
            counter, gamma = key.words(wander)
            used, end = kernels.repair(tables, counter, gamma, state, other, budget, None, None)
            repaired += used
            budget -= used + wander
            if end == kernels.COALESCED:
                coalesces += 1
        self.record(repaired, coalesces)
