"""The distribution of the wind speed."""

from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.data.series import Series
from fastkm.wind.conventions import speed_and_power


@dataclass(frozen=True)
class WindClimate:
    """The distribution of the wind speed.

    Attributes
    ----------
    shape : float
    scale : float
        With `shape`, the maximum-likelihood Weibull law of the speeds above zero.
    mode : float
        Of that law.
    mean : float
    threshold : float
        The speed exceeded 3 % of the time.
    calms : float
        The share of speeds that are zero or less, which no Weibull law can hold.
    """

    shape: float
    scale: float
    mode: float
    mean: float
    threshold: float
    calms: float

    def density(self, speed: Array) -> Array:
        """That of the fitted Weibull law, less the calms.

        Parameters
        ----------
        speed : array
            Where to evaluate it.
        """
        x = np.maximum(speed, 1e-9 * self.scale) / self.scale
        weibull = self.shape / self.scale * x ** (self.shape - 1) * np.exp(-(x**self.shape))
        return (1 - self.calms) * weibull


def climate_of(speeds: Array, weights: Array) -> WindClimate:
    """From sorted speeds, and how often each counts."""
    from scipy.optimize import brentq

    windy = (speeds > 0) & (weights > 0)
    if windy.sum() < 5 or weights[windy].sum() < 30:
        raise InputError("A Weibull fit needs 30 speeds above zero, with five different values.")
    top, share = speeds[windy][-1], weights[windy] / weights[windy].sum()
    logs = np.log(speeds[windy] / top)

    def score(shape: float) -> float:
        powers = share * np.exp(shape * logs)
        return (powers * logs).sum() / powers.sum() - 1 / shape - (share * logs).sum()

    if score(0.02) * score(200) > 0:
        raise InputError("The speeds are too nearly constant for a Weibull fit.")
    shape = brentq(score, 0.02, 200, xtol=1e-10)
    scale = top * (share * np.exp(shape * logs)).sum() ** (1 / shape)
    return WindClimate(
        shape=shape,
        scale=float(scale),
        mode=float(scale * (1 - 1 / shape) ** (1 / shape)) if shape > 1 else 0.0,
        mean=float(np.average(speeds, weights=weights)),
        threshold=float(speeds[np.searchsorted(np.cumsum(weights), 0.97 * weights.sum())]),
        calms=float(weights[speeds <= 0].sum() / weights.sum()),
    )


def wind_climate(series: Series) -> WindClimate:
    """The Weibull fit, mode, mean and threshold speed of a turbine's series.

    Parameters
    ----------
    series : Series
        Speed, power and optionally direction.

    Returns
    -------
    WindClimate
    """
    speed = speed_and_power(series)[0]
    return climate_of(*np.unique(speed[np.isfinite(speed)], return_counts=True))
