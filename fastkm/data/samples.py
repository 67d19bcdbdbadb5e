"""Measured data of any accepted form, checked and ready for the kernels."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from _fastkm_kernels.rows import Rows, on_device
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.data import decoding
from fastkm.data.devices import shared_with_cupy
from fastkm.data.frames import frame_series, is_labelled, lazy_columns, members_of
from fastkm.data.labels import Labels
from fastkm.data.lazy import Lazy, is_lazy
from fastkm.data.series import Series
from fastkm.data.trajectories import Trajectories
from fastkm.data.variables import default_names, positions

_SHORT = 2**15
"""Trajectories of fewer rows are laid end to end, since each call of a kernel has its price."""
_FEWEST_JOINED = 8
"""Fewer separate arrays are left as they are, since laying them end to end copies them."""
_STACKED_DIMENSIONS = 3
"""Members x steps x K."""


@dataclass(frozen=True, eq=False)
class Samples:
    """One or more trajectories, and when each part begins, if that is known."""

    parts: tuple[Rows, ...]
    labels: Labels
    starts: tuple[np.datetime64 | None, ...]
    circles: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The ends of the variables that wrap around."""


class _Joined(NamedTuple):
    """Trajectories laid end to end."""

    array: Any
    lengths: Array


def _as_array(data: Any) -> Any:
    """An array on the host, on a device or in a store."""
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


def _as_table(data: Any) -> Any:
    """An N x K array of real numbers."""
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
    return Samples((rows,), Labels.of(series, columns), (series.start,), series.circular)


def _of_labelled(data: Any, variables: Any, step: float | None) -> Samples:
    """Of a pandas or xarray object."""
    lazy = lazy_columns(data, variables)
    if lazy is None:
        return _of_series(frame_series(data, variables, step), None)
    table, head = lazy
    rows = Rows(table, positions(None, head.names))
    return Samples((rows,), Labels.of(head), (head.start,))


def _of_array(data: Any, variables: Any) -> Samples:
    table = _as_table(data)
    rows, width = table.shape
    if width > max(rows, limits.COLUMNS):
        raise _transposed(rows, width)
    names = default_names(width)
    columns = positions(variables, names)
    labels = Labels(tuple(names[k] for k in columns), ("",) * len(columns), 1.0, "step")
    return Samples((Rows(table, columns),), labels, (None,))


def _opened(node: Any) -> Any:
    """An array or a group of a store, with its names and its clock if it has them."""
    data = decoding.labelled(node)
    if data is None and not hasattr(node, "shape"):
        raise InputError("The group has no named dimensions. Give one of its arrays, or use read.")
    if data is None:
        return node
    if hasattr(node, "shape") and data.ndim == 2 and data.dims[1] not in data.coords:
        return data.assign_coords({data.dims[1]: list(default_names(data.shape[1]))})
    return data


def _one_member(data: Any, variables: Any, step: float | None = None) -> Samples:
    """Samples of any length, even none. `step` is that of the time stamps, if it is known."""
    if decoding.is_node(data):
        data = _opened(data)
    if is_labelled(data):
        return _of_labelled(data, variables, step)
    if isinstance(data, Series):
        return _of_series(data, variables)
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
    except (TypeError, ValueError):  # unlike each other, which is explained one by one
        return None


def _joined(parts: Any) -> _Joined | None:
    """Short plain arrays as one; None for any other trajectories."""
    if type(parts) is np.ndarray or on_device(parts):
        return _joined_stack(parts)
    are_many = isinstance(parts, tuple) and len(parts) >= _FEWEST_JOINED
    if are_many and set(map(type, parts)) == {np.ndarray}:
        return _joined_arrays(parts)
    return None


def _members(data: Trajectories) -> Iterable[Any]:
    stack = data.parts
    if is_lazy(stack) and not is_labelled(stack) and len(stack.shape) <= _STACKED_DIMENSIONS:
        # Indexing a store would read the whole member.
        return (Lazy([stack], stack.shape[1], lead=(k,)) for k in range(len(data)))
    return data


def _check_alike(number: int, labels: Labels, first: Labels) -> None:
    if labels.names != first.names or labels.units != first.units:
        raise InputError(
            f"Trajectory {number} has the variables {checks.listed(labels.names)} in "
            f"{labels.units}, but the first has {checks.listed(first.names)} in {first.units}."
        )
    if labels.dt != first.dt:
        raise InputError(
            f"Trajectory {number} has a time step of {labels.dt:g}, but the first has "
            f"{first.dt:g}. Analyse them separately."
        )


def _several_members(data: Trajectories, variables: Any) -> Samples:
    data = Trajectories(shared_with_cupy(data.parts))
    joined = _joined(data.parts)
    if joined is not None:
        samples = _one_member(joined.array, variables)
        rows = replace(samples.parts[0], cuts=np.cumsum(joined.lengths)[:-1])
        return replace(samples, parts=(rows,))
    members = [_one_member(member, variables) for member in _members(data)]
    labels = members[0].labels
    for number, member in enumerate(members):
        _check_alike(number, member.labels, labels)
    parts = tuple(member.parts[0] for member in members)
    starts = tuple(member.starts[0] for member in members)
    circles = {name: ends for member in members for name, ends in member.circles.items()}
    return Samples(parts, labels, starts, circles)


def _too_short(rows: int, width: int) -> InputError:
    if not rows:
        return InputError("The data have no rows: they are empty. An increment needs two.")
    hint = " If that row is the series, transpose it." if width > 1 else ""
    return InputError(f"The data have only one row. An increment needs two.{hint}")


def as_samples(data: Any, variables: Any, fewest: int, step: float | None = None) -> Samples:
    """With `fewest` rows at least. `step` is that of a table's time stamps, if it is known."""
    if members := members_of(data):
        data = Trajectories(members)
    if isinstance(data, Trajectories):
        samples = _several_members(data, variables)
    else:
        samples = _one_member(data, variables, step)
    width = samples.parts[0].array.shape[1]
    lengths = list(map(len, samples.parts))
    if max(lengths) < fewest:
        raise _too_short(max(lengths), width)
    if fewest > 1 and sum(lengths) < width:  # only a chunk may be wider than it is long
        raise _transposed(sum(lengths), width)
    return samples
