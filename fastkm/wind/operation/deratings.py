"""Deratings: weeks or months in which the power is lower by a step too slight for an hour to show.

A day's performance is the logarithm of its energy over the energy that the curve gives. Weather
and seasons move it gradually, and are modelled as a Gaussian process. A derating is a boxcar: a
constant offset on a run of days. The most significant boxcar is fitted by generalized least
squares, and then the next, as in circular binary segmentation (Olshen et al., Biostatistics 5, 557,
2004).
"""

from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.conventions import TOP_QUANTILE
from fastkm.wind.operation.anemometer import Anemometer
from fastkm.wind.operation.performance import Periods, windy_periods
from fastkm.wind.operation.rows import DAYS_PER_YEAR, FEWEST_IN_A_ROW, TurbineRows
from fastkm.wind.stretches import stretches_of

_FEWEST_DAYS = 56
"""Fewer days of good wind do not show a level apart from the weather, nor how much that moves."""
_MOST_DAYS = 1100
"""Every pair of days is tried as the ends of a boxcar. A longer record pools neighbouring days."""
_SHORTEST_BOXCAR = 5
_SIGNIFICANT = 4.5
"""The standard errors that a boxcar needs, as it is the best of many. They overlap, and count as
about a thousand independent ones."""
_FOR_A_SECOND_DATE = 9
"""The χ² by which a dip that begins later must beat a low level that the record begins with."""
_LEAST_DEPTH = 0.08
"""A hot summer or a new anemometer can lower the performance by nearly this much."""
SLIGHT_STEP = 0.12
"""The logarithmic step that a season and a slight change of a sensor can add up to. A derating
needs more to be sure, and to count at all at a record's start, where an upgrade looks alike."""
_LEAST_REMAINDER = 0.5
"""The share of its depth that a derating's rows must still lack, once its deep hours are set aside.
Otherwise a set point, or a loss at night, would be spread over the other hours."""
_MOST_WEATHER = 0.03
"""The largest share of a period's energy that the weather can take."""
_USUAL_LEVEL = 0.6
"""The quantile of the fitted levels that counts as normal. It is low enough that a good spell of a
few months does not make a loss of the rest."""
_FEWEST_FIRST_DAYS = 14
"""The windy days for which a higher level at the start must last to count as the normal one."""
_WITHIN_REACH = 0.9
"""A speed below this share of another is lower, even if the anemometer was changed in between."""

# The variances of the Gaussian process, in units of a day's own scatter. They are rounded from
# maximum-likelihood fits to seven turbines. Only their ratios count: each record sets its scale.
_HOURLY_VARIANCE = 9
_WEATHER_DAYS = 3
_DRIFT_VARIANCE = 0.5
_DRIFT_DAYS = 100
_SEASONAL_VARIANCE = 2
_DECLINE_VARIANCE = 10
_UNKNOWN_MEAN_VARIANCE = 1e4

_SCALE_DAYS = 14
"""The length of the boxcars whose typical size sets that scale."""
_MEDIAN_DEVIATION = 0.6745
"""The median absolute value of a standard normal variable."""
_LEAST_SCALE = 0.012
"""The scale of those turbines. A few quiet months do not prove that a site is quieter."""
_MEDIAN_DAYS = 5
_OUTLIER = 0.02
"""The scale at which a lone day is clipped. A set point on that day is found hour by hour."""
_LEAST_INFORMATION = 1e-3
"""A boxcar with less information is a sum of those already fitted."""


def _sampling_variance(days: Periods) -> Array:
    return 1 + _HOURLY_VARIANCE * days.sensitivity**2 / days.hours


def _covariance(days: Periods) -> Array:
    lags = abs(days.numbers[:, None] - days.numbers)
    lag = np.arange(lags.max() + 1)
    weather = np.exp(-lag / _WEATHER_DAYS)
    drift = _DRIFT_VARIANCE * np.exp(-lag / _DRIFT_DAYS)
    seasons = _SEASONAL_VARIANCE * np.cos(2 * np.pi * lag / DAYS_PER_YEAR)
    speed_covariance = (1 + weather + drift + seasons)[lags]
    power_covariance = np.outer(days.sensitivity, days.sensitivity) * speed_covariance
    # A slow decline has no date, so it must not pass for a boxcar.
    elapsed = days.numbers / lag[-1]
    line = _UNKNOWN_MEAN_VARIANCE + _DECLINE_VARIANCE * np.outer(elapsed, elapsed)
    return power_covariance + np.diag(_sampling_variance(days)) + line


def _without_lone_outliers(days: Periods) -> Array:
    """Clip the performance around its running median, which keeps a boxcar's ends sharp."""
    from scipy.ndimage import median_filter

    typical = median_filter(days.performance, _MEDIAN_DAYS, mode="mirror")
    bound = _OUTLIER * np.sqrt(_sampling_variance(days) + days.sensitivity**2)
    return days.performance.clip(typical - bound, typical + bound)


def _scores(precision: Array, performance: Array) -> Array:
    """Give the height of each boxcar over its standard error, which is bᵀQy / √(bᵀQb).

    Q is the precision matrix and y the performance. At [i, j], b is 1 from day i up to day j.
    """
    sums = np.pad((precision @ performance).cumsum(), (1, 0))
    blocks = np.pad(precision.cumsum(axis=0).cumsum(axis=1), (1, 0))
    information = blocks.diagonal()[:, None] + blocks.diagonal() - 2 * blocks
    information[information < _LEAST_INFORMATION] = np.inf
    return (sums - sums[:, None]) / np.sqrt(information)


def _levels(days: Periods) -> Array:
    """Give each day the sum of the heights of the significant boxcars that it lies in."""
    performance = _without_lone_outliers(days)
    precision = np.linalg.inv(_covariance(days))
    scores = _scores(precision, performance)
    boxcars = np.zeros((0, performance.size))
    unexplained = precision
    while len(boxcars) < performance.size // _SCALE_DAYS:
        sizes = np.triu(abs(scores), _SHORTEST_BOXCAR)
        first, end = np.unravel_index(sizes.argmax(), sizes.shape)
        if sizes[first, end] < _SIGNIFICANT * _LEAST_SCALE:
            break
        boxcar = np.zeros(performance.size)
        boxcar[first:end] = 1
        # It is projected out before the scale is taken, or it would pass for weather itself.
        weighted = unexplained @ boxcar
        unexplained = unexplained - np.outer(weighted, weighted) / (boxcar @ weighted)
        scores = _scores(unexplained, performance)
        scale = np.median(abs(scores.diagonal(_SCALE_DAYS))) / _MEDIAN_DEVIATION
        if sizes[first, end] < _SIGNIFICANT * scale:
            break
        boxcars = np.vstack([boxcars, boxcar])
    projected = boxcars @ precision
    return np.linalg.solve(projected @ boxcars.T, projected @ performance) @ boxcars


def _normal_level(levels: Array, record: TurbineRows, day_of_row: Array) -> float:
    """Give the level of most days, or a higher one that the record begins with.

    The first weeks count only if they reach a power that the later ones miss in as strong a wind.
    Weather or an anemometer can raise the performance, but not the top power. A higher level that
    comes later is no proof of an earlier loss, as it may be an upgrade.
    """
    usual = float(np.quantile(levels, _USUAL_LEVEL))
    first_days = int(np.argmax(levels < usual + _LEAST_DEPTH))
    if first_days < _FEWEST_FIRST_DAYS:
        return usual
    first, later = (record.running & x for x in (day_of_row < first_days, day_of_row >= first_days))
    later_power, later_speed = (
        np.quantile(x[later], TOP_QUANTILE) for x in (record.power, record.speed)
    )
    is_beyond = record.power > later_power * np.exp(_LEAST_DEPTH)
    is_within_reach = record.speed < _WITHIN_REACH * later_speed
    if (first & is_beyond & is_within_reach).sum() < FEWEST_IN_A_ROW:
        return usual
    return float(np.median(levels[:first_days]))


def _pooled_days(record: TurbineRows, judged: Array, baseline: Array) -> tuple[Periods, Array]:
    """Give the windy days, and for each row the place among them of the nearest one."""
    day_of_row = record.days.astype(int)
    pooled = day_of_row[-1] // _MOST_DAYS + 1
    days = windy_periods(record, judged, baseline, day_of_row - day_of_row % pooled, least_hours=1)
    halfway = (days.numbers[:-1] + days.numbers[1:] + pooled - 1) / 2
    return days, np.searchsorted(halfway, day_of_row)


class Steps(NamedTuple):
    """The logarithm of the lasting level that each row lies in, relative to the normal one."""

    of_power: Array
    of_speed: Array
    """A level that an error of the speed explains is here instead."""
    depths: Array
    """The depth of the derating that a row lies in, or 0."""


def lasting_steps(record: TurbineRows, judged: Array, baseline: Array, looseness: float) -> Steps:
    """Find the steps in the performance of the `judged` rows, against the `baseline` rows' curve.

    The least depth grows with the `looseness` of the speed.
    """
    days, nearest = _pooled_days(record, judged, baseline)
    levels = _levels(days) if days.numbers.size >= _FEWEST_DAYS else np.zeros(1)
    if not levels.any():
        return Steps(*np.zeros((3, judged.size)))
    levels = (levels - _normal_level(levels, record, nearest))[nearest]
    of_speed = levels * Anemometer(record, baseline).explains(levels)
    levels -= of_speed
    has_fallen = np.maximum.accumulate(levels) > levels + _LEAST_DEPTH
    least = looseness * np.where(has_fallen, _LEAST_DEPTH, SLIGHT_STEP)
    return Steps(levels, of_speed, np.where(-levels < least, 0, -levels))


def low_start_scores(record: TurbineRows, judged: Array, baseline: Array) -> Array:
    """Give each row the standard errors by which all days before its own lie below the others.

    The score is 0 where a dip that begins later fits far better, as after an outage.
    """
    days, nearest = _pooled_days(record, judged, baseline)
    if days.numbers.size < 2 * _SHORTEST_BOXCAR:
        return np.zeros(judged.size)
    scores = _scores(np.linalg.inv(_covariance(days)), _without_lone_outliers(days))
    # A dip's first day is the row of this matrix, and its end the column, which must come later.
    dips = np.triu(-scores / _LEAST_SCALE).clip(0)
    from_the_start, from_any_day = dips[0], dips.max(axis=0)
    fits_as_well = from_any_day**2 - from_the_start**2 < _FOR_A_SECOND_DATE
    return (from_the_start * fits_as_well)[nearest]


def sized_deratings(
    depths: Array, power: Array, expected: Array, normal: Array, underperforming: Array
) -> tuple[Array, Array]:
    """Return the `normal` rows that are derated, and the expected power that gives their loss.

    A derating is sized as a whole, so its rows above the curve offset those below.
    """
    derated = np.zeros(power.size, bool)
    sized = expected.copy()
    lacking = expected - power
    for first, end in stretches_of(depths > 0):
        others, events = (first + np.flatnonzero(x[first:end]) for x in (normal, underperforming))
        rows = np.concatenate([others, events])
        # The boxcars' heights show how much of the shortfall from the curve was only weather.
        by_curve = lacking[rows].sum()
        by_boxcars = np.expm1(depths[rows]) @ power[rows]
        lost = by_curve - np.clip(by_curve - by_boxcars, 0, _MOST_WEATHER * expected[rows].sum())
        remainder = lost - lacking[events].sum()
        if others.size and remainder > _LEAST_REMAINDER * depths[others] @ power[others]:
            derated[others] = True
            sized[others] = power[others] * (1 + remainder / power[others].sum())
        elif remainder < 0 < lost:
            sized[events] = power[events] + lacking[events] * lost / lacking[events].sum()
    return derated, sized
