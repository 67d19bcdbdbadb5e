"""The sampling error of moments whose pairs share steps, within one lag and between lags.

Two pairs from the same bin, k steps apart, share the steps that the later one begins with. For a
diffusion, their p-th powers over the lags l and m then have the correlation
min(l - k, m)^p / (l m)^(p/2). How often a bin is met again k steps later follows from the mean and
the spread of its steps.
"""

from collections.abc import Sequence

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.axis import Axis

_DELAYS = 48


def _staying(mean: Array, spread: Array) -> Array:
    """The chance that a normal step, in widths, ends in the bin in which it began."""
    from scipy.special import ndtr

    z = (np.add.outer([1, 0, -1], -abs(mean))) / spread
    ramps = z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return np.clip(spread * (ramps[0] - 2 * ramps[1] + ramps[2]), 0, 1)


class Overlap:
    """`means` and `squares` are those of the first lag: bins x K, and bins x K x K."""

    def __init__(self, axes: Sequence[Axis], lags: Sequence[int], means: Array, squares: Array):
        self.lags = np.array(lags, np.float64)
        widths = np.stack(
            [w.ravel() for w in np.meshgrid(*(a.widths for a in axes), indexing="ij")], 1
        )
        rest = squares - means[:, :, None] * means[:, None]
        variances = []
        for k in range(len(axes)):  # of each variable, given those before it
            variances.append(np.maximum(rest[:, k, k], 1e-12 * widths[:, k] ** 2))
            rest = rest - rest[:, :, k, None] * rest[:, None, k] / variances[-1][:, None, None]
        self.means, self.spreads = means / widths, np.sqrt(variances).T / widths

    def combined(self, errors: Array, power: int) -> Array:
        """The error of a sum over lags, from those (lags x bins, signed) of independent pairs."""
        lags = self.lags
        scaled, last = errors / lags[:, None] ** (power / 2), lags[-1]

        def shared(delay: float) -> Array:
            steps = np.maximum(np.minimum.outer(lags - delay, lags), 0) ** power
            return (scaled * (steps @ scaled)).sum(axis=0)

        delays = np.unique(np.geomspace(1, last, _DELAYS).round())
        gaps = np.diff(delays, prepend=0, append=last)
        total = shared(0)
        for delay, weight in zip(delays, gaps[1:] + gaps[:-1], strict=True):
            share = delay / lags[0]
            again = _staying(self.means * share, self.spreads * np.sqrt(share)).prod(axis=1)
            total = total + weight * again * shared(delay)
        return np.sqrt(np.maximum(total, 0))
