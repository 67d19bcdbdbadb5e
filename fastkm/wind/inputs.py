"""A turbine's record as users hand it over, made ready for an analysis."""

import os
from typing import Any

import numpy as np

from fastkm.base import checks
from fastkm.base.diagnostics import Severity, warn
from fastkm.base.errors import InputError
from fastkm.data.account import Account
from fastkm.data.roles import ROLES, named_like
from fastkm.data.series import Series
from fastkm.data.to_frames import is_labelled, is_own
from fastkm.files import read
from fastkm.wind.conventions import (
    POWER,
    SECONDS_PER_DAY,
    SPEED,
    speed_and_power,
    with_circular_direction,
)
from fastkm.wind.meters import as_power
from fastkm.wind.reading import read_turbine
from fastkm.wind.stretches import steady

_UNCHANGED = float(np.finfo(float).tiny)
_FEWEST_FROZEN = 24
_ROWS_IN_A_DAY = 144
"""Of a series without a clock, which is taken to hold ten-minute means."""


def without_frozen_speed(series: Series) -> Series:
    """No wind holds one speed for a day. Taken for a calm, it would hide a stop."""
    speed, _ = speed_and_power(series)
    day = round(SECONDS_PER_DAY / series.dt) if series.time_unit == "s" else _ROWS_IN_A_DAY
    known = np.flatnonzero(np.isfinite(speed))  # a gap does not end a freeze
    window = max(day, _FEWEST_FROZEN) | 1  # odd, so that it has a middle
    frozen = known[steady(speed[known], window, _UNCHANGED)]
    if frozen.size in (0, known.size):
        return series
    warn(
        "frozen-speed",
        f"{series.names[SPEED]!r} holds one value for a day or more, in {frozen.size:,} rows. A "
        "frozen sensor is no wind, so those rows are left out, and any stop in them is not seen.",
        Severity.MAJOR,
    )
    values = series.values.copy()
    values[frozen, SPEED] = np.nan
    # A power that goes on changing was truly made. One that froze too is no data.
    values[frozen[steady(values[frozen, POWER], _FEWEST_FROZEN | 1, _UNCHANGED)], POWER] = np.nan
    account = series.account + Account(changed={"frozen speed, made missing": frozen.size})
    return series.replace(values=values, account=account)


def is_readable(data: Any) -> bool:
    """Whether this is a table or a path, in which the columns have yet to be found."""
    return isinstance(data, str | os.PathLike) or (is_labelled(data) and not is_own(data))


def from_own_frame(data: Any) -> Any:
    """A frame from `to_pandas` as a series, with its roles in their order. Other data as they are.

    A column that was renamed has lost its role, and must be named like it.
    """
    if not is_own(data):
        return data
    series = read(data)
    found = {role: named_like(role, series.names) for role in ROLES}
    found |= {role: series.names.index(name) for role, name in series.roles.items()}
    columns = [k for k in found.values() if k is not None]
    if found["power"] is not None and (found["speed"] is not None or len(series.names) == 1):
        return series.select(columns)
    if data.attrs.get("roles"):
        raise InputError(
            f"It is not clear which of {checks.listed(series.names)} are the speed and the power. "
            "Call them so, or use wind.read_turbine(frame, speed=..., power=...)."
        )
    return series  # it never had roles, so its order counts, as that of a series does


def turbine_series(data: Any) -> Series:
    """Speed, power and perhaps direction: from a series, a frame or a path."""
    series = read_turbine(data) if is_readable(data) else from_own_frame(data)
    speed_and_power(series)
    return with_circular_direction(series)


def as_turbine(data: Any) -> Series:
    """Likewise, with a power in place of an energy, and with no frozen speed."""
    return without_frozen_speed(as_power(turbine_series(data), POWER))
