"""Stops: idle power in a wind that should give some, or in a storm that shuts the turbine down."""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.operation.rows import FEWEST_IN_A_ROW, FULL_LOAD, SOME_WIND, TurbineRows
from fastkm.wind.stretches import count_in, covered, near, stretches_of

# The two cut-out speeds are counted in IEC bins of 0.5 m/s.
_USUAL_CUT_OUT = 40
"""The speed (20 m/s) from which a single shutdown shows the cut-out. Below it, two are needed."""
_HIGHEST_CUT_OUT = 50
"""The speed (25 m/s) above which a turbine that still runs lowers its power on purpose."""
_BEYOND_FULL_LOAD = 1.2
"""The lowest possible cut-out speed, as a multiple of the speed at which full load begins."""
_GUSTY = 0.85
"""A gust trips a turbine while the mean speed is still only about this share of its cut-out."""
_RESTART = 0.8
"""The share of the cut-out speed to which the wind must fall before a turbine restarts."""
_NO_GALE = 0.7
"""The share of it below which no turbine lowers its power because of the wind."""


def standstills(record: TurbineRows, expected: Array) -> Array:
    """Mark the idle stretches that include an hour of usable wind. A gap does not end one."""
    stretches = stretches_of(record.idle | ~record.complete)
    idle_in_wind = record.idle & record.beyond_calm() & (expected > SOME_WIND * record.top)
    lasting = count_in(idle_in_wind, stretches) >= max(record.rows_per_hour, FEWEST_IN_A_ROW)
    return record.idle & covered(stretches[lasting], record.power.size)


def _cut_out(record: TurbineRows, expected: Array) -> float:
    """Find the lowest speed above which the turbine mostly shuts down, having run just before."""
    at_full_load = record.speed[expected >= FULL_LOAD * record.top]
    strong = record.speed > _BEYOND_FULL_LOAD * at_full_load.min(initial=np.inf)
    # A stop that began in a lesser wind is an outage, which a storm may happen to pass through.
    stretches = stretches_of(record.idle | ~record.complete)
    stretches = stretches[count_in(record.idle, stretches) > 0]
    shutdowns = stretches[strong[stretches[:, 0]]]
    shut_down = record.idle & covered(shutdowns, strong.size)
    running = np.sort(record.speed[record.running & strong])
    first_speeds = record.speed[shutdowns[:, 0]]
    for speed in np.sort(first_speeds):
        is_usual = (shut_down & (record.speed >= speed)).sum() > (running >= speed).sum()
        if is_usual and (
            speed >= _USUAL_CUT_OUT * record.step or (first_speeds >= speed).sum() > 1
        ):
            return min(float(speed), _HIGHEST_CUT_OUT * record.step)
    return _HIGHEST_CUT_OUT * record.step


def _begun_in_a_gale(record: TurbineRows, short: Array, cut_out: float) -> Array:
    stretches = stretches_of(short | ~record.complete)
    # Look at a stretch's first few rows: in the very first, the turbine may still be shutting down.
    beginnings = np.minimum(stretches, stretches[:, :1] + FEWEST_IN_A_ROW)
    storms = stretches[count_in(record.speed >= _GUSTY * cut_out, beginnings) > 0]
    return short & covered(storms, short.size)


def _like_the_nearest(marked: Array, among: Array) -> Array:
    """Mark each row whose nearest row `among` some is marked."""
    rows = np.flatnonzero(among)
    if not rows.size:
        return np.zeros_like(marked)
    return np.interp(np.arange(marked.size), rows, marked[rows]) > 1 / 2


def in_storms(
    record: TurbineRows, expected: Array, stopped: Array, underperforming: Array
) -> Array:
    """Mark the stopped and underperforming rows that a wind above the cut-out explains."""
    cut_out = _cut_out(record, expected)
    is_stormy = near(record.speed >= _RESTART * cut_out, record.rows_per_hour)
    # A set point or a derating that is in force around a storm is no effect of the storm.
    at_full_load = (
        record.running & (record.speed < _NO_GALE * cut_out) & (expected >= FULL_LOAD * record.top)
    )
    lowered = underperforming & ~_like_the_nearest(underperforming, at_full_load)
    after_a_shutdown = _begun_in_a_gale(record, stopped | lowered, cut_out) & is_stormy
    return after_a_shutdown | (lowered & (record.speed >= cut_out))
