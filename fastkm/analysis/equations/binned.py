"""Both sides of Dynkin's formula, from the moments of each bin."""

from itertools import combinations_with_replacement

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.dynkin import ERROR_OF_BINS, Variances, scaled_variances
from fastkm.analysis.equations.subsets import Sparse
from fastkm.analysis.equations.terms import Library

Rule = dict[int, float]
"""The weight of each lag in an integral."""
TRAPEZOID: Rule = {0: 1 / 2, 1: 1 / 2}
SIMPSON: Rule = {0: 1 / 3, 1: 4 / 3, 2: 1 / 3}

_NOISE_IN_A_BIN = 3
"""A bin's variance over what it adds to a sum, as much of its noise cancels against others'."""
_ERROR_OF_NOISE = 0.1
"""The method's relative error per share of the variance that is noise, whose size is a fit."""


def trapezoid(lags: list[int]) -> Rule:
    """Return the weights of the trapezoid rule over lags that need not be evenly spaced."""
    gaps = np.diff(lags, prepend=lags[0], append=lags[-1])
    return dict(zip(lags, (gaps[1:] + gaps[:-1]) / 2, strict=True))


class BinnedSides:
    """The `Sides` of the formula from binned moments, from the first lag of a rule to its last.

    With the variances of measurement `noise`, the rule must begin after lag 0. If `robust`, all
    pairs weigh the same, and errors come from each bin's own residuals.
    """

    def __init__(
        self, bins: Bins, rule: Rule, noise: tuple[float, ...] = (), robust: bool = False
    ) -> None:
        self.bins = bins
        self.counts = bins.counts
        of_noise = max(np.divide(noise or 0, bins.spreads**2))
        self.systematic_error = float(ERROR_OF_BINS * bins.coarseness + _ERROR_OF_NOISE * of_noise)
        self.rule = rule
        self.noise = noise
        self.robust = robust
        self.first = min(rule)
        self.last = max(rule)
        self.length = self.last - self.first
        self.clouds = {lag: bins.cloud(lag, noise) for lag in rule}

        before = self._mean_step(self.first)
        self.motion = self._mean_step(self.last) - before
        self.smooth_motion = bins.smoothed(self.motion)
        begin = bins.smoothed(before)
        self.residuals = {}
        """The residual r at each lag: the steps, less a mean motion at a steady speed."""
        for lag, cloud in self.clouds.items():
            moved = begin + self.smooth_motion * (lag - self.first) / self.length
            self.residuals[lag] = cloud.steps - moved[:, None]
        self.variances = [bins.variance(self._gained(i, i)) for i in range(bins.width)]

    def _mean_step(self, lag: int) -> Array:
        cloud = self.clouds[lag]
        return cloud.mean(cloud.steps)

    def _product(self, lag: int, i: int, j: int) -> Array:
        return self.residuals[lag][..., i] * self.residuals[lag][..., j]

    def _gained(self, i: int, j: int) -> Array:
        """Return E[d(r_i r_j)], the change of the product from the first lag to the last."""
        before = self.clouds[self.first].mean(self._product(self.first, i, j))
        after = self.clouds[self.last].mean(self._product(self.last, i, j))
        return after - before

    def integrals(self, library: Library) -> Array:
        """Return int E[f] ds for each orthonormal function f, bins x functions."""
        parts = (
            self.rule[lag] * self.bins.dt * library.at(self.bins.ends(cloud), cloud.weights)
            for lag, cloud in self.clouds.items()
        )
        return np.asarray(sum(parts))

    def diffusion_targets(self, drift: list[Sparse]) -> dict[tuple[int, int], Array]:
        """Return int E[2 D_ij] ds: the gain of r_i r_j, less what bin width and drift add."""
        bins = self.bins
        pairs = list(combinations_with_replacement(range(bins.width), 2))
        fanning = bins.fanning(self.motion)
        targets = {(i, j): self._gained(i, j) - fanning[:, i, j] for i, j in pairs}
        for lag, weight in self.rule.items():
            cloud = self.clouds[lag]
            residual = self.residuals[lag]
            ends = bins.ends(cloud)
            # The drift of r over a step is that of x, less the steady motion.
            pulls = [
                bins.dt * h.at(ends) - motion[:, None] / self.length
                for h, motion in zip(drift, self.smooth_motion.T, strict=True)
            ]
            for i, j in pairs:
                pulled = residual[..., i] * pulls[j] + residual[..., j] * pulls[i]
                targets[i, j] -= weight * cloud.mean(pulled)
        return targets

    def _clean_variances(self, smooth: Array, measured: Array) -> Variances:
        scaled = scaled_variances(self.bins, smooth, measured, self.length)
        if not self.robust:
            return scaled
        equal = np.full(smooth.size, scaled.for_weights.max())
        return Variances(equal, self.length * np.maximum(measured, 0))

    def drift_variances(self, i: int) -> Variances:
        if not self.noise:
            return self._clean_variances(self.variances[i], self._gained(i, i))
        variance = self.length * self.variances[i] + 2 * self.noise[i]  # noise at both ends
        return Variances(variance, variance)

    def diffusion_variances(self, i: int, j: int) -> Variances:
        v = self.variances
        noise = self.noise
        if not noise:
            product = self._product(self.last, i, j)
            if i == j:
                product = product - v[i][:, None]
            return self._clean_variances(v[i] * v[j], self.clouds[self.last].mean(product**2))
        blur = v[i] * noise[j] + v[j] * noise[i] + 2 * noise[i] * noise[j]
        # The square of a normal number has twice the variance of a product of two.
        factor = 2 if i == j else 1
        lasting = factor * (2 * self.length * v[i] * v[j] / 3 + 2 * blur)
        return Variances(_NOISE_IN_A_BIN * lasting, lasting)
