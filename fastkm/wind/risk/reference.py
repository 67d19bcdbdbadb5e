"""A long record of the wind, such as a reanalysis, as users download it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastkm.base import checks
from fastkm.base.diagnostics import announce, warn
from fastkm.base.errors import InputError
from fastkm.data.account import Account, noting
from fastkm.data.roles import DOUBTFUL, score
from fastkm.data.series import Series
from fastkm.files.options import Options
from fastkm.models.steered.calendar import DAY
from fastkm.models.steered.covariate import checked_covariate
from fastkm.wind.stretches import steady

if TYPE_CHECKING:
    from fastkm.files.table import Table

_EASTWARD = re.compile(r"(?i)(?<![a-z])(u|eastward)(?=[^a-z]|$|wnd|wind|grd|a(?![a-z]))")
"""The name of an eastward wind: u100, U50M, uwnd, 100m_u_component_of_wind or eastward_wind."""
_NORTHWARD = {"u": "v", "eastward": "northward"}
_ERA5_SPEED = re.compile(r"(?i)(si|ws)\d+m?")
_HIGHEST = 300
"""The greatest height in metres. A larger number, as in U850, is a pressure level far above a
hub."""
_STUCK_STEPS = 24
"""A value that repeats so often, and for a day, is a filled gap or a frozen sensor."""


def _height(name: str) -> float:
    number = max(map(float, re.findall(r"\d+", name)), default=0)
    # Pressure levels rank below all heights, and among them the one nearest the ground is first.
    return number if number <= _HIGHEST else -1 / number


def _components(names: Sequence[str]) -> list[list[str]]:
    """Each pair of an eastward and a northward wind."""
    by_lower_case = {name.lower(): name for name in names}
    pairs = []
    for name in names:
        partner, replaced = _EASTWARD.subn(lambda word: _NORTHWARD[word[0].lower()], name, count=1)
        if replaced and partner.lower() in by_lower_case:
            pairs.append([name, by_lower_case[partner.lower()]])
    return pairs


def _speed_of(series: Series, columns: list[str]) -> Series:
    chosen = series.select(columns)
    if len(columns) == 1:
        return chosen
    name = f"speed of {' and '.join(columns)}"
    return chosen.replace(values=np.hypot(*chosen.values.T), names=[name], units=chosen.units[:1])


def _highest_wind(table: Table, taken: Sequence[int]) -> list[tuple[int, str]]:
    """Choose the speed column, or the u and v columns, of the highest wind near the ground."""
    from fastkm.files.variables import numeric_columns

    units = {
        table.names[k]: table.columns[k].unit for k in numeric_columns(table) if k not in taken
    }
    components = _components(list(units))
    speeds = [
        [name]
        for name, unit in units.items()
        if score(name, unit, "speed") > DOUBTFUL or _ERA5_SPEED.fullmatch(name)
        if not any(name in pair for pair in components)
    ]
    candidates = speeds + components
    if not candidates and len(units) > 1:
        raise InputError(
            "The long-term record has no column that is named like a wind speed, and no u and v: "
            f"{checks.listed(units)}. Name its speed with long_term_speed "
            "(--long-term-speed)."
        )
    names = max(candidates, key=lambda columns: _height(columns[0]), default=list(units))
    return [(table.find(name), "speed" if len(names) == 1 else "") for name in names]


def _without_stuck(speed: Series) -> Series:
    values = speed.values[:, 0]
    window = max(_STUCK_STEPS, round(DAY / speed.dt)) | 1  # odd, so that it has a middle
    is_stuck = steady(values, window, np.finfo(float).tiny)
    if not is_stuck.any():
        return speed
    warn(
        "frozen-reference",
        f"The long-term record holds one value for a day or more, in {is_stuck.sum():,} rows. That "
        "is not a real wind, so they count as missing.",
    )
    account = speed.account + Account(changed={"stuck, made missing": int(is_stuck.sum())})
    return speed.replace(values=np.where(is_stuck, np.nan, values), account=account)


def reference_speed(data: Any, column: str | int | None = None) -> Series:
    """Give the speed in that column of a reference.

    By default it is the highest wind of a file, or the first variable of a Series. If that is one
    of a u and a v, the speed is made of both.
    """

    def as_named(table: Table, _: Sequence[int]) -> list[tuple[int, str]]:
        assert column is not None
        return [(table.find(column), "speed")]

    if isinstance(data, Series):
        data = data if column is None else data.select(column)
        pairs = [pair for pair in _components(data.names) if data.names[0] in pair]
        speed = _speed_of(data, pairs[0] if pairs else [data.names[0]])
    else:
        from fastkm.files import assemble

        choose = _highest_wind if column is None else as_named
        columns = assemble.read_series(data, choose, Options())
        announce(columns.account.diagnostics)
        speed = _speed_of(columns, list(columns.names))
        speed = speed.replace(
            account=speed.account + noting("reference-speed", f"Speed: {speed.names[0]!r}.")
        )
    speed = _without_stuck(speed) if speed.start is not None else speed
    known = checked_covariate(speed, "The long-term record").replace(account=speed.account)
    if known.dt > DAY:
        raise InputError(
            "The long-term record needs a value for each day at least. Hours are best."
        )
    if np.nanmin(known.values) < 0:
        raise InputError(
            f"{known.names[0]!r} of the long-term record is negative in places, so it is no wind "
            "speed. Give a speed, or both u and v."
        )
    return known
