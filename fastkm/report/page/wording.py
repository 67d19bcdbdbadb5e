"""Numbers, units and names, as a reader sees them."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

Statement = tuple[str, str]
"""A lead, which a page sets in bold, and the rest."""

# Numbers beyond these limits are written with an exponent.
_SMALLEST_PLAIN = 1e-4
_LARGEST_PLAIN = 1e12

# In seconds.
_MINUTE = 60.0
_HOUR = 3600.0
_DAY = 86400.0


def capitalized(text: str) -> str:
    """Capitalize the first letter and, unlike `str.capitalize`, leave the others as they are."""
    return text[0].upper() + text[1:]


def number(value: float, digits: int = 3) -> str:
    """Format a number to `digits` significant digits, but keep every digit before the point."""
    if not math.isfinite(value):
        return "n/a"
    if not _SMALLEST_PLAIN <= abs(value) < _LARGEST_PLAIN:
        return f"{value:.{digits}g}"
    whole_digits = math.floor(math.log10(abs(value))) + 1
    decimals = max(0, digits - whole_digits)
    return f"{value:,.{decimals}f}"


def amount(
    value: float, unit: str = "", interval: tuple[float, float] | None = None, method: float = 0
) -> str:
    """Format a value with its unit and 95 % interval. `method` is its systematic error."""
    text = f"{number(value)} {unit}".strip()
    remarks = []
    if interval:
        origin = " from sampling alone" if method else ""
        remarks.append(f"95 % interval {between(interval)}{origin}")
    if method:
        remarks.append(f"the method itself may be off by {method:.2g}")
    return f"{text} ({'; '.join(remarks)})" if remarks else text


def energy_unit(result: Any) -> str:
    """Return the energy unit of a `Yield` or a `Risk`, naming the power unit if it was assumed."""
    unit = getattr(result, "energy_unit", None) or result.unit
    return f"{unit} ({result.assumed_power_unit} assumed)" if result.assumed_power_unit else unit


def named(files: Sequence[Path]) -> str:
    """Name the input of a command, for a title."""
    others = len(files) - 1
    return files[0].name + (f" and {others} more file{'s' * (others > 1)}" if others else "")


def between(ends: tuple[float, float], unit: str = "") -> str:
    return f"{number(ends[0])} to {number(ends[1])} {unit}".strip()


def percent(share: float, digits: int = 2) -> str:
    return f"{number(100 * share, digits)} %"


def with_interval(interval: tuple[float, float] | None) -> str:
    return f"95 % interval {between(interval)}" if interval else ""


def period_of(series: Any) -> str:
    """Describe a series by its first and last day, or without dates by its number of rows."""
    if series.start is None:
        return f"{len(series):,} rows"
    first, last = series.times_at([0, -1]).astype("datetime64[D]")
    return f"{first} to {last}"


def clock(source: Any) -> tuple[float, str]:
    """Choose the unit to show times in. Return its size in the source's time unit, and its name."""
    if source.time_unit != "s" or source.dt < _MINUTE:
        return 1.0, source.time_unit
    if source.dt < _DAY:
        return _HOUR, "h"
    return _DAY, "day"


def duration(source: Any, steps: float) -> str:
    size, unit = clock(source)
    plural = unit if unit in ("s", "h") else f"{unit}s"
    return f"{number(steps * source.dt / size)} {plural}"


def titled(source: Any, variable: int) -> str:
    """Return a variable's name, with its unit unless the name has it already."""
    name = source.names[variable]
    unit = source.units[variable]
    if not unit or name.rstrip(")] ").endswith(unit):
        return name
    return f"{name} ({unit})"


def rate_unit(source: Any, variables: tuple[int, ...], per: str) -> str:
    """Return the unit of a drift (one variable) or a diffusion (two), such as (m/s)² per h."""
    units = [source.units[k] for k in variables]
    if not all(units):
        return f"per {per}"
    if len(units) == 2:
        units = [f"({unit})" if "/" in unit else unit for unit in units]
        if units[0] == units[1]:
            units = [f"{units[0]}²"]
    return f"{' '.join(units)} per {per}"
