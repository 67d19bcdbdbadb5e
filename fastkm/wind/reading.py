"""A turbine's speed, power and direction, found by name in a file."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.axis import wrap_change
from fastkm.data.series import Account, Series
from fastkm.wind import air
from fastkm.wind.conventions import ROLES, compass, speed_and_power
from fastkm.wind.names import prefix_of, score

if TYPE_CHECKING:
    from fastkm.files.table import Table


def _find(table: Table, role: str, free: Sequence[int], ignored: Collection[str]) -> int | None:
    scores = {k: score(table.names[k], table.units[k], role, ignored) for k in free}
    best = max(scores.values(), default=0)
    leaders = [k for k, points in scores.items() if points == best]
    if best > 1 and len(leaders) == 1:
        return leaders[0]
    if best == 0 and role == "direction":
        return None
    if best:
        candidates = checks.listed(table.names[k] for k, points in scores.items() if points)
        cause = (
            f"It is not clear which column of {table.label} is the {role}. Candidates: "
            f"{candidates}."
        )
    else:
        numeric = checks.listed((table.names[k] for k in free if table.kinds[k] == "number"), 40)
        cause = (
            f"No column of {table.label} is named like a {role}. Those with numbers: "
            f"{numeric or 'none'}."
        )
    without = ", or go without with --direction none" if role == "direction" else ""
    raise InputError(f"{cause} Choose one with --{role} NAME (in Python, {role}=){without}.")


def _doubts(series: Series) -> list[str]:
    speed, power = speed_and_power(series)
    both, doubts = np.isfinite(speed + power), []
    windy = speed[both] > np.median(speed[both])
    if windy.any() and not np.median(power[both][windy]) > np.median(power[both][~windy]):
        doubts.append(
            f"{series.names[1]!r} does not rise with {series.names[0]!r}. Are these the right "
            "columns?"
        )
    if len(series.names) == 3 and (lost := np.isnan(series.values[both, 2]).mean()) > 0.2:
        doubts.append(
            f"The direction is missing in {lost:.0%} of the rows, which the chain then leaves "
            "out. To keep them, use --direction none."
        )
    return doubts


def _is_relative(series: Series) -> bool:
    """Whether the direction stays near 0, as one measured from the nacelle does."""
    turn = compass(series, 1).period
    angles = series.values[np.isfinite(series.values[:, 2]), 2]
    near = np.abs(wrap_change(angles, turn)) <= turn / 12
    # The wind itself can blow from the north for some days.
    lasting = series.time_unit == "s" and angles.size * series.dt > 10 * 86400
    return bool(near.mean() > 0.9 and (lasting or (angles < 0).any() or angles.size > 1000))


def read_turbine(
    path: Any,
    *,
    speed: str | int | None = None,
    power: str | int | None = None,
    direction: str | int | None = None,
    temperature: str | int | None = None,
    pressure: str | int | None = None,
    elevation: float | None = None,
    units: Sequence[str] | Mapping[Any, str] | None = None,
    **options: Any,
) -> Series:
    """Read a turbine's speed, power and, if there is one, direction, in that order.

    Parameters
    ----------
    path : path, list of paths, or a pandas or xarray object
        As for `fastkm.read`.
    speed, power, direction : str or int, optional
        The columns. By default they are found by their usual names. `direction="none"` goes
        without.
    temperature : str or int, optional
        The column of the air temperature, in °C or K. With it, speeds are normalised to an air
        density of 1.225 kg/m³ (IEC 61400-12-1), which needs `pressure` or `elevation`.
    pressure : str or int, optional
        The column of the air pressure at the hub.
    elevation : float, optional
        The height of the hub above the sea, in metres.
    units : list or dict of str, optional
        In the order of the variables, or by role or name.
    **options
        The other options of `fastkm.read`.

    Returns
    -------
    Series
        Its `account` says which columns were taken.
    """
    from fastkm.files import assemble

    weather = [name for name in (temperature, pressure) if name is not None]
    if (pressure is not None) + (elevation is not None) != (temperature is not None):
        raise InputError(
            "The air density needs temperature (--temperature), and one of pressure (--pressure) "
            "and elevation (--elevation)."
        )

    def choose(table: Table, taken: Sequence[int]) -> list[int]:
        given = dict(zip(ROLES, (speed, power, direction), strict=True))
        if direction == "none" and "none" not in table.names:
            del given["direction"]
        named = {role: table.find(name) for role, name in given.items() if name is not None}
        more = [table.find(name) for name in weather]
        free = [k for k in range(len(table.names)) if k not in (*taken, *named.values(), *more)]
        first = named["speed"] if "speed" in named else _find(table, "speed", free, ())
        site = prefix_of(table.names[first or 0])
        rest = (named[r] if r in named else _find(table, r, free, site) for r in list(given)[1:])
        return [k for k in (first, *rest, *more) if k is not None]

    series = assemble.read_chosen(path, choose, **options)
    width = len(series.names) - len(weather)
    columns = [series.select(k) for k in range(width, len(series.names))]
    series = assemble.with_units(series.select(range(width)), units, ROLES)
    series, notes = assemble.without_empty(series, range(2, width)), []
    if columns:
        series = air.normalised(series, columns[0], columns[1] if columns[1:] else None, elevation)
    if len(series.names) == 3 and direction is None and _is_relative(series):
        notes.append(
            f"{series.names[2]!r} stays near 0, as a direction relative to the nacelle does, and "
            "was not taken. To take it, name it with direction (--direction)."
        )
        series = series.select([0, 1])
    taken = zip(ROLES, series.names, strict=False)
    notes.insert(0, " ".join(f"{role.capitalize()}: {name!r}." for role, name in taken))
    if len(series.names) == 2:
        notes.append("There is no direction, so speed and power are fitted alone.")
    account = series.account + Account(notes=tuple(notes), warnings=tuple(_doubts(series)))
    return assemble.announced(series.replace(account=account))
