"""The day on which a farm gained turbines. What it made before then is no shortfall."""

from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.conventions import TOP_QUANTILE
from fastkm.wind.operation.deratings import SLIGHT_STEP, lasting_steps, low_start_scores
from fastkm.wind.operation.performance import poor_days
from fastkm.wind.operation.rows import FEWEST_IN_A_ROW, GOOD_WIND, MEDIAN, TurbineRows

_LEAST_RISE = 0.08
"""The logarithm of the least rise in the power. The seasons can make a smaller one."""
_SIGNIFICANT = 3.5
"""The standard errors that a rise needs if it leads to a new top power."""
_FIRST_DAYS = 5
"""So few days at the start are too few to have a level of their own."""
_LAST_DAYS = 28
"""A rise is for good if it holds on most of these days, even if the record ends in an outage."""
_PART_LOAD = (GOOD_WIND, 0.5)
"""The shares of the lower top power between which a limit at that top would take nothing."""
_USUAL_SCATTER = 0.8
"""The share of the expected power that a normal row seldom falls below."""
_LARGEST_UPRATE = 1.25
_STRONG_WIND = 0.99
"""The quantile of the speeds above which such a limit would take most."""


class Gain(NamedTuple):
    """The logarithm of how much more one part of a record makes than the other, at equal wind."""

    at_part_load: float
    in_strong_wind: float

    @property
    def is_at_the_top_alone(self) -> bool:
        """That is so after an uprate or a lifted limit. More turbines gain in every wind."""
        return self.in_strong_wind > max(2 * self.at_part_load, _LEAST_RISE)


def gain_over(record: TurbineRows, is_lower: Array) -> Gain:
    """Compare the rest of a record with the marked part."""
    lower, higher = record.running & is_lower, record.running & ~is_lower
    if not lower.any():
        return Gain(0, 0)
    low_curve, high_curve = (record.quantile_curve(x, MEDIAN) for x in (lower, higher))
    low_top = np.quantile(record.power[lower], TOP_QUANTILE)
    least, most = np.multiply(_PART_LOAD, low_top)
    rows = higher & (least < low_curve) & (low_curve < most)
    if rows.sum() < FEWEST_IN_A_ROW:
        return Gain(0, 0)
    is_strong = lower & (record.speed >= np.quantile(record.speed[lower], _STRONG_WIND))
    ratios = np.median(record.power[rows] / low_curve[rows]), high_curve[is_strong].mean() / low_top
    return Gain(*np.log(np.maximum(ratios, 1)))


def _rises_in_all_winds(record: TurbineRows, cut: int, least: float) -> bool:
    gain = gain_over(record, np.arange(record.power.size) < cut)
    return gain.at_part_load > least and not gain.is_at_the_top_alone


def before_the_top_power(record: TurbineRows) -> Array:
    """Mark the rows up to which the plant may have been smaller, as it never came near its top."""
    return ~(np.fmax.accumulate(record.power) > record.top * np.exp(-_LEAST_RISE))


def fits_a_smaller_plant(record: TurbineRows, expected: Array) -> Array:
    """Mark the rows that would be normal for a plant no larger than it has shown itself so far."""
    capacity = np.fmax.accumulate(record.power) / record.top
    return before_the_top_power(record) & (record.power > _USUAL_SCATTER * capacity * expected)


def fits_a_lower_rating(record: TurbineRows) -> Array:
    """Mark the rows whose power may have been the rated one, before an uprate."""
    return before_the_top_power(record) & (record.power * _LARGEST_UPRATE > record.top)


def _rise_to_a_new_top(record: TurbineRows, baseline: Array, start: int) -> int | None:
    """Give the row of a clear rise that comes before the top power is first reached."""
    scores = low_start_scores(record, record.running, baseline) * before_the_top_power(record)
    scores[:start] = 0
    row = int(scores.argmax())
    is_clear = scores[row] > _SIGNIFICANT and _rises_in_all_winds(record, row, SLIGHT_STEP)
    return row if is_clear else None


def _rise_above_all_levels(record: TurbineRows, baseline: Array, start: int) -> int | None:
    """Give the row of a rise above all earlier levels. It needs no strong wind after it."""
    levels = lasting_steps(record, record.running, baseline, looseness=1).of_power
    lately = np.median(levels[record.days > record.days[-1] - _LAST_DAYS])
    capacity = np.minimum(np.maximum.accumulate(levels[start:]), max(levels[-1], lately, 0))
    if not capacity.size or np.ptp(capacity) < _LEAST_RISE:
        return None
    row = start + int(np.diff(capacity).argmax())
    return row if _rises_in_all_winds(record, row, _LEAST_RISE / 2) else None


def _cut_near(record: TurbineRows, row: int) -> int:
    # The step is known to a day. Old rows after it would lose, so it is put late. But one hour of
    # the new top power before it would make a limit of the old one.
    days = record.days
    early, late = np.searchsorted(days, [days[row] - 1, days[row] + 1]).clip(max=days.size - 1)
    old_top = np.nanquantile(record.power[:early], TOP_QUANTILE)
    is_beyond = record.power[early:late] > old_top * np.exp(_LEAST_RISE)
    return int(early + is_beyond.argmax() if is_beyond.any() else late)


def largest_extension(record: TurbineRows) -> int | None:
    """Give the row at which the power rises most above all earlier ones for good, if it does."""
    # Curtailed rows stay in, as the old top power would pass for a limit.
    baseline = record.running & ~poor_days(record, record.running)
    start = int(np.searchsorted(record.days, record.days[record.running.argmax()] + _FIRST_DAYS))
    row = _rise_to_a_new_top(record, baseline, start)
    row = row or _rise_above_all_levels(record, baseline, start)
    return _cut_near(record, row) if row else None
