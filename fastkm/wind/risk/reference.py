"""A long record of the wind, such as a reanalysis, as users download it."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.account import Account
from fastkm.data.series import Series
from fastkm.files import read
from fastkm.models.steered.calendar import DAY
from fastkm.models.steered.covariate import checked_covariate
from fastkm.wind.names import DOUBTFUL, score

_EASTWARD = re.compile(r"(?i)(?<![a-z])(u|eastward)(?=[^a-z]|$|wnd|wind|grd|as?\b)")
"""As in u100, U50M, uwnd, 100m_u_component_of_wind and eastward_wind."""
_NORTHWARD = {"u": "v", "eastward": "northward"}
_ERA5_SPEED = re.compile(r"(?i)(si|ws)\d+m?")


def _height(name: str) -> float:
    return max(map(float, re.findall(r"\d+", name)), default=0)


def _components(names: Sequence[str]) -> list[list[str]]:
    """Each pair of an eastward and a northward wind."""
    by_lower_case = {name.lower(): name for name in names}
    pairs = []
    for name in names:
        partner, found = _EASTWARD.subn(lambda word: _NORTHWARD[word[0].lower()], name, count=1)
        if found and partner.lower() in by_lower_case:
            pairs.append([name, by_lower_case[partner.lower()]])
    return pairs


def _speed_of(series: Series, columns: list[str]) -> Series:
    chosen = series.select(columns)
    if len(columns) == 1:
        return chosen
    name = f"speed of {' and '.join(columns)}"
    return chosen.replace(values=np.hypot(*chosen.values.T), names=[name], units=chosen.units[:1])


def _highest_wind(series: Series) -> Series:
    """Of all that a file offers, as that is nearest to a hub."""
    speeds = [
        [name]
        for name, unit in zip(series.names, series.units, strict=True)
        if score(name, unit, "speed") > DOUBTFUL or _ERA5_SPEED.fullmatch(name)
    ]
    components = _components(series.names)
    speeds = [own for own in speeds if not any(own[0] in pair for pair in components)]
    candidates = speeds + components
    if not candidates and len(series.names) > 1:
        raise InputError(
            "The long-term record has no column that is named like a wind speed, and no u and v: "
            f"{checks.listed(series.names)}. Rename its speed to 'speed'."
        )
    columns = max(candidates, key=lambda own: _height(own[0]), default=list(series.names))
    wind = _speed_of(series, columns)
    return wind.replace(account=wind.account + Account(notes=(f"Speed: {wind.names[0]!r}.",)))


def reference_speed(data: Any) -> Series:
    """The first variable of a Series, unless it is half of a u and v; or the wind of a file."""
    if isinstance(data, Series):
        pairs = [pair for pair in _components(data.names) if data.names[0] in pair]
        speed = _speed_of(data, pairs[0] if pairs else [data.names[0]])
    else:
        speed = _highest_wind(read(data))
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
