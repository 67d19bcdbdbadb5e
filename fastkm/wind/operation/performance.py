"""The performance of an hour or a day: the logarithm of its energy over what the curve gives."""

from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.operation.rows import FULL_LOAD, GOOD_WIND, MEDIAN, TurbineRows

_SPEED_STEP = 0.05
"""The relative step in the speed over which the slope of the curve is taken."""
_BEST = 0.85
"""The quantile of daily performance that a first curve takes for normal."""
_POOR = 0.85
"""The share of that performance below which a day is left out of that curve."""


class Periods(NamedTuple):
    """The hours or days that had enough good wind."""

    numbers: Array
    performance: Array
    sensitivity: Array
    """d ln(power) / d ln(speed). It scales the weather, which acts like an error of the speed."""
    hours: Array
    """How long the wind was good."""
    load: Array
    """The mean power that the curve gives, as a share of the top power."""


def windy_periods(
    record: TurbineRows,
    judged: Array,
    baseline: Array,
    period_of_row: Array,
    least_hours: float = 0,
) -> Periods:
    """Give the performance of the `judged` rows, against the curve of the `baseline` rows."""
    points = record.quantile_points(baseline, MEDIAN)
    slower, curve, faster = (
        np.interp(record.speed * (1 + step), *points) for step in (-_SPEED_STEP, 0, _SPEED_STEP)
    )
    slope = (faster - slower) / (2 * _SPEED_STEP)
    is_windy = judged & (curve > GOOD_WIND * record.top)
    if points[1][-1] < FULL_LOAD * record.top:
        # The curve is not flat beyond its last point, but unknown.
        is_windy &= record.speed * (1 + _SPEED_STEP) < points[0][-1]
    rows = np.bincount(period_of_row, is_windy)
    windy = np.flatnonzero(rows >= max(1, least_hours * record.rows_per_hour))
    made, usual, slopes = (
        np.bincount(period_of_row, np.where(is_windy, x, 0))[windy]
        for x in (record.power, curve, slope)
    )
    hours, load = rows[windy] / record.rows_per_hour, usual / rows[windy] / record.top
    return Periods(windy, np.log(made / usual), slopes / usual, hours, load)


def poor_days(record: TurbineRows, baseline: Array) -> Array:
    """Mark the days that make far less at equal wind than the best."""
    curve = record.quantile_curve(baseline, MEDIAN)
    days = record.days.astype(int)
    made, usual = (np.bincount(days, np.where(baseline, x, 0)) for x in (record.power, curve))
    if not usual.any():
        return np.zeros(baseline.size, bool)
    ratios = made / np.where(usual > 0, usual, np.inf)
    best = np.quantile(ratios, _BEST, weights=usual, method="inverted_cdf")
    return (ratios < _POOR * best)[days]
