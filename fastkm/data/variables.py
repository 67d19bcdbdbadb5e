"""Naming variables, and finding those that a user means."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastkm.base import checks
from fastkm.base.errors import InputError


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{number}" for number in range(count))


def _position(variable: Any, names: Sequence[str]) -> int:
    if not isinstance(variable, str):
        return checks.whole(variable, "A variable's position", 0, len(names) - 1)
    if names.count(variable) != 1:
        how_many = "more than one" if variable in names else "no"
        raise InputError(
            f"There is {how_many} variable {variable!r}. The variables are {checks.listed(names)}."
        )
    return names.index(variable)


def positions(variables: Any, names: Sequence[str]) -> tuple[int, ...]:
    """The columns meant by `variables`: positions or names, one or several, or None for all."""
    if variables is None:
        return tuple(range(len(names)))
    given = [variables] if np.ndim(variables) == 0 else variables
    chosen = [_position(variable, names) for variable in given]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"variables must name at least one, and none twice, not {variables!r}.")
    return tuple(chosen)
