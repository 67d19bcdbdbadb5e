"""The sampling error of moments whose pairs share steps, within one lag and between lags.

Two pairs from the same bin, k steps apart, share the steps that the later one begins with. For a
diffusion, their p-th powers over the lags l and m then have the correlation
min(l - k, m)^p / (l m)^(p/2). How often a bin is met again k steps later follows from the mean and
the spread of its steps.
"""

from collections.abc import Sequence

import numpy as np

from _fastkm_kernels.protocol import Array

_DELAYS = 48
"""The most delays k, evenly spaced in log k, at which the sum over k is sampled."""
_LEAST_VARIANCE = 1e-12
"""A floor, in squared bin widths. A variable that is a function of others would give 0."""


def _staying(mean: Array, spread: Array) -> Array:
    """Return the probability that a normal step, in bin widths, ends in the bin where it began.

    From a start anywhere in the bin, a step s stays with probability max(1 - |s|, 0). That triangle
    is the second difference of three ramps, and a ramp's mean is spread * (z Phi(z) + phi(z)).
    """
    from scipy.special import ndtr

    z = np.add.outer([1, 0, -1], -abs(mean)) / spread
    ramps = z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return np.clip(spread * (ramps[0] - 2 * ramps[1] + ramps[2]), 0, 1)


def _conditional_variances(covariance: Array, widths: Array) -> list[Array]:
    """Return the variance of each variable's step, given the steps of the variables before it.

    Unlike the plain variances, these give probabilities of staying that can be multiplied.
    """
    variances = []
    rest = covariance
    for k in range(widths.shape[1]):
        variance = np.maximum(rest[:, k, k], _LEAST_VARIANCE * widths[:, k] ** 2)
        rest = rest - rest[:, :, k, None] * rest[:, None, k] / variance[:, None, None]
        variances.append(variance)
    return variances


class Overlap:
    """The correction of standard errors for pairs that share steps.

    `means` (cells x K) and `squares` (cells x K x K) are the first and second moments at the
    shortest lag. `widths` (cells x K) are the widths of the bins.
    """

    def __init__(self, widths: Array, lags: Sequence[int], means: Array, squares: Array) -> None:
        covariance = squares - means[:, :, None] * means[:, None]
        self.lags = np.array(lags, np.float64)
        self.means = means / widths
        self.spreads = (
            np.sqrt(_conditional_variances(covariance, widths)).reshape(widths.T.shape).T / widths
        )

    def _same_bin_after(self, delay: float) -> Array:
        """Return each cell's probability of being occupied again after a delay."""
        # The mean of a step grows with the time, and its spread with the square root of that.
        time = delay / self.lags[0]
        return _staying(self.means * time, self.spreads * np.sqrt(time)).prod(axis=1)

    def combined(self, errors: Array, power: int, sharing: Array) -> Array:
        """Return the error of a sum over lags, from the signed errors of independent pairs.

        `errors` is lags x cells. `sharing` scales, in each cell, the covariance of pairs that start
        in different rows.
        """
        lags = self.lags
        scaled = errors / lags[:, None] ** (power / 2)  # the correlation's divisor, shared out

        def covariance(delay: float) -> Array:
            shared_steps = np.maximum(np.minimum.outer(lags - delay, lags), 0)
            return (scaled * (shared_steps**power @ scaled)).sum(axis=0)

        # The trapezoid rule, doubled because either of two pairs may be the earlier one.
        delays = np.unique(np.geomspace(1, lags[-1], _DELAYS).round())
        gaps = np.diff(delays, prepend=0, append=lags[-1])
        weights = gaps[1:] + gaps[:-1]
        variance = covariance(0)
        for delay, weight in zip(delays, weights, strict=True):
            variance = variance + weight * sharing * self._same_bin_after(delay) * covariance(delay)
        return np.sqrt(np.maximum(variance, 0))
