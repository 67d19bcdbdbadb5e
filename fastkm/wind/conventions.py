"""A turbine's series holds speed, power and optionally direction, in the file's own units."""

import re

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.core.axis import Axis
from fastkm.core.errors import InputError
from fastkm.core.series import Series

ROLES = ("speed", "power", "direction")
_PER_METRE_PER_SECOND = {"kmh": 3.6, "kph": 3.6, "mph": 2.236936, "cms": 100.0, "fts": 3.28084}
_PER_METRE_PER_SECOND |= dict.fromkeys(["kn", "kt", "kts", "knot", "knots"], 1.943844)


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
