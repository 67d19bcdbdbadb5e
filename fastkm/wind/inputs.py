"""Conversion of a series, a frame or a path to the series that the turbine analyses need."""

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
"""The length of a day in a series without a clock, which is taken to hold ten-minute means."""


def without_frozen_speed(series: Series) -> Series:
    """Mask speeds that stay constant for a day. A frozen sensor read as a calm would hide stops."""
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
        "frozen sensor is assumed, so those rows are left out, and any stop in them is not seen.",
        Severity.MAJOR,
    )
    values = series.values.copy()
    values[frozen, SPEED] = np.nan
    # A power that goes on changing was really produced. It is masked only where it froze too.
    values[frozen[steady(values[frozen, POWER], _FEWEST_FROZEN | 1, _UNCHANGED)], POWER] = np.nan
    account = series.account + Account(changed={"frozen speed, made missing": frozen.size})
    return series.replace(values=values, account=account)


def is_readable(data: Any) -> bool:
    """Tell whether this is a table or a path, whose columns have yet to be identified."""
    return isinstance(data, str | os.PathLike) or (is_labelled(data) and not is_own(data))


def from_own_frame(data: Any) -> Any:
    """Convert a frame from `to_pandas` to a series in role order. Return other data unchanged.

    A column that was renamed has lost its role, so its new name must suggest the role.
    """
    if not is_own(data):
        return data
    series = read(data)
    by_role = {role: named_like(role, series.names) for role in ROLES}
    by_role |= {role: series.names.index(name) for role, name in series.roles.items()}
    columns = [k for k in by_role.values() if k is not None]
    if by_role["power"] is not None and (by_role["speed"] is not None or len(series.names) == 1):
        return series.select(columns)
    if data.attrs.get("roles"):
        raise InputError(
            f"It is not clear which of {checks.listed(series.names)} are the speed and the power. "
            "Call them so, or use wind.read_turbine(frame, speed=..., power=...)."
        )
    return series  # it never had roles, so the column order decides, as in a series


def turbine_series(data: Any) -> Series:
    """Return speed, power and any direction as a series, from a series, a frame or a path."""
    series = read_turbine(data) if is_readable(data) else from_own_frame(data)
    speed_and_power(series)
    return with_circular_direction(series)


def as_turbine(data: Any) -> Series:
    """Return `turbine_series(data)`, with an energy turned into power and frozen speeds masked."""
    return without_frozen_speed(as_power(turbine_series(data), POWER))
