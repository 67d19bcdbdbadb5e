"""pandas and xarray objects as series."""

import re
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError, warn
from fastkm.data.account import Account
from fastkm.data.decoding import one_series, time_of
from fastkm.data.lazy import Lazy
from fastkm.data.series import Series
from fastkm.data.timegrid import SharedStampsError, elapsed_ticks, elapsed_unit, to_grid
from fastkm.data.to_frames import sizes_of
from fastkm.data.trajectories import names_trajectories
from fastkm.data.variables import positions

LONG = 2**22
"""An xarray object of this many rows is read as it is needed, and not at once."""
_HEAD_ROWS = 100
"""Its names, units and time step are taken from this many first rows."""
_SAME_STEP = 1e-5
"""The steps between the times of a frame are rounded, by less than this share."""
_CONVERTED = 200
"""A column that has grown or shrunk by this factor is no longer taken to be in its old unit."""
_MOST_OFF = 0.1
"""Its times are evenly spaced if none is off its slot by this share of a step, as on a grid."""


class _Clock(NamedTuple):
    """The times of a table's rows, as `to_grid` takes them."""

    times: Array
    tick: float | None
    unit: str
    has_dates: bool


def is_labelled(data: object) -> bool:
    """Whether this is a pandas or xarray object, found out without importing either."""
    if isinstance(data, np.ndarray):
        return False
    homes = {kind.__module__.partition(".")[0] for kind in type(data).__mro__}
    return bool(homes & {"pandas", "xarray"})


def _tidied(data: Any) -> Any:
    """An xarray object, decoded and without what is no series. An array stays an array."""
    dataset = one_series(data)
    if hasattr(data, "data_vars") or not dataset.data_vars:
        return dataset
    return next(iter(dataset.data_vars.values()))


def _as_dataset(data: Any) -> Any:
    """A 2-D array's variables lie across its time."""
    if hasattr(data, "data_vars"):
        return data
    if data.ndim != 2:
        return data.to_dataset()
    time = time_of(data)
    across = next(dim for dim in reversed(data.dims) if dim != time)
    return data.assign_coords({across: data[across].values}).to_dataset(dim=across)


def is_own(data: Any) -> bool:
    """Whether this is a frame from `to_pandas`, or a part of one."""
    return (
        is_labelled(data)
        and not hasattr(data, "dims")
        and "time_unit" in getattr(data, "attrs", {})
    )


def _remembered(frame: Any, what: str) -> dict[str, Any]:
    return dict(frame.attrs.get(what, {})) if is_own(frame) else {}


def _remembered_units(frame: Any) -> dict[str, str]:
    """pandas keeps a frame's attributes when its values are converted, as from kW to MW."""
    units = _remembered(frame, "units")
    for name, before in _remembered(frame, "sizes").items():
        if units.get(name) and list(frame.columns).count(name) == 1:
            (now,) = sizes_of(frame[[name]])
            if now > _CONVERTED * before or 0 < now < before / _CONVERTED:
                units[name] = ""
    return units


def as_frame(data: Any) -> tuple[Any, dict[str, str]]:
    """A DataFrame, and the units that its attributes give."""
    import pandas as pd

    if isinstance(data, pd.DataFrame):
        return data, _remembered_units(data)
    if not hasattr(data, "dims"):
        frame = pd.Series(data).to_frame(getattr(data, "name", None) or "x0")
        frame.attrs = getattr(data, "attrs", {})
        return frame, _remembered_units(frame)
    dataset = _as_dataset(_tidied(data))
    if len(dataset.sizes) != 1:
        raise InputError(
            f"The xarray object has the dimensions {checks.listed(dataset.sizes)}. "
            "Select one series with .sel(), so that only time is left."
        )
    units = {
        str(name): str(item.attrs.get("units", "")) for name, item in dataset.variables.items()
    }
    frame = dataset.to_dataframe()[list(dataset.data_vars)]
    # A dimension without a coordinate only numbers the rows, and is no variable.
    return (frame if dataset.xindexes else frame.rename_axis(None)), units


def _microseconds(stamps: Any) -> Array:
    """pandas time stamps or durations as int64, in UTC where they have a zone."""
    import pandas as pd

    index = pd.Index(stamps)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    return np.asarray(index.as_unit("us").asi8)


def holds_times(column: Any) -> bool:
    return column.dtype.kind in "mM" or str(column.dtype).startswith("period")


def _counts_time(index: Any) -> bool:
    """Whether an index is a number that is called time, with or without a unit."""
    named = re.fullmatch(r"(t|time|times)([ _]*[(\[].*[)\]])?", str(index.name).lower())
    return bool(named) and index.dtype.kind in "iuf"


def _column_names(frame: Any) -> list[str]:
    return list(map(str, frame.columns))


def _without_stamps(frame: Any) -> tuple[Any, Any]:
    """The frame's other columns, and its stamps: the index, the only column of times, or None."""
    if holds_times(frame.index):
        return frame, frame.index
    timed = np.array([holds_times(column) for _, column in frame.items()], bool)
    if timed.sum() == 1:
        return frame.loc[:, ~timed], frame.iloc[:, int(np.argmax(timed))]
    return frame, None


def _in_row_order(frame: Any, units: dict[str, str]) -> Series:
    names = _column_names(frame)
    for name, dtype in zip(names, frame.dtypes, strict=True):
        if dtype.kind not in checks.REAL_KINDS:
            raise InputError(
                f"Column {name!r} holds {dtype}, not numbers. Choose others with variables=, "
                "or let fastkm.read interpret the table."
            )
    values = frame.to_numpy(np.float64, na_value=np.nan)
    notes = tuple(frame.attrs.get("notes", ())) if is_own(frame) else ()
    return Series(
        values,
        names=names,
        units=[units.get(name, "") for name in names],
        account=Account(len(values), notes=notes),
        circular={k: ends for k, ends in _remembered(frame, "circular").items() if k in names},
        roles=_remembered(frame, "roles"),
    )


def _elapsed_clock(index: Any, units: dict[str, str]) -> _Clock:
    name = str(index.name)
    in_brackets = "".join(re.findall(r"[(\[](.*)[)\]]", name))
    unit, unit_size = elapsed_unit(units.get(name) or in_brackets)
    times, tick = elapsed_ticks(index.to_numpy(np.float64))
    return _Clock(times, tick * unit_size, unit, has_dates=False)


def _on_grid(series: Series, clock: _Clock, step: float | None) -> Series:
    try:
        values, start, dt, account = to_grid(clock.times, series.values, step, clock.tick)
    except SharedStampsError as error:
        raise InputError(f"{error} Select one series from the table first.") from None
    if account.dropped or account.changed:
        warn("; ".join(str(Account(len(series)) + account).splitlines()))
    return series.replace(
        values=values,
        start=start if clock.has_dates else None,
        dt=dt * (clock.tick or 1),
        time_unit=clock.unit,
        account=series.account + account,
    )


def members_of(data: Any) -> list[Any] | None:
    """The parts of a frame whose index names their member first, as that of an ensemble does."""
    levels: Any = getattr(getattr(data, "index", None), "names", ()) if is_labelled(data) else ()
    if len(levels) != 2 or not names_trajectories(str(levels[0])):
        return None
    return [part.droplevel(0) for _, part in data.groupby(level=0, sort=False)]


def _warn_of_trajectories(frame: Any) -> None:
    for name, column in frame.items():
        if names_trajectories(str(name)) and column.nunique() > 1:
            warn(
                f"The table holds several trajectories, by {name!r}, but was taken as one series. "
                f"Give fastkm.Trajectories([part for _, part in table.groupby({name!r})])."
            )


def frame_series(data: Any, variables: Any, step: float | None = None) -> Series:
    """The chosen columns. With time stamps, as index or as a column, they go on a grid."""
    frame, units = as_frame(data)
    elapsed = f"time ({frame.attrs.get('time_unit')})"
    if is_own(frame) and elapsed in frame.columns:  # its index was reset
        frame = frame.set_index(elapsed)
    frame, stamps = _without_stamps(frame)
    chosen = positions(variables, _column_names(frame), _remembered(frame, "roles"))
    _warn_of_trajectories(frame)
    series = _in_row_order(frame.iloc[:, list(chosen)], units)
    if stamps is not None and len(series) > 0:
        are_durations = stamps.dtype.kind == "m"
        clock = _Clock(_microseconds(stamps), tick=None, unit="s", has_dates=not are_durations)
        return _on_grid(series, clock, step)
    if _counts_time(frame.index) and len(series) > 1:
        steps = np.diff(frame.index)
        if is_own(frame) and np.allclose(steps, frame.attrs["dt"], rtol=_SAME_STEP, atol=0):
            return series.replace(dt=frame.attrs["dt"], time_unit=frame.attrs["time_unit"])
        return _on_grid(series, _elapsed_clock(frame.index, units), step=None)
    return series


def evenly_spaced(times: Lazy) -> bool:
    """Whether a column of times rises by one step throughout."""
    first = times[0:1][0, 0]
    last = times[times.rows - 1 : times.rows][0, 0]
    if not last > first:
        return False
    span = last - first
    for begin in range(0, times.rows - 1, LONG):  # in blocks, to bound the memory
        block = times[begin : begin + LONG + 1][:, 0]
        slots = (block - first) / span * (times.rows - 1) - np.arange(begin, begin + block.size)
        if not (abs(slots) < _MOST_OFF).all():
            return False
    return True


def _dataset_arrays(dataset: Any, names: tuple[str, ...]) -> list[Any]:
    by_name = {str(name): item.variable for name, item in dataset.items()}
    return [by_name[name] for name in names]


def _array_columns(array: Any, time: Any, variables: Any, names: list[str]) -> list[Any]:
    whole = array.transpose(time, ...).variable
    if variables is None or whole.ndim == 1:
        return [whole]
    return [whole[:, k] for k in positions(variables, names)]


def lazy_columns(data: Any, variables: Any) -> tuple[Lazy, Series] | None:
    """A long xarray object with evenly spaced times as a lazy table, and its first rows."""
    if not hasattr(data, "dims") or max(data.sizes.values(), default=0) < LONG:
        return None
    data = _tidied(data)
    time = time_of(data)
    if time in data.indexes and not evenly_spaced(Lazy([data[time].values], data.sizes[time])):
        return None
    first_rows = data.isel({time: slice(_HEAD_ROWS)})
    head = frame_series(first_rows, variables)
    frame, _ = as_frame(first_rows)
    if hasattr(data, "data_vars"):
        if any(holds_times(column) for _, column in frame.items()):
            return None  # its stamps may be in that variable, whose spacing is unknown
        arrays = _dataset_arrays(data, head.names)
    else:
        arrays = _array_columns(data, time, variables, _column_names(frame))
    # A dask array is taken out of its wrapper, so that a cluster can be given its chunks.
    arrays = [array.data if array.chunks else array for array in arrays]
    return Lazy(arrays, data.sizes[time]), head
