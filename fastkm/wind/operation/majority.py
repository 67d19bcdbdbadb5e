"""Losses that fill most of the strong wind, so that the median power there is no normal one."""

from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.operation.rows import FULL_LOAD, GOOD_WIND, MEDIAN, ONE_SIGMA_BELOW, TurbineRows

_AT_THE_TOP = 0.95
_HELD_DOWN = 0.85
"""Shares of the top power. In a wind that gives the first, weather seldom leaves less."""
_FEWEST_HOURS_HELD_DOWN = 48
_LOW_POWER = (GOOD_WIND, 0.2)
_MOST_SCATTER = 0.09
"""The relative scatter of the speed at those shares of the top power. A nacelle has up to 0.06."""
_MOVING = 0.07
"""The least standard deviation of the power that is held down, as a share of the top."""
_ENVELOPE = 0.95
"""The quantile of the power at equal wind that a set point leaves nearly as it was."""
_SLOWER = 0.93
"""A free row lies above the envelope at this share of its speed, as the anemometer errs by less."""


class Control(NamedTuple):
    """The signs of a set point that is in force for most of a record."""

    cut_off: Array
    """The rows that no first curve may use, as they would be the majority in strong wind."""
    is_never_free: bool
    """Whether even the days that reach the top power are mostly held down."""


def _follows_closely(record: TurbineRows) -> bool:
    """Whether a low power has one speed. A distant mast shows strong wind in many a lull."""
    least, most = np.multiply(_LOW_POWER, record.top)
    speeds = record.speed[(least < record.power) & (record.power < most)]
    if not speeds.size:
        return False
    # A set point adds speeds to the upper side alone.
    low, typical = np.quantile(speeds, [ONE_SIGMA_BELOW, MEDIAN])
    return bool(typical - low < _MOST_SCATTER * typical)


def _top_and_strong_wind(record: TurbineRows) -> tuple[Array, Array]:
    """Mark the rows near the top power, and those in at least the usual wind of these."""
    at_the_top = record.power > _AT_THE_TOP * record.top
    strong_speed = np.median(record.speed[at_the_top]) if at_the_top.any() else np.inf
    return at_the_top, record.running & (record.speed >= strong_speed)


def _days_with_mostly(record: TurbineRows, marked: Array, among: Array) -> Array:
    days = record.days.astype(int)
    return (2 * np.bincount(days, marked & among) > np.bincount(days, among))[days]


def days_short_of_the_top(record: TurbineRows) -> Array:
    """Mark the days that miss the top power in strong wind, as when a farm's turbine stands still.

    In a large farm they can be the majority, and would then pass for normal.
    """
    at_the_top, is_strong = _top_and_strong_wind(record)
    return _days_with_mostly(record, ~at_the_top, is_strong) & _follows_closely(record)


def lasting_control(record: TurbineRows) -> Control:
    """Look for a power that is mostly held down, at many levels, in winds that can give the top."""
    at_the_top, is_strong = _top_and_strong_wind(record)
    held_down = is_strong & (record.power < _HELD_DOWN * record.top)
    fewest = max(is_strong.sum() / 2, _FEWEST_HOURS_HELD_DOWN * record.rows_per_hour)
    is_usual = held_down.sum() > fewest and _follows_closely(record)
    # One steady level may be the normal top, with a meter's fault or an upgrade above it.
    if not is_usual or record.power[held_down].std() < _MOVING * record.top:
        return Control(np.zeros_like(held_down), False)
    envelope = np.interp(_SLOWER * record.speed, *record.quantile_points(record.running, _ENVELOPE))
    cut_off = (record.power < FULL_LOAD * envelope) & (envelope > GOOD_WIND * record.top)
    on_held_days = _days_with_mostly(record, held_down, is_strong)[at_the_top]
    return Control(cut_off, bool(on_held_days.mean() > 1 / 2))
