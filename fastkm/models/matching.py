"""Matching the variables of a model, or of one series, to the columns of other data."""

import numpy as np

from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.labels import Labels
from fastkm.data.units import same_unit
from fastkm.engine.source import Source

_SAME_STEP = 1e-6
"""The relative difference between two time steps that is put down to rounding."""


def _columns(names: tuple[str, ...], wanted: tuple[str, ...]) -> list[str] | list[int] | None:
    if set(wanted) <= set(names) and names != wanted:
        return list(wanted)
    if len(names) != len(wanted):
        return None
    # Other names go by position, unless one of them shows that the order differs.
    is_misplaced = any(
        name != expected and name in wanted for name, expected in zip(names, wanted, strict=True)
    )
    return None if is_misplaced else list(range(len(wanted)))


def matched(source: Source, wanted: Labels, data: str, other: str) -> Source:
    """Select the `wanted` variables of a source: by name, or by position if the counts agree.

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
    labels = chosen.labels
    for name, unit, expected in zip(labels.names, labels.units, wanted.units, strict=True):
        if not same_unit(unit, expected):
            raise InputError(
                f"{data} has {name!r} in {unit}, but {other} has it in {expected}. Convert the "
                "values, or if the two mean the same, change the name with replace(units=)."
            )
    return chosen


def check_step(labels: Labels, wanted: Labels, data: str, other: str) -> None:
    """Refuse data whose time step differs from the wanted one. An unknown step matches any."""
    if "step" in (labels.time_unit, wanted.time_unit):
        return
    if not np.isclose(labels.dt, wanted.dt, rtol=_SAME_STEP, atol=0):
        raise InputError(
            f"{data} has a time step of {labels.dt:g} {labels.time_unit}, but {other} has "
            f"{wanted.dt:g} {wanted.time_unit}."
        )
