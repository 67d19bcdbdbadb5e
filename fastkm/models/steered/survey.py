"""The statistics that a fit takes of single records: means, spreads, seasons and memory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array
from fastkm.models.steered import calendar
from fastkm.models.steered.tracks import LEVEL, Track


class Survey(NamedTuple):
    """The statistics of some records, with a row for each record in every field."""

    means: Array
    spreads: Array
    """The standard deviations. Like the means, they have a column for each variable."""
    slow: Array
    """The weights of the calendar's slow terms in the level."""
    memory: Array
    """The level's autocorrelation at each lag."""


def joined(surveys: Sequence[Survey]) -> Survey:
    return Survey(*map(np.vstack, zip(*surveys, strict=True)))


class Surveyor:
    """A function that surveys records, over the steps that were `seen` in the measured one."""

    def __init__(
        self,
        table: Track,
        seen: Array,
        seasons: Array,
        slow_terms: Array,
        threads: int,
    ) -> None:
        self._seen = seen.astype(np.uint8)
        self._next_levels = table.levels[table.targets] / LEVEL
        self._next_values = table.values[table.targets]
        self._season_starts = np.flatnonzero(np.diff(seasons, prepend=-1))
        visits = np.bincount(seasons, seen, calendar.SEASONS)
        self._projection = calendar.projection(slow_terms, visits)[:, seasons[self._season_starts]]
        lengths = {1, *np.rint(table.times[1:]).astype(int).tolist()}
        self.lags = lags = sorted(lag for lag in lengths if lag < seen.size)
        """The lags of the autocorrelation: one step, and each memory's length."""
        self._pairs = np.maximum([np.sum(seen[lag:] & seen[:-lag]) for lag in lags], 1)
        self._threads = threads

    def _memory(self, level: Array) -> Array:
        """Return the level's autocorrelation at each lag. This centres `level` in place."""
        steps = self._seen.sum()
        level -= self._seen * (level.sum() / steps)
        # Unlike @, einsum starts no threads of BLAS inside those of the pool.
        variance = np.einsum("i,i", level, level) / steps
        products = [np.einsum("i,i", level[lag:], level[:-lag]) for lag in self.lags]
        return np.divide(products, self._pairs) / (variance or 1)

    def _of_one(self, transitions: Array) -> Survey:
        counts = np.zeros(self._next_levels.size, np.int64)
        level = np.empty(transitions.size)
        host.tally_transitions(transitions, self._seen, self._next_levels, counts, level)
        shares = counts / counts.sum()
        means = np.einsum("i,ij", shares, self._next_values)
        variances = np.einsum("i,ij", shares, (self._next_values - means) ** 2)
        slow = np.einsum("ij,j", self._projection, np.add.reduceat(level, self._season_starts))
        return Survey(means, np.sqrt(variances), slow, self._memory(level))

    def __call__(self, paths: Array) -> Survey:
        """Survey some records, given their transitions as records x steps."""

        def survey(share: Array) -> list[Survey]:
            return [self._of_one(transitions) for transitions in share]

        parts = ordered_map(survey, np.array_split(paths, self._threads), self._threads)
        return joined([one for part in parts for one in part])
