"""Times and weights that a user gives for each row, and the step beyond which there is a gap."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from _fastkm_kernels.rows import on_device
from fastkm.base import checks
from fastkm.base.diagnostics import in_per_cent, warn
from fastkm.base.errors import InputError
from fastkm.data.devices import shared_with_cupy
from fastkm.data.lazy import is_lazy
from fastkm.data.times import as_elapsed
from fastkm.data.to_frames import is_labelled, is_xarray
from fastkm.data.trajectories import Trajectories, time_of
from fastkm.engine import backends
from fastkm.engine.source import Cursor, Needs, Source

_MEDIANS_IN_A_GAP = 5
"""The default `max_step`, in median steps.

Over a longer step the drift has time to act, which would make the diffusion too small.
"""
_NOTABLE_GAPS = 0.3
"""The share of steps lost as gaps that earns a warning.

Even heavy-tailed steps lose less. A record with two sampling rates may lose more.
"""
_MOST_REPEATS = 0.02
_FORGIVEN_REPEATS = 3
# The median step of a longer record is taken from some samples, spread evenly over it.
_MOST_ROWS = 2**20
_SAMPLES = 32
_SAMPLE_ROWS = 2**11
_ADDED = {"weights": "weights of the rows", "times": "times of the rows"}
"""The names under which arrays become columns of a table."""


def is_a_name(column: Any) -> bool:
    return isinstance(column, str | Integral)


def _by_position(values: Any, index: Any) -> Any:
    """Take a pandas column row by row, as an array is taken, and do not let pandas align it."""
    labels: Any = getattr(values, "index", None)
    if not hasattr(labels, "equals"):
        return values
    if not labels.equals(index) and labels.sort_values().equals(index.sort_values()):
        raise ValueError("they have the table's index in another order. Reindex them first")
    return values.array


def _with_column(table: Any, name: str, values: Any) -> Any:
    if not is_xarray(table):
        values = _by_position(values, table.index)
        frame = (
            table if table.ndim == 2 else table.to_frame("x0" if table.name is None else table.name)
        )
        return frame.assign(**{name: values})
    dataset = table if hasattr(table, "data_vars") else table.to_dataset(name=table.name or "x0")
    if not is_xarray(values):
        values = tuple(table.dims) if np.ndim(values) > 1 else time_of(dataset), values
    return dataset.assign({name: values})


class Inputs(NamedTuple):
    data: Any
    weights: Any
    """The weights: an array, a variable of the data, or None."""
    times: Any
    """The times: an array or a variable of the data. None if there are none, or `clock` is set."""
    clock: str | None = None


def into_tables(data: Any, weights: Any, times: Any) -> Inputs:
    """Add the arrays to pandas or xarray data as columns, since reading may move a table's rows."""
    for purpose, values in ("weights", weights), ("times", times):
        if isinstance(values, Real) and not is_a_name(values):
            raise InputError(f"{purpose} must hold one value for each row, or name a column.")
    are_several = isinstance(data, Trajectories) and isinstance(data.parts, tuple)
    tables = list(data.parts) if are_several else [data]
    if (weights is None and times is None) or not all(map(is_labelled, tables)):
        return Inputs(data, weights, times)
    names = {"weights": weights, "times": times}
    for purpose, values in names.items():
        if values is None or is_a_name(values):
            continue
        name = names[purpose] = _ADDED[purpose]
        try:
            pairs = zip(tables, values if are_several else [values], strict=True)
            tables = [_with_column(table, name, column) for table, column in pairs]
        except (TypeError, ValueError) as error:
            raise InputError(f"{purpose} must hold one value for each row: {error}") from None
    if isinstance(names["times"], Integral):
        raise InputError("Give the times of a table by their name, not by their position.")
    data = Trajectories(tables) if are_several else tables[0]
    return Inputs(data, names["weights"], None, names["times"])


def with_times(source: Source, times: Any) -> Source:
    """Return the source with the time of each row as its last column."""
    is_listed = isinstance(times, list | tuple) and len(times) and np.ndim(times[0])
    origins: Any = (None,)
    unit = "time unit"
    if is_listed:
        times, origins, (unit, *_) = zip(*map(as_elapsed, times), strict=True)
    elif is_labelled(times) or not (is_lazy(times) or on_device(shared_with_cupy(times))):
        times, *origins, unit = as_elapsed(times)
    timed = source.with_column("times", times)
    return replace(timed, labels=replace(timed.labels, time_unit=unit), begins=tuple(origins))


def _some_neighbours(source: Source, column: int) -> tuple[Array, Array]:
    """Return a column's values before and after each step. A long record is only sampled."""
    samples = [(0, source.size)]
    if source.size > _MOST_ROWS:
        firsts = np.arange(_SAMPLES) * (source.size // _SAMPLES)
        samples = [(first, first + _SAMPLE_ROWS) for first in firsts.tolist()]
    alone = source.select([column])
    pairs = [np.empty((2, 0))]
    for first, stop in samples:
        for chunk, _ in alone.chunks(Cursor(first), stop, Needs(overlap=1), backends.cpu(1)):
            values = chunk.rows.host(0, chunk.size + 1)[:, 0]
            seams = chunk.rows.cuts_in(0, values.size) - 1
            pairs.append(np.delete([values[:-1], values[1:]], seams, axis=1))
    before, after = np.concatenate(pairs, axis=1)
    is_known = np.isfinite(before) & np.isfinite(after)
    return before[is_known], after[is_known]


def _steps(source: Source, column: int) -> Array:
    before, after = _some_neighbours(source, column)
    steps = np.abs(after - before)
    # A step of zero duration loses its increment, and its true duration goes to the next step.
    if (repeats := np.count_nonzero(steps == 0)) > max(
        _MOST_REPEATS * steps.size, _FORGIVEN_REPEATS
    ):
        raise InputError(
            f"{in_per_cent(repeats / steps.size)} of the steps take no time. If the times are too "
            "coarse and the rows are even, give dt in their place. If rows are repeated, drop "
            "those."
        )
    return steps[steps > 0]


def _median(steps: Array) -> float:
    if not steps.size:
        raise InputError(
            "No two neighbouring rows have different times, so there is no usual step."
        )
    return float(np.median(steps))


def median_step(source: Source, column: int) -> float:
    return _median(_steps(source, column))


def longest_step(source: Source, column: int, max_step: Any) -> float:
    """Return `max_step` in the unit of the times, or its default if it is None."""
    steps = _steps(source, column)
    if isinstance(max_step, Real) and not isinstance(max_step, np.timedelta64):
        return np.inf if max_step == np.inf else checks.positive(max_step, "max_step")
    if max_step is not None:
        if source.labels.time_unit != "s":
            raise InputError("The times are not in seconds, so give max_step as a number.")
        return checks.seconds(max_step, "max_step")
    longest = _MEDIANS_IN_A_GAP * _median(steps)
    is_gap = steps > longest
    if is_gap.mean() > _NOTABLE_GAPS:
        of_steps, of_time = is_gap.mean(), steps[is_gap].sum() / steps.sum()
        warn(
            "long-steps",
            f"{in_per_cent(of_steps)} of the steps, with {in_per_cent(of_time)} of the time, are "
            f"longer than {longest:.3g} and count as gaps. If the process changes little in such a "
            "step, raise max_step (--max-step).",
        )
    return longest


def weight_memory(source: Source, column: int) -> float:
    """Return the correlation of consecutive weights: 0 if they are independent, and 1 if smooth."""
    if source.is_simulated:  # a variable of a run moves smoothly
        return 1.0
    before, after = _some_neighbours(source, column)
    scale = before.max(initial=0)
    spread = np.var(before / scale) if scale else 0
    return (
        float(np.clip(1 - np.mean(((after - before) / scale) ** 2) / (2 * spread), 0, 1))
        if spread
        else 1.0
    )
