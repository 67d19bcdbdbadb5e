"""Measured data of any accepted form, checked and ready for the kernels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from _fastkm_kernels.rows import Rows, on_device
from fastkm.core import checks, limits
from fastkm.core.errors import InputError
from fastkm.core.frames import frame_series, is_labelled
from fastkm.core.series import Series, Trajectories, default_names, positions


@dataclass(frozen=True)
class Labels:
    """What the variables and the time step are called."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    dt: float
    time_unit: str

    @classmethod
    def of(cls, source: Any, columns: tuple[int, ...]) -> Labels:
        """Those of some columns of a series, a chain or a result."""
        names, units = (tuple(texts[c] for c in columns) for texts in (source.names, source.units))
        return cls(names, units, source.dt, source.time_unit)

    def with_dt(self, dt: float | None) -> Labels:
        if dt is None:
            return self
        step = checks.positive(dt, "dt")
        same = step == self.dt and self.time_unit != "step"
        return self if same else replace(self, dt=step, time_unit="time unit")


@dataclass(frozen=True, eq=False)
class Samples:
    """One or more trajectories. Arrays are not copied."""

    parts: tuple[Rows, ...]
    labels: Labels
    start: np.datetime64 | None = None

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def blocks(self, size: int = 2**20, overlap: int = 0) -> Iterator[Array]:
        """Float64 blocks that begin every `size` rows of each trajectory."""
        for part in self.parts:
            for begin in range(0, len(part), size):
                yield part.host(begin, begin + size + overlap).astype(np.float64, copy=False)

    def joined(self, gap: int) -> Array:
        """One float64 array, with `gap` missing rows between trajectories and NaN for inf."""
        between = np.full((gap, len(self.labels.names)), np.nan)
        pieces = [piece for part in self.parts for piece in (between, part.host(0, len(part)))]
        values = np.concatenate(pieces[1:], dtype=np.float64)
        values[np.isinf(values)] = np.nan
        return values


def _table(data: Any) -> Any:
    if isinstance(data, list | tuple | range):
        if any(np.ndim(item) for item in data[:1]):
            raise InputError(
                "A list of arrays could mean variables or trajectories. Use "
                "numpy.column_stack([...]) for variables, or fastkm.Trajectories([...])."
            )
        data = checks.real_array(data, "The data")
    elif not isinstance(data, np.ndarray) and not on_device(data):
        if not hasattr(data, "__array__"):
            hint = " Open a file with fastkm.read." if isinstance(data, str) else ""
            raise InputError(
                "The data must be an array, a pandas or xarray object, a Series or "
                f"Trajectories, not {type(data).__name__}.{hint}"
            )
        data = np.asarray(data)
    if data.dtype.kind not in "biuf":
        raise InputError(f"The data must be real numbers, not {data.dtype}.")
    if data.ndim not in (1, 2) or 0 in data.shape[1:]:
        raise InputError(f"The data must have the shape N or N x K, not {data.shape}.")
    return data[:, None] if data.ndim == 1 else data


def one_trajectory(data: Any, variables: Any, step: float | None = None) -> Samples:
    """Samples of any length, even none. `step` is that of the time stamps, if it is known."""
    if is_labelled(data):
        data, variables = frame_series(data, variables, step), None
    if isinstance(data, Series):
        columns = positions(variables, data.names)
        return Samples((Rows(data.values, columns),), Labels.of(data, columns), data.start)
    table = _table(data)
    if table.shape[1] > max(len(table), 10**4):
        raise _transposed(table.shape)
    names = default_names(table.shape[1])
    columns = positions(variables, names)
    labels = Labels(tuple(names[c] for c in columns), ("",) * len(columns), 1.0, "step")
    return Samples((Rows(table, columns),), labels)


def _transposed(shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"The data have {shape[0]:,} rows and {shape[1]:,} columns. Time must run down the rows "
        "(N x K): transpose the array."
    )


def as_samples(data: Any, variables: Any = None, dt: float | None = None) -> Samples:
    sources = list(data) if isinstance(data, Trajectories) else [data]
    pieces = [one_trajectory(source, variables) for source in sources]
    labels = pieces[0].labels
    for number, piece in enumerate(pieces):
        if piece.labels.names != labels.names or piece.labels.units != labels.units:
            raise InputError(
                f"Trajectory {number} has the variables {checks.listed(piece.labels.names)} in "
                f"{piece.labels.units}, but the first has {checks.listed(labels.names)} in "
                f"{labels.units}."
            )
        if piece.labels.dt != labels.dt:
            raise InputError(
                f"Trajectory {number} has a time step of {piece.labels.dt:g}, but the first has "
                f"{labels.dt:g}. Analyse them separately."
            )
    start = pieces[0].start if len(pieces) == 1 else None
    samples = Samples(tuple(piece.parts[0] for piece in pieces), labels.with_dt(dt), start)
    width = samples.parts[0].array.shape[1]
    if (longest := max(map(len, samples.parts))) < 2:
        what = "only one row" if longest else "no rows: they are empty"
        hint = " If that row is the series, transpose it." if longest and width > 1 else ""
        raise InputError(f"The data have {what}. An increment needs two.{hint}")
    if len(samples) < width:
        raise _transposed((len(samples), width))
    checks.whole(len(labels.names), "The number of variables", 1, limits.VARIABLES)
    return samples
