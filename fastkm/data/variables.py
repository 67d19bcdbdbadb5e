"""Naming variables, and finding those that a user means."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.roles import ROLES, named_like
from fastkm.data.units import bare_name


@lru_cache
def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{number}" for number in range(count))


def _meant(variable: str, names: Sequence[str]) -> int | None:
    """Find an inexact name: the one variable that matches without unit and case, or by role."""
    bare = [bare_name(name) for name in names]
    if bare.count(variable.casefold()) == 1:
        return bare.index(variable.casefold())
    return named_like(variable, names) if variable in ROLES else None


def _position(variable: Any, names: Sequence[str], roles: Mapping[str, str]) -> int:
    if not isinstance(variable, str):
        return checks.whole(variable, "A variable's position", 0, len(names) - 1)
    name = variable if variable in names else roles.get(variable, variable)
    if names.count(name) == 1:
        return names.index(name)
    if name not in names and (position := _meant(name, names)) is not None:
        return position
    how_many = "more than one" if name in names else "no"
    raise InputError(
        f"There is {how_many} variable {variable!r}. The variables are {checks.listed(names)}."
    )


@dataclass
class Choice:
    """The columns wanted for several purposes at once, some of which may be the same.

    Passed as `variables`, it selects each column once, and records in `found` where the columns of
    each purpose lie in that selection.
    """

    variables: Any
    others: Mapping[str, Any]
    """The other columns, by their purpose: "given", "weights" or "times"."""
    found: dict[str, tuple[int, ...]] = field(default_factory=dict)

    def among(
        self, names: Sequence[str], roles: Mapping[str, str] | None, unfit: Collection[int] = ()
    ) -> tuple[int, ...]:
        """Return the positions of all wanted columns, each once, and fill in `found`.

        By default, the variables are all columns that are not `unfit`, weights or times.
        """
        wanted = {
            purpose: positions(x, names, roles, purpose) for purpose, x in self.others.items()
        }
        chosen = positions(self.variables, names, roles)
        if self.variables is None:
            taken = {*unfit, *wanted.get("weights", ()), *wanted.get("times", ())}
            chosen = tuple(k for k in chosen if k not in taken)
        if not chosen:
            raise InputError(f"There is no variable to analyse among {checks.listed(names)}.")
        wanted = {"variables": chosen} | wanted
        union = tuple(dict.fromkeys(k for columns in wanted.values() for k in columns))
        self.found = {purpose: tuple(map(union.index, x)) for purpose, x in wanted.items()}
        return union


def positions(
    variables: Any,
    names: Sequence[str],
    roles: Mapping[str, str] | None = None,
    what: str = "variables",
) -> tuple[int, ...]:
    """Resolve `variables` to columns. It is one or several names or positions, or None for all.

    `roles` maps the known roles to names. Other roles are inferred from the names.
    """
    if variables is None:
        return tuple(range(len(names)))
    if isinstance(variables, Choice):
        return variables.among(names, roles)
    given = [variables] if np.ndim(variables) == 0 else variables
    chosen = [_position(variable, names, roles or {}) for variable in given]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"{what} must name at least one, and none twice, not {variables!r}.")
    return tuple(chosen)
