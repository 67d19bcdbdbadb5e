"""Deratings: weeks or months in which the power is lower by a step too slight for an hour to show.

A day's performance is the logarithm of its energy over the energy that the curve gives. Weather
and seasons move it gradually, and are modelled as a Gaussian process. A derating is a box with
sharp ends. The most significant box is fitted by generalized least squares, and then the next, as
in circular binary segmentation (Olshen et al., Biostatistics 5, 557, 2004).
"""

from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.operation.rows import (
    DAYS_PER_YEAR,
    GOOD_WIND,
    HOURS_PER_DAY,
    MEDIAN,
    TurbineRows,
)
from fastkm.wind.stretches import count_in, stretches_of

_FEWEST_DAYS = 56
"""Fewer days of good wind do not show how much the weather moves the performance."""
_MOST_DAYS = 1100
"""Every pair of days is tried as the ends of a box. A longer record pools neighbouring days."""
_SHORTEST_BOX = 5
_MOST_BOXES = 12
_SIGNIFICANT = 4.5
"""The standard errors that a box needs, as it is the best of about a thousand independent ones."""
_LEAST_DEPTH = 0.06
"""A slighter step is under 3 % in the speed, which a new anemometer can give."""
_LEAST_CONFIRMED = 0.02
"""The least depth of a derating, once its deeper hours are counted as events of their own."""
_USUAL_LEVEL = 0.75
"""The quantile of the fitted levels above which a level is a lucky spell, and no reference."""
_SPEED_STEP = 0.05

# The variances of the Gaussian process, in units of a day's own scatter. They are rounded from
# maximum-likelihood fits to seven turbines. Only their ratios count: each record sets its scale.
_HOURLY_VARIANCE = 9
_WEATHER_DAYS = 3
_DRIFT_VARIANCE = 0.5
_DRIFT_DAYS = 100
_SEASONAL_VARIANCE = 2
_DECLINE_VARIANCE = 100
_UNKNOWN_MEAN_VARIANCE = 1e4

_SCALE_DAYS = 14
"""The length of the boxes whose typical size sets that scale."""
_MEDIAN_DEVIATION = 0.6745
"""The median absolute value of a standard normal variable."""
_LEAST_SCALE = 0.002
_OUTLIER = 0.02
"""The scale beyond which one day is not believed. A set point on that day is found by the hour."""
_LEAST_INFORMATION = 1e-3
"""A box with less is a sum of those already fitted."""


class _Days(NamedTuple):
    """The days that had an hour or more of good wind."""

    numbers: Array
    performance: Array
    sensitivity: Array
    """d ln(power) / d ln(speed). Weather acts like an error of the speed, so not at full load."""
    hours: Array

    @property
    def sampling_variance(self) -> Array:
        return 1 + _HOURLY_VARIANCE * self.sensitivity**2 / self.hours


def _days_of(record: TurbineRows, judged: Array, baseline: Array, day_of_row: Array) -> _Days:
    points = record.quantile_points(baseline, MEDIAN)
    slower, curve, faster = (
        np.interp(record.speed * (1 + step), *points) for step in (-_SPEED_STEP, 0, _SPEED_STEP)
    )
    slope = (faster - slower) / (2 * _SPEED_STEP)
    telling = judged & (curve > GOOD_WIND * record.top)
    hours = np.bincount(day_of_row, telling) / record.rows_per_hour
    windy = np.flatnonzero(hours >= 1)
    made, usual, slopes = (
        np.bincount(day_of_row, np.where(telling, x, 0))[windy]
        for x in (record.power, curve, slope)
    )
    return _Days(windy, np.log(made / usual), slopes / usual, hours[windy])


def _covariance(days: _Days) -> Array:
    lags = abs(days.numbers[:, None] - days.numbers)
    lag = np.arange(lags.max() + 1)
    weather = np.exp(-lag / _WEATHER_DAYS)
    drift = _DRIFT_VARIANCE * np.exp(-lag / _DRIFT_DAYS)
    seasons = _SEASONAL_VARIANCE * np.cos(2 * np.pi * lag / DAYS_PER_YEAR)
    of_speed = (1 + weather + drift + seasons)[lags]
    of_power = np.outer(days.sensitivity, days.sensitivity) * of_speed
    # A slow decline has no date, so it must not pass for a box.
    elapsed = days.numbers / lag[-1]
    line = _UNKNOWN_MEAN_VARIANCE + _DECLINE_VARIANCE * np.outer(elapsed, elapsed)
    return of_power + np.diag(days.sampling_variance) + line


def _without_lone_outliers(days: _Days) -> Array:
    """Clip the performance around its running median, which keeps the ends of a box sharp."""
    from scipy.ndimage import median_filter

    typical = median_filter(days.performance, _SHORTEST_BOX, mode="mirror")
    bound = _OUTLIER * np.sqrt(days.sampling_variance + days.sensitivity**2)
    return days.performance.clip(typical - bound, typical + bound)


def _scores(precision: Array, performance: Array) -> Array:
    """Give bᵀQy / √(bᵀQb) for the box b from day i up to day j, at [i, j] and negated at [j, i]."""
    sums = np.pad((precision @ performance).cumsum(), (1, 0))
    blocks = np.pad(precision.cumsum(axis=0).cumsum(axis=1), (1, 0))
    information = blocks.diagonal()[:, None] + blocks.diagonal() - 2 * blocks
    information[information < _LEAST_INFORMATION] = np.inf
    return (sums - sums[:, None]) / np.sqrt(information)


def _levels(days: _Days) -> Array:
    """Give each day the sum of the heights of the significant boxes that it lies in."""
    performance = _without_lone_outliers(days)
    precision = remaining = np.linalg.inv(_covariance(days))
    scores = _scores(precision, performance)
    boxes = np.zeros((0, performance.size))
    for _ in range(_MOST_BOXES):
        sizes = np.triu(abs(scores), _SHORTEST_BOX)
        first, end = np.unravel_index(sizes.argmax(), sizes.shape)
        box = np.zeros(performance.size)
        box[first:end] = 1
        # The box is fitted before the scale is taken, or it would pass for weather itself.
        weighted = remaining @ box
        remaining = remaining - np.outer(weighted, weighted) / (box @ weighted)
        scores = _scores(remaining, performance)
        scale = np.median(abs(scores.diagonal(_SCALE_DAYS))) / _MEDIAN_DEVIATION
        if sizes[first, end] < _SIGNIFICANT * max(scale, _LEAST_SCALE):
            break
        boxes = np.vstack([boxes, box])
    projected = boxes @ precision
    return np.linalg.solve(projected @ boxes.T, projected @ performance) @ boxes


def find_deratings(record: TurbineRows, judged: Array, baseline: Array) -> Array:
    """Mark the days on which the `judged` rows stay a step below the curve of the `baseline`."""
    day_of_row = np.arange(judged.size) // (HOURS_PER_DAY * record.rows_per_hour)
    pooled = day_of_row[-1] // _MOST_DAYS + 1
    days = _days_of(record, judged, baseline, day_of_row - day_of_row % pooled)
    if days.numbers.size < _FEWEST_DAYS:
        return np.zeros(judged.size, bool)
    levels = _levels(days)
    usual = np.quantile(levels, _USUAL_LEVEL)
    # A record that starts low and then rises shows no fall. An upgrade looks like that, so the
    # step has to be twice as large.
    has_fallen = np.maximum.accumulate(levels) > levels + _LEAST_DEPTH
    is_low = levels < usual - np.where(has_fallen, 1, 2) * _LEAST_DEPTH
    # A calm day goes with the nearest windy one.
    halfway = (days.numbers[:-1] + days.numbers[1:] + pooled - 1) / 2
    return is_low[np.searchsorted(halfway, day_of_row)]


def derating_factors(deratings: Array, rows: Array, power: Array, expected: Array) -> Array:
    """Give the factor by which each of some rows' power is derated, or 1.

    One factor serves a whole derating, so that its rows above the curve offset those below.
    """
    factors = np.ones(power.size)
    stretches = stretches_of(deratings)
    made, usual = (count_in(np.where(rows, x, 0), stretches) for x in (power, expected))
    for (first, end), energy, normal in zip(stretches, made, usual, strict=True):
        if energy < (1 - _LEAST_CONFIRMED) * normal:
            factors[first:end] = normal / energy
    return np.where(rows, factors, 1)
