"""A turbine's speed, power and direction, found by name in a file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastkm.core import checks
from fastkm.core.errors import InputError
from fastkm.core.series import Account, Series
from fastkm.wind.conventions import ROLES, speed_and_power
from fastkm.wind.names import score

if TYPE_CHECKING:
    from fastkm.files.table import Table


def _find(table: Table, role: str, free: Sequence[int]) -> int | None:
    scores = {k: score(table.names[k], table.units[k], role) for k in free}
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


def read_turbine(
    path: Any,
    *,
    speed: str | int | None = None,
    power: str | int | None = None,
    direction: str | int | None = None,
    **options: Any,
) -> Series:
    """Speed, power and, if there is one, direction, in that order. `options` are those of `read`.

    Columns that are not given are found by their usual names, and `series.account` says which.
    `direction="none"` goes without.
    """
    from fastkm.files import assemble

    def choose(table: Table, taken: Sequence[int]) -> list[int]:
        given = dict(zip(ROLES, (speed, power, direction), strict=True))
        if direction == "none" and "none" not in table.names:
            del given["direction"]
        named = {role: table.find(name) for role, name in given.items() if name is not None}
        free = [k for k in range(len(table.names)) if k not in (*taken, *named.values())]
        found = (named[role] if role in named else _find(table, role, free) for role in given)
        return [k for k in found if k is not None]

    series = assemble.read_chosen(path, choose, **options)
    series = assemble.without_empty(series, range(2, len(series.names)))
    notes = [
        " ".join(
            f"{role.capitalize()}: {name!r}."
            for role, name in zip(ROLES, series.names, strict=False)
        )
    ]
    if len(series.names) == 2:
        notes.append("There is no direction, so speed and power are fitted alone.")
    account = series.account + Account(notes=tuple(notes), warnings=tuple(_doubts(series)))
    return assemble.announced(series.replace(account=account))
