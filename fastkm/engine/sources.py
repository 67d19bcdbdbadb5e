"""The conversion of a user's data to a source. Only this module tells the kinds of data apart."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from _fastkm_kernels.backend import Backend
from _fastkm_kernels.protocol import Array
from fastkm.base import limits
from fastkm.base.errors import InputError
from fastkm.data import binning
from fastkm.data.axis import Axis
from fastkm.data.samples import Samples, as_samples
from fastkm.data.series import uneven_error
from fastkm.data.trajectories import Trajectories
from fastkm.data.variables import positions
from fastkm.engine.chunk import Chunk
from fastkm.engine.executor import Executor
from fastkm.engine.measured import Measured
from fastkm.engine.reducer import Reducer, Totals
from fastkm.engine.source import Needs, Source

_JOINED_ROWS = 2**20
"""The rows that `joined` copies at a time, so that the temporary copy stays small."""
_CONSTANT_MARGIN = 1e-6
"""The relative margin on each side of a constant: narrow, yet wide enough to be cut into bins."""


class Streamed(ABC):
    """An object that supplies its own source, as a run does."""

    @abstractmethod
    def _source(self) -> Source: ...


def _refuse_several_runs(data: Any) -> None:
    """Refuse a list of runs. As arrays they would fill memory, and lose their names and `dt`."""
    parts = data.parts if isinstance(data, Trajectories) else data
    if isinstance(parts, list | tuple) and any(
        issubclass(kind, Streamed) for kind in set(map(type, parts))
    ):
        raise InputError("Several runs cannot be pooled. Use an ensemble, or a slice of one.")


def _read_table(data: Any, variables: Any, clock: str | None, **purpose: Any) -> Any:
    from fastkm.files import objects, options  # they load pyarrow, which an array does not need

    needs_change = not purpose["is_chunk"]
    return objects.read_object(
        data,
        variables,
        options.Purpose(True, needs_change, is_in_order=clock is not None, **purpose),
        clock,
    )


def as_source(
    data: Any,
    variables: Any = None,
    dt: float | None = None,
    *,
    most_variables: int = limits.VARIABLES,
    fewest_rows: int = 2,
    timestamp_step: float | None = None,
    takes_uneven: bool = False,
    own_times: bool = False,
    clock: str | None = None,
) -> Source:
    """Return a source of some variables of any data that fastkm takes.

    `timestamp_step` is the step of a table's timestamps, if earlier rows have shown it. With
    `own_times`, a table's rows keep their times even if those fit an even grid. `clock` names the
    column of the times.
    """
    if isinstance(data, Streamed):
        data = data._source()
    if isinstance(data, Source):
        source = data
        is_ready = True
    else:
        _refuse_several_runs(data)
        read = partial(
            _read_table,
            has_dt=dt is not None,
            is_chunk=not fewest_rows,
            step=timestamp_step,
            own_times=own_times,
            clock=clock,
        )
        is_ready = isinstance(data, Samples)  # a file that streams
        source = Measured.of(data if is_ready else as_samples(data, variables, fewest_rows, read))
    if source.has_times and not takes_uneven:
        raise uneven_error()
    if is_ready and source.has_times and variables is not None:
        chosen = positions(variables, source.labels.names[:-1])
        source = replace(source.select([*chosen, len(source.axes) - 1]), has_times=True)
    elif is_ready:
        source = source.select(variables)
    if source.has_times and dt is not None:
        raise InputError("The rows have uneven times of their own, so dt cannot be given.")
    if (count := len(source.labels.names) - source.has_times) > most_variables:
        raise InputError(
            f"The number of variables is {count}, and must be at most {most_variables}. Choose "
            "some with variables (--column)."
        )
    return source.with_dt(dt)


def joined(source: Source, gap: int) -> Array:
    """Return all rows as a float64 array, with NaN for inf and `gap` NaN rows between members."""
    size = source.size + gap * (source.members - 1)
    width = len(source.labels.names)
    limits.check_memory(2 * 8 * size * width, "The data", "Use a part of them.")
    values = np.full((size, width), np.nan)
    done = 0
    for chunk in Executor().chunks(source, chunk_rows=_JOINED_ROWS):
        rows = chunk.rows.host(0, chunk.size)
        first = done + gap * chunk.member
        if gap and chunk.rows.cuts.size:
            numbers = np.arange(chunk.size)
            gaps_before = np.searchsorted(chunk.rows.cuts, numbers, "right")
            values[first + numbers + gap * gaps_before] = rows
        else:
            values[first : first + chunk.size] = rows
        done += chunk.size
    values[np.isinf(values)] = np.nan
    return values


class _Extremes(Reducer):
    def __init__(self, width: int, is_simulated: bool) -> None:
        self.width = width
        self.needs = Needs(sums_only=True, on_device=is_simulated)

    def empty(self) -> Totals:
        return {"lo": np.inf, "hi": -np.inf}

    def of(self, chunk: Chunk, backend: Backend) -> Totals:
        lo, hi = chunk.extremes(backend)
        return {"lo": lo, "hi": hi}

    def merge(self, totals: Totals, later: Totals) -> Totals:
        return {
            "lo": np.minimum(totals["lo"], later["lo"]),
            "hi": np.maximum(totals["hi"], later["hi"]),
        }


def _scanned(source: Source, executor: Executor) -> Totals:
    """Find each variable's extremes. Measured rows are not copied to a GPU just for this."""
    backend = "auto" if executor.backend == "gpu" and not source.is_simulated else executor.backend
    return (
        replace(executor, backend=backend, checkpoint=None)
        .run(source, _Extremes(len(source.axes), source.is_simulated))
        .result
    )


def whole_axes(
    source: Source, executor: Executor, allow_constant: bool = False
) -> Callable[[int], Axis]:
    """Return a function that gives an axis over all values of a variable.

    If the source does not know the range, it is scanned: once, and only when an axis is asked for.
    """

    extremes: Totals = {}

    def whole_axis(variable: int) -> Axis:
        if known := source.axes[variable]:
            return known
        levels = source.levels(variable)
        if levels is None:
            if not extremes:
                extremes.update(_scanned(source, executor))
            lo, hi = extremes["lo"][variable], extremes["hi"][variable]
        else:
            lo, hi = levels.min(), levels.max()
        margin = _CONSTANT_MARGIN * (abs(lo) or 1) if allow_constant and lo == hi else 0
        return binning.spanning(source.labels.names[variable], lo - margin, hi + margin)

    return whole_axis
