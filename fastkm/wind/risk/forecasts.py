"""Where the power may go from the end of a record."""

from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.series import Series
from fastkm.models.steered.model import SteeredChain

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_RECENT_MEMORIES = 8
_ENOUGH_ROWS = 20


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

    With cell means alone, a band in a calm would have no width, and miss nearly always. Recent
    rows are taken where there are enough, as what a turbine draws while it idles drifts.
    """

    def __init__(self, chain: SteeredChain, fitted_to: Series) -> None:
        self.chain = chain
        self.fitted = self._by_state(fitted_to)

    def _by_state(self, series: Series) -> tuple[Array, Array]:
        """The measured powers in the order of their states, and where each state's begin."""
        states = self.chain.track.states_of(series.values[:, :2])
        order = np.flatnonzero(states >= 0)[np.argsort(states[states >= 0], kind="stable")]
        bounds = np.searchsorted(states[order], np.arange(self.chain.states + 1))
        return series.values[order, 1], bounds

    def members(self, after: Series, count: int, steps: int, seed: int) -> Array:
        recent = after[-int(_RECENT_MEMORIES * self.chain.memories.max() / after.dt) :]
        states = self.chain.ensemble(count, steps, seed=seed, after=recent).to_states()
        (old, old_bounds), (new, new_bounds) = self.fitted, self._by_state(recent)
        enough, new_bounds = np.diff(new_bounds) >= _ENOUGH_ROWS, new_bounds + old.size
        first = np.where(enough, new_bounds[:-1], old_bounds[:-1])
        last = np.where(enough, new_bounds[1:], old_bounds[1:])
        rows = np.random.default_rng(seed).integers(first[states], last[states])
        return np.concatenate([old, new])[rows]

    def forecast(self, after: Series, steps: int, seed: int) -> Forecast:
        end = int(np.flatnonzero(np.isfinite(after.values).all(axis=1))[-1]) + 1
        quantiles = np.quantile(self.members(after[:end], 2000, steps, seed), LEVELS, axis=0)
        return Forecast(np.arange(1, steps + 1) * after.dt / 3600, LEVELS, quantiles)
