"""Underperformance: a running turbine that gives clearly less than its wind should.

Ice, a derating and a set point that moves all lower the power, and none raises it. So the scatter
of normal operation is read from the rows above the median curve, which they leave alone. Rows that
lie too far below are then left out, and the curve is taken again. The first curve rests on the
better days alone, or a loss that lasts for half the record would pass for scatter.
"""

import math
from typing import NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array
from fastkm.wind.operation.anemometer import Anemometer
from fastkm.wind.operation.deratings import SLIGHT_STEP, Steps, lasting_steps
from fastkm.wind.operation.performance import poor_days
from fastkm.wind.operation.recurring import recurring_depths
from fastkm.wind.operation.rows import (
    DAYS_PER_YEAR,
    FEWEST_IN_A_ROW,
    FULL_LOAD,
    GOOD_WIND,
    MEDIAN,
    ONE_SIGMA_ABOVE,
    SIGMAS,
    TurbineRows,
)
from fastkm.wind.operation.set_points import held_by_a_set_point

_RESCALINGS = 2
"""A large error of the speed bends the curve, so its first estimate is rough."""
_ROUNDS = 5
_ROUNDS_WITHOUT_SEASONS = 2
"""The first rounds, which find the large events before they can be mistaken for seasons."""
_SMOOTHING_DAYS = 15
_RIDGE_HOURS = 100
_OUTLIER = 0.15
"""The distance from the median at which a speed ratio is clipped in the seasonal fit."""
_MOST_SEASONAL = 0.04
"""The largest relative seasonal correction of the speed: 12 % of the air density, or 35 K."""
_LEAST_SCATTER = 0.01
"""The floor on the power's standard deviation, as a share of the top power."""
_LEAST_SHORTFALL = 0.06
"""The share of the top power that a single row must lack, however small the scatter."""
_STEEP_PART = (0.05, 0.8)
"""The shares of the top power between which the curve is steep enough to be inverted."""
_ALLOWED_SIGMAS = 1
"""Shear and turbulence can hold the power somewhat below the curve for days. An event has to lie
further below than this, on average."""
_EVENT_PENALTY = 16
"""The penalty for each event, in standard deviations x hours beyond that allowance."""
_TYPICAL_SENSITIVITY = 2.5
"""d ln(power) / d ln(speed) in partial load."""
_RAISED = 0.08
"""A lasting level this far above the normal one gives no curve against which a loss is found."""
_WELL_WITHIN = 0.9
"""A wind is surely one of full load if this share of its speed would be."""
_HOURS_AT_FULL_LOAD = 6
_RESOLVED_DEPTH = 0.16
"""The logarithmic depth from which most planted deratings are sized well, at a nacelle."""
_SHORT_RECORD_DAYS = 90
_RESOLVED_IN_A_SHORT_RECORD = 0.3
"""The same where there are too few windy days to fit a lasting derating."""


class Shortfalls(NamedTuple):
    underperforming: Array
    suspect: Array
    """The underperforming rows and all others within an event. No curve should use them."""
    steps: Steps
    """The rows of a lasting derating are suspect too."""
    recurring: Array
    """The rows of a derating that comes and goes."""
    slight: Array
    """The rows of a derating of either kind that is too slight to be sure."""
    corrected: TurbineRows
    """The rows, with their speeds corrected for the season and for a new anemometer, and their
    powers for that derating."""
    resolution: float
    """The share of the power that a derating must take to stand out from the weather."""


def _speed_ratios(record: TurbineRows, baseline: Array) -> Array:
    """Give the speed that the curve needs for a row's power, divided by the measured speed.

    It is NaN where the curve is too flat to tell, and for the rows outside the `baseline`.
    """
    speeds, powers = record.quantile_points(baseline, MEDIAN)
    low, high = np.multiply(_STEEP_PART, record.top)
    steep = baseline & (low < record.power) & (record.power < high) & (record.speed > 0)
    return np.interp(record.power, powers, speeds) / np.where(steep, record.speed, np.nan)


def _seasonal_factors(record: TurbineRows, baseline: Array) -> Array:
    """Return the seasonal correction factor of each row's speed: cold air gives more power.

    It is an annual wave, fitted to the `baseline` rows. Anything freer would also follow
    a derating of some months, and so hide it.
    """
    ratios = _speed_ratios(record, baseline)
    rows = np.flatnonzero(np.isfinite(ratios))
    angles = 2 * np.pi * record.days / DAYS_PER_YEAR
    waves = np.column_stack([np.cos(angles), np.sin(angles)])
    if rows.size < FEWEST_IN_A_ROW:
        return np.ones(ratios.size)
    waves -= waves[rows].mean(axis=0)
    excess = (ratios[rows] - np.median(ratios[rows])).clip(-_OUTLIER, _OUTLIER)
    # Ridge regression keeps a record of a few weeks from taking its weather for a season.
    ridge = _RIDGE_HOURS * record.rows_per_hour * np.eye(2)
    weights = np.linalg.solve(waves[rows].T @ waves[rows] + ridge, waves[rows].T @ excess)
    return 1 + (waves @ weights).clip(-_MOST_SEASONAL, _MOST_SEASONAL)


def _recent_factors(record: TurbineRows, baseline: Array) -> Array:
    """Return a further factor for each row's speed, from a Gaussian mean over nearby weeks."""
    from scipy.ndimage import gaussian_filter1d

    ratios = _speed_ratios(record, baseline)
    known = np.isfinite(ratios)
    if not known.any():
        return np.ones(ratios.size)
    excess = np.nan_to_num(ratios - np.median(ratios[known])).clip(-_OUTLIER, _OUTLIER)
    days = record.days.astype(int)
    sums, rows = (gaussian_filter1d(np.bincount(days, x), _SMOOTHING_DAYS) for x in (excess, known))
    # A prior of one hour a day on the curve covers the middle of a long event, which has no rows.
    return 1 + (sums / (rows + record.rows_per_hour))[days].clip(-_MOST_SEASONAL, _MOST_SEASONAL)


def _scatter(record: TurbineRows, baseline: Array, curve: Array) -> Array:
    """Estimate the standard deviation of the power at each row's speed.

    Near full load the rated power bounds the rows from above, while an error of the speed still
    spreads them below. That error is read from the steep part of the curve.
    """
    scatter = record.quantile_curve(baseline, ONE_SIGMA_ABOVE) - curve
    ratios = _speed_ratios(record, baseline)
    if np.isfinite(ratios).any():
        typical, high = np.nanquantile(ratios, [MEDIAN, ONE_SIGMA_ABOVE])
        slowest = record.speed / (1 + SIGMAS * (high - typical))
        least = np.interp(slowest, *record.quantile_points(baseline, MEDIAN), left=0.0)
        scatter = np.maximum(scatter, (curve - least) / SIGMAS)
    return np.maximum(scatter, _LEAST_SCATTER * record.top)


def _shortfalls(record: TurbineRows, judged: Array, baseline: Array) -> tuple[Array, Array, Array]:
    """Give the curve, each row's shortfall in standard deviations, and the rows far below."""
    curve = record.quantile_curve(baseline, MEDIAN)
    shortfall = np.where(judged, curve - record.power, 0)
    sigmas = np.where(judged, shortfall / _scatter(record, baseline, curve), 0)
    return curve, sigmas, (sigmas > SIGMAS) & (shortfall > _LEAST_SHORTFALL * record.top)


def _viterbi(scores: Array) -> Array:
    """Mark the stretches whose scores give the largest sum, less `_EVENT_PENALTY` for each.

    This is the Viterbi path of a model with two states. Unlike a running mean, it finds a deep
    hour and a shallow month alike, and ends each where it does.
    """
    # Each pass gives the log-odds of an event from one side. Both include the row's own score, so
    # their sum less one score is the log-odds of the best paths through that row.
    forward, backward = (
        host.bounded_sums(x.copy(), _EVENT_PENALTY / 2) for x in (scores, scores[::-1])
    )
    return forward + backward[::-1] > scores


def _events(scores: Array, rows_per_hour: int) -> Array:
    """Mark the rows in an event of consecutive hours."""
    hourly = np.add.reduceat(scores, np.arange(0, scores.size, rows_per_hour)) / rows_per_hour
    return np.repeat(_viterbi(hourly), rows_per_hour)[: scores.size]


def _with_one_anemometer(record: TurbineRows, unlimited: Array) -> tuple[TurbineRows, Array]:
    """Undo the steps in the speed, and give each row's factor too."""
    factors = np.ones(unlimited.size)
    for _ in range(_RESCALINGS):
        further = Anemometer(record, unlimited & ~poor_days(record, unlimited)).speed_factors()
        if not np.ptp(further):
            break
        factors *= further
        record = record.with_speed(record.speed * further)
    return record, factors


def _looseness(record: TurbineRows, curtailed: Array, baseline: Array) -> float:
    """Give that of the speed. A limit that comes and goes would add to it."""
    uncurtailed = record.with_power(np.where(curtailed, np.nan, record.power))
    return Anemometer(uncurtailed, baseline).looseness


def _find_events(
    record: TurbineRows, judged: Array, unlimited: Array, derated: Array, held: Array
) -> tuple[Array, Array, Array]:
    """Give the underperforming rows, the suspect ones, and each row's speed in a usual season."""
    underperforming = np.zeros(judged.size, bool)
    # A derating's calm hours are suspect too, or its months would seem to have normal operation.
    suspect = poor_days(record, unlimited) | derated
    in_season = record
    for done in range(_ROUNDS):
        baseline = unlimited & ~suspect
        if not record.quantile_points(baseline, MEDIAN)[1].any():
            return underperforming, underperforming, in_season.speed
        if done >= _ROUNDS_WITHOUT_SEASONS:
            in_season = record.with_speed(record.speed * _seasonal_factors(record, baseline))
        curve, sigmas, far_below = _shortfalls(in_season, judged, baseline)
        # A calm can show no loss, so it counts neither for an event nor against one.
        weights = np.where(judged, np.minimum(curve / (GOOD_WIND * record.top), 1), 0)
        scores = (sigmas.clip(-SIGMAS, 2 * SIGMAS) - _ALLOWED_SIGMAS) * weights
        in_event = _events(scores, record.rows_per_hour) & judged
        underperforming = far_below | ((in_event | held) & (sigmas > 0))
        suspect = far_below | in_event | derated
    # The size of a loss is judged against the normal weeks around it.
    speed = in_season.speed * _recent_factors(in_season, unlimited & ~suspect)
    return underperforming, suspect, speed


def _restored(record: TurbineRows, depths: Array) -> TurbineRows:
    """Undo a loss of these logarithmic depths, but raise no row above the top power."""
    most = np.maximum(record.power, record.top)
    return record.with_power(np.minimum(record.power * np.exp(depths), most))


def _lacks_the_top_power(record: TurbineRows, rows: Array, baseline: Array, depths: Array) -> bool:
    """Whether these rows show half of their depth in a wind so strong that no weather matters."""
    points = record.quantile_points(baseline, MEDIAN)
    rows = rows & record.running
    rows &= np.interp(_WELL_WITHIN * record.speed, *points) > FULL_LOAD * record.top
    if rows.sum() < _HOURS_AT_FULL_LOAD * record.rows_per_hour:
        return False
    lacking = np.log(np.interp(record.speed[rows], *points) / record.power[rows])
    return bool(np.median(lacking / depths[rows]) > 1 / 2)


def _resolution(days: float, looseness: float) -> float:
    is_short = days < _SHORT_RECORD_DAYS
    return 1 - math.exp(-max(_RESOLVED_DEPTH * looseness, _RESOLVED_IN_A_SHORT_RECORD * is_short))


def find_shortfalls(record: TurbineRows, curtailed: Array, restricted: Array) -> Shortfalls:
    """Find underperformance in running, uncurtailed rows, against the unrestricted ones."""
    judged = record.running & ~curtailed
    unlimited = record.running & ~restricted
    record, factors = _with_one_anemometer(record, unlimited)
    as_measured = record
    baseline = unlimited & ~poor_days(record, unlimited)
    looseness = _looseness(record, curtailed, baseline)
    _, _, far_below = _shortfalls(record, judged, baseline)
    held = held_by_a_set_point(record, far_below) & judged
    unlimited &= ~held
    steps = lasting_steps(record, unlimited, baseline, looseness)
    levelled = _restored(record, -steps.of_power)
    recurring, recurring_of_speed = (x * judged for x in recurring_depths(levelled, baseline))
    if recurring.any():
        # Every other loss is sought in the power that the turbine would have made without this one.
        record = _restored(record, recurring)
        unlimited &= recurring == 0
        baseline = unlimited & ~poor_days(record, unlimited)
        looseness = _looseness(record, curtailed, baseline)
        steps = lasting_steps(record, unlimited, baseline, looseness)
    # Raised days would be the best ones, and all the others would fall short of them.
    unlimited &= steps.of_power <= _RAISED
    derated = steps.depths > 0
    underperforming, suspect, speed = _find_events(record, judged, unlimited, derated, held)
    of_speed = steps.of_speed - recurring_of_speed + _TYPICAL_SENSITIVITY * np.log(factors)
    deepest = np.maximum(steps.depths, (recurring > 0) * recurring.max())
    slight = (deepest > 0) & (deepest < SLIGHT_STEP * looseness)
    return Shortfalls(
        underperforming,
        suspect | held,
        steps._replace(of_speed=of_speed),
        recurring > 0,
        slight & (not _lacks_the_top_power(as_measured, slight, unlimited & ~suspect, deepest)),
        record.with_speed(speed),
        _resolution(record.days[-1], looseness),
    )
