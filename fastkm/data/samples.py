"""Measured data of any accepted form, checked and ready for the kernels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np

from _fastkm_kernels.rows import Rows, on_device
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.data.devices import shared_with_cupy
from fastkm.data.frames import frame_series, is_labelled, lazy_columns
from fastkm.data.lazy import Lazy, is_lazy
from fastkm.data.series import Series, Trajectories, default_names, positions

_SHORT = 2**15
"""Trajectories of fewer rows are laid end to end, since each call of a kernel has its price."""


@dataclass(frozen=True)
class Labels:
    """What the variables and the time step are called."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    dt: float
    time_unit: str

    @classmethod
    def of(cls, source: Any, columns: Sequence[int] | None = None) -> Labels:
        """Those of some columns of a series, a chain or a result."""
        kept = range(len(source.names)) if columns is None else columns
        names, units = (tuple(texts[c] for c in kept) for texts in (source.names, source.units))
        return cls(names, units, source.dt, source.time_unit)

    @classmethod
    def stored(cls, header: dict[str, Any], count: int) -> Labels:
        names, units = (checks.labels(header[key], key, [""] * count) for key in ("names", "units"))
        step = checks.positive(header["dt"], "dt")
        return cls(names, units, step, checks.text(header["time_unit"], "time_unit"))

    def steps(self, length: Any, name: str) -> int:
        """A number of steps, from one or from a duration such as "1h"."""
        if isinstance(length, str) and length.isdecimal():
            length = int(length)
        if not isinstance(length, Real) or isinstance(length, np.timedelta64):
            if self.time_unit != "s":
                raise InputError(f"The time step is not in seconds, so give {name} in steps.")
            ratio = checks.seconds(length, name) / self.dt
            if abs(ratio - (length := round(ratio))) > 1e-9 * ratio:
                raise InputError(f"{name} must be a multiple of the step, {self.dt:g} s.")
        return checks.whole(length, name, 1)

    def elapsed(self, rows: int) -> np.timedelta64:
        """The time that some rows take, if the step is in seconds."""
        if rows * self.dt > limits.DATED_SECONDS:
            raise InputError("Time stamps reach only 250,000 years ahead.")
        return np.timedelta64(round(rows * Fraction(self.dt) * 10**6), "us")

    def with_dt(self, dt: float | None) -> Labels:
        if dt is None:
            return self
        step = checks.positive(dt, "dt")
        same = step == self.dt and self.time_unit != "step"
        return self if same else replace(self, dt=step, time_unit="time unit")


@dataclass(frozen=True, eq=False)
class Samples:
    """One or more trajectories, and when each part begins, if that is known."""

    parts: tuple[Rows, ...]
    labels: Labels
    starts: tuple[np.datetime64 | None, ...]


def _table(data: Any) -> Any:
    data = shared_with_cupy(data)
    if isinstance(data, list | tuple | range):
        if any(np.ndim(item) for item in data[:1]):
            raise InputError(
                "A list of arrays could mean variables or trajectories. Use "
                "numpy.column_stack([...]) for variables, or fastkm.Trajectories([...])."
            )
        data = checks.real_array(data, "The data")
    elif not (isinstance(data, np.ndarray) or on_device(data) or is_lazy(data)):
        if not hasattr(data, "__array__"):
            hint = " Open a file with fastkm.read." if isinstance(data, str) else ""
            raise InputError(
                "The data must be an array, a pandas or xarray object, a Series, Trajectories or "
                f"a run, not {type(data).__name__}.{hint}"
            )
        data = np.asarray(data)
    if data.dtype.kind not in "biuf":
        raise InputError(f"The data must be real numbers, not {data.dtype}.")
    if len(data.shape) not in (1, 2) or 0 in data.shape[1:]:
        hint = " For members x steps x K, use fastkm.Trajectories(array)." * (len(data.shape) == 3)
        raise InputError(f"The data must have the shape N or N x K, not {data.shape}.{hint}")
    if np.isnan(data.shape[0]):
        raise InputError("The dask array's length is unknown. Call compute_chunk_sizes() first.")
    if is_lazy(data):
        return data if isinstance(data, Lazy) else Lazy([data], data.shape[0])
    return data[:, None] if data.ndim == 1 else data


def one_trajectory(data: Any, variables: Any, step: float | None = None) -> Samples:
    """Samples of any length, even none. `step` is that of the time stamps, if it is known."""
    if is_labelled(data):
        if large := lazy_columns(data, variables):
            table, head = large
            return Samples(
                (Rows(table, positions(None, head.names)),), Labels.of(head), (head.start,)
            )
        data, variables = frame_series(data, variables, step), None
    if isinstance(data, Series):
        columns = positions(variables, data.names)
        return Samples((Rows(data.values, columns),), Labels.of(data, columns), (data.start,))
    table = _table(data)
    if table.shape[1] > max(table.shape[0], 10**4):
        raise _transposed(table.shape)
    names = default_names(table.shape[1])
    columns = positions(variables, names)
    labels = Labels(tuple(names[c] for c in columns), ("",) * len(columns), 1.0, "step")
    return Samples((Rows(table, columns),), labels, (None,))


def _transposed(shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"The data have {shape[0]:,} rows and {shape[1]:,} columns. Time must run down the rows "
        "(N x K): transpose the array."
    )


def _end_to_end(parts: Any) -> tuple[Any, Any] | None:
    """Short plain arrays as one, and the length of each."""
    if type(parts) is np.ndarray or on_device(parts):
        if parts.ndim > 3 or not parts.size or (parts.shape[1] > _SHORT):
            return None
        return parts.reshape(-1, *parts.shape[2:]), np.full(len(parts), parts.shape[1])
    if not isinstance(parts, tuple) or set(map(type, parts)) != {np.ndarray} or len(parts) < 8:
        return None
    try:
        lengths = np.fromiter(map(len, parts), np.int64, len(parts))
        if lengths.mean() > _SHORT or not lengths.all():
            return None
        limits.check_memory(int(lengths.sum()) * parts[0][:1].nbytes, "The data", "Use fewer.")
        return np.concatenate(parts), lengths
    except (TypeError, ValueError):  # unlike each other, which is explained one by one
        return None


def _several(data: Trajectories, variables: Any) -> Samples:
    data = Trajectories(shared_with_cupy(data.parts))
    if packed := _end_to_end(data.parts):
        samples = one_trajectory(packed[0], variables)
        return replace(samples, parts=(replace(samples.parts[0], cuts=np.cumsum(packed[1])[:-1]),))
    members: Any = data
    if is_lazy(data.parts) and not is_labelled(data.parts) and len(data.parts.shape) < 4:
        members = (Lazy([data.parts], data.parts.shape[1], (k,)) for k in range(len(data)))
    pieces = [one_trajectory(member, variables) for member in members]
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
    return Samples(tuple(p.parts[0] for p in pieces), labels, tuple(p.starts[0] for p in pieces))


def as_samples(data: Any, variables: Any, fewest: int, step: float | None = None) -> Samples:
    """With `fewest` rows at least. `step` is that of a table's time stamps, if it is known."""
    if isinstance(data, Trajectories):
        samples = _several(data, variables)
    else:
        samples = one_trajectory(data, variables, step)
    width, lengths = samples.parts[0].array.shape[1], list(map(len, samples.parts))
    if max(lengths) < fewest:
        what = "only one row" if max(lengths) else "no rows: they are empty"
        hint = " If that row is the series, transpose it." if max(lengths) and width > 1 else ""
        raise InputError(f"The data have {what}. An increment needs two.{hint}")
    if fewest > 1 and sum(lengths) < width:
        raise _transposed((sum(lengths), width))
    return samples
