"""pandas and xarray objects as series."""

import re
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError, warn
from fastkm.data.lazy import Lazy
from fastkm.data.series import Account, Series, positions
from fastkm.data.timegrid import SharedStampsError, elapsed_ticks, elapsed_unit, to_grid

LONG = 2**22


def is_labelled(data: object) -> bool:
    """Whether this is a pandas or xarray object, found out without importing either."""
    homes = {kind.__module__.partition(".")[0] for kind in type(data).__mro__}
    return bool(homes & {"pandas", "xarray"})


def as_frame(data: Any) -> tuple[Any, dict[str, str]]:
    """A DataFrame, and the units that xarray attributes give."""
    import pandas as pd

    if isinstance(data, pd.DataFrame):
        return data, {}
    if not hasattr(data, "dims"):
        return pd.Series(data).to_frame(getattr(data, "name", None) or "x0"), {}
    if hasattr(data, "data_vars"):
        dataset = data
    elif data.ndim == 2:
        timed = [dim for dim in data.dims if dim in data.coords and data[dim].dtype.kind in "mM"]
        timed += [dim for dim in data.dims if str(dim).lower() in ("t", "time")]
        across = next(dim for dim in reversed(data.dims) if dim not in timed[:1])
        dataset = data.assign_coords({across: data[across].values}).to_dataset(dim=across)
    else:
        dataset = data.to_dataset(name=data.name or "x0")
    if len(dataset.sizes) != 1:
        raise InputError(
            f"The xarray object has the dimensions {checks.listed(dataset.sizes)}. "
            "Select one series with .sel(), so that only time is left."
        )
    units = {
        str(name): str(item.attrs.get("units", "")) for name, item in dataset.variables.items()
    }
    return dataset.to_dataframe()[list(dataset.data_vars)], units


def microseconds(stamps: Any) -> Array:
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


def frame_series(data: Any, variables: Any, step: float | None = None) -> Series:
    """The chosen columns. With time stamps, as index or as a column, they go on a grid."""
    frame, units = as_frame(data)
    stamps = frame.index if holds_times(frame.index) else None
    timed = np.array([holds_times(column) for _, column in frame.items()], bool)
    if stamps is None and timed.sum() == 1:
        stamps, frame = frame.iloc[:, int(np.argmax(timed))], frame.loc[:, ~timed]
    elapsed = stamps is None and _counts_time(frame.index)
    frame = frame.iloc[:, list(positions(variables, list(map(str, frame.columns))))]
    names = list(map(str, frame.columns))
    for name, dtype in zip(names, frame.dtypes, strict=True):
        if dtype.kind not in "biuf":
            raise InputError(
                f"Column {name!r} holds {dtype}, not numbers. Choose others with variables=, "
                "or let fastkm.read interpret the table."
            )
    values = frame.to_numpy(np.float64, na_value=np.nan)
    series = Series(values, names=names, units=[units.get(name, "") for name in names])
    if not len(values) or (stamps is None and not (elapsed and len(values) > 1)):
        return series
    if stamps is None:
        name = str(frame.index.name)
        unit, size = elapsed_unit(units.get(name) or "".join(re.findall(r"[(\[](.*)[)\]]", name)))
        times, tick = elapsed_ticks(frame.index.to_numpy(np.float64))
        tick, step = tick * size, None
    else:
        times, tick, unit = microseconds(stamps), None, "s"
    try:
        grid, start, dt, account = to_grid(times, values, step, tick)
    except SharedStampsError as error:
        raise InputError(f"{error} Select one series from the table first.") from None
    if account.dropped or account.changed:
        warn("; ".join(str(Account(len(values)) + account).splitlines()))
    return series.replace(
        values=grid,
        start=None if stamps is None or stamps.dtype.kind == "m" else start,
        dt=dt * (tick or 1),
        time_unit=unit,
        account=series.account + account,
    )


def lazy_columns(data: Any, variables: Any) -> tuple[Lazy, Series] | None:
    """A long xarray object with evenly spaced times as a lazy table, and its first rows."""
    if not hasattr(data, "dims") or max(data.sizes.values(), default=0) < LONG:
        return None
    time = max(data.sizes, key=data.sizes.get)
    if time in data.indexes:
        times = data.indexes[time].values
        step = (times[-1] - times[0]) / (times.size - 1)
        for begin in range(0, times.size - 1, LONG):
            if not (abs(np.diff(times[begin : begin + LONG + 1]) - step) < step / 1e4).all():
                return None
    first = data.isel({time: slice(100)})
    head, frame = frame_series(first, variables), as_frame(first)[0]
    if hasattr(data, "data_vars"):
        if any(map(holds_times, (column for _, column in frame.items()))):
            return None
        arrays = [item.variable for name, item in data.items() if str(name) in head.names]
        order = [name for name in map(str, data) if name in head.names]
        arrays = [arrays[order.index(name)] for name in head.names]
    else:
        whole, names = data.transpose(time, ...).variable, list(map(str, frame.columns))
        columns = positions(variables, names)
        arrays = [whole] if variables is None or whole.ndim == 1 else [whole[:, k] for k in columns]
    return Lazy([a.data if a.chunks else a for a in arrays], data.sizes[time]), head
