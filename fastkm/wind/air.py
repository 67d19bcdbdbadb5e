"""Wind speeds normalised to a standard air density, as in IEC 61400-12-1."""

import re

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.diagnostics import has
from fastkm.base.errors import AmbiguousError, InputError
from fastkm.data.account import Account, noting
from fastkm.data.series import Series
from fastkm.data.units import Unit, unit_of

STANDARD_DENSITY = 1.225  # kg / m³
_GAS_CONSTANT = 287.05  # J / (kg K), of dry air

_NORMALISED = "normalised-speed"

_PLAUSIBLE_KELVIN = (203.0, 333.0)  # -70 °C to 60 °C
_PLAUSIBLE_PASCAL = (5e4, 1.1e5)
_PLAUSIBLE_METRES = (-500, 5500)  # roughly the heights that have such pressures
_SURELY_KELVIN = 150
"""A temperature that tells the scales apart: no air is this warm in °C, or this cold in K."""
_HOTTEST = (40, 55)
"""The highest median and 99th percentile of any site, in °C. Most sites exceed them in °F."""
_GUESSED = ("Pa", "hPa", "kPa", "bar")
"""The units to try for a pressure. No two give a plausible one from the same number."""
_USUAL_MMHG = (700, 790)


def _within(values: Array | float, limits: tuple[float, float]) -> Array:
    low, high = limits
    return np.logical_and(values > low, values < high)


def _stated_units(column: Series, quantity: str) -> list[Unit]:
    """List a column's unit, and any unit that ends its name, as in "pressure_mmHg"."""
    last_word = re.split(r"[^\w°]+|_", column.names[0].strip(" )]"))[1:][-1:]
    texts = [column.units[0], *last_word]
    units = (unit_of(text, quantity) or unit_of(f"°{text}", quantity) for text in texts if text)
    return [unit for unit in units if unit]


def _kelvin(column: Series) -> Array:
    """Convert to kelvin. Fahrenheit must be stated; Celsius and kelvin are told apart by size."""
    values = column.values[:, 0]
    if "°F" in [unit.symbol for unit in _stated_units(column, "temperature")[:1]]:
        return (values + 459.67) / 1.8
    if np.nanmedian(values) > _SURELY_KELVIN:
        return values
    usual = np.nanquantile(values, [0.5, 0.99], method="lower")
    if not column.units[0] and (usual > _HOTTEST).any():
        raise InputError(
            f"{column.names[0]!r} reaches {usual[1]:.0f}, which is too hot for air in °C. If it is "
            "in °F, say so with units (--units temperature=°F)."
        )
    return values + 273.15


def _pascal(column: Series) -> Array:
    """Convert to pascal, from the first unit that is plausible. Stated units are tried first."""
    values = column.values[:, 0]
    middle = np.nanmedian(values)
    stated = _stated_units(column, "pressure")
    advice = "Give its unit with units, such as --units pressure=mmHg or --units pressure=hPa."
    # The "atm" of pressure_atm may only mean atmospheric.
    for unit in *stated, *filter(None, map(unit_of, _GUESSED)):
        if _within(middle * unit.size, _PLAUSIBLE_PASCAL):
            if unit not in stated and _within(middle, _USUAL_MMHG):
                raise AmbiguousError(
                    f"{column.names[0]!r} may be in mmHg, or in hPa high in the mountains. {advice}"
                )
            return values * unit.size
    raise InputError(f"{column.names[0]!r} is no air pressure in Pa, hPa, kPa or bar. {advice}")


def _standard_pressure(height: float) -> float:
    """Return the pressure in pascal, by the barometric formula of the standard atmosphere."""
    if not _within(height, _PLAUSIBLE_METRES):
        raise InputError(f"elevation must be in metres above the sea, not {height:g}.")
    return 101325 * (1 - 2.25577e-5 * height) ** 5.25588


def is_normalised(series: Series) -> bool:
    return has(series.account.diagnostics, _NORMALISED)


def normalised(
    turbine: Series, temperature: Series, pressure: Series | None, elevation: float | None
) -> Series:
    """Multiply the speed by (density / 1.225)^(1/3), with dry air's density p / (R T)."""
    for column in (temperature, pressure):
        if column is not None and not np.isfinite(column.values).any():
            raise InputError(f"{column.names[0]!r} holds no numbers.")
    kelvin = _kelvin(temperature)
    if pressure is None:
        height = checks.finite(elevation, "elevation")
        pascal = np.full(kelvin.size, _standard_pressure(height))
        source = f"the standard atmosphere at {height:g} m"
    else:
        pascal = _pascal(pressure)
        source = repr(pressure.names[0])

    plausible = _within(kelvin, _PLAUSIBLE_KELVIN) & _within(pascal, _PLAUSIBLE_PASCAL)
    has_speed = np.isfinite(turbine.values[:, 0])
    usable = plausible[has_speed].sum()
    if usable <= has_speed.sum() / 2:
        raise InputError(
            f"{temperature.names[0]!r} and {source} give a plausible air density in only "
            f"{usable:,} of {has_speed.sum():,} rows. Are these the right columns?"
        )

    density = pascal / (_GAS_CONSTANT * np.where(plausible, kelvin, np.nan))  # an ideal gas
    values = turbine.values.copy()
    # The wind's power is proportional to density x speed³, and this scaling preserves it.
    values[:, 0] *= np.cbrt(density / STANDARD_DENSITY)
    text = (
        f"Speeds are normalised to an air density of {STANDARD_DENSITY} kg/m³, from "
        f"{temperature.names[0]!r} and {source}. The mean density was {np.nanmean(density):.3f}."
    )
    lost = {"no plausible air density, speed made missing": int((has_speed & ~plausible).sum())}
    account = turbine.account + Account(changed=lost) + noting(_NORMALISED, text)
    return turbine.replace(values=values, account=account)
