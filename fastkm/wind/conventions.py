"""A turbine's series holds speed, power and optionally direction, in the file's own units."""

import re

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis
from fastkm.data.series import Account, Series

ROLES = ("speed", "power", "direction")
_PER_METRE_PER_SECOND = {"kmh": 3.6, "kph": 3.6, "mph": 2.236936, "cms": 100.0, "fts": 3.28084}
_PER_METRE_PER_SECOND |= dict.fromkeys(["kn", "kt", "kts", "knot", "knots"], 1.943844)
_MEGAWATTS = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3}
_MOST_BINS = 2000


def speed_and_power(series: Series) -> tuple[Array, Array]:
    if not isinstance(series, Series) or len(series.names) not in (2, 3):
        raise InputError(
            "This needs a Series of speed, power and optionally direction, in that order, as "
            "fastkm.wind.read_turbine gives."
        )
    speed, power = series.values[:, 0], series.values[:, 1]
    if not (np.isfinite(speed) & np.isfinite(power)).any():
        raise InputError(f"No row has both {series.names[0]!r} and {series.names[1]!r}.")
    return speed, power


def speed_step(series: Series) -> float:
    """The IEC bin width of 0.5 m/s in the series' unit.

    Speeds with no known unit are taken as m/s if they could be, and else get 30 or so bins.
    """
    unit = re.sub(r"[^a-z]", "", series.units[0].lower())
    if unit in _PER_METRE_PER_SECOND:
        return 0.5 * _PER_METRE_PER_SECOND[unit]
    speed = speed_and_power(series)[0]
    high = float(np.quantile(speed[np.isfinite(speed)], 0.99))
    return 0.5 if unit == "ms" or 3 < high < 50 or high <= 0 else float(f"{high / 30:.1g}")


def compass(series: Series, bins: int) -> Axis:
    full_turn = 2 * np.pi if series.units[2].lower().startswith("rad") else 360
    return Axis(bins, 0, full_turn, circular=True)


def speed_bins(series: Series) -> Array:
    """Each row's IEC bin, centred on multiples of the width, plus one; 0 if it has none."""
    speed, power = speed_and_power(series)
    number = np.floor(speed / speed_step(series) + 0.5)
    usable = np.isfinite(power) & (number >= 0) & (number < _MOST_BINS)
    return np.where(usable, number + 1, 0).astype(np.int64)


def energy_scale(series: Series, column: int = 1) -> tuple[float, str]:
    """The energy of one row of unit power, and its unit: MWh wherever that can be known."""
    unit = series.units[column]
    if series.time_unit != "s":
        return series.dt, f"{unit or 'power'} x {series.time_unit}"
    if unit.lower() in _MEGAWATTS:
        return series.dt / 3600 * _MEGAWATTS[unit.lower()], "MWh"
    return series.dt / 3600, f"{unit or 'power'} x h"


def with_evident_units(series: Series) -> Series:
    """The series with the units that its numbers leave no doubt of, and a note for each."""
    speed, power = speed_and_power(series)
    both = np.isfinite(speed + power)
    units, notes, top = list(series.units), [], float(np.quantile(power[both], 0.999))
    halfway = speed[both][np.abs(power[both] - top / 2) < top / 10]
    if not units[0] and halfway.size and 4 < (middle := np.median(halfway)) < 12:
        units[0] = "m/s"
        notes.append(f"m/s for the speed, as half the top power comes at {middle:.1f}")
    # Below 120 it could be MW, a percentage or a small turbine's kW.
    if not units[1] and (120 < top < 2e4 or 1e5 < top < 2e7):
        units[1] = "kW" if top < 2e4 else "W"
        notes.append(f"{units[1]} for the power, as it reaches {top:,.0f}")
    if not notes:
        return series
    note = f"Units were inferred: {'; '.join(notes)}. Give others with units (--units)."
    return series.replace(units=units, account=series.account + Account(notes=(note,)))
