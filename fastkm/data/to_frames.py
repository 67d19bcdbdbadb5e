"""Converting values to a pandas DataFrame that carries their names, times and units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.labels import Labels
from fastkm.data.times import SECOND

_CONVERTED = 200
"""A column that has grown or shrunk by this factor is no longer taken to be in its old unit."""


def _libraries(data: object) -> set[str]:
    """Name the packages of an object's classes, so that none has to be imported to tell them."""
    return {kind.__module__.partition(".")[0] for kind in type(data).__mro__}


def is_labelled(data: object) -> bool:
    return not isinstance(data, np.ndarray) and bool(_libraries(data) & {"pandas", "xarray"})


def is_xarray(data: object) -> bool:
    return not isinstance(data, np.ndarray) and "xarray" in _libraries(data)


def is_own(data: Any) -> bool:
    """Tell whether this is a frame from `to_pandas`, or a part of one."""
    is_frame = is_labelled(data) and not is_xarray(data)
    return is_frame and {"dt", "time_unit"} <= getattr(data, "attrs", {}).keys()


def _index(elapsed: Array, labels: Labels, start: np.datetime64 | None) -> Any:
    import pandas as pd

    if start is not None:
        return pd.DatetimeIndex(start + np.rint(elapsed * SECOND).astype("m8[us]"), name="time")
    return pd.Index(elapsed, name=f"time ({labels.time_unit})")


def _sizes_of(frame: Any) -> list[float]:
    """Return each column's largest magnitude, which later shows whether its unit has changed."""
    return frame.abs().max().tolist()


def remembered_units(frame: Any, attrs: dict[str, Any]) -> dict[str, str]:
    """Return the units in a frame's `attrs`, except for columns that have been rescaled since.

    pandas keeps the attributes when the values are converted, as from kW to MW.
    """
    units = dict(attrs.get("units", {}))
    for name, before in attrs.get("sizes", {}).items():
        if units.get(name) and list(frame.columns).count(name) == 1:
            (now,) = _sizes_of(frame[[name]])
            if now > _CONVERTED * before or 0 < now < before / _CONVERTED:
                units[name] = ""
    return units


def labelled_frame(
    values: Array,
    labels: Labels,
    start: np.datetime64 | None,
    members: Sequence[int] | None = None,
    elapsed: Array | None = None,
) -> Any:
    """Make a frame of steps x K values, or with `members`, of members x steps x K values."""
    import pandas as pd

    index = _index(
        np.arange(values.shape[-2]) * labels.dt if elapsed is None else elapsed, labels, start
    )
    if members is not None:
        index = pd.MultiIndex.from_product([members, index], names=["member", index.name])
    frame = pd.DataFrame(values.reshape(len(index), -1), index, list(labels.names), copy=True)
    units = dict(zip(labels.names, labels.units, strict=True))
    frame.attrs = {"units": units, "dt": labels.dt, "time_unit": labels.time_unit}
    frame.attrs["sizes"] = dict(zip(labels.names, _sizes_of(frame), strict=True))
    return frame
