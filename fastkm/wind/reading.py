"""A turbine's speed, power and direction, found by name in a file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fastkm.base import checks
from fastkm.base.diagnostics import Severity, announce, in_per_cent
from fastkm.base.errors import AmbiguousError, InputError
from fastkm.data.account import Account, noting
from fastkm.data.axis import wrap_change
from fastkm.data.roles import DOUBTFUL, RULED_OUT, prefix_of, score, score_of_energy
from fastkm.data.series import Series, uneven_error
from fastkm.files.options import Options
from fastkm.wind import air
from fastkm.wind.conventions import (
    DIRECTION,
    POWER,
    ROLES,
    SECONDS_PER_DAY,
    SECONDS_PER_HOUR,
    SPEED,
    compass,
    speed_and_power,
)
from fastkm.wind.meters import as_power

if TYPE_CHECKING:
    from fastkm.files.table import Table

WITHOUT = "none"
"""The column name that means "there is none", for the speed or the direction."""
MOST_LISTED = 40
"""The most column names that a message lists."""

_FEWEST_COMPARED = 100
_MOST_COMPARED = 20_000
_FAR_CLOSER = 0.1
"""The extra share of the power's rank variance that another speed must explain to raise doubt. Two
anemometers of one turbine differ by less."""
_WEATHER = ("temperature", "pressure")
_MOST_DIRECTIONS_MISSING = 0.2
"""The share of rows that may lack the direction without a warning."""

# A direction is relative to the nacelle if this share of it is within a twelfth of a turn of 0.
_MOSTLY = 0.9
_SECTORS = 12
# The wind itself can blow from the north for some days, but not for longer than either of these.
_NORTHERLY_SECONDS = 10 * SECONDS_PER_DAY
_NORTHERLY_ROWS = 1000


class NoSpeedError(InputError):
    """The error for a table in which no column is named like a wind speed."""


def _find(table: Table, role: str, free: Sequence[int], ignored: Collection[str]) -> int | None:
    """Find the free column whose name best fits a role. Only the direction may be absent."""
    scores = {k: score(table.names[k], table.columns[k].unit, role, ignored) for k in free}
    if role == "power" and not any(scores.values()):
        scores = {k: score_of_energy(table.names[k], table.columns[k].unit, ignored) for k in free}
    best = max(scores.values(), default=RULED_OUT)
    leaders = [k for k, points in scores.items() if points == best]
    if best > DOUBTFUL and len(leaders) == 1:
        return leaders[0]
    if best == RULED_OUT and role == "direction":
        return None

    if best == RULED_OUT:
        numeric = [table.names[k] for k in free if table.columns[k].kind == "number"]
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
    raise AmbiguousError(f"{cause} Choose one with --{role} NAME (in Python, {role}=){without}.")


def _check_other_speeds(table: Table, speed: int, power: int, free: Sequence[int]) -> None:
    """Refuse the best-named speed if the power follows another far better: it may be a forecast."""
    import pandas as pd

    from fastkm.files.table import as_text

    scores = {k: score(table.names[k], table.columns[k].unit, "speed") for k in free}
    others = [k for k in free if scores[k] > DOUBTFUL and k not in (speed, power)]
    if not others:
        return
    first_batch = next(table.batches([power, speed, *others], Counter()), [])
    texts = (as_text(cells[:_MOST_COMPARED]).to_pandas().astype(str) for cells in first_batch)
    numbers = [pd.to_numeric(text.str.replace(",", "."), errors="coerce") for text in texts]
    if not numbers:
        return
    ranks = pd.concat(numbers, axis=1).corr("spearman", min_periods=_FEWEST_COMPARED)
    unexplained_by_best, *unexplained = 1 - ranks.to_numpy()[0, 1:] ** 2
    closer = [
        k for k, x in zip(others, unexplained, strict=True) if x < unexplained_by_best - _FAR_CLOSER
    ]
    if closer:
        raise AmbiguousError(
            f"It is not clear which column of {table.label} is the speed: the power follows "
            f"{checks.listed([table.names[k] for k in closer])} far more closely than "
            f"{table.names[speed]!r}. Choose one with --speed NAME (in Python, speed=)."
        )


def _choose_columns(
    given: Mapping[str, str | int | None],
    weather: Sequence[str | int],
    table: Table,
    taken: Sequence[int],
) -> list[tuple[int, str]]:
    """Return each role's column, as given or else found by name, and then the weather columns."""
    roles = list(ROLES)
    if given["speed"] == WITHOUT and WITHOUT not in table.names:
        roles = ["power"]
    elif given["direction"] == WITHOUT and WITHOUT not in table.names:
        roles.remove("direction")
    named = {role: table.find(name) for role in roles if (name := given[role]) is not None}
    weather_columns = [table.find(name) for name in weather]
    used = {*taken, *named.values(), *weather_columns}
    free = [k for k in range(len(table.names)) if k not in used and not table.columns[k].is_index]

    columns = []
    site: Collection[str] = ()
    for role in roles:
        column = named[role] if role in named else _find(table, role, free, ignored=site)
        if column is None:
            continue
        columns.append((column, role))
        if role == "speed":  # unknown words in its name do not count against the other columns
            site = prefix_of(table.names[column])
    if "speed" in roles and "speed" not in named:
        _check_other_speeds(table, columns[SPEED][0], columns[POWER][0], free)
    return [*columns, *zip(weather_columns, _WEATHER, strict=False)]


def _has_direction(series: Series) -> bool:
    return len(series.names) > DIRECTION


def _plausibility_notes(series: Series) -> Account:
    speed, power = speed_and_power(series)
    complete = np.isfinite(speed + power)
    speed = speed[complete]
    power = power[complete]
    account = Account()
    windy = speed > np.median(speed)
    if windy.any() and not np.median(power[windy]) > np.median(power[~windy]):
        text = (
            f"{series.names[POWER]!r} does not rise with {series.names[SPEED]!r}. Are these the "
            "right columns?"
        )
        account += noting("power-does-not-rise", text, Severity.CRITICAL)
    if not _has_direction(series):
        return account + noting(
            "no-direction", "There is no direction, so speed and power are fitted alone."
        )
    if (missing := np.isnan(series.values[complete, DIRECTION]).mean()) > _MOST_DIRECTIONS_MISSING:
        text = (
            f"The direction is missing in {in_per_cent(missing)} of the rows, which the chain then "
            "leaves out. To keep them, use --direction none."
        )
        account += noting("direction-missing", text, Severity.MINOR)
    return account


def _is_relative(series: Series) -> bool:
    """Tell whether the direction stays near 0, as one measured from the nacelle does."""
    turn = compass(series, 1).period
    angles = series.values[:, DIRECTION]
    angles = angles[np.isfinite(angles)]
    near_zero = np.abs(wrap_change(angles, turn)) <= turn / _SECTORS
    if not near_zero.mean() > _MOSTLY:
        return False
    signed = bool((angles < 0).any())  # a compass bearing is never negative
    lasting = series.time_unit == "s" and angles.size * series.dt > _NORTHERLY_SECONDS
    return signed or lasting or angles.size > _NORTHERLY_ROWS


def _without_relative_direction(series: Series) -> Series:
    if not (_has_direction(series) and _is_relative(series)):
        return series
    text = (
        f"{series.names[DIRECTION]!r} stays near 0, as a direction relative to the nacelle does, "
        "and was not taken. To take it, name it with direction (--direction)."
    )
    account = series.account + noting("relative-direction", text)
    return series.select([SPEED, POWER]).replace(account=account)


def _with_power(series: Series, column: int, is_guessed: bool) -> Series:
    """Convert an energy to a power. Refuse a guessed column that could be either."""
    name = series.names[column]
    converted = as_power(series, column)
    is_unclear = converted is series and is_guessed and not series.units[column]
    # With hourly steps, kW and kWh are the same number.
    if is_unclear and score(name, "", "power") == RULED_OUT and series.dt != SECONDS_PER_HOUR:
        raise AmbiguousError(
            f"{name!r} may be a power, or the energy of each step. Give its unit with units, such "
            "as --units power=kW or --units power=kWh."
        )
    return converted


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
        The data, as for `fastkm.read`.
    speed, power, direction : str or int, optional
        The columns. By default they are found by their usual names. `direction="none"` reads no
        direction, and `speed="none"` gives the power alone, which is enough for `risk`. An energy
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
        The units, in the variables' order or by role or name, such as `{"temperature": "°F"}`.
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
    choose = partial(_choose_columns, given, weather)
    columns = assemble.read_series(path, choose, Options(units=units, **options))
    if not columns.is_even:
        raise uneven_error()

    width = len(columns.names) - len(weather)
    series = _with_power(columns.select(range(width)), POWER if width > 1 else 0, power is None)
    if width == 1 and weather:
        raise InputError("The air density corrects a speed, and there is none.")
    if temperature is not None:
        pressures = None if pressure is None else columns.select(width + 1)
        series = air.normalised(series, columns.select(width), pressures, elevation)
    if direction is None:
        series = _without_relative_direction(series)
    if width > 1:
        series = series.replace(account=series.account + _plausibility_notes(series))
    announce(series.account.diagnostics)
    return series
