"""The layout of a turbine's series (speed, power, optionally direction), its units and bins."""

from collections.abc import Iterable

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import Severity, has, warn
from fastkm.base.errors import InputError
from fastkm.data.account import Account, noting
from fastkm.data.axis import Axis
from fastkm.data.ranges import Ranges
from fastkm.data.roles import ROLES as ROLES
from fastkm.data.series import Series, uneven_error
from fastkm.data.units import unit_of

SPEED, POWER, DIRECTION = range(len(ROLES))
"""The column of each role."""

SECONDS_PER_HOUR = 3600
SECONDS_PER_DAY = 86400
TOP_QUANTILE = 0.999
"""The quantile that counts as a turbine's top power. Unlike the maximum, a spike cannot set it."""
NO_BIN = 0
"""The index that `speed_bins` gives a row outside every bin. Real bins are numbered from 1."""

_IEC_WIDTH = 0.5  # m/s
_MOST_BINS = 2000
_MEGAWATT = 1e6
_SURELY_A_TURBINE = 5 * _MEGAWATT
_SURELY_A_FARM = 25 * _MEGAWATT
_INFERRED_POWER_UNIT = "inferred-power-unit"

_STRONG_QUANTILE = 0.99
_STRONG_WIND = (3, 50)
"""The plausible range of that quantile of the speeds, if they are in m/s."""
_BINS_OF_UNKNOWN_UNIT = 30
_HALF_POWER_WIND = (4, 12)
"""The speeds, in m/s, at which a turbine can give half its top power."""
_TOP_POWERS = {"kW": (120, 2e4), "W": (1.5e6, 2e7)}
"""The range of top powers that identifies each unit. Below 120 the unit could be MW, per cent or a
small turbine's kW. Between the two ranges, it could be a farm's kW or a turbine's W."""


def speed_and_power(series: Series) -> tuple[Array, Array]:
    """Check that a series is a turbine's, and return its speed and power columns."""
    if not isinstance(series, Series) or len(series.names) not in (2, 3):
        raise InputError(
            "This needs a Series of speed, power and optionally direction, in that order, as "
            "fastkm.wind.read_turbine gives; or a DataFrame with such columns."
        )
    if not series.is_even:
        raise uneven_error()
    speed = series.values[:, SPEED]
    power = series.values[:, POWER]
    if not (np.isfinite(speed) & np.isfinite(power)).any():
        raise InputError(f"No row has both {series.names[0]!r} and {series.names[1]!r}.")
    return speed, power


def kind_of_plant(rated_power: float, unit: str) -> str:
    """Classify a rated power as a "turbine" or a "farm", or as a "plant" if it could be either."""
    known = unit_of(unit, "power")
    watts = rated_power * known.size if known else np.nan
    if watts < _SURELY_A_TURBINE:
        return "turbine"
    return "farm" if watts > _SURELY_A_FARM else "plant"


def by_role(series: Series, ranges: Ranges | None) -> Ranges:
    """Replace the role names among the keys of `ranges`, such as "speed", by column numbers."""
    columns = {role: k for k, role in enumerate(ROLES[: len(series.names)])}
    return {columns.get(name, name): ends for name, ends in (ranges or {}).items()}


def speed_step(series: Series) -> float:
    """The IEC bin width of 0.5 m/s in the series' unit.

    Speeds with no known unit are taken as m/s if they could be, and otherwise get about 30 bins.
    """
    if unit := unit_of(series.units[SPEED], "speed"):
        return _IEC_WIDTH / unit.size
    speed, _ = speed_and_power(series)
    strong = float(np.quantile(speed[np.isfinite(speed)], _STRONG_QUANTILE))
    low, high = _STRONG_WIND
    if low < strong < high or strong <= 0:
        return _IEC_WIDTH
    return float(f"{strong / _BINS_OF_UNKNOWN_UNIT:.1g}")  # rounded to one digit


def compass(series: Series, bins: int) -> Axis:
    """Give the circular axis of the direction, in degrees unless it is known to be in radians."""
    unit = unit_of(series.units[DIRECTION], "angle")
    ends = series.circular.get(series.names[DIRECTION], (0, 1 / unit.size if unit else 360))
    return Axis(bins, *ends, circular=True)


def with_circular_direction(series: Series) -> Series:
    if len(series.names) <= DIRECTION or series.names[DIRECTION] in series.circular:
        return series
    axis = compass(series, 1)
    return series.replace(circular=series.circular | {DIRECTION: (axis.lo, axis.hi)})


def speed_bins(series: Series, step: float | None = None) -> Array:
    """Return each row's IEC bin, or `NO_BIN`. Bin k is centred on the speed (k - 1) x `step`."""
    return bins_of(*speed_and_power(series), step or speed_step(series))


def bins_of(speed: Array, power: Array, step: float) -> Array:
    number = np.floor(speed / step + 0.5)
    usable = np.isfinite(power) & (number >= 0) & (number < _MOST_BINS)
    return np.where(usable, number + 1, NO_BIN).astype(np.int64)


def energy_scale(series: Series, column: int = POWER) -> tuple[float, str]:
    """The energy of one row of unit power, and its unit: MWh wherever that can be known."""
    unit = series.units[column]
    if series.time_unit != "s":
        return series.dt, f"{unit or 'power'} x {series.time_unit}"
    hours = series.dt / SECONDS_PER_HOUR
    if power := unit_of(unit, "power"):
        return hours * (power.size / _MEGAWATT), "MWh"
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


def evident_units(series: Series) -> dict[int, str]:
    """Infer the missing units of speed and power, where a turbine's numbers leave no doubt."""
    speed, power = speed_and_power(series)
    complete = np.isfinite(speed + power)
    top = float(np.quantile(power[complete], TOP_QUANTILE))
    low, high = _HALF_POWER_WIND
    is_metric = low < _speed_at_half_power(speed[complete], power[complete], top) < high
    inferred = {SPEED: "m/s" if is_metric else None, POWER: _power_unit(top)}
    return {k: unit for k, unit in inferred.items() if unit and not series.units[k]}


def plant_of(series: Series) -> str:
    """Give the `kind_of_plant` of a record's top power."""
    unit = series.units[POWER] or evident_units(series).get(POWER, "")
    top = np.nanquantile(series.values[:, POWER], TOP_QUANTILE)
    return kind_of_plant(top, unit)


def warn_if_power_has_no_unit(series: Series) -> None:
    if not series.units[POWER]:
        text = (
            f"The unit of {series.names[POWER]!r} is not known, so energies have none. Give it "
            "with units (--units power=kW)."
        )
        warn("power-unit-unknown", text, Severity.LIMITED)


def with_evident_units(series: Series) -> Series:
    """Fill in the units that `evident_units` infers, with a note for each."""
    units = list(series.units)
    account = series.account
    for k, unit in evident_units(series).items():
        units[k] = unit
        text = f"Units were inferred: {unit} for the {ROLES[k]}. Give another with units (--units)."
        account += noting(_INFERRED_POWER_UNIT if k == POWER else "inferred-speed-unit", text)
    series = series.replace(units=units, account=account)
    warn_if_power_has_no_unit(series)
    return series


def assumed_power_unit(accounts: Iterable[Account], unit: str) -> str:
    """Return the unit of the power if it was only inferred, and otherwise an empty string."""
    return unit if any(has(x.diagnostics, _INFERRED_POWER_UNIT) for x in accounts) else ""
