"""Wind speeds normalised to a standard air density, as in IEC 61400-12-1."""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.series import Account, Series

STANDARD_DENSITY = 1.225
_DRY_AIR = 287.05  # J / (kg K)
_KELVIN = (203.0, 333.0)
_PASCAL = (5e4, 1.1e5)


def _kelvin(column: Series) -> Array:
    values, unit = column.values[:, 0], column.units[0].lower().strip("°deg ")
    if unit.startswith("f"):
        return (values + 459.67) / 1.8
    return values if np.nanmedian(values) > 150 else values + 273.15


def _pascal(column: Series) -> Array:
    """No two of Pa, hPa, kPa and bar give a plausible pressure from the same number."""
    values = column.values[:, 0]
    for size in (1, 100, 1000, 1e5):
        if _PASCAL[0] < np.nanmedian(values) * size < _PASCAL[1]:
            return values * size
    raise InputError(f"{column.names[0]!r} is no air pressure in Pa, hPa, kPa or bar.")


def normalised(
    turbine: Series, temperature: Series, pressure: Series | None, elevation: float | None
) -> Series:
    """The speed times (density / 1.225)^(1/3), with the density that of dry air."""
    for column in filter(None, (temperature, pressure)):
        if not np.isfinite(column.values).any():
            raise InputError(f"{column.names[0]!r} holds no numbers.")
    kelvin = _kelvin(temperature)
    if pressure is None:
        if not -500 < (height := checks.finite(elevation, "elevation")) < 5500:
            raise InputError(f"elevation must be in metres above the sea, not {height:g}.")
        pascal = np.full(kelvin.size, 101325 * (1 - 2.25577e-5 * height) ** 5.25588)
        source = f"the standard atmosphere at {height:g} m"
    else:
        pascal, source = _pascal(pressure), repr(pressure.names[0])
    good = (kelvin > _KELVIN[0]) & (kelvin < _KELVIN[1])
    good &= (pascal > _PASCAL[0]) & (pascal < _PASCAL[1])
    has_speed = np.isfinite(turbine.values[:, 0])
    if good[has_speed].sum() <= has_speed.sum() / 2:
        raise InputError(
            f"{temperature.names[0]!r} and {source} give a plausible air density in only "
            f"{good[has_speed].sum():,} of {has_speed.sum():,} rows. Are these the right columns?"
        )
    density = pascal / (_DRY_AIR * np.where(good, kelvin, np.nan))
    values = turbine.values.copy()
    values[:, 0] *= np.cbrt(density / STANDARD_DENSITY)
    note = (
        f"Speeds are normalised to an air density of {STANDARD_DENSITY} kg/m³, from "
        f"{temperature.names[0]!r} and {source}. The mean density was {np.nanmean(density):.3f}."
    )
    lost = {"no plausible air density, speed made missing": int((has_speed & ~good).sum())}
    account = turbine.account + Account(changed=lost, notes=(note,))
    return turbine.replace(values=values, account=account)
