"""Naming variables, and finding those that a user means."""

from collections.abc import Mapping, Sequence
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
    """For a name that is none of them: the one that has it but for its unit, or has that role."""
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
    if name not in names and (found := _meant(name, names)) is not None:
        return found
    how_many = "more than one" if name in names else "no"
    raise InputError(
        f"There is {how_many} variable {variable!r}. The variables are {checks.listed(names)}."
    )


def positions(
    variables: Any, names: Sequence[str], roles: Mapping[str, str] | None = None
) -> tuple[int, ...]:
    """The columns meant by `variables`: positions or names, one or several, or None for all.

    `roles` are those that are known to go with a name. Others are told from the names.
    """
    if variables is None:
        return tuple(range(len(names)))
    given = [variables] if np.ndim(variables) == 0 else variables
    chosen = [_position(variable, names, roles or {}) for variable in given]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"variables must name at least one, and none twice, not {variables!r}.")
    return tuple(chosen)
