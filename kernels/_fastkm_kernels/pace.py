"""How soon a chain's walks merge, which decides how every backend cuts them."""

from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.cpu import steps as kernels
from _fastkm_kernels.draws import key_for
from _fastkm_kernels.protocol import Transitions
from _fastkm_kernels.tables import tables_for

_TRIALS = 16


@dataclass
class Pace:
    """What has been learnt of a chain's speed: how soon walks merge, and what a step costs."""

    step_seconds: float
    repaired: float = 0.0
    merges: float = 0.0
    trials: int = 0

    @classmethod
    def of(cls, chain: Transitions) -> "Pace":
        """At first, a step is assumed to wait on memory unless the tables fit in cache."""
        guess = 5e-7 if chain.targets.size > 2**18 else 1e-8
        return chain.derived.setdefault(cls, cls(guess))

    def record(self, repaired: int, merges: int) -> None:
        self.repaired = self.repaired / 2 + repaired
        self.merges = self.merges / 2 + merges

    def merge_steps(self, chain: Transitions, state: int, budget: int) -> float:
        """The mean steps to a merge, or inf. Spends up to `budget` steps if it is not known."""
        if self.merges < 2:
            self._probe(chain, state, budget)
        return max(self.repaired / self.merges, 1.0) if self.merges >= 1 else np.inf

    def _probe(self, chain: Transitions, state: int, budget: int) -> None:
        tables, repaired, merges = tables_for(chain), 0, 0
        away = -(-min(budget // (2 * _TRIALS), 2**12) // chain.period) * chain.period
        while merges < _TRIALS and 0 < away < budget:
            self.trials += 1
            key = key_for(self.trials, -1)
            other = kernels.serial(tables, *key.words(0), state, away, None, None)
            used, end = kernels.repair(tables, *key.words(away), state, other, budget, None, None)
            repaired, merges, budget = repaired + used, merges + (end < 0), budget - used - away
        self.record(repaired, merges)
