"""A turbine's record as users hand it over, made ready for an analysis."""

import numpy as np

from fastkm.base.errors import warn
from fastkm.data.account import Account
from fastkm.data.series import Series
from fastkm.wind.conventions import POWER, SECONDS_PER_DAY, SPEED, speed_and_power
from fastkm.wind.meters import as_power
from fastkm.wind.stretches import steady

_FEWEST_FROZEN = 24
_ROWS_IN_A_DAY = 144
"""Of a series without a clock, which is taken to hold ten-minute means."""


def without_frozen_speed(series: Series) -> Series:
    """No wind holds one speed for a day. Taken for a calm, it would hide a stop."""
    speed, _ = speed_and_power(series)
    day = round(SECONDS_PER_DAY / series.dt) if series.time_unit == "s" else _ROWS_IN_A_DAY
    known = np.flatnonzero(np.isfinite(speed))  # a gap does not end a freeze
    frozen = known[steady(speed[known], max(day, _FEWEST_FROZEN) | 1, np.finfo(float).tiny)]
    if frozen.size in (0, known.size):
        return series
    warn(
        f"{series.names[SPEED]!r} holds one value for a day or more, in {frozen.size:,} rows. A "
        "frozen sensor is no wind, so those rows are left out, and any stop in them is not seen."
    )
    values = series.values.copy()
    values[frozen, SPEED] = np.nan
    account = series.account + Account(changed={"frozen speed, made missing": frozen.size})
    return series.replace(values=values, account=account)


def as_turbine(data: Series) -> Series:
    """Speed, power and perhaps direction, with a power for an energy and no frozen speed."""
    speed_and_power(data)
    return without_frozen_speed(as_power(data, POWER))
