"""Estimates of a chain's coalescence time, which decides the length of its segments.

See "Guess, walk, repair" in docs/code.md.
"""

from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.cpu import steps as kernels
from _fastkm_kernels.draws import key_for
from _fastkm_kernels.protocol import Transitions
from _fastkm_kernels.tables import tables_for

_CACHED_TRANSITIONS = 2**18
"""The most transitions whose tables are assumed to fit in cache."""
_STEP_SECONDS_IN_CACHE = 1e-8
_STEP_SECONDS_IN_MEMORY = 5e-7
_TRUSTED_COALESCENCES = 2
"""The fewest coalescences on record that are trusted. With fewer, the chain is probed."""
_PROBED_COALESCENCES = 16
_LONGEST_WANDER = 2**12
"""The steps that take a probe's second walk away from its first."""
_PROBE_STREAM = -1
"""A stream that no run uses."""


@dataclass
class Pace:
    """The measured speed of a chain: how soon its walks coalesce, and what a step costs."""

    step_seconds: float
    repaired: float = 0.0
    """The steps that repairs took, over the recorded `coalescences`."""
    coalescences: float = 0.0
    trials: int = 0
    """The pairs of walks tried so far. Each has draws of its own."""
    distant: float = np.inf
    """The result of `distant_steps`, which was sought within `distant_budget` steps."""
    distant_budget: int = 0

    @classmethod
    def of(cls, chain: Transitions) -> "Pace":
        """Return a chain's pace. A step is first assumed slow unless the tables fit cache."""
        in_cache = chain.targets.size <= _CACHED_TRANSITIONS
        guess = _STEP_SECONDS_IN_CACHE if in_cache else _STEP_SECONDS_IN_MEMORY
        return chain.derived.setdefault(cls, cls(guess))

    def record(self, repaired: int, coalescences: int) -> None:
        """Record some repairs. Earlier ones are halved, so that the latest count most."""
        self.repaired = self.repaired / 2 + repaired
        self.coalescences = self.coalescences / 2 + coalescences

    def coalescence_steps(self, chain: Transitions, state: int, budget: int) -> float:
        """Return the mean steps to coalescence, or inf. A probe may take `budget` steps."""
        if self.coalescences < _TRUSTED_COALESCENCES:
            self._probe(chain, state, budget)
        if self.coalescences < 1:
            return np.inf
        return max(self.repaired / self.coalescences, 1.0)

    def distant_steps(self, chain: Transitions, budget: int) -> float:
        """Give the mean steps in which walks from states far apart coalesce, or inf.

        A walk that wanders for a while stays in its well, but a long run visits them all.
        """
        if chain.period > 1:  # most states are out of phase with each other, and never meet
            return 0.0
        if self.distant == np.inf and budget > self.distant_budget:
            self.distant_budget = left = budget
            for number, other in enumerate(np.linspace(0, chain.states - 1, _PROBED_COALESCENCES)):
                counter, gamma = key_for(-number, _PROBE_STREAM).words(0)
                walks = tables_for(chain), counter, gamma, 0, int(other)
                used, end = kernels.repair(*walks, left, None, None)
                left -= used
                if end != kernels.COALESCED:
                    return np.inf
            self.distant = (budget - left) / _PROBED_COALESCENCES
        return self.distant

    def _probe(self, chain: Transitions, state: int, budget: int) -> None:
        """Let a walk wander away from `state`, and see when it meets one that starts there."""
        tables = tables_for(chain)
        # Wandering gets half the budget. It takes whole periods, as walks out of phase never meet.
        wander = min(budget // (2 * _PROBED_COALESCENCES), _LONGEST_WANDER)
        wander = -(-wander // chain.period) * chain.period
        repaired = 0
        coalescences = 0
        while coalescences < _PROBED_COALESCENCES and 0 < wander < budget:
            self.trials += 1
            key = key_for(self.trials, _PROBE_STREAM)
            counter, gamma = key.words(0)
            other = kernels.serial(tables, counter, gamma, state, wander, None, None)
            counter, gamma = key.words(wander)
            used, end = kernels.repair(tables, counter, gamma, state, other, budget, None, None)
            repaired += used
            budget -= used + wander
            if end == kernels.COALESCED:
                coalescences += 1
        self.record(repaired, coalescences)
