"""The day on which a farm gained turbines. What it made before then is no shortfall."""

import numpy as np

from fastkm.wind.conventions import TOP_QUANTILE
from fastkm.wind.operation.deratings import lasting_steps
from fastkm.wind.operation.performance import poor_days
from fastkm.wind.operation.rows import FEWEST_IN_A_ROW, GOOD_WIND, MEDIAN, TurbineRows

_LEAST_RISE = 0.08
"""The logarithm of the least rise in the power. The seasons can make a smaller one."""
_FIRST_DAYS = 5
"""So few days at the start are too few to have a level of their own."""
_PART_LOAD = (GOOD_WIND, 0.6)
"""The shares of the old top power between which a limit at that top would have taken nothing."""
_LEAST_AT_PART_LOAD = 0.5
"""The share of the rise that must show there."""


def _rise_at_part_load(record: TurbineRows, cut: int, old_top: float) -> float:
    is_later = np.arange(record.power.size) >= cut
    old_curve = record.quantile_curve(record.running & ~is_later, MEDIAN)
    low, high = np.multiply(_PART_LOAD, old_top)
    rows = record.running & is_later & (low < old_curve) & (old_curve < high)
    if rows.sum() < FEWEST_IN_A_ROW:
        return 0.0
    return float(np.log(np.median(record.power[rows] / old_curve[rows])))


def largest_extension(record: TurbineRows) -> int:
    """Give the row at which the power rises most above all earlier ones for good, or else 0."""
    # Curtailed rows stay in, as the old top power would pass for a limit.
    baseline = record.running & ~poor_days(record, record.running)
    levels = lasting_steps(record, record.running, baseline, looseness=1).of_power
    start = np.searchsorted(record.days, record.days[record.running.argmax()] + _FIRST_DAYS)
    capacity = np.minimum(np.maximum.accumulate(levels[start:]), max(levels[-1], 0))
    if not capacity.size or np.ptp(capacity) < _LEAST_RISE:
        return 0
    rises = np.diff(capacity)
    # The step is known to a day. Old rows after it would lose, so it is put late. But one hour of
    # the new top power before it would make a limit of the old one.
    day = record.days[start + rises.argmax()]
    early, late = np.searchsorted(record.days, [day - 1, day + 1]).clip(max=levels.size - 1)
    old_top = np.nanquantile(record.power[:early], TOP_QUANTILE)
    is_beyond = record.power[early:late] > old_top * np.exp(_LEAST_RISE)
    cut = int(early + is_beyond.argmax() if is_beyond.any() else late)
    was_limited = _rise_at_part_load(record, cut, old_top) < _LEAST_AT_PART_LOAD * rises.max()
    return 0 if was_limited else cut
