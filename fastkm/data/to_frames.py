"""Values as a pandas DataFrame that knows its names, its clock and its units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.labels import Labels
from fastkm.data.times import SECOND


def _index(rows: int, labels: Labels, start: np.datetime64 | None) -> Any:
    import pandas as pd

    elapsed = np.arange(rows) * labels.dt
    if start is not None:
        return pd.DatetimeIndex(start + np.rint(elapsed * SECOND).astype("m8[us]"), name="time")
    return pd.Index(elapsed, name=f"time ({labels.time_unit})")


def sizes_of(frame: Any) -> list[float]:
    """The largest value of each column. It shows later whether the unit is still the same."""
    return frame.abs().max().tolist()


def labelled_frame(
    values: Array, labels: Labels, start: np.datetime64 | None, members: Sequence[int] | None = None
) -> Any:
    """Of steps x K values; or with `members`, of members x steps x K."""
    import pandas as pd

    index = _index(values.shape[-2], labels, start)
    if members is not None:
        index = pd.MultiIndex.from_product([members, index], names=["member", index.name])
    frame = pd.DataFrame(values.reshape(len(index), -1), index, list(labels.names), copy=True)
    units = dict(zip(labels.names, labels.units, strict=True))
    frame.attrs = {"units": units, "dt": labels.dt, "time_unit": labels.time_unit}
    frame.attrs["sizes"] = dict(zip(labels.names, sizes_of(frame), strict=True))
    return frame
