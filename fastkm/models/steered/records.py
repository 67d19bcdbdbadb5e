"""The measured records that steered chains are fitted to, and go on from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.samples import Labels
from fastkm.data.series import Series
from fastkm.data.timegrid import on_one_grid
from fastkm.engine.sources import as_source, joined


@dataclass(frozen=True, eq=False)
class Record:
    """Rows in memory, with a gap between trajectories. Only a single one has a `begin`."""

    values: Array
    labels: Labels
    begin: np.datetime64 | None

    @classmethod
    def of(cls, data: Any, variables: Any, dt: float | None) -> "Record":
        source = as_source(data, variables, dt)
        dated = source.members == 1 and source.labels.time_unit == "s"
        return cls(joined(source, 1), source.labels, source.begin(0) if dated else None)

    @property
    def following(self) -> np.datetime64 | None:
        """The time of the row after the last."""
        length = np.timedelta64(round(len(self.values) * self.labels.dt * 1e6), "us")
        return None if self.begin is None else self.begin + length

    @property
    def series(self) -> Series:
        return Series(self.values, start=self.begin, **vars(self.labels))


def record_for(data: Any, model: Labels) -> Record:
    """The model's variables in some data: by name, or else in order if there are just as many."""
    source = as_source(data, widest=10**4, fewest=1)
    names, own = source.labels.names, source.labels
    if not set(model.names) <= set(names) and len(names) != len(model.names):
        raise InputError(
            f"after= must hold {checks.listed(model.names)}, not {checks.listed(names)}."
        )
    if "step" not in (own.time_unit, model.time_unit) and abs(own.dt / model.dt - 1) > 1e-6:
        raise InputError(f"after= has a time step of {own.dt:g}, and the model of {model.dt:g}.")
    record = Record.of(source, model.names if set(model.names) <= set(names) else None, None)
    return Record(record.values, model, record.begin if model.time_unit == "s" else None)


def common_record(
    records: Mapping[str, Record], offsets: Array | None = None
) -> tuple[Record, list[Array], Array]:
    """The mean over some members, their values on its grid, and each one's offset from it.

    A member that is silent counts as the mean of the others, moved by the offsets. So the mean
    does not jump when a member with a high level falls silent.
    """
    first_name, first = next(iter(records.items()))
    for name, record in records.items():
        if len(record.labels.names) != len(first.labels.names) or any(
            a and b and a != b for a, b in zip(record.labels.units, first.labels.units, strict=True)
        ):
            raise InputError(
                f"{name!r} has {checks.listed(record.labels.names)} in {record.labels.units}, but "
                f"{first_name!r} has {checks.listed(first.labels.names)} in {first.labels.units}."
            )
    grid = list(on_one_grid({name: record.series for name, record in records.items()}).values())
    values = np.array([series.values for series in grid])
    known: Any = np.isfinite(values).all(axis=2, keepdims=True)
    for name in (name for name, rows in zip(records, known, strict=True) if not rows.any()):
        if offsets is None:
            raise InputError(f"{name!r} has no complete row.")
    present, filled = known.sum(axis=0), np.where(known, values, 0)

    def mean_with(offsets: Array) -> Array:
        return (filled - known * offsets[:, None]).sum(axis=0) / np.maximum(present, 1)

    if offsets is None:
        offsets = np.zeros((len(values), values.shape[2]))
        for _ in range(5):
            offsets = (filled - known * mean_with(offsets)).sum(axis=1) / known.sum(axis=1)
            offsets -= offsets.mean(axis=0)
    mean = np.where(present > 0, mean_with(offsets), np.nan)
    return Record(mean, first.labels, grid[0].start), list(values), offsets
