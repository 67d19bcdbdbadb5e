"""A turbine's speed, power and direction, found by name in a file."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.account import Account
from fastkm.data.axis import wrap_change
from fastkm.data.roles import DOUBTFUL, RULED_OUT, prefix_of, score, score_of_energy
from fastkm.data.series import Series
from fastkm.wind import air
from fastkm.wind.conventions import (
    DIRECTION,
    POWER,
    ROLES,
    SECONDS_PER_DAY,
    SPEED,
    compass,
    speed_and_power,
)
from fastkm.wind.meters import as_power

if TYPE_CHECKING:
    from fastkm.files.table import Table

WITHOUT = "none"
"""Given as the column of the speed or of the direction, to go without."""
MOST_LISTED = 40
"""Of a table's columns, in a message."""

_MOST_DIRECTIONS_MISSING = 0.2
"""The share of rows that may lack the direction without a warning."""

# A direction is relative to the nacelle if this share of it is within a twelfth of a turn of 0.
_MOSTLY = 0.9
_SECTORS = 12
# The wind itself can blow from the north for some days, but not for longer than either of these.
_NORTHERLY_SECONDS = 10 * SECONDS_PER_DAY
_NORTHERLY_ROWS = 1000


class NoSpeedError(InputError):
    """No column is named like a wind speed."""


def _find(table: Table, role: str, free: Sequence[int], ignored: Collection[str]) -> int | None:
    """The one free column that is named most like a role. Only the direction may have none."""
    scores = {k: score(table.names[k], table.units[k], role, ignored) for k in free}
    if role == "power" and not any(scores.values()):
        scores = {k: score_of_energy(table.names[k], table.units[k], ignored) for k in free}
    best = max(scores.values(), default=RULED_OUT)
    leaders = [k for k, points in scores.items() if points == best]
    if best > DOUBTFUL and len(leaders) == 1:
        return leaders[0]
    if best == RULED_OUT and role == "direction":
        return None

    if best == RULED_OUT:
        numeric = [table.names[k] for k in free if table.kinds[k] == "number"]
        cause = (
            f"No column of {table.label} is named like a {role}. Those with numbers: "
            f"{checks.listed(numeric, MOST_LISTED) or 'none'}."
        )
    else:
        candidates = [table.names[k] for k in free if scores[k] != RULED_OUT]
        cause = (
            f"It is not clear which column of {table.label} is the {role}. Candidates: "
            f"{checks.listed(candidates)}."
        )
    without = ", or go without with --direction none" if role == "direction" else ""
    if best == RULED_OUT and role == "speed":
        raise NoSpeedError(
            f"{cause} Choose one with --speed NAME (in Python, speed=). For risk, a power alone "
            "will do: give 'none' there."
        )
    raise InputError(f"{cause} Choose one with --{role} NAME (in Python, {role}=){without}.")


def _choose_columns(
    given: Mapping[str, str | int | None],
    weather: Sequence[str | int],
    table: Table,
    taken: Sequence[int],
) -> list[int]:
    """The column of each role, as given or else as found, and then those of the weather."""
    roles = list(ROLES)
    if given["speed"] == WITHOUT and WITHOUT not in table.names:
        roles = ["power"]
    elif given["direction"] == WITHOUT and WITHOUT not in table.names:
        roles.remove("direction")
    named = {role: table.find(name) for role in roles if (name := given[role]) is not None}
    weather_columns = [table.find(name) for name in weather]
    used = {*taken, *named.values(), *weather_columns}
    free = [k for k in range(len(table.names)) if k not in used]

    columns = []
    site: Collection[str] = ()
    for role in roles:
        column = named[role] if role in named else _find(table, role, free, ignored=site)
        if column is None:
            continue
        columns.append(column)
        if role == "speed":  # unknown words in its name do not count against the other columns
            site = prefix_of(table.names[column])
    return columns + weather_columns


def _has_direction(series: Series) -> bool:
    return len(series.names) > DIRECTION


def _doubts(series: Series) -> list[str]:
    speed, power = speed_and_power(series)
    complete = np.isfinite(speed + power)
    speed = speed[complete]
    power = power[complete]
    doubts = []
    windy = speed > np.median(speed)
    if windy.any() and not np.median(power[windy]) > np.median(power[~windy]):
        doubts.append(
            f"{series.names[POWER]!r} does not rise with {series.names[SPEED]!r}. Are these the "
            "right columns?"
        )
    if _has_direction(series):
        missing = np.isnan(series.values[complete, DIRECTION]).mean()
        if missing > _MOST_DIRECTIONS_MISSING:
            doubts.append(
                f"The direction is missing in {missing:.0%} of the rows, which the chain then "
                "leaves out. To keep them, use --direction none."
            )
    return doubts


def _is_relative(series: Series) -> bool:
    """Whether the direction stays near 0, as one measured from the nacelle does."""
    turn = compass(series, 1).period
    angles = series.values[:, DIRECTION]
    angles = angles[np.isfinite(angles)]
    near_zero = np.abs(wrap_change(angles, turn)) <= turn / _SECTORS
    if not near_zero.mean() > _MOSTLY:
        return False
    signed = bool((angles < 0).any())  # which a bearing is not
    lasting = series.time_unit == "s" and angles.size * series.dt > _NORTHERLY_SECONDS
    return signed or lasting or angles.size > _NORTHERLY_ROWS


def _without_relative_direction(series: Series) -> tuple[Series, list[str]]:
    """The series, and a note if it lost its direction."""
    if not (_has_direction(series) and _is_relative(series)):
        return series, []
    note = (
        f"{series.names[DIRECTION]!r} stays near 0, as a direction relative to the nacelle does, "
        "and was not taken. To take it, name it with direction (--direction)."
    )
    return series.select([SPEED, POWER]), [note]


def _account_of_roles(series: Series, remarks: Sequence[str]) -> Account:
    """Which columns were taken, and what is doubtful about them."""
    taken = zip(ROLES, series.names, strict=False)
    notes = [" ".join(f"{role.capitalize()}: {name!r}." for role, name in taken), *remarks]
    if not _has_direction(series):
        notes.append("There is no direction, so speed and power are fitted alone.")
    return Account(notes=tuple(notes), warnings=tuple(_doubts(series)))


def _with_power(series: Series, column: int, is_found: bool) -> Series:
    """With a warning, if a column that was found says neither that it is a power nor an energy."""
    name = series.names[column]
    turned = as_power(series, column)
    unit = series.units[column]
    if turned is not series or unit or not is_found or score_of_energy(name, unit) == RULED_OUT:
        return turned
    doubt = f"{name!r} was taken as a power. If it is an energy, say so: --units power=kWh."
    is_power = score(name, unit, "power") != RULED_OUT
    return series.replace(account=series.account + Account(warnings=() if is_power else (doubt,)))


def _check_air_options(
    temperature: str | int | None, pressure: str | int | None, elevation: float | None
) -> None:
    pressures = [option for option in (pressure, elevation) if option is not None]
    needed = 0 if temperature is None else 1
    if len(pressures) != needed:
        raise InputError(
            "The air density needs temperature (--temperature), and one of pressure (--pressure) "
            "and elevation (--elevation)."
        )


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
        without, and `speed="none"` gives the power alone, which is enough for `risk`. An energy
        for each step, or a running meter, is turned into a power.
    temperature : str or int, optional
        The column of the air temperature, in °C or K, or in °F if it says so. With it, speeds
        are normalised to an air density of 1.225 kg/m³ (IEC 61400-12-1), which needs `pressure` or
        `elevation`.
    pressure : str or int, optional
        The column of the air pressure at the hub.
    elevation : float, optional
        The height of the hub above the sea, in metres.
    units : list or dict of str, optional
        In the order of the variables, or by role or name, such as `{"temperature": "°F"}`.
    **options
        The other options of `fastkm.read`.

    Returns
    -------
    Series
        Its `account` says which columns were taken.
    """
    from fastkm.files import assemble

    _check_air_options(temperature, pressure, elevation)
    given = {"speed": speed, "power": power, "direction": direction}
    weather = [name for name in (temperature, pressure) if name is not None]
    columns = assemble.read_chosen(path, partial(_choose_columns, given, weather), **options)

    width = len(columns.names) - len(weather)
    roles = ROLES[:width] if width > 1 else ("power",)
    weather_roles = ("temperature", "pressure")[: len(weather)]
    columns = assemble.with_units(columns, units, (*roles, *weather_roles))
    series = assemble.without_empty(columns.select(range(width)), range(DIRECTION, width))
    series = _with_power(series, roles.index("power"), is_found=power is None)
    if width == 1:
        if weather:
            raise InputError("The air density corrects a speed, and there is none.")
        note = f"Power: {columns.names[0]!r}. There is no wind speed."
        account = series.account + Account(notes=(note,))
        return assemble.announced(series.replace(account=account, roles={"power": series.names[0]}))
    if temperature is not None:
        pressures = None if pressure is None else columns.select(width + 1)
        series = air.normalised(series, columns.select(width), pressures, elevation)

    remarks: list[str] = []
    if direction is None:
        series, remarks = _without_relative_direction(series)
    account = series.account + _account_of_roles(series, remarks)
    named = dict(zip(ROLES, series.names, strict=False))
    return assemble.announced(series.replace(account=account, roles=named))
