"""A set point that moves too often to show as a limit, as under a grid operator's control.

Where it takes little, a row lies within the usual scatter. But it still holds the power from one
row to the next, which the wind seldom does.
"""

from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.operation.rows import FLAT, FULL_LOAD, GOOD_WIND, TurbineRows
from fastkm.wind.operation.strong_wind import days_with_mostly, follows_closely, top_and_strong_wind

_TOLERANCE = FLAT / 2
"""The share of the top power by which two rows at one set point may differ."""
_DAYS_IN_FORCE = 14
_BEYOND_CHANCE = 3
"""A set point's deep rows are held this many times as often as other rows."""
_FEWEST_HELD = 5
"""The held rows that those days need beyond that."""

_AT_THE_TOP = 0.95
_HELD_DOWN = 0.85
"""Shares of the top power. In a wind that gives the first, weather seldom leaves less."""
_FEWEST_HOURS_HELD_DOWN = 48
_MOVING = 0.07
"""The least standard deviation of the power that is held down, as a share of the top."""
_ENVELOPE = 0.95
"""The quantile of the power at equal wind that a set point leaves nearly as it was."""
_SLOWER = 0.93
"""A free row lies above the envelope at this share of its speed, as the anemometer errs by less."""


def held_by_a_set_point(record: TurbineRows, far_below: Array) -> Array:
    """Mark the rows that hold their power, in weeks whose rows far below the curve do so too."""
    from scipy.ndimage import uniform_filter1d

    load = record.power / record.top
    is_repeated = abs(np.diff(load, prepend=np.nan, append=np.nan)) <= _TOLERANCE
    at_part_load = record.running & (load > GOOD_WIND) & (load < FULL_LOAD)
    is_held = at_part_load & (is_repeated[:-1] | is_repeated[1:])
    chance = (is_held & ~far_below).sum() / max((at_part_load & ~far_below).sum(), 1)
    days = record.days.astype(int)
    excess = np.bincount(days, (at_part_load & far_below) * (is_held - _BEYOND_CHANCE * chance))
    nearby = uniform_filter1d(excess, _DAYS_IN_FORCE, mode="constant") * _DAYS_IN_FORCE
    return is_held & (nearby > _FEWEST_HELD)[days]


class LastingSetPoint(NamedTuple):
    """The signs of a set point that is in force for most of a record."""

    restricted: Array
    """The rows that no first curve may use, as they would be the majority in strong wind."""
    is_never_free: bool
    """Whether even the days that reach the top power are mostly held down."""


def lasting_set_point(record: TurbineRows) -> LastingSetPoint:
    """Look for a power that is mostly held down, at many levels, in winds that can give the top."""
    at_the_top, is_strong = top_and_strong_wind(record, _AT_THE_TOP)
    held_down = is_strong & (record.power < _HELD_DOWN * record.top)
    fewest = max(is_strong.sum() / 2, _FEWEST_HOURS_HELD_DOWN * record.rows_per_hour)
    is_usual = held_down.sum() > fewest and follows_closely(record)
    # One steady level may be the normal top, with a meter's fault or an upgrade above it.
    if not is_usual or record.power[held_down].std() < _MOVING * record.top:
        return LastingSetPoint(np.zeros_like(held_down), False)
    envelope = np.interp(_SLOWER * record.speed, *record.quantile_points(record.running, _ENVELOPE))
    restricted = (record.power < FULL_LOAD * envelope) & (envelope > GOOD_WIND * record.top)
    on_held_days = days_with_mostly(record, held_down, is_strong)[at_the_top]
    return LastingSetPoint(restricted, bool(on_held_days.mean() > 1 / 2))
