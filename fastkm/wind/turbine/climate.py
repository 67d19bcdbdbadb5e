"""The distribution of the wind speed."""

from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.data.series import Series
from fastkm.wind.conventions import speed_and_power
from fastkm.wind.inputs import as_turbine

_THRESHOLD_QUANTILE = 0.97

# What a Weibull fit needs, of speeds above zero.
_FEWEST_SPEEDS = 30
_FEWEST_DISTINCT = 5

_SHAPE_LIMITS = (0.02, 200)
"""The bracket in which the Weibull shape is sought. A wind's shape is about 2."""
_SHAPE_TOLERANCE = 1e-10
_NEAR_ZERO = 1e-9
"""The least speed / scale at which the density is taken. With a shape under 1 it diverges at 0."""


@dataclass(frozen=True)
class WindClimate:
    """The distribution of the wind speed.

    Attributes
    ----------
    shape : float
    scale : float
        The shape k and scale λ of the maximum-likelihood Weibull fit to the speeds above zero.
    mode : float
        The mode of that Weibull distribution.
    mean : float
    threshold : float
        The speed exceeded 3 % of the time.
    calms : float
        The share of speeds that are zero or less, which a Weibull distribution cannot describe.
    """

    shape: float
    scale: float
    mode: float
    mean: float
    threshold: float
    calms: float

    def density(self, speed: Array) -> Array:
        """Return the fitted density, (1 - calms) (k/λ) (v/λ)^(k-1) exp(-(v/λ)^k).

        Parameters
        ----------
        speed : array
            The speeds v at which to evaluate it.
        """
        x = np.maximum(speed, _NEAR_ZERO * self.scale) / self.scale
        weibull = self.shape / self.scale * x ** (self.shape - 1) * np.exp(-(x**self.shape))
        return (1 - self.calms) * weibull


def _weibull_fit(speeds: Array, weights: Array) -> tuple[float, float]:
    """The maximum-likelihood shape and scale, from sorted speeds above zero."""
    from scipy.optimize import brentq

    if speeds.size < _FEWEST_DISTINCT or weights.sum() < _FEWEST_SPEEDS:
        raise InputError(
            f"A Weibull fit needs {_FEWEST_SPEEDS} speeds above zero, with five different values."
        )
    shares = weights / weights.sum()
    highest = speeds[-1]
    logs = np.log(speeds / highest)  # at most 0, so that no power of a speed overflows

    def score(shape: float) -> float:
        """Return <v^k ln v> / <v^k> - 1/k - <ln v>, which is zero at the likeliest shape k."""
        powers = shares * np.exp(shape * logs)
        return (powers * logs).sum() / powers.sum() - 1 / shape - (shares * logs).sum()

    low, high = _SHAPE_LIMITS
    if score(low) * score(high) > 0:
        raise InputError("The speeds are too nearly constant for a Weibull fit.")
    shape = brentq(score, low, high, xtol=_SHAPE_TOLERANCE)
    scale = highest * (shares * np.exp(shape * logs)).sum() ** (1 / shape)  # <v^k>^(1 / k)
    return shape, float(scale)


def _weibull_mode(shape: float, scale: float) -> float:
    if shape <= 1:  # the density only falls
        return 0.0
    return float(scale * (1 - 1 / shape) ** (1 / shape))


def climate_of(speeds: Array, weights: Array) -> WindClimate:
    """Fit the wind climate to sorted speeds and their weights."""
    windy = (speeds > 0) & (weights > 0)
    shape, scale = _weibull_fit(speeds[windy], weights[windy])
    at_threshold = np.searchsorted(np.cumsum(weights), _THRESHOLD_QUANTILE * weights.sum())
    return WindClimate(
        shape=shape,
        scale=scale,
        mode=_weibull_mode(shape, scale),
        mean=float(np.average(speeds, weights=weights)),
        threshold=float(speeds[at_threshold]),
        calms=float(weights[speeds <= 0].sum() / weights.sum()),
    )


def wind_climate(series: Series) -> WindClimate:
    """The Weibull fit, mode, mean and threshold speed of a turbine's series.

    Parameters
    ----------
    series : Series or DataFrame
        Speed, power and optionally direction.

    Returns
    -------
    WindClimate
    """
    speed, _ = speed_and_power(as_turbine(series))
    distinct, counts = np.unique(speed[np.isfinite(speed)], return_counts=True)
    return climate_of(distinct, counts)
