"""A set point that moves too often to show as a limit, as under a grid operator's control.

Where it takes little, a row lies within the usual scatter. But it still holds the power from one
row to the next, which the wind seldom does.
"""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.operation.rows import (
    FLAT,
    FULL_LOAD,
    GOOD_WIND,
    TurbineRows,
)

_TOLERANCE = FLAT / 2
"""The share of the top power by which two rows at one set point may differ."""
_NEARBY_DAYS = 14
_BEYOND_CHANCE = 3
"""A set point's deep rows are held this many times as often as other rows."""
_EVIDENCE = 5
"""The held rows that those days need beyond that."""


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
