"""A turbine's record as users hand it over, made ready for an analysis."""

import os
from typing import Any

import numpy as np

from fastkm.base.errors import warn
from fastkm.data.account import Account
from fastkm.data.frames import frame_series, is_labelled, is_own
from fastkm.data.roles import ROLES, named_like
from fastkm.data.series import Series
from fastkm.wind.conventions import DIRECTION, POWER, SECONDS_PER_DAY, SPEED, speed_and_power
from fastkm.wind.meters import as_power
from fastkm.wind.reading import read_turbine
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


def is_readable(data: Any) -> bool:
    """Whether this is a table or a path, in which the columns have yet to be found."""
    return isinstance(data, str | os.PathLike) or (is_labelled(data) and not is_own(data))


def series_of(data: Any) -> Any:
    """A frame from `to_pandas` as the series that it was, with its roles in their order."""
    if not is_own(data):
        return data
    series = frame_series(data, None)
    known = [role for role in ROLES if role in series.roles]
    if known:
        return series.select(known)
    found = [named_like(role, series.names) for role in ROLES]
    return (
        series if None in found[:DIRECTION] else series.select([k for k in found if k is not None])
    )


def turbine_series(data: Any) -> Series:
    """Speed, power and perhaps direction: from a series, a frame or a path."""
    series = read_turbine(data) if is_readable(data) else series_of(data)
    speed_and_power(series)
    return series


def as_turbine(data: Any) -> Series:
    """Likewise, with a power in place of an energy, and with no frozen speed."""
    return without_frozen_speed(as_power(turbine_series(data), POWER))
