"""Choosing the columns that are variables, and finding their units, codes and periods."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.diagnostics import Severity
from fastkm.base.errors import InputError
from fastkm.data.account import Account, noting
from fastkm.data.layout import NO_CODES, Codes
from fastkm.data.roles import role_in_the_wind
from fastkm.data.timegrid import STEP_TOLERANCE
from fastkm.data.units import same_unit, unit_of
from fastkm.data.variables import positions
from fastkm.files import candidates, codes
from fastkm.files.options import Options
from fastkm.files.table import LISTED_COLUMNS, Column, Table

Chooser = Callable[[Table, Sequence[int]], Sequence[tuple[int, str]]]
"""A function that picks each variable's column and role, given the columns already taken."""
WEIGHTS = "weights"
"""The role of a column of weights. It is not searched for codes, however extreme a value is."""
_JUDGED_ROWS = 1000
_TURN = 360.0
_ROUNDED_TURN = 6.3
"""A full turn in radians, rounded up."""


@dataclass(frozen=True)
class ChosenColumn:
    position: int
    column: Column
    role: str
    values: Array
    codes: Codes = NO_CODES

    def measured(self) -> Array:
        """Return the values, with NaN for the codes."""
        values = self.values if self.codes == NO_CODES else self.values.copy()
        self.codes.hide(values)
        return values


def by_names(columns: Sequence[str | int] | str | None) -> Chooser | None:
    if columns is None:
        return None
    names = [columns] if isinstance(columns, str | int) else columns
    return lambda table, _: [(table.find(name), "") for name in names]


def numeric_columns(table: Table) -> list[int]:
    columns = enumerate(table.columns)
    return [k for k, x in columns if x.kind in ("number", "missing") and x.is_variable]


def usual_columns(table: Table, taken: Collection[int]) -> list[int]:
    """List the columns of numbers that serve no other purpose."""
    free = (k for k in numeric_columns(table) if k not in taken)
    return [
        k
        for k in free
        if table.columns[k].kind == "number" and not is_plainly_a_clock(table.columns[k])
    ]


def checked(table: Table, chosen: Sequence[tuple[int, str]]) -> dict[int, str]:
    if not chosen or len(dict(chosen)) < len(chosen):
        raise InputError(
            f"Choose at least one column of numbers in {table.label}, and none twice. It has "
            f"{checks.listed(table.names, LISTED_COLUMNS)}."
        )
    return dict(chosen)


def is_plainly_a_clock(column: Column) -> bool:
    """Tell whether a column is named like a clock and rises. It is then no default variable."""
    steps = np.diff(column.numbers)
    return candidates.is_called_a_clock(column) and (steps >= 0).sum() > 0.9 * steps.size


def with_codes(
    variables: Sequence[ChosenColumn], table: Table, options: Options
) -> list[ChosenColumn]:
    if not options.sentinels or table.declared.get("is_clean"):
        return list(variables)
    judged = [x for x in variables if x.role != WEIGHTS]
    by_column = codes.codes_of(
        [x.values for x in judged],
        [x.column.name for x in judged],
        [x.role or role_in_the_wind(x.column.name, x.column.unit) for x in judged],
        table.declared.get("codes", ()),
    )
    coded = iter(by_column)
    return [x if x.role == WEIGHTS else replace(x, codes=next(coded)) for x in variables]


def _is_idle(values: Array, members: Array | None) -> bool:
    """Tell whether a column is constant in each series, or only counts."""
    rows = np.arange(min(values.size, _JUDGED_ROWS))
    if members is not None:
        rows = np.flatnonzero(members == np.bincount(members + 1)[1:].argmax())[:_JUDGED_ROWS]
    steps = np.diff(values[rows][np.isfinite(values[rows])])
    if not steps.any():
        return bool(np.fmin.reduce(values) == np.fmax.reduce(values))
    is_even = np.isclose(steps, np.median(steps), rtol=STEP_TOLERANCE, atol=0)
    is_long = steps.size >= candidates.FEWEST_ROWS
    return bool(is_long and (steps > 0).all() and is_even.mean() > candidates.RUNNING_SHARE)


def without_useless(
    variables: Sequence[ChosenColumn],
    optional: Collection[int],
    members: Array | None,
    idle_too: bool,
) -> tuple[list[ChosenColumn], Account]:
    """Leave out the `optional` columns that are empty, and with `idle_too` the idle ones."""
    reasons: dict[str, Callable[[Array], Any]] = {"holding no values": lambda x: np.isnan(x).all()}
    if idle_too:
        reasons["being constant, or only counting"] = lambda x: _is_idle(x, members)
    kept = list(variables)
    account = Account()
    for why, is_useless in reasons.items():
        gone = {x.position for x in kept if x.position in optional and is_useless(x.measured())}
        if 0 < len(gone) < len(kept):
            names = checks.listed(x.column.name for x in kept if x.position in gone)
            account += noting("useless-columns", f"Left out for {why}: {names}.")
            kept = [x for x in kept if x.position not in gone]
    names_kept = [x.column.name for x in kept]
    if twice := {name for name in names_kept if names_kept.count(name) > 1}:
        text = (
            f"Several columns are called {checks.listed(sorted(twice))}. Choose them by position."
        )
        account += noting("same-names", text, Severity.MINOR)
    return kept, account


def units_of(variables: Sequence[ChosenColumn], given: Any) -> tuple[list[str], Account]:
    """Apply the user's units, which are given in the variables' order, or by name or role."""
    if isinstance(given, str):  # as on the command line
        parts = [part.strip().rpartition("=") for part in given.split(",")]
        given = {name or k: unit for k, (name, _, unit) in enumerate(parts)}
    elif not isinstance(given, Mapping):
        given = dict(enumerate(given or ()))
    names = [x.column.name for x in variables]
    if len(given) > len(names):
        raise InputError(f"There are {len(given)} units for {checks.listed(names)}.")
    roles = {x.role: x.column.name for x in variables}
    units = [x.column.unit for x in variables]
    account = Account()
    for name, unit in given.items():
        (k,) = positions([name], names, roles)
        if not same_unit(unit, units[k]):
            text = f"{names[k]!r} is in {unit}, as given, where the file says {units[k]}."
            account += noting("unit-overruled", text)
        units[k] = unit or units[k]
    return units, account


def circle_of(variable: ChosenColumn, unit: str) -> tuple[float, float] | None:
    """Return the limits of a periodic variable: as declared, or a full turn for a direction."""
    column = variable.column
    if column.circle or (variable.role or role_in_the_wind(column.name, unit)) != "direction":
        return column.circle
    values = variable.measured()
    lo, hi = np.fmin.reduce(values), np.fmax.reduce(values)
    angle = unit_of(unit, "angle")
    fills_a_turn_in_radians = max(-lo, hi) <= _ROUNDED_TURN and hi - lo > np.pi
    turn = 1 / angle.size if angle else 2 * np.pi if fills_a_turn_in_radians else _TURN
    # By its name alone, it is a bearing only if its values are spread round one turn.
    is_bearing = max(-lo, hi) <= 1.01 * turn and hi - lo > turn / 2
    return (0.0, turn) if variable.role or is_bearing else None
