"""Where the power may go from the end of a record."""

from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.series import Series
from fastkm.models.steered.model import SteeredChain
from fastkm.wind.conventions import POWER
from fastkm.wind.risk.realism import HOUR

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_MEMBERS = 2000
"""A hundred of them then lie beyond the outer levels."""
_RECENT_MEMORIES = 8
"""Rows from further back than this many of the longest memory no longer steer."""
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
        in_a_state = np.flatnonzero(states >= 0)
        order = in_a_state[np.argsort(states[in_a_state], kind="stable")]
        bounds = np.searchsorted(states[order], np.arange(self.chain.states + 1))
        return series.values[order, POWER], bounds

    def members(self, after: Series, count: int, steps: int, seed: int) -> Array:
        """The power in each of some runs that go on from a series."""
        recent = after[-int(_RECENT_MEMORIES * self.chain.memories.max() / after.dt) :]
        states = self.chain.ensemble(count, steps, seed=seed, after=recent).to_states()
        old, old_bounds = self.fitted
        new, new_bounds = self._by_state(recent)
        powers = np.concatenate([old, new])
        new_bounds += old.size
        has_enough = np.diff(new_bounds) >= _ENOUGH_ROWS
        firsts = np.where(has_enough, new_bounds[:-1], old_bounds[:-1])
        stops = np.where(has_enough, new_bounds[1:], old_bounds[1:])
        return powers[np.random.default_rng(seed).integers(firsts[states], stops[states])]

    def forecast(self, after: Series, steps: int, seed: int) -> Forecast:
        last_complete = int(np.flatnonzero(np.isfinite(after.values).all(axis=1))[-1])
        powers = self.members(after[: last_complete + 1], _MEMBERS, steps, seed)
        hours = np.arange(1, steps + 1) * after.dt / HOUR
        return Forecast(hours, LEVELS, np.quantile(powers, LEVELS, axis=0))
