"""Times and weights that a user gives for each row, and the step beyond which there is a gap."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.lazy import is_lazy
from fastkm.data.times import as_elapsed
from fastkm.data.to_frames import is_labelled, is_xarray
from fastkm.data.trajectories import Trajectories, time_of
from fastkm.engine import backends
from fastkm.engine.source import Cursor, Needs, Source

_MEDIANS_IN_A_GAP = 5
"""Over a longer step the drift has time to act, which would make the diffusion too small."""
_MOST_ROWS = 2**20
_STRETCHES = 32
_STRETCH_ROWS = 2**11
"""The median step of a longer record is that of so many stretches, spread evenly over it."""
_ADDED = {"weights": "weight of the row", "times": "timestamp"}
"""The names under which arrays become columns of a table."""


def is_a_name(column: Any) -> bool:
    return isinstance(column, str | Integral)


def _with_column(table: Any, name: str, values: Any) -> Any:
    if not is_xarray(table):
        frame = (
            table if table.ndim == 2 else table.to_frame("x0" if table.name is None else table.name)
        )
        return frame.assign(**{name: values})
    dataset = table if hasattr(table, "data_vars") else table.to_dataset(name=table.name or "x0")
    if not is_xarray(values):
        values = tuple(table.dims) if np.ndim(values) > 1 else time_of(dataset), values
    return dataset.assign({name: values})


def into_tables(data: Any, weights: Any, times: Any) -> tuple[Any, Any, Any, str | None]:
    """Make arrays columns of the pandas or xarray data, as reading a table may move its rows.

    It gives the data, the weights and the times that are left to see to, and a table's clock.
    """
    are_several = isinstance(data, Trajectories) and isinstance(data.parts, tuple)
    tables = list(data.parts) if are_several else [data]
    if not all(map(is_labelled, tables)):
        return data, weights, times, None
    names = {"weights": weights, "times": times}
    for purpose, values in names.items():
        if values is None or is_a_name(values):
            continue
        name = names[purpose] = _ADDED[purpose]
        try:
            pairs = zip(tables, values if are_several else [values], strict=True)
            tables = [_with_column(table, name, own) for table, own in pairs]
        except (TypeError, ValueError) as error:
            raise InputError(f"{purpose} must hold one value for each row: {error}") from None
    if isinstance(names["times"], Integral):
        raise InputError("Give the times of a table by their name, not by their position.")
    return (
        Trajectories(tables) if are_several else tables[0],
        names["weights"],
        None,
        names["times"],
    )


def with_times(source: Source, times: Any) -> Source:
    """Give the source with the time of each row as its last column."""
    is_listed = isinstance(times, list | tuple) and len(times) and np.ndim(times[0])
    origins: Any = (None,)
    unit = "time unit"
    if is_listed:
        times, origins, (unit, *_) = zip(*map(as_elapsed, times), strict=True)
    elif is_labelled(times) or not is_lazy(times):
        times, *origins, unit = as_elapsed(times)
    timed = source.with_column("times", times)
    return replace(timed, labels=replace(timed.labels, time_unit=unit), begins=tuple(origins))


def _some_steps(times: Source) -> Array:
    """Give all the steps of a short record, or some of a long one."""
    stretches = [(0, times.size)]
    if times.size > _MOST_ROWS:
        firsts = np.arange(_STRETCHES) * (times.size // _STRETCHES)
        stretches = [(first, first + _STRETCH_ROWS) for first in firsts.tolist()]
    found = [np.empty(0)]
    for first, stop in stretches:
        for block, _ in times.blocks(Cursor(first), stop, Needs(reach=1), backends.cpu(1)):
            steps = np.diff(block.rows.host(0, block.size + 1)[:, 0].astype(np.float64))
            found.append(np.delete(steps, block.rows.cuts_in(0, steps.size + 1) - 1))
    return np.concatenate(found)


def longest_step(source: Source, column: int, max_step: Any) -> float:
    """Give `max_step` in the unit of the times, or else its default."""
    if isinstance(max_step, Real) and not isinstance(max_step, np.timedelta64):
        return np.inf if max_step == np.inf else checks.positive(max_step, "max_step")
    if max_step is not None:
        if source.labels.time_unit != "s":
            raise InputError("The times are not in seconds, so give max_step as a number.")
        return checks.seconds(max_step, "max_step")
    return _MEDIANS_IN_A_GAP * median_step(source, column)


def median_step(source: Source, column: int) -> float:
    with np.errstate(invalid="ignore"):  # between two infinite times, which are gaps
        steps = np.abs(_some_steps(source.select([column])))
    steps = steps[(steps > 0) & (steps < np.inf)]
    if not steps.size:
        raise InputError(
            "No two neighbouring rows have different times, so there is no usual step."
        )
    return float(np.median(steps, overwrite_input=True))
