"""Finding the variables of a model, or of one series, in other data."""

import numpy as np

from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.labels import Labels
from fastkm.data.units import same_unit
from fastkm.engine.source import Source

_SAME_STEP = 1e-6
"""How far two time steps may differ, for their size, from rounding alone."""


def _columns(names: tuple[str, ...], wanted: tuple[str, ...]) -> list[str] | list[int] | None:
    if set(wanted) <= set(names) and names != wanted:
        return list(wanted)
    if len(names) != len(wanted):
        return None
    # Other names go by position, unless one of them shows that the order differs.
    is_misplaced = any(
        own != name and own in wanted for own, name in zip(names, wanted, strict=True)
    )
    return None if is_misplaced else list(range(len(wanted)))


def matched(source: Source, wanted: Labels, data: str, other: str) -> Source:
    """The `wanted` variables of a source: by name, or else in order if there are just as many.

    Units must agree where both are known. `data` and `other` are what messages call the two.
    """
    names = source.labels.names
    columns = _columns(names, wanted.names)
    if columns is None:
        raise InputError(
            f"{data} must hold {checks.listed(wanted.names)}, as {other} does, not "
            f"{checks.listed(names)}."
        )
    chosen = source.select(columns)
    own = chosen.labels
    for name, unit, expected in zip(own.names, own.units, wanted.units, strict=True):
        if not same_unit(unit, expected):
            raise InputError(
                f"{data} has {name!r} in {unit}, but {other} has it in {expected}. Convert the "
                "values, or if the two mean the same, change the name with replace(units=)."
            )
    return chosen


def check_step(own: Labels, wanted: Labels, data: str, other: str) -> None:
    """A step that is not known is taken to be the other's."""
    if "step" in (own.time_unit, wanted.time_unit):
        return
    if not np.isclose(own.dt, wanted.dt, rtol=_SAME_STEP, atol=0):
        raise InputError(
            f"{data} has a time step of {own.dt:g} {own.time_unit}, but {other} has "
            f"{wanted.dt:g} {wanted.time_unit}."
        )
