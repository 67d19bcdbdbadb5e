"""The measured records that steered chains are fitted to, and that forecasts continue."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import limits
from fastkm.base.errors import InputError
from fastkm.data.labels import Labels
from fastkm.data.series import Series
from fastkm.data.timegrid import on_one_grid
from fastkm.engine.sources import as_source, joined
from fastkm.models.matching import check_step, matched

_OFFSET_ROUNDS = 5
"""The rounds that alternate offsets and mean. Only gaps couple the two, so they converge fast."""
_COPY_CORRELATION = 0.9995
"""The correlation of increments that marks a copy. They differ by 3 %: rounding, not a sensor."""
_FEWEST_SHARED_STEPS = 100
"""The fewest shared steps that show a copy. Fewer could agree by accident, as in a calm."""


@dataclass(frozen=True, eq=False)
class Record:
    """Rows in memory, with a gap between trajectories. Only a single one has a `begin`."""

    values: Array
    labels: Labels
    begin: np.datetime64 | None

    @classmethod
    def of(cls, data: Any, variables: Any = None, dt: float | None = None) -> "Record":
        source = as_source(data, variables, dt)
        for name, axis in zip(source.labels.names, source.axes, strict=True):
            if axis and axis.circular:
                raise InputError(
                    f"{name!r} is circular, and a steered chain needs states that have an order. "
                    "Leave it out with variables=."
                )
        is_dated = source.members == 1 and source.labels.time_unit == "s"
        return cls(joined(source, 1), source.labels, source.begin(0) if is_dated else None)

    @property
    def complete(self) -> Any:
        """The mask of the rows that have all their values."""
        return np.isfinite(self.values).all(axis=1)

    @property
    def following(self) -> np.datetime64 | None:
        """The time of the row after the last."""
        return None if self.begin is None else self.begin + self.labels.elapsed(len(self.values))

    @property
    def series(self) -> Series:
        return Series(self.values, start=self.begin, **vars(self.labels))


def record_for(after: Any, model: Labels) -> Record:
    """Select the model's variables from the data that a run is to continue."""
    source = as_source(after, most_variables=limits.COLUMNS, fewest_rows=1)
    check_step(source.labels, model, "after=", "the model")
    record = Record.of(matched(source, model, "after=", "the model"))
    return Record(record.values, model, record.begin if model.time_unit == "s" else None)


class Common(NamedTuple):
    """Several records on one time grid."""

    mean: Record
    values: list[Array]
    offsets: Array
    """The mean offset of each record from the common mean, as records x variables."""


def _like_the_first(records: Mapping[str, Record]) -> dict[str, Series]:
    """Return each record as a series with the first record's variables, in the same order."""
    first_name, first = next(iter(records.items()))
    labels = first.labels
    alike = {}
    for name, record in records.items():
        source = as_source(record.series, fewest_rows=1)
        matching = matched(source, labels, repr(name), repr(first_name)).labels
        alike[name] = (
            record.series if matching == record.labels else record.series.select(matching.names)
        )
        # A unit that the first lacks must still agree among the others.
        units = tuple(
            known or unit for known, unit in zip(labels.units, matching.units, strict=True)
        )
        labels = replace(labels, units=units)
    return alike


def common_record(records: Mapping[str, Record], offsets: Array | None = None) -> Common:
    """Average some records on one time grid. Their `offsets` are estimated unless given.

    Each record's offset is subtracted before averaging, so the mean does not jump when a record
    with a high level has a gap.
    """
    on_grid = list(on_one_grid(_like_the_first(records)).values())
    values = np.array([series.values for series in on_grid])
    known: Any = np.isfinite(values).all(axis=2, keepdims=True)
    present = known.sum(axis=0)
    filled = np.where(known, values, 0)

    def mean_with(offsets: Array) -> Array:
        return (filled - known * offsets[:, None]).sum(axis=0) / np.maximum(present, 1)

    if offsets is None:
        for name, rows in zip(records, known, strict=True):
            if not rows.any():
                raise InputError(f"{name!r} has no complete row.")
        offsets = np.zeros((len(values), values.shape[2]))
        for _ in range(_OFFSET_ROUNDS):
            offsets = (filled - known * mean_with(offsets)).sum(axis=1) / known.sum(axis=1)
            offsets -= offsets.mean(axis=0)
    mean = np.where(present > 0, mean_with(offsets), np.nan)
    labels = next(iter(records.values())).labels
    return Common(Record(mean, labels, on_grid[0].start), list(values), offsets)


def refuse_copies(values: Mapping[str, Array]) -> None:
    """Refuse records that are copies, even scaled ones: their noise would seem common to all."""
    names = list(values)
    width = values[names[0]].shape[1]
    are_alike = np.triu(np.ones((len(names), len(names)), bool), 1)
    for variable in range(width):
        steps = np.array([np.diff(rows[:, variable]) for rows in values.values()])
        known = np.isfinite(steps).astype(np.float64)
        steps = np.nan_to_num(steps)
        squares = steps**2 @ known.T  # of each record, where each other is known too
        are_alike &= known @ known.T >= _FEWEST_SHARED_STEPS
        are_alike &= steps @ steps.T > _COPY_CORRELATION * np.sqrt(squares * squares.T)
    for one, other in np.argwhere(are_alike):
        raise InputError(
            f"{names[one]!r} and {names[other]!r} are copies of each other: they take the same "
            "steps. Leave one of them out."
        )
