"""The day on which a farm gained turbines. What it made before then is no shortfall."""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.conventions import TOP_QUANTILE
from fastkm.wind.operation.deratings import SLIGHT_STEP, lasting_steps, single_rises
from fastkm.wind.operation.performance import poor_days
from fastkm.wind.operation.rows import FEWEST_IN_A_ROW, GOOD_WIND, MEDIAN, TurbineRows

_LEAST_RISE = 0.08
"""The logarithm of the least rise in the power. The seasons can make a smaller one."""
_SIGNIFICANT = 3.5
"""The standard errors that a rise needs if it leads to a new top power."""
_FIRST_DAYS = 5
"""So few days at the start are too few to have a level of their own."""
_PART_LOAD = (GOOD_WIND, 0.6)
"""The shares of the old top power between which a limit at that top would have taken nothing."""
_STRONG_WIND = 0.99
"""The quantile of the earlier speeds above which such a limit would have taken most."""
_LEAST_AT_PART_LOAD = 0.5
"""The share of the rise in that wind that must show at part load."""


def _rise_in_all_winds(record: TurbineRows, cut: int) -> float:
    """Give the rise of the power at part load, or 0 if it looks like the end of a limit."""
    is_earlier = np.arange(record.power.size) < cut
    earlier, later = record.running & is_earlier, record.running & ~is_earlier
    old_curve, new_curve = (record.quantile_curve(x, MEDIAN) for x in (earlier, later))
    old_top = np.quantile(record.power[earlier], TOP_QUANTILE)
    low, high = np.multiply(_PART_LOAD, old_top)
    rows = later & (low < old_curve) & (old_curve < high)
    if rows.sum() < FEWEST_IN_A_ROW:
        return 0.0
    at_part_load = np.median(record.power[rows] / old_curve[rows])
    rows = earlier & (record.speed >= np.quantile(record.speed[earlier], _STRONG_WIND))
    in_strong_wind = np.median(new_curve[rows]) / old_top
    return float(np.log(at_part_load)) if at_part_load > in_strong_wind**_LEAST_AT_PART_LOAD else 0


def before_the_top_power(record: TurbineRows) -> Array:
    """Mark the rows up to which the plant may have been smaller, as it never came near its top."""
    return ~(np.fmax.accumulate(record.power) > record.top * np.exp(-_LEAST_RISE))


def _rise_to_a_new_top(record: TurbineRows, baseline: Array, start: int) -> int:
    """Give the row of a clear rise that comes before the top power is first reached, or else 0."""
    scores = single_rises(record, record.running, baseline) * before_the_top_power(record)
    scores[:start] = 0
    row = int(scores.argmax())
    is_clear = scores[row] > _SIGNIFICANT and _rise_in_all_winds(record, row) > SLIGHT_STEP
    return row if is_clear else 0


def _rise_above_all_levels(record: TurbineRows, baseline: Array, start: int) -> int:
    """Do the same for a rise above all earlier levels. It needs no strong wind after it."""
    levels = lasting_steps(record, record.running, baseline, looseness=1).of_power
    capacity = np.minimum(np.maximum.accumulate(levels[start:]), max(levels[-1], 0))
    if not capacity.size or np.ptp(capacity) < _LEAST_RISE:
        return 0
    row = start + int(np.diff(capacity).argmax())
    return row if _rise_in_all_winds(record, row) > _LEAST_AT_PART_LOAD * _LEAST_RISE else 0


def _cut_near(record: TurbineRows, row: int) -> int:
    # The step is known to a day. Old rows after it would lose, so it is put late. But one hour of
    # the new top power before it would make a limit of the old one.
    days = record.days
    early, late = np.searchsorted(days, [days[row] - 1, days[row] + 1]).clip(max=days.size - 1)
    old_top = np.nanquantile(record.power[:early], TOP_QUANTILE)
    is_beyond = record.power[early:late] > old_top * np.exp(_LEAST_RISE)
    return int(early + is_beyond.argmax() if is_beyond.any() else late)


def largest_extension(record: TurbineRows) -> int:
    """Give the row at which the power rises most above all earlier ones for good, or else 0."""
    # Curtailed rows stay in, as the old top power would pass for a limit.
    baseline = record.running & ~poor_days(record, record.running)
    start = int(np.searchsorted(record.days, record.days[record.running.argmax()] + _FIRST_DAYS))
    row = _rise_to_a_new_top(record, baseline, start)
    row = row or _rise_above_all_levels(record, baseline, start)
    return _cut_near(record, row) if row else 0
