"""The durations of lulls (spells of low power), in a record and in simulated years.

A steered chain has about the right number of lulls, but its longest are too long where the wind is
smooth and too short where calms persist. The record shows that, beside synthetic records with the
same gaps, and the lulls of the long run are corrected by it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.conventions import SECONDS_PER_HOUR
from fastkm.wind.stretches import covered, stretches_of

BRIDGED_HOURS = 3
"""The longest gap that is filled by linear interpolation. A longer one ends a lull."""

_LONG_IN_A_YEAR = 20
"""The longest lulls of each measured year, by which the model's are corrected."""
_FEWEST_LONG = 5
_FACTOR_NODES = 15
"""The number of equally likely values of the correction factor, which few lulls leave uncertain."""
_TAIL_IN_A_YEAR = 10
_TAIL_SHAPE = 0.1
"""The shape parameter of the generalised Pareto distribution that bounds rare lulls from below. Its
tail is slightly heavier than an exponential one."""
_FEWEST_IN_TAIL = 3
_RECORDS_IN_A_RARE_PERIOD = 2
"""A lull of once in this many record lengths is no shorter than the record's longest."""


class LullCurve(NamedTuple):
    """An exceedance curve: `in_a_year` lulls a year last at least `hours`, which ascend."""

    hours: Array
    in_a_year: Array

    @classmethod
    def of(cls, hours: Array, counts: Array, years: float) -> "LullCurve":
        distinct, places = np.unique(hours, return_inverse=True)
        return cls(distinct, np.bincount(places, counts)[::-1].cumsum()[::-1] / years)

    def once_in(self, years: float) -> float:
        return float(self.hours[self.in_a_year >= 1 / years].max(initial=0))


def lulls_in(power: Array, dt: float, limit: float) -> Array:
    """The hours of each lull in a record, the longest first. Every figure and check uses this."""
    known = np.isfinite(power)
    gaps = stretches_of(~known)
    is_short = (gaps[:, 1] - gaps[:, 0]) * dt <= BRIDGED_HOURS * SECONDS_PER_HOUR
    bridged = np.flatnonzero(covered(gaps[is_short], power.size))
    is_low = power < limit
    if bridged.size:
        is_low[bridged] = np.interp(bridged, np.flatnonzero(known), power[known]) < limit
    first, end = stretches_of(is_low).T
    return np.sort(end - first)[::-1] * dt / SECONDS_PER_HOUR


def _threshold_and_excess(lulls: Array, count: int) -> tuple[float, float]:
    """Return the lull next after the `count` longest, and their mean excess over it."""
    longest = np.append(lulls, np.zeros(count + 1))[: count + 1]
    return longest[count], longest[:count].mean() - longest[count]


def corrected(
    curve: LullCurve, measured: Array, synthetic: Sequence[Array], years: float
) -> LullCurve:
    """Rescale the long run's lulls, so that synthetic records match the measured long lulls.

    `measured` and each of `synthetic` are the lulls of a record of some `years`.
    """
    from scipy.special import ndtri

    count = min(max(round(_LONG_IN_A_YEAR * years), _FEWEST_LONG), measured.size - 1)
    if count < _FEWEST_LONG:
        return curve
    threshold, excess = _threshold_and_excess(measured, count)
    thresholds, excesses = np.transpose(
        [_threshold_and_excess(lulls, count) for lulls in synthetic]
    )
    if not (excess > 0 and excesses.min() > 0 and thresholds.mean() > 0):
        return curve
    quantiles = ndtri((np.arange(_FACTOR_NODES) + 0.5) / _FACTOR_NODES)
    factors = excess / excesses.mean() * np.exp(np.log(excesses).std() * quantiles)

    # Map the synthetic threshold to the measured one, and scale the excess above it.
    beyond = curve.hours - thresholds.mean()
    short = curve.hours * threshold / thresholds.mean()
    hours = np.where(beyond > 0, threshold + factors[:, None] * beyond, short)
    in_a_year = -np.diff(curve.in_a_year, append=0)
    return LullCurve.of(hours.ravel(), np.tile(in_a_year, _FACTOR_NODES), _FACTOR_NODES)


def least_lull(measured: Array, years: float, period: float) -> float:
    """Bound the lull of once in `period` years from below, by a peaks-over-threshold fit."""
    count = min(round(_TAIL_IN_A_YEAR * years), measured.size - 1)
    least = 0.0
    if count >= _FEWEST_IN_TAIL and period >= round(years):
        threshold, excess = _threshold_and_excess(measured, count)
        scale = (1 - _TAIL_SHAPE) * excess
        least = threshold + scale / _TAIL_SHAPE * ((count * period / years) ** _TAIL_SHAPE - 1)
    if period >= _RECORDS_IN_A_RARE_PERIOD * years:
        least = max(least, measured.max(initial=0))
    return float(least)
