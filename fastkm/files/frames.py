"""Making a `Table` of typed columns, such as those of a pandas frame or a Parquet file."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastkm.base.diagnostics import note
from fastkm.base.errors import InputError
from fastkm.data.account import Account
from fastkm.data.to_frames import is_own, remembered_units
from fastkm.files.table import PREVIEW_ROWS, Batch, Column, Table, as_text

Loader = Callable[[Sequence[int], int], Iterator[Batch]]
"""A function of column positions and a batch size that yields batches of pyarrow arrays."""
_BATCH = 2**24


def _plain(array: Any) -> Any:
    """Keep numbers and timestamps, and convert durations to seconds and all else to text."""
    kind = array.type
    if pa.types.is_duration(kind):
        return pa.array(array.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"))
    if pa.types.is_timestamp(kind):
        return array.cast(pa.timestamp("us", kind.tz and "UTC"), safe=False)
    if pa.types.is_boolean(kind):
        return array.cast(pa.int8())
    return array if pa.types.is_integer(kind) or pa.types.is_floating(kind) else as_text(array)


def _column(name: str, unit: str, top: Any) -> Column:
    plain = _plain(top)
    preview = as_text(plain).fill_null("").to_pylist()
    if pa.types.is_duration(top.type):
        return Column(name, "s", preview, "duration")
    if pa.types.is_string(plain.type) or pa.types.is_timestamp(plain.type):
        return Column(name, unit, preview, "" if pa.types.is_string(plain.type) else "timestamp")
    column = Column(name, unit, preview, "number")
    values = plain.to_numpy(zero_copy_only=False).astype(np.float64)
    column.numbers = values[np.isfinite(values)]  # which spares parsing the preview
    return column


def typed_table(
    label: str, names: Sequence[str], units: Sequence[str], load: Loader, index: Sequence[int] = ()
) -> Table:
    def batches(columns: Sequence[int], _: Counter[str]) -> Iterator[Batch]:
        return (list(map(_plain, batch)) for batch in load(columns, _BATCH))

    top = next(load(range(len(names)), PREVIEW_ROWS), None)
    if not top or not len(top[0]):
        raise InputError(f"{label} has no rows: it is empty.")
    columns = list(map(_column, names, units, top))
    for k in index:
        columns[k].is_index = True
    return Table(label, columns, batches)


def _arrow(values: Any) -> Any:
    """Convert a NumPy or pandas array to pyarrow. Floats are not copied, and NaN stays NaN."""
    if str(values.dtype).startswith("period"):
        values = values.to_timestamp()
    if isinstance(values, np.ndarray):
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    try:
        array = pa.array(values, from_pandas=values.dtype.kind != "f")
    except (pa.ArrowException, TypeError):
        array = pa.array(pd.array(values, dtype=object).astype("string"))
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def from_arrays(
    label: str,
    names: Sequence[str],
    units: Sequence[str],
    arrays: Sequence[Any],
    index: Sequence[int] = (),
) -> Table:
    def load(columns: Sequence[int], size: int) -> Iterator[Batch]:
        for begin in range(0, len(arrays[0]) if arrays else 0, size):
            yield [_arrow(arrays[k][begin : begin + size]) for k in columns]

    return typed_table(label, names, units, load, index)


def _holds_times(values: Any) -> bool:
    return values.dtype.kind in "mM" or str(values.dtype).startswith("period")


def from_frame(data: Any) -> Table:
    """Make a table of a pandas object. A named index goes first, and an unnamed one last."""
    frame = (
        data
        if isinstance(data, pd.DataFrame)
        else pd.Series(data).to_frame("x0" if data.name is None else data.name)
    )
    levels = list(map(frame.index.get_level_values, range(frame.index.nlevels)))
    leading = [x for x in levels if x.name is not None or _holds_times(x)]
    following = [x for x in levels if x.name is None and not _holds_times(x)]
    # The numbers that pandas gives its rows by default say nothing.
    following = [x for x in following if not x.equals(pd.RangeIndex(len(frame)))]
    names = [
        *("time" if x.name is None else str(x.name) for x in leading),
        *(" ".join(map(str, x)).strip() if isinstance(x, tuple) else str(x) for x in frame.columns),
        *(f"index level {k}" if k else "index" for k in range(len(following))),
    ]
    stored = [*leading, *(column for _, column in frame.items()), *following]
    arrays = [x.to_numpy() if isinstance(x.dtype, np.dtype) else x.array for x in stored]
    index = [*range(len(leading)), *range(len(names) - len(following), len(names))]
    if not is_own(data):
        return from_arrays("The table", names, [""] * len(names), arrays, index)

    attrs = data.attrs
    units = remembered_units(frame, attrs)
    index += [k for k, name in enumerate(names) if name == f"time ({attrs['time_unit']})"]
    table = from_arrays("The table", names, [units.get(name, "") for name in names], arrays, index)
    for column in table.columns:
        column.circle = attrs.get("circular", {}).get(column.name)
    # The frame comes from `to_pandas`, so its codes were removed when the data were first read.
    table.declared = {"dt": attrs["dt"], "time_unit": attrs["time_unit"], "is_clean": True}
    table.declared["roles"] = attrs.get("roles", {})
    table.account = Account(
        diagnostics=tuple(note(*code_and_text) for code_and_text in attrs.get("coded_notes", ()))
    )
    return table
