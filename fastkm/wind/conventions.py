"""A turbine's series holds speed, power and optionally direction, in the file's own units."""

import re

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError, warn
from fastkm.data.account import Account
from fastkm.data.axis import Axis
from fastkm.data.ranges import Ranges
from fastkm.data.roles import ROLES as ROLES
from fastkm.data.series import Series

SPEED, POWER, DIRECTION = range(len(ROLES))
"""The column of each role."""

SECONDS_PER_HOUR = 3600
SECONDS_PER_DAY = 86400
TOP_QUANTILE = 0.999
"""The quantile that counts as a turbine's top power. Unlike the maximum, a spike cannot set it."""
NO_BIN = 0
"""What `speed_bins` gives a row that is in none."""

_IEC_WIDTH = 0.5  # m/s
_MOST_BINS = 2000
_PER_METRE_PER_SECOND = {"kmh": 3.6, "kph": 3.6, "mph": 2.236936, "cms": 100.0, "fts": 3.28084}
_PER_METRE_PER_SECOND |= dict.fromkeys(["kn", "kt", "kts", "knot", "knots"], 1.943844)
_MEGAWATTS = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3}

_STRONG_QUANTILE = 0.99
_STRONG_WIND = (3, 50)
"""Where that quantile of the speeds can lie, if they are in m/s."""
_BINS_OF_UNKNOWN_UNIT = 30
_HALF_POWER_WIND = (4, 12)
"""The speeds, in m/s, at which a turbine can give half its top power."""
_TOP_POWERS = {"kW": (120, 2e4), "W": (1.5e6, 2e7)}
"""What a turbine's top power can be. Below 120 it could be MW, a percentage or a small one's kW.
Between the two, it could be a farm's kW or a turbine's W."""


def speed_and_power(series: Series) -> tuple[Array, Array]:
    if not isinstance(series, Series) or len(series.names) not in (2, 3):
        raise InputError(
            "This needs a Series of speed, power and optionally direction, in that order, as "
            "fastkm.wind.read_turbine gives; or a DataFrame with such columns."
        )
    speed = series.values[:, SPEED]
    power = series.values[:, POWER]
    if not (np.isfinite(speed) & np.isfinite(power)).any():
        raise InputError(f"No row has both {series.names[0]!r} and {series.names[1]!r}.")
    return speed, power


def by_role(series: Series, ranges: Ranges | None) -> Ranges:
    """Ranges may name a role in place of a column."""
    columns = {role: k for k, role in enumerate(ROLES[: len(series.names)])}
    return {columns.get(name, name): ends for name, ends in (ranges or {}).items()}


def speed_step(series: Series) -> float:
    """The IEC bin width of 0.5 m/s in the series' unit.

    Speeds with no known unit are taken as m/s if they could be, and else get 30 or so bins.
    """
    unit = re.sub(r"[^a-z]", "", series.units[SPEED].lower())
    if unit in _PER_METRE_PER_SECOND:
        return _IEC_WIDTH * _PER_METRE_PER_SECOND[unit]
    speed, _ = speed_and_power(series)
    strong = float(np.quantile(speed[np.isfinite(speed)], _STRONG_QUANTILE))
    low, high = _STRONG_WIND
    if unit == "ms" or low < strong < high or strong <= 0:
        return _IEC_WIDTH
    return float(f"{strong / _BINS_OF_UNKNOWN_UNIT:.1g}")  # rounded to one digit


def compass(series: Series, bins: int) -> Axis:
    """The circular axis of the direction, in degrees unless its unit is radians."""
    full_turn = 2 * np.pi if series.units[DIRECTION].lower().startswith("rad") else 360
    return Axis(bins, 0, full_turn, circular=True)


def speed_bins(series: Series, step: float | None = None) -> Array:
    """Each row's IEC bin, centred on multiples of the width, plus one; or `NO_BIN`."""
    speed, power = speed_and_power(series)
    number = np.floor(speed / (step or speed_step(series)) + 0.5)
    usable = np.isfinite(power) & (number >= 0) & (number < _MOST_BINS)
    return np.where(usable, number + 1, NO_BIN).astype(np.int64)


def energy_scale(series: Series, column: int = POWER) -> tuple[float, str]:
    """The energy of one row of unit power, and its unit: MWh wherever that can be known."""
    unit = series.units[column]
    if series.time_unit != "s":
        return series.dt, f"{unit or 'power'} x {series.time_unit}"
    hours = series.dt / SECONDS_PER_HOUR
    if unit.lower() in _MEGAWATTS:
        return hours * _MEGAWATTS[unit.lower()], "MWh"
    return hours, f"{unit or 'power'} x h"


def _speed_at_half_power(speed: Array, power: Array, top: float) -> float:
    """The median speed of the rows at 40 to 60 % of the top power; NaN if there are none."""
    halfway = speed[np.abs(power - top / 2) < top / 10]
    return float(np.median(halfway)) if halfway.size else np.nan


def _power_unit(top: float) -> str | None:
    for unit, (low, high) in _TOP_POWERS.items():
        if low < top < high:
            return unit
    return None


def with_evident_units(series: Series) -> Series:
    """The series with the units that its numbers leave no doubt of, and a note for each."""
    speed, power = speed_and_power(series)
    complete = np.isfinite(speed + power)
    top = float(np.quantile(power[complete], TOP_QUANTILE))
    units = list(series.units)
    reasons = []
    if not units[SPEED]:
        halfway = _speed_at_half_power(speed[complete], power[complete], top)
        low, high = _HALF_POWER_WIND
        if low < halfway < high:
            units[SPEED] = "m/s"
            reasons.append(f"m/s for the speed, as half the top power comes at {halfway:.1f}")
    if not units[POWER] and (unit := _power_unit(top)):
        units[POWER] = unit
        reasons.append(f"{unit} for the power, as it reaches {top:,.0f}")
    if not units[POWER] and _TOP_POWERS["kW"][1] <= top <= _TOP_POWERS["W"][0]:
        warn(
            f"The power reaches {top:,.0f}, which fits a farm in kW and a turbine in W, so "
            "energies have no unit. Say which with units (--units power=kW)."
        )
    if not reasons:
        return series
    note = f"Units were inferred: {'; '.join(reasons)}. Give others with units (--units)."
    return series.replace(units=units, account=series.account + Account(notes=(note,)))
