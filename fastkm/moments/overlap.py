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
"""The sum over k is an integral through at most this many delays, evenly spaced in log k."""
_LEAST_VARIANCE = 1e-12
"""In squared widths of a bin. A variable that follows from others would leave 0 to divide by."""


def _staying(mean: Array, spread: Array) -> Array:
    """The chance that a normal step, in widths, ends in the bin in which it began.

    From a start anywhere in the bin, a step s stays with the chance max(1 - |s|, 0). That triangle
    is the second difference of three ramps, and a ramp's mean is spread (z Phi(z) + phi(z)).
    """
    from scipy.special import ndtr

    z = np.add.outer([1, 0, -1], -abs(mean)) / spread
    ramps = z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return np.clip(spread * (ramps[0] - 2 * ramps[1] + ramps[2]), 0, 1)


def _conditional_variances(covariance: Array, widths: Array) -> list[Array]:
    """That of each variable's step, given the steps of those before it.

    Unlike the plain variances, these give chances of staying that can be multiplied.
    """
    variances = []
    rest = covariance
    for k in range(widths.shape[1]):
        variance = np.maximum(rest[:, k, k], _LEAST_VARIANCE * widths[:, k] ** 2)
        rest = rest - rest[:, :, k, None] * rest[:, None, k] / variance[:, None, None]
        variances.append(variance)
    return variances


class Overlap:
    """`means` and `squares` are the moments of the first lag: cells x K, and cells x K x K.

    `widths` are those of the bins, cells x K.
    """

    def __init__(self, widths: Array, lags: Sequence[int], means: Array, squares: Array) -> None:
        covariance = squares - means[:, :, None] * means[:, None]
        self.lags = np.array(lags, np.float64)
        self.means = means / widths
        self.spreads = (
            np.sqrt(_conditional_variances(covariance, widths)).reshape(widths.T.shape).T / widths
        )

    def _same_bin_after(self, delay: float) -> Array:
        """The chance of each cell to be met again: means grow as time, and spreads as its root."""
        time = delay / self.lags[0]
        return _staying(self.means * time, self.spreads * np.sqrt(time)).prod(axis=1)

    def combined(self, errors: Array, power: int, sharing: Array) -> Array:
        """The error of a sum over lags, from those (lags x cells, signed) of independent pairs.

        `sharing` scales, in each cell, the covariance of pairs that start in different rows.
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
