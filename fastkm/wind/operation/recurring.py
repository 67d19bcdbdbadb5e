"""A derating that comes and goes: each night, on weekends, or on any days.

No single night or day of it stands out from the weather. But the performance then jumps between
the same two levels again and again, and that evidence adds up.
"""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.operation import two_levels
from fastkm.wind.operation.performance import windy_periods
from fastkm.wind.operation.rows import HOURS_PER_DAY, MEDIAN, TurbineRows
from fastkm.wind.operation.two_levels import Fit, TwoLevels
from fastkm.wind.stretches import stretches_of

_LEAST_SCALE = 0.006
_MOST_SCALE = 0.016
"""Twice the scale at a nacelle. A mast stands apart from the rotor, and the performance then jumps
whenever a wake reaches only one of them."""
_FIRST_DEPTHS = (0.1, 0.2, 0.5)
"""The logarithmic depths from which the fit is started."""
_EVIDENCE = 180
_EVIDENCE_PER_HOUR = 0.015
"""The log-likelihood that two levels must gain over one. The weather has a few jumps of its own, so
a longer record must gain more."""
_LEAD = 50
"""The log-likelihood by which a derating must beat the other explanations of the jumps."""
_SCALES_BY_THE_CLOCK = 20
_SHARE_BY_THE_CLOCK = 0.2
"""Weather keeps no timetable. So a loss that is that many scales deep, and that begins at the same
hour on most days, needs only this share of the evidence and of the lead."""
_FAR_BELOW = 0.7
"""The share of the curve's power below which a row is left out of the second search."""

_MOST_STEPS_PER_HOUR = 6
_REFITS = 3
_LIKELY = 0.5
_LEAST_DEPTH = 0.07
_HOURS_OF_A_DIP = (3, 12)
_BRIEF = 1 / 3
_NEARBY_DAYS = 28
_SHARES = (0.1, 0.8)
"""The least and the most of the nearby windy time that is derated. The weather's dips take less. A
level that takes more does not come and go, and may well be the normal one."""
_MOST_LASTING = 0.2
"""The share of the derated time that may be beyond that most."""


def _best_fit(model: TwoLevels, days: float) -> tuple[Fit, float]:
    """Fit two levels, and give the log-likelihood that they gain over one."""
    one_level, _ = model.smooth(two_levels.first_guess(0.0, days))
    fits = [model.learn_switches(two_levels.first_guess(x, days)) for x in _FIRST_DEPTHS]
    fit = max(fits, key=lambda fit: fit.log_likelihood)
    return fit, fit.log_likelihood - one_level


def _share_needed(fit: Fit, scale: float) -> float:
    """Give the share of the usual evidence that a fit needs."""
    starts = fit.transitions[:, 0, 1].reshape(-1, HOURS_PER_DAY).mean(axis=0)
    # A start within an hour is put into that hour on some days, and into the next on others.
    is_by_the_clock = (starts + np.roll(starts, 1)).max() > _LIKELY
    if is_by_the_clock and fit.depth > _SCALES_BY_THE_CLOCK * scale:
        return _SHARE_BY_THE_CLOCK
    return 1 if scale < _MOST_SCALE else np.inf


def _lead(model: TwoLevels, fit: Fit) -> float:
    """Give the log-likelihood by which a derating beats the other explanations of the jumps."""
    rivals = (model.learn_all(fit, x) for x in (two_levels.of_the_speed, two_levels.to_a_limit))
    return fit.log_likelihood - max(rival.log_likelihood for rival in rivals)


def _without_dips(derated: Array, steps_per_hour: int) -> Array:
    """Unmark the stretches that are as brief as the weather's dips, and briefer than usual."""
    hours = np.diff(stretches_of(derated)).ravel() / steps_per_hour
    if not hours.size:
        return derated
    usual = np.quantile(hours, MEDIAN, weights=hours, method="inverted_cdf")
    is_kept = hours >= np.clip(_BRIEF * usual, *_HOURS_OF_A_DIP)
    kept = derated.copy()
    kept[derated] = is_kept.repeat(np.rint(hours * steps_per_hour).astype(int))
    return kept


def _depths(record: TurbineRows, judged: Array, fit: Fit, scale: float) -> Array:
    """Give each row its depth. An hour that is derated only in part needs finer steps."""
    from scipy.ndimage import uniform_filter1d

    per_hour = min(record.rows_per_hour, _MOST_STEPS_PER_HOUR)
    step_of_row = record.steps(per_hour)
    fit = fit.finer(per_hour)
    for _ in range(_REFITS):
        upper = judged & (fit.lower < _LIKELY)[step_of_row]
        steps = windy_periods(record, judged, upper, step_of_row)
        if not steps.numbers.size:
            return np.zeros(judged.size)
        fit = TwoLevels(steps, per_hour, scale).learn_all(fit)
    derated = _without_dips(fit.lower > _LIKELY, per_hour)
    windy = np.bincount(steps.numbers, minlength=derated.size)
    nearby = _NEARBY_DAYS * HOURS_PER_DAY * per_hour
    recurs, lasts = (uniform_filter1d(windy * (derated - share), nearby) > 0 for share in _SHARES)
    if fit.depth < _LEAST_DEPTH or windy @ (derated & lasts) > _MOST_LASTING * (windy @ derated):
        return np.zeros(judged.size)
    return fit.depth * (derated & recurs)[step_of_row]


def recurring_depths(record: TurbineRows, baseline: Array) -> Array:
    """Give each row the logarithmic depth of the recurring derating that it lies in, or 0.

    Curtailed rows are searched too: a derating shows best at full load, where it looks like a
    limit. True limits and set points can hide it, so a second search takes only the rows near the
    curve of the `baseline` rows.
    """
    depths = np.zeros(baseline.size)
    is_near = record.power > _FAR_BELOW * record.quantile_curve(baseline, MEDIAN)
    for rows in record.running, record.running & is_near:
        judged = rows & (depths == 0)
        hours = windy_periods(record, judged, baseline & (depths == 0), record.steps(per_hour=1))
        if hours.numbers.size < two_levels.FEWEST_HOURS:
            break
        scale = max(two_levels.scale_of(hours), _LEAST_SCALE)
        model = TwoLevels(hours, 1, scale)
        fit, gain = _best_fit(model, record.days[-1])
        share = _share_needed(fit, scale)
        if gain < share * (_EVIDENCE + _EVIDENCE_PER_HOUR * hours.numbers.size):
            break
        fit = model.learn_all(fit)
        if _lead(model, fit) > share * _LEAD:
            depths = np.where(depths > 0, depths, _depths(record, judged, fit, scale))
    return depths
