"""Errors of the anemometer, which change the power at equal wind but lose no energy.

The hourly performance is regressed on the sensitivity s, as a + b s. The slope b is an offset of
the speed. The intercept a is the performance at full load, which a derating lowers and no
anemometer can. Every level and offset here is a logarithm.
"""

from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.operation.performance import Periods, windy_periods
from fastkm.wind.operation.rows import HOURS_PER_DAY, MEDIAN, TurbineRows
from fastkm.wind.operation.two_levels import FEWEST_HOURS, NACELLE_SCALE, scale_of
from fastkm.wind.stretches import stretches_of

_HOURLY_WEATHER = (0.015, 0.045)
_DAILY_WEATHER = (0.015, 0.025)
"""The standard deviations of a and b from hour to hour and from day to day, at a nacelle."""
_FAR_BELOW = 0.4
"""A row with less than this share of the curve's power was partly stopped."""
_STEP_PENALTY = 30
"""The χ² that a step must save. It is high because the weather persists for days."""
_LEAST_LEAD = 2
"""The log-likelihood by which an error of the speed must beat a derating."""
_USUAL_WEATHER = 0.12
"""A season can move the performance this much, so up to here it need only be the likelier."""
_FULL_POWER = 0.05
"""The largest intercept of a period that reaches the curve's top power."""
_MOST_INTERCEPT = 1 / 3
"""The share of a period's offset that may remain at full load, if its speed is to be rescaled."""
_LEAST_RANGE = 0.07
"""The range of the offsets from which speeds are rescaled. The seasons alone make 0.05."""
_FEWEST_DAYS = 5
"""A briefer offset may be the weather's."""
_LOSING_SHARE = 0.1
"""The share of its hours in which a day must lose, to be part of a spell."""
_DAYS_BETWEEN = 6
"""The most windy days without a loss that a spell may hold in a row."""
_MOST_SCATTER = 2
"""An anemometer errs steadily. A period with more than this times the usual variance is a loss."""
_ICE_DAYS = 56
"""Ice spares the top power too, and is the likelier cause of a shortfall of so few windy days."""
_DAYS_AROUND_ICE = 90
"""The windy days on either side among which those are counted."""
_ALIKE = 2 / 3
"""The share of the shortfall that a day needs, to be counted. A summer nearby has less."""
_MOST_ERROR = 0.2
"""The largest share of the speed by which an anemometer is taken to err."""


class Fits(NamedTuple):
    """The regression of each of some periods."""

    at_full_load: Array
    """The intercept a."""
    variance: Array
    """That of the intercept."""
    slope: Array
    sensitivity: Array
    """Its mean."""
    scatter: Array
    """The mean square residual, as an error of the speed."""
    days: Array


def _solve(equations: Array) -> tuple[Array, Array, Array]:
    """Give a, b and the variance of a. Their prior is standard normal, as a period may be calm."""
    a_weight, b_weight = equations[..., 0, 0] + 1, equations[..., 1, 1] + 1
    shared, a_side, b_side = equations[..., 0, 1], equations[..., 0, 2], equations[..., 1, 2]
    determinant = a_weight * b_weight - shared**2
    a = (b_weight * a_side - shared * b_side) / determinant
    b = (a_weight * b_side - shared * a_side) / determinant
    return a, b, b_weight / determinant


def _saved(equations: Array) -> Array:
    """Give the χ² that a fit of a and b saves."""
    a, b, _ = _solve(equations)
    return a * equations[..., 0, 2] + b * equations[..., 1, 2]


def _daily_equations(hours: Periods, day_of_hour: Array) -> Array:
    """Give each day's normal equations for a and b, as 2 x 3 with the right side last."""
    columns = np.column_stack([np.ones(day_of_hour.size), hours.sensitivity, hours.performance])
    variances = columns[:, :2] ** 2 @ np.square(_HOURLY_WEATHER)
    products = columns[:, :2, None] * columns[:, None, :] / variances[:, None, None]
    sums = np.add.reduceat(products, np.flatnonzero(np.diff(day_of_hour, prepend=-1)))
    # A day's own weather is integrated out, or its hours would count as independent.
    return np.linalg.solve(np.eye(2) + sums[:, :, :2] * np.square(_DAILY_WEATHER), sums)


def _looseness(hours: Periods, days: Array) -> float:
    """Give the variance around the curve as a multiple of that at a nacelle, and at least 1.

    The wind at a mast, or in a weather model, departs from the rotor's for weeks as well as hours.
    Smooth data hide that from one hour to the next, so the χ² between `days` counts too.
    """
    if hours.numbers.size < FEWEST_HOURS:
        return np.inf
    between_days = _saved(days[1:]) + _saved(days[:-1]) - _saved(days[1:] + days[:-1])
    return max(1, (scale_of(hours) / NACELLE_SCALE) ** 2, float(np.median(between_days)))


def _edges(equations: Array) -> Array:
    """Cut the days into periods of constant a and b, and give their first days and the end.

    This is optimal partitioning (Jackson et al., IEEE Signal Processing Letters 12, 105, 2005).
    """
    sums = np.pad(equations.cumsum(axis=0), ((1, 0), (0, 0), (0, 0)))
    saved = np.zeros(len(sums))
    firsts = np.zeros(len(sums), int)
    for end in range(1, len(sums)):
        totals = saved[:end] + _saved(sums[end] - sums[:end])
        firsts[end] = totals.argmax()
        saved[end] = totals.max() - _STEP_PENALTY
    edges = [len(equations)]
    while edges[-1]:
        edges.append(firsts[edges[-1]])
    return np.array(edges[::-1])


def _evidence(a: Array, variance: Array, offset: Array) -> Array:
    """Give the log-likelihood of an intercept of 0, less that of a derating by the `offset`."""
    return ((a - offset) ** 2 - a**2) / (2 * variance)


def _spares_full_load(a: Array, variance: Array, offset: Array) -> Array:
    """Whether the intercept is nearer to 0 than to the `offset` that a derating would give."""
    needed = np.where(abs(offset) > _USUAL_WEATHER, _LEAST_LEAD, 0)
    may_reach_the_top = a + 2 * np.sqrt(variance) > -_FULL_POWER
    return may_reach_the_top & (_evidence(a, variance, offset) > needed)


def _without_ice(speed_offsets: Array) -> Array:
    """Set the daily offsets of the speed to 0 where ice is the likelier cause."""
    from scipy.ndimage import convolve1d

    kept = np.where(speed_offsets < _MOST_ERROR, speed_offsets.clip(0), 0)
    window = np.ones(2 * _DAYS_AROUND_ICE + 1)
    for offset in np.unique(speed_offsets[(speed_offsets > -_MOST_ERROR) & (speed_offsets < 0)]):
        alike_days = convolve1d(1 * (speed_offsets < _ALIKE * offset), window, mode="constant")
        kept[(speed_offsets == offset) & (alike_days > _ICE_DAYS)] = offset
    return kept


def _bridged(sure: Array, fitted: Array) -> Array:
    """Carry a `sure` daily offset of the speed across the days between, if their own is as large.

    A large error bends the regression, so that some weeks of it seem to lose at full load too.
    """
    bridged = sure.copy()
    for first, end in stretches_of(sure == 0):
        if first > 0 and end < sure.size and sure[first - 1] * sure[end] > 0:
            offset = min(sure[first - 1], sure[end], key=abs)
            if np.median(fitted[first:end] / offset) > _ALIKE:
                bridged[first:end] = offset
    return bridged


class CrossCheck(NamedTuple):
    levels: Array
    """The logarithmic level of each row in a spell that the anemometer explains, and else 0."""
    cleared: Array
    """The losing rows in those spells, except any that lack more than it could explain."""
    unconfirmed: Array
    """The other losing rows, where the spell does not clearly lose at full load."""


class Anemometer:
    """The regression of a record's windy days, against the curve of its `baseline` rows."""

    def __init__(self, record: TurbineRows, baseline: Array) -> None:
        points = record.quantile_points(baseline, MEDIAN)
        self._is_within_reach = record.power > np.interp((1 - _MOST_ERROR) * record.speed, *points)
        # Curtailed rows stay in, as a derating's full load can pass for a limit.
        is_near = record.power > _FAR_BELOW * np.interp(record.speed, *points)
        hour_of_row = record.periods(per_hour=1)
        self._hours = windy_periods(record, record.running & is_near, baseline, hour_of_row)
        days, self._day_of_hour = np.unique(
            self._hours.numbers // HOURS_PER_DAY, return_inverse=True
        )
        equations = _daily_equations(self._hours, self._day_of_hour)
        self.looseness = _looseness(self._hours, equations)
        self._equations = equations / self.looseness
        self._row_of_hour = np.searchsorted(hour_of_row, self._hours.numbers)
        # A calm day goes with the nearest windy one.
        self._day_of_row = np.searchsorted((days[:-1] + days[1:]) / 2, record.days.astype(int))

    def _fits(self, period_of_day: Array) -> Fits:
        days = np.bincount(period_of_day)
        sums = np.zeros((days.size, 2, 3))
        np.add.at(sums, period_of_day, self._equations)
        a, b, variance = _solve(sums)
        hours, period = self._hours, period_of_day[self._day_of_hour]
        residuals = hours.performance - a[period] - b[period] * hours.sensitivity
        sensitivity, scatter = (
            np.bincount(period, x) / np.bincount(period).clip(1) + np.finfo(float).eps
            for x in (hours.sensitivity, (residuals / hours.sensitivity.clip(1)) ** 2)
        )
        return Fits(a, variance, b, sensitivity, scatter, days)

    def speed_factors(self) -> Array:
        """Give each row the factor that takes its speed to the scale of most of the record."""
        unchanged = np.ones(self._day_of_row.size)
        if self._hours.numbers.size < FEWEST_HOURS:
            return unchanged
        lengths = np.diff(_edges(self._equations))
        period_of_day = np.arange(lengths.size).repeat(lengths)
        a, variance, b, sensitivity, _, days = self._fits(period_of_day)
        days_at_full_power = days * (abs(a) < _FULL_POWER)
        if not days_at_full_power.any():
            return unchanged
        usual = np.quantile(b, MEDIAN, weights=days_at_full_power, method="inverted_cdf")
        offset = a + (b - usual) * sensitivity
        speed_offset = offset / sensitivity
        is_sure = _spares_full_load(a, variance, offset) & (abs(a) < _MOST_INTERCEPT * abs(offset))
        daily = _without_ice((speed_offset * is_sure * (days >= _FEWEST_DAYS))[period_of_day])
        daily = _bridged(daily, speed_offset[period_of_day])
        return np.exp(daily)[self._day_of_row] if np.ptp(daily) > _LEAST_RANGE else unchanged

    def explains(self, levels: Array) -> Array:
        """Mark the rows whose low logarithmic level is missing at full load."""
        if self._hours.numbers.size < FEWEST_HOURS:
            return np.zeros(levels.size, bool)
        first_hours = np.flatnonzero(np.diff(self._day_of_hour, prepend=-1))
        level_of_day = levels[self._row_of_hour[first_hours]]
        offset, period_of_day = np.unique(level_of_day, return_inverse=True)
        a, variance, _, sensitivity, *_ = self._fits(period_of_day)
        normal = abs(offset).argmin()
        is_spared = _spares_full_load(a - a[normal], variance + variance[normal], offset)
        daily = _without_ice((offset / sensitivity * is_spared)[period_of_day])
        return np.isin(levels, level_of_day[daily < 0])

    def _spells(self, losing: Array) -> Array:
        """Number the spells of days that have `losing` rows from 1, and give the other days 0."""
        from scipy.ndimage import binary_closing, label

        losing_hours = np.bincount(self._day_of_hour, losing[self._row_of_hour])
        is_losing = losing_hours > _LOSING_SHARE * np.bincount(self._day_of_hour)
        # The days between count too. They may be the very ones that reached the top power.
        return label(is_losing | binary_closing(is_losing, np.ones(_DAYS_BETWEEN + 1)))[0]

    def cross_check(self, losing: Array) -> CrossCheck:
        """Check whether each spell of `losing` rows also loses at full load."""
        if self._hours.numbers.size < FEWEST_HOURS:
            return CrossCheck(np.zeros(losing.size), np.zeros_like(losing), np.zeros_like(losing))
        spell_of_day = self._spells(losing)
        a, variance, b, sensitivity, scatter, _ = self._fits(spell_of_day)
        offset = a + b * sensitivity
        evidence = _evidence(a, variance, offset)
        is_slight = offset > -_MOST_ERROR * sensitivity
        is_steady = scatter < _MOST_SCATTER * scatter[0]
        is_spared = _spares_full_load(a, variance, offset) & is_steady
        is_spared[0] = False
        is_explained = _without_ice((offset / sensitivity * is_spared)[spell_of_day]) < 0
        levels = (offset[spell_of_day] * is_explained)[self._day_of_row]
        cleared = losing & (levels < 0) & self._is_within_reach
        is_open = evidence > np.where(is_slight, -_LEAST_LEAD, _LEAST_LEAD)
        is_open[0] = False
        unconfirmed = losing & ~cleared & is_open[spell_of_day[self._day_of_row]]
        return CrossCheck(levels, cleared, unconfirmed)
