"""A steered chain in floating point, while it is being fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from _fastkm_kernels import steering
from _fastkm_kernels.protocol import Array
from fastkm.models.chain.structure import entry_rows
from fastkm.models.steered.table import cumulative
from fastkm.models.steered.tracks import DRAW, LEVEL, Track, fixed_point

CONSTANT = -2
GAMMA = -1
"""The positions of the constant shift and of the gust weight gamma among a draft's weights."""

# With these two bounds, the products in a step stay within 32 bits.
_LARGEST_WEIGHT = 12.0
_LARGEST_SPREAD = 3.0
_LEAST_NOISE = 0.02
"""The least share of a draw's variance that stays random, so that walks still coalesce."""
_MOST_EXPLAINED = 0.98
_SINGULAR = 1e-9
"""The relative singular value below which a combination of features gets no weight."""

FIRST_LEVEL_INPUT = 1
"""The position of a follower's first input that is a level. Before it is the driver's score."""


def _gamma(gusts: Array, sizes: Array) -> float:
    """Return the slope of the draws' size on the gust memory, relative to their mean size."""
    if not gusts.var() > 0:
        return 0.0
    return float(np.cov(gusts, sizes)[0, 1] / gusts.var() / sizes.mean())


@dataclass(frozen=True, eq=False)
class Draft:
    """A steered chain whose shift is a weighted sum of features.

    The features are each memory less the level, and then the *outer* ones: the calendar's terms and
    a covariate's features, or else a driver's inputs.
    """

    table: Track
    probabilities: Array
    """The transition probabilities when the features are at their means."""
    weights: Array
    """The weight of each feature, followed by those at `CONSTANT` and `GAMMA`."""
    means: Array
    """The mean of each feature in each state, which the thresholds compensate for."""
    covariance: Array
    """The covariance of the features about those means."""
    gust_variance: float
    terms: Array | None
    """The calendar's terms in each of its cells, or None if a driver steers."""

    @classmethod
    def regressed(
        cls, table: Track, states: Array, outer: Array, usable: Array, terms: Array | None
    ) -> Draft:
        """Fit the weights by regression on the measured steps. `outer` is features x steps."""
        transitions = table.transitions_of(states)
        level, gusts, *memories = table.memories_along(states, transitions) / LEVEL
        if terms is None:  # like memories, a driver's levels enter as differences from the level
            outer = outer / LEVEL
            outer[FIRST_LEVEL_INPUT:] -= level
        used = usable & (transitions >= 0)
        features = np.vstack([np.array(memories) - level, outer])[:, used]
        gusts = gusts[used]
        transitions = transitions[used]

        size = len(table.values)
        leaving = entry_rows(table.indptr)
        state = leaving[transitions]
        score = table.scores[transitions] / LEVEL
        next_level = table.levels[table.targets[transitions]] / LEVEL
        visits = np.maximum(np.bincount(state, minlength=size), 1)
        means = np.column_stack(
            [np.bincount(state, feature, size) / visits for feature in features]
        )
        features -= means[state].T

        # A shift of the draw moves the next level by the state's gain times that shift. So the
        # next level is regressed on the features times the gain.
        gain = (np.bincount(state, next_level * score, size) / visits)[state]
        normal_matrix = (features * gain) @ features.T
        weights = np.linalg.lstsq(normal_matrix, features @ next_level, rcond=_SINGULAR)[0]
        covariance = features @ features.T / state.size
        explained = weights @ covariance @ weights
        if explained > _MOST_EXPLAINED:
            weights *= np.sqrt(_MOST_EXPLAINED / explained)
        gamma = 0.0 if terms is None else _gamma(gusts, np.abs(score - weights @ features))
        return cls(
            table=table,
            probabilities=table.probabilities,
            weights=np.append(weights, [0, gamma]),
            means=means,
            covariance=covariance,
            gust_variance=float(gusts.var()),
            terms=terms,
        )

    @property
    def first_outer(self) -> int:
        """The place of the first outer feature among the weights."""
        return self.table.rates.size - 1

    @property
    def calendar_places(self) -> Array:
        """The positions of the calendar's terms among the weights, with the constant first."""
        assert self.terms is not None
        return np.append(CONSTANT, self.first_outer + np.arange(self.terms.shape[1] - 1))

    def moved(self, places: Array | int, change: Array | float) -> Draft:
        weights = self.weights.copy()
        weights[places] += change
        return replace(self, weights=np.clip(weights, -_LARGEST_WEIGHT, _LARGEST_WEIGHT))

    def _thresholds(self, of_features: Array) -> Array:
        from scipy.special import ndtri

        indptr = self.table.indptr
        usual_shifts = (self.means @ of_features)[entry_rows(indptr)]
        tops = ndtri(cumulative(self.probabilities, indptr)) + usual_shifts
        thresholds = fixed_point(tops, DRAW, steering.LAST_THRESHOLD)
        thresholds[indptr[1:] - 1] = steering.LAST_THRESHOLD
        return thresholds

    def track(self) -> Track:
        """Round the draft to the integer tables that the kernels sample."""
        of_features = self.weights[:CONSTANT]
        gamma = self.weights[GAMMA]
        # The noise gets what the features leave of a draw's unit variance, gusts included.
        noise = max(1 - of_features @ self.covariance @ of_features, _LEAST_NOISE)
        sigma = np.sqrt(noise / (1 + gamma**2 * self.gust_variance))
        of_gusts, spread = fixed_point(
            np.array([gamma * sigma, sigma]), DRAW, _LARGEST_SPREAD * DRAW
        )

        pulls = fixed_point(of_features[: self.first_outer], DRAW)
        outer = np.append(self.weights[CONSTANT], of_features[self.first_outer :])
        # Each pull is towards a memory and away from the level, so the level's weight is the rest.
        of_level = -pulls.sum()
        if self.terms is None:
            shifts = fixed_point(outer, DRAW)
            of_level -= shifts[1 + FIRST_LEVEL_INPUT :].sum()
        else:
            shifts = fixed_point(self.terms @ outer[: self.terms.shape[1]], DRAW)
        return replace(
            self.table,
            thresholds=self._thresholds(of_features),
            weights=np.array([of_gusts, *pulls, of_level, spread]),
            shifts=shifts,
        )
