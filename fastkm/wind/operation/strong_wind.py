"""Winds that can give the top power. A loss shows there even if it fills most of a record."""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.operation.rows import GOOD_WIND, MEDIAN, ONE_SIGMA_BELOW, TurbineRows

_LOW_POWER = (GOOD_WIND, 0.2)
_MOST_SPEED_SCATTER = 0.09
"""The relative scatter of the speed at those shares of the top power. A nacelle has up to 0.06."""
_NEAR_THE_BEST = 0.9
"""The share of the highest power at a speed that most normal rows exceed beyond full load."""
_FALLEN = 0.98
"""The share of the expected power under which even the highest power shows a falling curve."""


def follows_closely(record: TurbineRows) -> bool:
    """Whether a low power has one speed. A distant mast shows strong wind in many a lull."""
    least, most = np.multiply(_LOW_POWER, record.top)
    speeds = record.speed[(least < record.power) & (record.power < most)]
    if not speeds.size:
        return False
    # A set point adds speeds to the upper side alone.
    low, typical = np.quantile(speeds, [ONE_SIGMA_BELOW, MEDIAN])
    return bool(typical - low < _MOST_SPEED_SCATTER * typical)


def top_and_strong_wind(record: TurbineRows, share: float) -> tuple[Array, Array]:
    """Mark the rows above a `share` of the top power, and those in at least their usual wind."""
    at_the_top = record.power > share * record.top
    strong_speed = np.median(record.speed[at_the_top]) if at_the_top.any() else np.inf
    return at_the_top, record.running & (record.speed >= strong_speed)


def days_with_mostly(record: TurbineRows, marked: Array, among: Array) -> Array:
    days = record.days.astype(int)
    return (2 * np.bincount(days, marked & among) > np.bincount(days, among))[days]


def fits_a_falling_curve(record: TurbineRows, expected: Array) -> Array:
    """Mark the rows that lack power in a wind that never gave more, as when a rotor stalls."""
    windiest_first = np.flatnonzero(record.running)[np.argsort(-record.speed[record.running])]
    best = np.full(expected.size, np.inf)
    best[windiest_first] = np.maximum.accumulate(record.power[windiest_first])
    return (best < _FALLEN * expected) & (record.power > _NEAR_THE_BEST * best)
