"""A set point that moves too often to show as a limit, as under a grid operator's control.

Where it takes little, a row lies within the usual scatter. But it still holds the power from one
row to the next, which the wind seldom does.
"""

from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.operation.rows import (
    FLAT,
    FULL_LOAD,
    GOOD_WIND,
    MEDIAN,
    ONE_SIGMA_BELOW,
    TurbineRows,
)

_TOLERANCE = FLAT / 2
"""The share of the top power by which two rows at one set point may differ."""
_NEARBY_DAYS = 14
_BEYOND_CHANCE = 3
"""A set point's deep rows are held this many times as often as other rows."""
_EVIDENCE = 5
"""The held rows that those days need beyond that."""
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


def lasting_control(record: TurbineRows) -> Control:
    """Look for a power that is mostly held down, at many levels, in winds that can give the top."""
    at_the_top = record.power > _AT_THE_TOP * record.top
    strong_speed = np.median(record.speed[at_the_top]) if at_the_top.any() else np.inf
    is_strong = record.running & (record.speed >= strong_speed)
    held_down = is_strong & (record.power < _HELD_DOWN * record.top)
    fewest = max(is_strong.sum() / 2, _FEWEST_HOURS_HELD_DOWN * record.rows_per_hour)
    is_usual = held_down.sum() > fewest and _follows_closely(record)
    # One steady level may be the normal top, with a meter's fault or an upgrade above it.
    if not is_usual or record.power[held_down].std() < _MOVING * record.top:
        return Control(np.zeros_like(held_down), False)
    envelope = np.interp(_SLOWER * record.speed, *record.quantile_points(record.running, _ENVELOPE))
    cut_off = (record.power < FULL_LOAD * envelope) & (envelope > GOOD_WIND * record.top)
    days = record.days.astype(int)
    is_mostly_held = 2 * np.bincount(days, held_down) > np.bincount(days, is_strong)
    return Control(cut_off, bool(2 * is_mostly_held[days[at_the_top]].sum() > at_the_top.sum()))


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
    nearby = uniform_filter1d(excess, _NEARBY_DAYS, mode="constant") * _NEARBY_DAYS
    return is_held & (nearby > _EVIDENCE)[days]
