"""Measured data of any accepted form, checked and ready for the kernels."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from _fastkm_kernels.rows import Rows, SideBySide, on_device
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.data import decoding
from fastkm.data.devices import shared_with_cupy
from fastkm.data.labels import Labels
from fastkm.data.lazy import Lazy, is_lazy
from fastkm.data.series import Series
from fastkm.data.to_frames import is_labelled, is_xarray
from fastkm.data.trajectories import Trajectories, names_trajectories
from fastkm.data.variables import default_names, positions

_SHORT = 2**15
"""The length up to which trajectories are concatenated, as each kernel call has an overhead."""
_FEWEST_JOINED = 8
"""The fewest separate arrays that are concatenated, since that copies them."""
_STACKED_DIMENSIONS = 3
"""The dimensions of stacked trajectories: members x steps x K."""


@dataclass(frozen=True, eq=False)
class Samples:
    """One or more measured trajectories, with the start time of each part if it is known."""

    parts: tuple[Rows, ...]
    labels: Labels
    starts: tuple[np.datetime64 | None, ...]
    circles: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The limits of each periodic variable."""
    has_times: bool = False
    """Whether the parts have one more column than there are variables, with each row's time."""


TableReader = Callable[[Any, Any], "Sequence[Series] | Samples | None"]
"""A function that reads the series in a pandas, xarray or store object, given `variables`. Given
`Trajectories` of such objects, it reads them as one table or returns None."""


class _Joined(NamedTuple):
    """Trajectories laid end to end."""

    array: Any
    lengths: Array


def _as_array(data: Any) -> Any:
    """Convert data to an array, which stays where it is: on the host, on a device or in a store."""
    data = shared_with_cupy(data)
    if isinstance(data, list | tuple | range):
        if data and np.ndim(data[0]):
            raise InputError(
                "A list of arrays could mean variables or trajectories. Use "
                "numpy.column_stack([...]) for variables, or fastkm.Trajectories([...])."
            )
        return checks.real_array(data, "The data")
    if isinstance(data, np.ndarray) or on_device(data) or is_lazy(data):
        return data
    if not hasattr(data, "__array__"):
        hint = " Open a file with fastkm.read." if isinstance(data, str) else ""
        raise InputError(
            "The data must be an array, a pandas or xarray object, a Series, Trajectories or "
            f"a run, not {type(data).__name__}.{hint}"
        )
    return np.asarray(data)


def as_table(data: Any) -> Any:
    """Check that the data are real numbers, and return them as an N x K array."""
    array = _as_array(data)
    shape = array.shape
    if array.dtype.kind not in checks.REAL_KINDS:
        raise InputError(f"The data must be real numbers, not {array.dtype}.")
    if len(shape) not in (1, 2) or 0 in shape[1:]:
        hint = ""
        if len(shape) == _STACKED_DIMENSIONS:
            hint = " For members x steps x K, use fastkm.Trajectories(array)."
        raise InputError(f"The data must have the shape N or N x K, not {shape}.{hint}")
    if math.isnan(shape[0]):
        raise InputError("The dask array's length is unknown. Call compute_chunk_sizes() first.")
    if is_lazy(array):
        return array if isinstance(array, Lazy) else Lazy([array], shape[0])
    return array[:, None] if array.ndim == 1 else array


def _transposed(rows: int, columns: int) -> InputError:
    return InputError(
        f"The data have {rows:,} rows and {columns:,} columns. Time must run down the rows "
        "(N x K): transpose the array."
    )


def _of_series(series: Series, variables: Any) -> Samples:
    columns = positions(variables, series.names, series.roles)
    rows = Rows(series.values, columns)
    if not series.is_even:
        table = SideBySide((series.values, series.elapsed[:, None]))
        rows = Rows(table, (*columns, len(series.names)))
    labels = Labels.of(series, columns)
    return Samples((rows,), labels, (series.start,), series.circular, not series.is_even)


def _of_array(data: Any, variables: Any) -> Samples:
    table = as_table(data)
    rows, width = table.shape
    if width > max(rows, limits.COLUMNS):
        raise _transposed(rows, width)
    names = default_names(width)
    columns = positions(variables, names)
    labels = Labels(tuple(names[k] for k in columns), ("",) * len(columns), 1.0, "step")
    return Samples((Rows(table, columns),), labels, (None,))


def _is_table(data: Any) -> bool:
    """Tell whether the data name their columns or their dimensions, as a bare array does not."""
    if decoding.is_node(data):
        return not hasattr(data, "shape") or decoding.labelled(data) is not None
    return is_labelled(data)


def _of_table(parts: Sequence[Series] | Samples) -> Samples:
    return parts if isinstance(parts, Samples) else _pooled([_of_series(x, None) for x in parts])


def _one_member(data: Any, variables: Any, read: TableReader) -> Samples:
    """Convert one trajectory to `Samples`, without checking its length."""
    if isinstance(data, Series):
        return _of_series(data, variables)
    if _is_table(data):
        return _of_table(read(data, variables) or ())
    if decoding.is_node(data):
        decoding.ambiguous_factor(data, scaling=None)
    return _of_array(data, variables)


def _joined_stack(stack: Any) -> _Joined | None:
    if stack.ndim > _STACKED_DIMENSIONS or not stack.size or stack.shape[1] > _SHORT:
        return None
    members, rows = stack.shape[:2]
    return _Joined(stack.reshape(-1, *stack.shape[2:]), np.full(members, rows))


def _joined_arrays(arrays: tuple[Array, ...]) -> _Joined | None:
    try:
        lengths = np.fromiter(map(len, arrays), np.int64, len(arrays))
        if lengths.mean() > _SHORT or not lengths.all():
            return None
        row_bytes = arrays[0][:1].nbytes
        limits.check_memory(int(lengths.sum()) * row_bytes, "The data", "Use fewer.")
        return _Joined(np.concatenate(arrays), lengths)
    except (TypeError, ValueError):  # the arrays differ, and checking each will say how
        return None


def _joined(parts: Any) -> _Joined | None:
    """Concatenate short plain arrays. Return None for any other trajectories."""
    if type(parts) is np.ndarray or on_device(parts):
        return _joined_stack(parts)
    are_many = isinstance(parts, tuple) and len(parts) >= _FEWEST_JOINED
    if are_many and set(map(type, parts)) == {np.ndarray}:
        return _joined_arrays(parts)
    return None


def _members(data: Trajectories) -> Iterable[Any]:
    stack = data.parts
    if is_lazy(stack) and len(stack.shape) <= _STACKED_DIMENSIONS:
        # Indexing a store would read the whole member.
        return (Lazy([stack], stack.shape[1], member=(k,)) for k in range(len(data)))
    return data


def _check_alike(number: int, labels: Labels, first: Labels, has_times: bool) -> None:
    if labels.names != first.names or labels.units != first.units:
        raise InputError(
            f"Trajectory {number} has the variables {checks.listed(labels.names)} in "
            f"{labels.units}, but the first has {checks.listed(first.names)} in {first.units}."
        )
    if labels.time_unit != first.time_unit if has_times else labels.dt != first.dt:
        raise InputError(
            f"Trajectory {number} has a time step of {labels.dt:g} {labels.time_unit}, but the "
            f"first has {first.dt:g} {first.time_unit}. Analyse them separately."
        )


def _several_members(data: Trajectories, variables: Any, read: TableReader) -> Samples:
    data = Trajectories(shared_with_cupy(data.parts))
    joined = _joined(data.parts)
    if joined is not None:
        samples = _of_array(joined.array, variables)
        rows = replace(samples.parts[0], cuts=np.cumsum(joined.lengths)[:-1])
        return replace(samples, parts=(rows,))
    are_tables = isinstance(data.parts, tuple) and is_labelled(data.parts[0])
    if are_tables and (parts := read(data, variables)):
        return _of_table(parts)
    members = list(_members(data))
    if any(isinstance(x, Series) and not x.is_even for x in members):
        members = [x.replace(times=x.elapsed) if isinstance(x, Series) else x for x in members]
    return _pooled([_one_member(member, variables, read) for member in members])


def _pooled(members: Sequence[Samples]) -> Samples:
    labels = members[0].labels
    has_times = members[0].has_times
    for number, member in enumerate(members):
        if member.has_times != has_times:
            raise InputError(f"Of the trajectories 0 and {number}, only one has uneven times.")
        _check_alike(number, member.labels, labels, has_times)
    parts = tuple(part for member in members for part in member.parts)
    starts = tuple(start for member in members for start in member.starts)
    circles = {name: ends for member in members for name, ends in member.circles.items()}
    return Samples(parts, labels, starts, circles, has_times)


def _too_short(rows: int, width: int) -> InputError:
    if not rows:
        return InputError("The data have no rows: they are empty. An increment needs two.")
    hint = " If that row is the series, transpose it." if width > 1 else ""
    return InputError(f"The data have only one row. An increment needs two.{hint}")


def as_samples(data: Any, variables: Any, fewest: int, read: TableReader) -> Samples:
    """Validate measured data of any form. The longest part must have at least `fewest` rows."""
    if is_xarray(data) and any(names_trajectories(str(dim)) for dim in data.dims):
        data = Trajectories(data)  # so that each member can stream
    if isinstance(data, Trajectories):
        samples = _several_members(data, variables, read)
    else:
        samples = _one_member(data, variables, read)
    width = samples.parts[0].array.shape[1]
    lengths = list(map(len, samples.parts))
    if max(lengths) < fewest:
        raise _too_short(max(lengths), width)
    if fewest > 1 and sum(lengths) < width:  # only a chunk may be wider than it is long
        raise _transposed(sum(lengths), width)
    return samples
