"""Signs that binned steps are not those of a finely sampled, cleanly measured diffusion."""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.dynkin import Fit


def forgetting(bins: Bins) -> float:
    """The share of a displacement that is gone after one step: 1 for independent samples."""
    shares = [
        bins.pooled(bins.smoothed(bins.moment(1, k, 1)) ** 2) / bins.pooled(bins.moment(1, k, 2))
        for k in range(bins.width)
    ]
    return 2 * float(max(shares))


def paces(bins: Bins, fit: Fit) -> Array:
    """The drift's fastest local rate times the step, in each bin."""
    nudges = np.diag(1e-4 * np.ptp(bins.points, axis=0))
    slopes = [
        [
            np.subtract(*(h.library.function(h.orthonormal, bins.points + x) for x in (e, -e)))
            / (2 * e.sum())
            for e in nudges
        ]
        for h in fit.drift
    ]
    rates = abs(np.linalg.eigvals(np.moveaxis(np.array(slopes), -1, 0))).max(axis=1)
    return rates * bins.dt


def memory(bins: Bins) -> Array:
    """For each variable, the covariance of successive steps that a Markov process would not have,
    or 0 if it is not clear. White measurement noise makes it about minus its variance."""
    cloud, found = bins.cloud(1), np.zeros(bins.width)
    tolerance = 0.004 + 0.02 * min(forgetting(bins), 1) + 5 / np.sqrt(bins.counts.sum())
    for k in range(bins.width):
        mean, square = (
            bins.smooth.function(bins.projected(bins.moment(1, k, power)), bins.ends(cloud))
            for power in (1, 2)
        )
        expected = bins.moment(1, k, 2) + cloud.mean(2 * cloud.steps[..., k] * mean + square)
        excess = bins.pooled(bins.moment(2, k, 2) - expected) / 2
        found[k] = excess * (abs(excess) > tolerance * bins.pooled(bins.moment(1, k, 2)))
    return found


def intercept(bins: Bins, variable: int, lags: list[int]) -> tuple[float, float]:
    """Half the mean square step at lag 0, and its rise per lag: on a parabola if it bends up,
    and else on a relaxing exponential."""
    squares = np.array([bins.pooled(bins.moment(lag, variable, 2)) / 2 for lag in lags])
    fits, times = [], np.array(lags)
    shapes = [[times, times**2]] + [[-np.expm1(-g * times) / g] for g in np.arange(1, 500) / 1000]
    for shape in shapes:
        design = np.column_stack([np.ones(len(lags)), *shape])
        sizes, left, *_ = np.linalg.lstsq(design, squares, rcond=None)
        fits.append((left.sum(), *sizes))
    best = fits[0] if fits[0][-1] > 0 else min(fits[1:])
    return float(best[1]), float(best[2])


def heavy_tails(bins: Bins) -> float:
    """The largest excess kurtosis of a step about its mean, if that is clear."""
    cloud, found = bins.cloud(1), [0.0]
    for k in range(bins.width * (bins.km.order >= 4)):
        rest = cloud.steps[..., k] - bins.smoothed(bins.moment(1, k, 1))[:, None]
        squares = cloud.mean(rest**2)
        variance = np.maximum(bins.smoothed(squares), bins.variance(squares))
        excess = (
            bins.pooled(cloud.mean(rest**4) / variance**2) / bins.pooled(squares / variance) ** 2
            - 3
        )
        found.append(excess * (excess > 1 + 25 / np.sqrt(bins.counts.sum())))
    return float(max(found))
