"""A test for jumps in one variable, from the cumulants of its increments."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.sums import Resolution, summed
from fastkm.analysis.equations.symptoms import memory
from fastkm.base.errors import InputError

_ORDER = 8
"""Cumulants 4 and 6 give the jumps, and the eighth tells whether they are normal."""
_RESOLUTIONS = {1: Resolution(bins=100, order=_ORDER)}
_WELL_FILLED = 100
"""The pairs that a bin needs for its cumulants to be used."""
_FEWEST_BINS = 5
_LEAST_SURVIVING = 0.3
"""The share of a displacement that must outlast a step, for relaxation to be corrected for."""
_NO_DECAY = 1e-12
"""A tiny addition to the decay, so that the correction for none is 1 and not 0 / 0."""
_STANDARD_ERRORS = 3
# From one lag to two, the fourth cumulant of jumps doubles. That of outliers stays as it is.
_LEAST_GROWTH = 1.5
_MOST_GROWTH = 2.5
# For normal jumps, k8 k4 / k6^2 is 105 * 3 / 15^2 = 1.4. For jumps of one size it is 1.
_LEAST_SHAPE = 1.05
_MOST_SHAPE = 1.57
_NONE_FOUND = "No jumps were found."


@dataclass(frozen=True)
class Jumps:
    """Normal jumps at a steady rate, on top of a diffusion.

    Attributes
    ----------
    found : bool
    rate, variance : float
        The jumps per unit of time, and the variance of their sizes. Both are 0 without jumps.
    diffusion : float
        The mean D2 of the continuous part.
    notes : tuple of str
        Why figures are NaN, where the data cannot support them.
    rate_error, variance_error, diffusion_error : float
        The standard errors, from a jackknife over the bins.
    """

    found: bool
    rate: float
    variance: float
    diffusion: float
    notes: tuple[str, ...]
    rate_error: float = 0.0
    variance_error: float = 0.0
    diffusion_error: float = math.nan

    def __str__(self) -> str:
        if self.notes:
            return " ".join(["There are jumps." if self.found else _NONE_FOUND, *self.notes])
        rate = f"{self.rate:.3g} ± {self.rate_error:.2g}"
        variance = f"{self.variance:.3g} ± {self.variance_error:.2g}"
        diffusion = f"{self.diffusion:.3g} ± {self.diffusion_error:.2g}"
        text = f"Jumps at a rate of {rate}, with a variance of {variance}."
        return f"{text if self.found else _NONE_FOUND} The continuous diffusion is {diffusion}."


def _error(figures: Array) -> float:
    """Return the jackknife error, from the value of all bins followed by those without each."""
    return float(np.linalg.norm(figures[1:] - figures[0]))


def _no_jumps(k: Array) -> Jumps:
    diffusion = k[2] / 2
    return Jumps(False, 0.0, 0.0, float(diffusion[0]), (), diffusion_error=_error(diffusion))


def _without_figures(found: bool, why: str) -> Jumps:
    unknown = math.nan if found else 0.0
    return Jumps(found, unknown, unknown, math.nan, (why,), unknown, unknown)


def _cumulants(bins: Bins, used: Array, lag: int, order: int) -> Array:
    """Compute cumulants (orders x used bins) by k_n = m_n - sum_j C(n-1, j-1) k_j m_(n-j)."""
    moments = {n: bins.moment(lag, 0, n)[used] for n in range(1, order + 1)}
    cumulants = np.zeros((order + 1, used.sum()))
    for n in range(1, order + 1):
        lower = sum(math.comb(n - 1, j - 1) * cumulants[j] * moments[n - j] for j in range(1, n))
        cumulants[n] = moments[n] - lower
    return cumulants


def _per_unit_of_time(cumulants: Array, surviving: float, dt: float) -> Array:
    """Turn cumulants into rates, undoing the relaxation, in which k_n decays n times as fast."""
    decay = -np.log(surviving) * np.arange(len(cumulants))[:, None] + _NO_DECAY
    return cumulants * decay / -np.expm1(-decay) / dt


def _normal_jumps(k: Array) -> Jumps:
    """Solve k4 = 3 rate variance^2 and k6 = 15 rate variance^3 for normal jumps."""
    variance = k[6] / (5 * k[4])
    rate = k[4] / (3 * variance**2)
    diffusion = (k[2] - rate * variance) / 2
    shape = k[8] * k[4] / k[6] ** 2
    beyond_normal = max(_LEAST_SHAPE - shape[0], shape[0] - _MOST_SHAPE)
    if beyond_normal > _error(shape) or diffusion[0] < 0:
        return _without_figures(True, "They are too few, or too far from normal, to be measured.")
    return Jumps(
        found=True,
        rate=float(rate[0]),
        variance=float(variance[0]),
        diffusion=float(diffusion[0]),
        notes=(),
        rate_error=_error(rate),
        variance_error=_error(variance),
        diffusion_error=_error(diffusion),
    )


def jumps(
    source: Any,
    *,
    variables: Any = None,
    dt: float | None = None,
    threads: int | None = None,
    progress: bool = False,
    client: Any = None,
) -> Jumps:
    """Tell jumps from diffusion, in one variable.

    With k_n the n-th cumulant of a step per unit of time, corrected for relaxation, the variance
    is k6 / (5 k4), the rate k4 / (3 variance^2), and D = (k2 - rate variance) / 2. Jumps are
    claimed only if k4 exceeds three standard errors and doubles with the lag, as it does not for
    outliers or for a coarsely sampled diffusion.

    Parameters
    ----------
    source : data or Coefficients
        Whatever `estimate` takes, or its result with `lags=[1, 2]` and `order=8`.
    variables : int, str or list of them, optional
        The position or name of the one variable.
    dt : float, optional
        The time step. By default the data's own, or 1.
    threads : int, optional
        By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.
    client : distributed.Client, optional
        A cluster to spread a run, an ensemble or a dask array over.

    Returns
    -------
    Jumps
    """
    sums_at = summed(
        source, variables, dt, _RESOLUTIONS, threads=threads, progress=progress, client=client
    )
    bins = sums_at([1, 2])
    if bins.width > 1 or bins.km.order < _ORDER or 2 not in bins.lags:
        raise InputError("Jumps need the moments of one variable to order 8, at lags 1 and 2.")
    used = bins.counts >= _WELL_FILLED
    if used.sum() < _FEWEST_BINS:
        raise InputError(f"Jumps need five bins with {_WELL_FILLED} pairs each. Give more data.")
    counts = bins.counts[used]
    by_bin = _cumulants(bins, used, lag=1, order=_ORDER)
    pooled = np.average(by_bin, 1, counts)

    # The slope of the mean step is minus the share of a displacement that a step undoes.
    slope, _ = np.polyfit(bins.points[used, 0], by_bin[1], 1, w=np.sqrt(counts))
    surviving = 1 + slope
    if surviving < _LEAST_SURVIVING:
        return _without_figures(False, "The sampling is too coarse to tell.")
    without_each = (counts.sum() * pooled[:, None] - counts * by_bin) / (counts.sum() - counts)
    k = _per_unit_of_time(np.column_stack([pooled, without_each]), surviving, bins.dt)

    error = np.linalg.norm(counts * (by_bin[4] - pooled[4])) / counts.sum()
    has_heavy_tails = bool(pooled[4] > _STANDARD_ERRORS * error)
    if has_heavy_tails:
        over_two_lags = np.average(_cumulants(bins, used, lag=2, order=4)[4], weights=counts)
        growth = over_two_lags / pooled[4]
        if not _LEAST_GROWTH < growth < _MOST_GROWTH or pooled[6] <= 0:
            coarse = "a varying diffusion and a coarse step"
            cause = "outliers" if growth <= _LEAST_GROWTH else coarse
            return _without_figures(False, f"The steps have heavy tails, as from {cause}.")
    if memory(bins).any():
        why = "Successive steps are correlated, as by measurement noise, which hides the diffusion."
        return _without_figures(has_heavy_tails, why)
    return _normal_jumps(k) if has_heavy_tails else _no_jumps(k)
