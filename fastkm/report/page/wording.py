"""Numbers, units and names, as a reader sees them."""

import math
from typing import Any


def number(value: float, digits: int = 3) -> str:
    """Rounded to significant digits, but never in its whole part."""
    if not math.isfinite(value):
        return "n/a"
    if value == 0 or not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def amount(
    value: float, unit: str = "", interval: tuple[float, float] | None = None, method: float = 0
) -> str:
    """`method` is the error that more data would not remove."""
    text = f"{number(value)} {unit}".strip()
    parts = (
        [f"95 % interval {between(interval)}{' from sampling alone' * bool(method)}"]
        if interval
        else []
    )
    parts += [f"the method itself may be off by {method:.2g}"] * bool(method)
    return f"{text} ({'; '.join(parts)})" if parts else text


def between(ends: tuple[float, float], unit: str = "") -> str:
    return f"{number(ends[0])} to {number(ends[1])} {unit}".strip()


def percent(share: float, digits: int = 2) -> str:
    return f"{number(100 * share, digits)} %"


def clock(source: Any) -> tuple[float, str]:
    """The unit that times are shown in, as a multiple of the source's own, and its name."""
    if source.time_unit == "s" and source.dt >= 60:
        return (86400.0, "day") if source.dt >= 86400 else (3600.0, "h")
    return 1.0, source.time_unit


def duration(source: Any, steps: float) -> str:
    size, name = clock(source)
    return f"{number(steps * source.dt / size)} {name}{'' if name in ('s', 'h') else 's'}"


def titled(source: Any, variable: int) -> str:
    """A variable's name, with its unit unless the name has it already."""
    name, unit = source.names[variable], source.units[variable]
    return f"{name} ({unit})" if unit and not name.rstrip(")] ").endswith(unit) else name


def rate_unit(source: Any, variables: tuple[int, ...], per: str) -> str:
    """The unit of a drift (one variable) or a diffusion (two), such as (m/s)² per h."""
    units = [source.units[k] for k in variables]
    if not all(units):
        return f"per {per}"
    if len(units) == 2:
        units = [f"({unit})" if "/" in unit else unit for unit in units]
        units = [f"{units[0]}²"] if units[0] == units[1] else units
    return f"{' '.join(units)} per {per}"
