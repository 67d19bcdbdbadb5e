"""Any source as a `Table`. A file's format is told from its content, not its name."""

import datetime
import math
import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from fastkm.base import checks, limits
from fastkm.base.errors import InputError, reading
from fastkm.data.frames import as_frame, holds_times, is_labelled
from fastkm.files.delimited import header_notes, open_delimited
from fastkm.files.header import filled, find_header
from fastkm.files.rows import fitted
from fastkm.files.stores import Store, is_store, is_text, open_store
from fastkm.files.streams import check_expansion
from fastkm.files.table import PREVIEW_ROWS, Batch, Table, as_text

_BATCH = 2**18
"""The rows that are converted at a time."""
_LITTLE_AHEAD = {"batch_readahead": 1, "fragment_readahead": 1}
"""So that a Parquet file is streamed, and not read whole."""
_LONG_SHEET = 30
"""A sheet with this many rows of data is preferred to those with fewer."""
_BYTES_FOR_A_STORED_VALUE = 3 * 8
"""Allowed for the copies that reading a store makes."""


def _plain(array: Any) -> Any:
    """Numbers and time stamps as they are, durations in seconds, and all else as text."""
    kind = array.type
    if pa.types.is_duration(kind):
        return pa.array(array.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"))
    if pa.types.is_timestamp(kind):
        return array.cast(pa.timestamp("us", kind.tz and "UTC"), safe=False)
    if pa.types.is_boolean(kind):
        return array.cast(pa.int8())
    return array if pa.types.is_integer(kind) or pa.types.is_floating(kind) else as_text(array)


def _typed(label: str, names: Sequence[str], units: Sequence[str], load: Any) -> Table:
    """A table over `load(columns, size)`, which yields lists of pyarrow arrays."""

    def batches(columns: Sequence[int], _: Counter[str]) -> Iterator[Batch]:
        return ([_plain(array) for array in batch] for batch in load(columns, _BATCH))

    top = next(load(range(len(names)), PREVIEW_ROWS), None)
    if not top or not len(top[0]):
        raise InputError(f"{label} has no rows: it is empty.")
    durations = [k for k, array in enumerate(top) if pa.types.is_duration(array.type)]
    units = ["s" if k in durations else unit for k, unit in enumerate(units)]
    preview = [as_text(_plain(array)).fill_null("").to_pylist() for array in top]
    return Table(label, names, units, preview, batches, durations=durations)


def _from_frame(data: Any, label: str) -> Table:
    frame, units = as_frame(data)
    is_duration = frame.index.dtype.kind == "m"  # which may be called a step, and is no counter
    if is_duration or (holds_times(frame.index) and frame.index.name is None):
        frame = frame.rename_axis("time")
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    names = [
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
        for name in frame.columns
    ]

    def arrow(column: Any) -> Any:
        if str(column.dtype).startswith("period"):
            column = column.dt.to_timestamp()
        try:
            array = pa.array(column)
        except (pa.ArrowException, TypeError):
            array = pa.array(column.astype("string"))
        return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array

    def load(columns: Sequence[int], size: int) -> Iterator[Batch]:
        for begin in range(0, len(frame), size):
            yield [arrow(frame.iloc[begin : begin + size, k]) for k in columns]

    return _typed(label, names, [units.get(name, "") for name in names], load)


def _parquet_parts(path: Path) -> Any:
    """A pyarrow dataset in which part 2 comes before part 10."""
    from pyarrow import dataset

    def numbered(part: Any) -> list[Any]:
        return [int(text) if text.isdecimal() else text for text in re.split(r"(\d+)", part.path)]

    found = dataset.dataset(path, format="parquet", partitioning="hive")
    parts = sorted(found.get_fragments(), key=numbered)
    for part in parts:
        if odd := set(part.physical_schema.names) ^ set(parts[0].physical_schema.names):
            raise InputError(f"Only some parts of {path} have {checks.listed(sorted(odd))}.")
    return dataset.FileSystemDataset(parts, found.schema, found.format, found.filesystem)


def _from_parquet(path: Path) -> Table:
    """A file, or a folder of parts."""
    import pandas as pd

    with reading(path):
        parts = _parquet_parts(path)
        rows = parts.count_rows()
    stored = parts.schema.names
    checks.whole(rows, f"The number of rows in {path.name}", 0, limits.TIME_SLOTS)
    check_expansion(path.name, sum(map(os.path.getsize, parts.files)), rows)
    # pandas stores a period as its number, and says so only in the metadata.
    described = (parts.schema.pandas_metadata or {}).get("columns", ())
    kinds = {column["field_name"]: str(column["numpy_type"]) for column in described}

    def column(batch: Any, name: str) -> Any:
        array = batch.column(name)
        if not kinds.get(name, "").startswith("period"):
            return array
        numbers = getattr(array, "storage", array).fill_null(pd.NaT.value).to_numpy()
        return pa.array(pd.arrays.PeriodArray(numbers, dtype=kinds[name]).to_timestamp())

    def load(columns: Sequence[int], size: int) -> Iterator[Batch]:
        names = [stored[k] for k in columns]
        with reading(path):
            for batch in parts.to_batches(columns=names, batch_size=size, **_LITTLE_AHEAD):
                if len(batch):
                    yield [column(batch, name) for name in names]

    names = ["" if name.startswith("__index_level_") else name for name in stored]
    return _typed(path.name, names, [""] * len(names), load)


def _from_npy(path: Path) -> Table:
    import pandas as pd

    with reading(path):
        array = np.load(path, mmap_mode="r")
    has_fields = bool(array.dtype.names)
    if not (has_fields or array.ndim == 1 or (array.ndim == 2 and len(array) >= array.shape[1])):
        raise InputError(
            f"{path.name} has the shape {array.shape}. It must be N or N x K, with time down the "
            "rows."
        )
    with reading(path):
        native = array.astype(array.dtype.newbyteorder("="), copy=False)
        frame = pd.DataFrame(native.reshape(-1) if has_fields else native, copy=False)
    return _from_frame(frame if has_fields else frame.add_prefix("x"), path.name)


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    if isinstance(value, datetime.timedelta) and value == datetime.timedelta(days=1):
        return "24:00:00"
    if not isinstance(value, float):
        return str(value)
    # pandas gives NaN for any error. A fourth decimal shows that three are no group of digits.
    return "#N/A" if math.isnan(value) else re.sub(r"(\.\d{3})$", r"\g<1>0", str(value))


def _sheets(path: Path, sheet: str | None) -> dict[str, list[list[str]]]:
    """The rows of each sheet, or of the one that is named, as text."""
    import pandas as pd

    with reading(path), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        with path.open("rb") as file, pd.ExcelFile(file, engine="openpyxl") as book:
            if sheet is not None:
                checks.one_of(sheet, f"The sheet of {path.name}", book.sheet_names)
            wanted = book.sheet_names if sheet is None else [sheet]
            pages = pd.read_excel(book, wanted, header=None, dtype=object, na_filter=False)
    return {title: page.map(_cell_text).to_numpy().tolist() for title, page in pages.items()}


def _from_workbook(path: Path, sheet: str | None) -> Table:
    sheets = _sheets(path, sheet)
    headers = {}
    problems = []
    for title, rows in sheets.items():
        top = rows[:PREVIEW_ROWS]
        width = max(map(filled, top), default=0)  # a remark further down makes no column
        try:
            headers[title] = find_header([row[:width] for row in top], path.name)
        except InputError as error:
            problems.append(error)
    if not headers:
        raise problems[0]
    long = [name for name, own in headers.items() if len(sheets[name]) - own.first >= _LONG_SHEET]
    titles = long or list(headers)
    if len(titles) > 1:
        raise InputError(
            f"{path.name} has tables on the sheets {checks.listed(titles)}. Choose one with sheet "
            "(--sheet)."
        )
    header = headers[titles[0]]
    body = [row[: len(header.names)] for row in sheets[titles[0]][header.first :]]

    def batches(columns: Sequence[int], left_out: Counter[str]) -> Iterator[Batch]:
        yield fitted(pa.array(body), table, columns, left_out)

    notes = [f"Read the sheet {titles[0]!r} of {path.name}.", *header_notes(header, path.name)]
    preview = list(zip(*body[:PREVIEW_ROWS], strict=True))
    table = Table(path.name, header.names, header.units, preview, batches, notes)
    return table


def from_store(store: Store, rows: int) -> Table:
    """Its first rows."""
    size = _BYTES_FOR_A_STORED_VALUE * rows * len(store.columns)
    limits.check_memory(size, store.label, "estimate and sweep stream a file whose times are even.")
    table = _from_frame(store.frame(rows), store.label)
    table.notes += store.notes
    table.labels = [k for k, (array, _) in enumerate(store.columns) if is_text(store.arrays[array])]
    return table


def open_table(source: Any, encoding: str | None, sheet: str | None) -> Table:
    if isinstance(source, Table):
        return source
    if is_labelled(source):
        return _from_frame(source, "The table")
    if is_store(source):
        store = open_store(source)
        return from_store(store, store.rows)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path, a list of paths, or a pandas, "
            "xarray, h5py or zarr object. An array can go straight to fit and estimate."
        )
    path = Path(source).expanduser()
    if path.is_dir():
        if not any(path.rglob("*.parquet")):
            raise InputError(f"{path} is a folder, but not of zarr or Parquet. Name its files.")
        return _from_parquet(path)
    with reading(path), path.open("rb") as file:
        if not file.seekable():
            raise InputError(f"{path} is a pipe, and is read more than once. Save it to a file.")
        magic = file.read(8)
        if magic.startswith(b"PK") and "xl/workbook.xml" in zipfile.ZipFile(file).namelist():
            unpacked = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
            check_expansion(path.name, path.stat().st_size, unpacked)
            return _from_workbook(path, sheet)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if magic.startswith(b"PAR1"):
        return _from_parquet(path)
    return _from_npy(path) if magic.startswith(b"\x93NUMPY") else open_delimited(path, encoding)
