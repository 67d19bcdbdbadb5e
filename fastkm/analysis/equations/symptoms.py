"""Signs that binned steps are not those of a finely sampled, cleanly measured diffusion."""

from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.subsets import Sparse

_NUDGE = 1e-4
"""The step of a numerical derivative, relative to a variable's range."""

# Memory is significant above a share of the mean square step. That share has a fixed part, one that
# grows with the coarseness of the step, and one for sampling noise, times 1 / sqrt(N pairs).
_LEAST_MEMORY = 0.004
_MEMORY_OF_COARSE_STEPS = 0.02
_MEMORY_BY_SAMPLING = 5

_NORMAL_KURTOSIS = 3
_LEAST_EXCESS_KURTOSIS = 1
_KURTOSIS_BY_SAMPLING = 25
"""Five standard errors times sqrt(N), as the kurtosis of N normal numbers has sqrt(24 / N)."""

_RELAXATION_RATES = np.arange(1, 500) / 1000
"""The rates per lag that are tried for the rise of the mean square step."""
_LAGS_OF_AN_INTERCEPT = 4
LAGS_FOR_NOISE = _LAGS_OF_AN_INTERCEPT + 1
"""The intercept is taken twice, the second time from one lag later."""
# White noise makes the intercept about minus the memory. These ratios are accepted.
_LEAST_INTERCEPT = 0.7
_MOST_INTERCEPT = 3
_MOST_INTERCEPT_GROWTH = 1.25
"""Correlated noise is still building up at lag 1, so later lags give it a larger intercept."""
_SHORTEST_SPAN = 3
_LONGEST_SPAN = 200
_SPAN_IN_RELAXATION_TIMES = 0.1


def _forgetting_of(bins: Bins, k: int) -> float:
    steps = bins.moment(1, k, 1)
    # If a linear drift undoes a share f, the mean step accounts for f / 2 of the mean square.
    share = 2 * bins.pooled(bins.smoothed(steps) ** 2) / bins.pooled(bins.moment(1, k, 2))
    if not bins.chart.periods[k]:
        return float(share)
    # A phase can have a large mean step and forget nothing. But f is also that step's slope.
    nudge = _NUDGE * bins.chart.periods[k] * np.eye(bins.width)[k]
    sizes = bins.projected(steps)
    ahead = bins.smooth.function(sizes, bins.points + nudge)
    slopes = (ahead - bins.smooth.function(sizes, bins.points)) / nudge[k]
    return float(min(share, np.sqrt(bins.pooled(slopes**2))))


def forgetting(bins: Bins) -> float:
    """Return the share of a displacement that relaxes in one step: 1 for independent samples."""
    return max(_forgetting_of(bins, k) for k in range(bins.width))


def paces(bins: Bins, drift: list[Sparse]) -> Array:
    """Return the drift's fastest local relaxation rate times the step, in each bin."""
    points = bins.points
    nudges = np.diag(_NUDGE * np.ptp(points, axis=0))
    slopes = [
        [(h.at(points + nudge) - h.at(points - nudge)) / (2 * nudge.sum()) for nudge in nudges]
        for h in drift
    ]
    jacobians = np.moveaxis(np.array(slopes), -1, 0)
    rates = abs(np.linalg.eigvals(jacobians)).max(axis=1)
    return rates * bins.dt


def memory(bins: Bins) -> Array:
    """Measure the covariance of successive steps that a Markov process would not have.

    It is 0 for a variable where it is not significant. White measurement noise makes it about minus
    the noise's variance.
    """
    cloud = bins.cloud(1)
    ends = bins.ends(cloud)
    tolerance = (
        _LEAST_MEMORY
        + _MEMORY_OF_COARSE_STEPS * min(forgetting(bins), 1)
        + _MEMORY_BY_SAMPLING / np.sqrt(bins.counts.sum())
    )
    covariances = np.zeros(bins.width)
    for k in range(bins.width):
        square = bins.moment(1, k, 2)
        # E[(a + b)^2] of two steps, if the second depends only on where the first ends.
        next_mean = bins.smooth.function(bins.projected(bins.moment(1, k, 1)), ends)
        next_square = bins.smooth.function(bins.projected(square), ends)
        expected = square + cloud.mean(2 * cloud.steps[..., k] * next_mean + next_square)
        excess = bins.pooled(bins.moment(2, k, 2) - expected) / 2
        covariances[k] = 0 if abs(excess) <= tolerance * bins.pooled(square) else excess
    return covariances


def heavy_tails(bins: Bins) -> float:
    """Return the largest excess kurtosis of a step about its mean, or 0 if none is significant."""
    if bins.km.order < 4:
        return 0.0
    cloud = bins.cloud(1)
    clear = _LEAST_EXCESS_KURTOSIS + _KURTOSIS_BY_SAMPLING / np.sqrt(bins.counts.sum())
    largest = 0.0
    for k in range(bins.width):
        rest = cloud.steps[..., k] - bins.smoothed(bins.moment(1, k, 1))[:, None]
        squares = cloud.mean(rest**2)
        # Each bin is scaled by its own variance, or a varying diffusion would look like tails.
        variance = np.maximum(bins.smoothed(squares), bins.variance(squares))
        fourth = bins.pooled(cloud.mean(rest**4) / variance**2)
        second = bins.pooled(squares / variance)
        excess = fourth / second**2 - _NORMAL_KURTOSIS
        if excess > clear:
            largest = max(largest, float(excess))
    return largest


class _Growth(NamedTuple):
    """A curve through half the mean square step at some lags."""

    misfit: float
    intercept: float
    """The value at lag 0, which is the variance of white noise."""
    rise: float
    """The slope at lag 0, which is the diffusion times the step."""


def _growth(bins: Bins, variable: int, lags: list[int]) -> _Growth:
    """Fit <dx^2> / 2 by a parabola if that bends up, and else by a relaxing exponential."""
    squares = np.array([bins.pooled(bins.moment(lag, variable, 2)) / 2 for lag in lags])
    times = np.array(lags)

    def fitted(*shapes: Array) -> tuple[_Growth, Array]:
        design = np.column_stack([np.ones(len(lags)), *shapes])
        sizes, residuals, *_ = np.linalg.lstsq(design, squares, rcond=None)
        return _Growth(residuals.sum(), float(sizes[0]), float(sizes[1])), sizes

    parabola, (_, _, bend) = fitted(times, times**2)
    if bend > 0:
        return parabola
    return min(fitted(-np.expm1(-rate * times) / rate)[0] for rate in _RELAXATION_RATES)


class WhiteNoise(NamedTuple):
    """Measurement noise that is independent from row to row."""

    variances: tuple[float, ...]
    last_lag: int
    """The lag up to which to integrate."""


def white_noise(bins: Bins, memories: Array) -> WhiteNoise | None:
    """Find the white noise that explains each variable's `memory`, if any does."""
    variances = []
    best_span: float = _SHORTEST_SPAN
    longest_span: float = _LONGEST_SPAN
    for k, excess in enumerate(memories):
        if not excess:
            variances.append(0.0)
            continue
        _, noise, rise = _growth(bins, k, bins.lags[:_LAGS_OF_AN_INTERCEPT])
        later = _growth(bins, k, bins.lags[1:LAGS_FOR_NOISE])
        clean_variance = np.cov(bins.points[:, k], aweights=bins.counts) - noise
        explains = 0 < -_LEAST_INTERCEPT * excess < noise < -_MOST_INTERCEPT * excess
        white = later.intercept < _MOST_INTERCEPT_GROWTH * noise
        if not (explains and white and min(rise, clean_variance) > 0):
            return None
        variances.append(noise)
        # Where the diffusion's error is least: noise swamps short spans, and long ones are few.
        best_span = max(best_span, 2 + 2.5 * (noise / rise) ** (2 / 3))
        # The relaxation time, in lags, is the variance over the rise.
        longest_span = min(longest_span, _SPAN_IN_RELAXATION_TIMES * clean_variance / rise)
    last_lag = max(round(min(best_span, longest_span)), _SHORTEST_SPAN)
    return WhiteNoise(tuple(variances), last_lag)
