"""pandas and xarray objects as series."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.core import checks
from fastkm.core.errors import InputError, warn
from fastkm.core.series import Account, Series
from fastkm.core.timegrid import SharedStampsError, to_grid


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
        across = next(dim for dim in reversed(data.dims) if dim not in timed[:1])
        dataset = data.assign_coords({across: data[across].values}).to_dataset(dim=across)
    else:
        dataset = data.to_dataset(name=data.name or "x0")
    if len(dataset.sizes) != 1:
        raise InputError(
            f"The xarray object has the dimensions {checks.listed(dataset.sizes)}. "
            "Select one series with .sel(), so that only time is left."
        )
    units = {str(name): str(item.attrs.get("units", "")) for name, item in dataset.items()}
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


def positions(variables: Any, names: Sequence[str]) -> tuple[int, ...]:
    """The columns meant by `variables`: positions or names, one or several, or None for all."""
    if variables is None:
        return tuple(range(len(names)))
    chosen = []
    for variable in [variables] if np.ndim(variables) == 0 else variables:
        if not isinstance(variable, str):
            chosen.append(checks.whole(variable, "A variable's position", 0, len(names) - 1))
        elif names.count(variable) == 1:
            chosen.append(names.index(variable))
        else:
            how = "more than one" if variable in names else "no"
            raise InputError(
                f"There is {how} variable {variable!r}. The variables are {checks.listed(names)}."
            )
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"variables must name at least one, and none twice, not {variables!r}.")
    return tuple(chosen)


def frame_series(data: Any, variables: Any, step: float | None = None) -> Series:
    """The chosen columns. With time stamps, as index or as a column, they go on a grid."""
    frame, units = as_frame(data)
    stamps = frame.index if holds_times(frame.index) else None
    timed = np.array([holds_times(column) for _, column in frame.items()], bool)
    if stamps is None and timed.sum() == 1:
        stamps, frame = frame.iloc[:, int(np.argmax(timed))], frame.loc[:, ~timed]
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
    if stamps is None or not len(values):
        return series
    try:
        grid, start, dt, account = to_grid(microseconds(stamps), values, step)
    except SharedStampsError as error:
        raise InputError(f"{error} Select one series from the table first.") from None
    if account.dropped or account.changed:
        warn("; ".join(str(Account(len(values)) + account).splitlines()))
    return series.replace(
        values=grid,
        start=None if stamps.dtype.kind == "m" else start,
        dt=dt,
        time_unit="s",
        account=series.account + account,
    )
