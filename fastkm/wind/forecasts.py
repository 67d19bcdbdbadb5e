"""Where the power may go from the end of a record."""

from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.core.inputs.series import Series
from fastkm.core.models.steered import SteeredChain

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_RECENT_MEMORIES = 8


@dataclass(frozen=True, eq=False)
class Forecast:
    """Quantiles of the power at each step after a record.

    Attributes
    ----------
    hours : ndarray
        Since the record's last complete row.
    levels : tuple of float
    quantiles : ndarray
        Levels x steps.
    """

    hours: Array
    levels: tuple[float, ...]
    quantiles: Array


class Forecaster:
    """A state stands for a cell, so each is given the power of one of the rows measured in it.

    With cell means alone, a band in a calm would have no width, and miss nearly always.
    """

    def __init__(self, chain: SteeredChain, fitted_to: Series) -> None:
        states = chain.track.states_of(fitted_to.values[:, :2])
        order = np.flatnonzero(states >= 0)[np.argsort(states[states >= 0], kind="stable")]
        self.chain, self.powers = chain, fitted_to.values[order, 1]
        self.bounds = np.searchsorted(states[order], np.arange(chain.states + 1))

    def members(self, after: Series, count: int, steps: int, seed: int) -> Array:
        recent = after[-int(_RECENT_MEMORIES * self.chain.memories.max() / after.dt) :]
        states = self.chain.ensemble(count, steps, seed=seed, after=recent).to_states()
        rows = np.random.default_rng(seed).integers(self.bounds[states], self.bounds[states + 1])
        return self.powers[rows]

    def forecast(self, after: Series, steps: int, seed: int) -> Forecast:
        end = int(np.flatnonzero(np.isfinite(after.values).all(axis=1))[-1]) + 1
        quantiles = np.quantile(self.members(after[:end], 2000, steps, seed), LEVELS, axis=0)
        return Forecast(np.arange(1, steps + 1) * after.dt / 3600, LEVELS, quantiles)
