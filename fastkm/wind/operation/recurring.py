"""A derating that comes and goes: each night, on weekends, or on any days.

No single night or day of it stands out from the weather. But the performance then jumps between
the same two levels again and again, and that evidence adds up.
"""

from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.operation import two_levels
from fastkm.wind.operation.performance import windy_periods
from fastkm.wind.operation.rows import GOOD_WIND, HOURS_PER_DAY, MEDIAN, TurbineRows
from fastkm.wind.operation.two_levels import Fit, TwoLevels
from fastkm.wind.stretches import stretches_of

_LEAST_SCALE = 0.006
_MOST_SCALE = 0.03
"""With a distant mast or a weather model, the nights alone can differ from the days by half."""
_MOST_SWING = 0.03
"""The largest daily wave in the speed that leaves no false level. A nacelle has under 1.5 %."""
_FIRST_DEPTHS = (0.1, 0.2, 0.5)
"""The logarithmic depths from which the fit is started."""
_LEAST_GAIN = 180
_LEAST_GAIN_PER_HOUR = 0.015
"""The log-likelihood that two levels must gain over one. The weather has a few jumps of its own, so
a longer record must gain more."""
_LEAD = 50
"""The log-likelihood by which a derating must beat a jump of the speed."""
_MOST_IN_LIGHT_WIND = 1.5
"""An error of the speed is twice as deep in light wind as in strong, and a derating is not."""
_SCHEDULED = 1 / 3
"""The share of its starts that a schedule has within two hours of the day. Chance gives 1/12."""
_LEAST_AT_PART_LOAD = 0.8
"""The share of its depth at high load that a plain derating is found to have at part load."""
_SCALES_BY_THE_CLOCK = 20
_SHARE_BY_THE_CLOCK = 0.2
"""Sunrise takes hours and moves with the season. So a loss that is that many scales deep, and that
begins at one hour on most days, is no weather. It needs only this share of the evidence."""
_PUNCTUAL_AT_A_MAST = 0.8
"""Away from the nacelle, the weather has a strong daily cycle, so more days must agree."""
_FAR_BELOW = 0.7
"""The share of the curve's power below which a row is left out of the second search."""

_MOST_PERIODS_PER_HOUR = 6
_REFITS = 2
_LIKELY = 0.5
_LEAST_DEPTH = 0.07
"""The least depth of a derating, at the load where it is deepest."""
_EVEN = 1 / 3
"""The least depth over the largest, below which the loads clearly differ."""
_DEEPER_AT_FULL_LOAD = (0.05, 0.2)
"""The excess of full load over part load that shows the same, as a depth and as a share of one."""
_HARDLY_DERATED = 0.03
"""A load at which the depth is less than this is not derated."""
_HOURS_OF_A_DIP = (3, 12)
_BRIEF = 1 / 3
"""A stretch under this share of the usual length is taken for a dip of the weather. That limit is
kept between those hours."""
_NEARBY_DAYS = 28
_LEAST_SHARE = 0.1
"""The share of the nearby windy time that must be derated. The weather's dips take less."""
_LASTING_SHARE = 0.8
_MOST_LASTING = 0.2
"""The lower level lasts where it fills that share of the nearby windy time. If more than this part
of its time is spent so, it does not come and go, and may well be the normal level."""


def _punctuality(fit: Fit) -> float:
    """Give the largest share of days on which the lower level begins at one time."""
    starts = fit.transitions[:, 0, 1].reshape(-1, HOURS_PER_DAY).mean(axis=0)
    # A start within an hour is put into that hour on some days, and into the next on others.
    return float(1 - ((1 - starts) * (1 - np.roll(starts, 1))).min())


def _best_fit(model: TwoLevels, days: float) -> tuple[Fit, float]:
    """Fit two levels, and give the log-likelihood that they gain over one."""
    one_level, _ = model.smooth(two_levels.first_guess(0.0, days))
    fits = [model.learn_switches(two_levels.first_guess(x, days)) for x in _FIRST_DEPTHS]
    fit = max(fits, key=lambda fit: fit.log_likelihood)
    if _punctuality(fit) > _LIKELY:
        fit = model.learn_all(fit)
    return fit, fit.log_likelihood - one_level


def _at_each_load(model: TwoLevels, fit: Fit) -> Fit:
    fit = fit._replace(shape=two_levels.by_load, depths=fit.depths.repeat(len(two_levels.LOADS)))
    for _ in range(_REFITS):
        fit = model.learn_all(fit)
    return fit


def _depends_on_the_load(depths: Array) -> bool:
    """Whether the depths differ by more than the weather makes them. If not, one depth is surer."""
    least, share = _DEEPER_AT_FULL_LOAD
    is_deeper = depths[-1] - depths[1:3].mean() > max(least, share * depths[-1])
    return bool(is_deeper or depths.min() < _EVEN * depths.max())


def _is_weather_and_a_set_point(model: TwoLevels, by_load: Fit, has_all_rows: bool) -> bool:
    """Whether the lower level is only the weather's dips, to which a set point lends its evidence.

    Such a level comes briefly and at all hours, and is deepest at high load. That last sign is lost
    if the deepest rows were left out.
    """
    _, pairs = model.smooth(by_load)
    starts = pairs[:, 0, 1].reshape(-1, HOURS_PER_DAY).sum(axis=0)
    is_brief = pairs[:, :, 1].sum() < _HOURS_OF_A_DIP[1] * starts.sum()
    is_scheduled = (starts + np.roll(starts, 1)).max() > _SCHEDULED * starts.sum()
    at_part_load, at_high_load = by_load.depths[1:3].mean(), by_load.depths[3:].mean()
    is_even = has_all_rows and at_part_load > _LEAST_AT_PART_LOAD * at_high_load
    return is_brief and not is_scheduled and not is_even


def _is_a_limit(model: TwoLevels, fit: Fit, by_load: Fit) -> bool:
    limit = model.learn_all(fit._replace(shape=two_levels.above_a_limit))
    # One depth is too stiff for a quiet mode, and a depth for each load can mimic a limit.
    return limit.log_likelihood >= (fit.log_likelihood + by_load.log_likelihood) / 2


def _may_be_the_wind(model: TwoLevels, fit: Fit, by_load: Fit, is_punctual: bool) -> bool:
    """Whether the jumps are like those of the anemometer's wind, in a wake or a stable night."""
    in_light_wind, in_strong_wind = by_load.depths[:2].mean(), by_load.depths[2:4].mean()
    if in_light_wind >= _MOST_IN_LIGHT_WIND * in_strong_wind:
        return True
    wind = model.learn_all(fit._replace(shape=two_levels.less_speed))
    return not is_punctual and fit.log_likelihood <= wind.log_likelihood + _LEAD


def _without_dips(derated: Array, periods_per_hour: int) -> Array:
    """Unmark the stretches that are as brief as the weather's dips, and briefer than usual."""
    hours = np.diff(stretches_of(derated)).ravel() / periods_per_hour
    if not hours.size:
        return derated
    usual = np.quantile(hours, MEDIAN, weights=hours, method="inverted_cdf")
    is_kept = hours >= np.clip(_BRIEF * usual, *_HOURS_OF_A_DIP)
    kept = derated.copy()
    kept[derated] = is_kept.repeat(np.rint(hours * periods_per_hour).astype(int))
    return kept


def _recurring_part(derated: Array, windy: Array, periods_per_hour: int) -> Array:
    """Keep the derated periods where they come and go. `windy` is 1 where they show, else 0."""
    from scipy.ndimage import uniform_filter1d

    def fills(share: float) -> Array:
        nearby = _NEARBY_DAYS * HOURS_PER_DAY * periods_per_hour
        return derated & (uniform_filter1d(windy * (derated - share), nearby) > 0)

    mostly_lasts = windy @ fills(_LASTING_SHARE) > _MOST_LASTING * (windy @ derated)
    return fills(_LEAST_SHARE) & ~mostly_lasts


def _depths(
    record: TurbineRows, judged: Array, fit: Fit, scale: float, is_by_the_clock: bool
) -> Array:
    """Give each row its depth, from a fit to each load and to parts of an hour."""
    per_hour = min(record.rows_per_hour, _MOST_PERIODS_PER_HOUR)
    period_of_row = record.periods(per_hour)
    fit = fit.finer(per_hour)
    for _ in range(_REFITS):
        upper = judged & (fit.lower < _LIKELY)[period_of_row]
        periods = windy_periods(record, judged, upper, period_of_row)
        if not periods.numbers.size:
            return np.zeros(judged.size)
        model = TwoLevels(periods, per_hour, scale)
        fit = model.learn_all(fit)
    by_load = _at_each_load(model, fit)
    if _depends_on_the_load(by_load.depths):
        fit = by_load
    derated = fit.lower > _LIKELY
    if not is_by_the_clock:
        windy = np.bincount(periods.numbers, minlength=derated.size)
        derated = _recurring_part(_without_dips(derated, per_hour), windy, per_hour)
    load = record.quantile_curve(upper, MEDIAN) / record.top
    depths = np.interp(load, two_levels.LOADS, np.broadcast_to(fit.depths, len(two_levels.LOADS)))
    is_deep = (depths > _HARDLY_DERATED) & (fit.depths.max() > _LEAST_DEPTH)
    return np.where(derated[period_of_row] & is_deep, depths, 0)


class Recurring(NamedTuple):
    """The logarithmic depth of the lower level in each of its rows, and 0 in the others."""

    derated: Array
    of_speed: Array
    """A level that an error of the speed may explain is here instead."""


def recurring_depths(record: TurbineRows, baseline: Array) -> Recurring:
    """Find a lower level of the performance that comes and goes.

    Curtailed rows are searched too: a derating shows best at full load, where it looks like a
    limit. True limits and set points can hide it, so a second search takes only the rows near the
    curve of the `baseline` rows.
    """
    depths, of_speed = np.zeros((2, baseline.size))
    curve = record.quantile_curve(baseline, MEDIAN)
    # The deep rows of a light wind stay in. They are what gives a stable night away.
    is_near = record.power > np.minimum(_FAR_BELOW * curve, curve - GOOD_WIND * record.top)
    for rows in record.running, record.running & is_near:
        judged = rows & (depths == 0)
        hours = windy_periods(record, judged, baseline & (depths == 0), record.periods(per_hour=1))
        if hours.numbers.size < two_levels.FEWEST_HOURS:
            break
        scale = max(two_levels.scale_of(hours), _LEAST_SCALE)
        if scale > _MOST_SCALE:
            break
        model = TwoLevels(hours, 1, scale)
        fit, gain = _best_fit(model, record.days[-1])
        is_at_nacelle = scale <= two_levels.NACELLE_SCALE
        is_punctual = _punctuality(fit) > (_LIKELY if is_at_nacelle else _PUNCTUAL_AT_A_MAST)
        is_by_the_clock = is_punctual and fit.depths[0] > _SCALES_BY_THE_CLOCK * scale
        needed = _LEAST_GAIN + _LEAST_GAIN_PER_HOUR * hours.numbers.size
        if gain < (_SHARE_BY_THE_CLOCK * needed if is_by_the_clock else needed):
            break
        # Away from the nacelle, the performance jumps whenever a wake misses the anemometer.
        if not (is_at_nacelle or is_by_the_clock):
            continue
        fit = model.learn_all(fit)
        by_load = _at_each_load(model, fit)
        has_all_rows = rows is record.running
        if _is_a_limit(model, fit, by_load) or _is_weather_and_a_set_point(
            model, by_load, has_all_rows
        ):
            continue
        found = np.where(depths > 0, 0, _depths(record, judged, fit, scale, is_by_the_clock))
        has_daily_cycle = model.daily_swing(fit) > _MOST_SWING and not is_by_the_clock
        if has_daily_cycle or _may_be_the_wind(model, fit, by_load, is_punctual):
            of_speed = np.maximum(of_speed, found)
        else:
            depths += found
    return Recurring(depths, np.where(depths > 0, 0, of_speed))
