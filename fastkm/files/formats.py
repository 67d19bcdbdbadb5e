"""Opening any source as a `Table`. A file's format is told from its content, not its name."""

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
import pandas as pd
import pyarrow as pa

from fastkm.base import checks, limits
from fastkm.base.errors import AmbiguousError, InputError, reading
from fastkm.data.to_frames import is_labelled
from fastkm.files.delimited import open_delimited
from fastkm.files.frames import from_arrays, from_frame, typed_table
from fastkm.files.header import filled, find_header
from fastkm.files.options import Options
from fastkm.files.rows import fitted
from fastkm.files.stores import is_store, open_store
from fastkm.files.streams import check_expansion
from fastkm.files.table import PREVIEW_ROWS, Batch, Table

_BATCH = 2**18
_LITTLE_AHEAD = {"batch_readahead": 1, "fragment_readahead": 1}
"""Limits on pyarrow's read-ahead, so that a Parquet file is streamed and not read whole."""
_LONG_SHEET = 30
"""A sheet with this many rows of data is preferred to those with fewer."""
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV",
    b"MATLAB": (
        "a MATLAB file. Open it with scipy.io.loadmat (version 7.3: h5py), and give the array to "
        "estimate or fit; or save it as CSV with writematrix"
    ),
}
"""Advice on the formats that are not supported, by the bytes with which they begin."""


def _parquet_parts(path: Path) -> Any:
    """Open a pyarrow dataset with its parts in numeric order: part 2 before part 10."""
    from pyarrow import dataset

    def numbered(part: Any) -> list[Any]:
        return [int(text) if text.isdecimal() else text for text in re.split(r"(\d+)", part.path)]

    unsorted = dataset.dataset(path, format="parquet", partitioning="hive")
    parts = sorted(unsorted.get_fragments(), key=numbered)
    for part in parts:
        if odd := set(part.physical_schema.names) ^ set(parts[0].physical_schema.names):
            raise InputError(f"Only some parts of {path} have {checks.listed(sorted(odd))}.")
    # A column may hold integers or nothing in one part, and floats in the next.
    schemas = [unsorted.schema, *(part.physical_schema for part in parts)]
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    return dataset.FileSystemDataset(parts, schema, unsorted.format, unsorted.filesystem)


def _from_parquet(path: Path) -> Table:
    """Open a Parquet file, or a folder of Parquet parts."""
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
            for batch in parts.to_batches(
                columns=names, batch_size=min(size, _BATCH), **_LITTLE_AHEAD
            ):
                if len(batch):
                    yield [column(batch, name) for name in names]

    indexed = (parts.schema.pandas_metadata or {}).get("index_columns", ())
    index = [k for k, name in enumerate(stored) if name in indexed]
    names = ["index" if name.startswith("__index_level_") else name for name in stored]
    return typed_table(path.name, names, [""] * len(names), load, index)


def _from_npy(path: Path) -> Table:
    with reading(path):
        array = np.load(path, mmap_mode="r")
    if names := array.dtype.names:
        columns = [array[name].reshape(-1) for name in names]
    elif array.ndim == 1 or (array.ndim == 2 and len(array) >= array.shape[1]):
        columns = [array] if array.ndim == 1 else list(array.T)
    else:
        raise InputError(
            f"{path.name} has the shape {array.shape}. It must be N or N x K, with time down the "
            "rows."
        )
    blank = [""] * len(columns)
    return from_arrays(path.name, names or blank, blank, columns)


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    if isinstance(value, datetime.timedelta) and value == datetime.timedelta(days=1):
        return "24:00:00"
    if not isinstance(value, float):
        return str(value)
    # pandas gives NaN for any error cell. 1.234 becomes 1.2340, so that its point cannot be
    # taken for a thousands separator.
    return "#N/A" if math.isnan(value) else re.sub(r"(\.\d{3})$", r"\g<1>0", str(value))


def _sheets(path: Path, sheet: str | None) -> dict[str, list[list[str]]]:
    """Read the rows of each sheet, or of the named one, as text."""
    with reading(path), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        with path.open("rb") as file, pd.ExcelFile(file, engine="openpyxl") as book:
            if sheet is not None:
                checks.one_of(sheet, f"The sheet of {path.name}", book.sheet_names)
            wanted = book.sheet_names if sheet is None else [sheet]
            pages = pd.read_excel(book, wanted, header=None, dtype=object, na_filter=False)
    return {title: page.map(_cell_text).to_numpy().tolist() for title, page in pages.items()}


def _from_workbook(path: Path, options: Options) -> Table:
    sheets = _sheets(path, options.sheet)
    headers = {}
    problems = []
    for title, rows in sheets.items():
        top = rows[:PREVIEW_ROWS]
        width = max(map(filled, top), default=0)  # a remark further down makes no column
        try:
            headers[title] = find_header([row[:width] for row in top], path.name, options.header)
        except InputError as error:
            problems.append(error)
    if not headers:
        raise problems[0]
    long = [name for name, head in headers.items() if len(sheets[name]) - head.first >= _LONG_SHEET]
    titles = long or list(headers)
    if len(titles) > 1:
        raise AmbiguousError(
            f"{path.name} has tables on the sheets {checks.listed(titles)}. Choose one with sheet "
            "(--sheet)."
        )
    header = headers[titles[0]]
    body = [row[: len(header.names)] for row in sheets[titles[0]][header.first :]]

    def batches(columns: Sequence[int], left_out: Counter[str]) -> Iterator[Batch]:
        yield fitted(pa.array(body), table, columns, left_out, is_sure=True)

    syntax = {"sheet": titles[0], "header": header.line}
    table = Table(path.name, header.columns(body), batches, syntax=syntax)
    return table


def _open_table(source: Any, options: Options) -> Table:
    if isinstance(source, Table):
        return source
    if is_store(source):
        return open_store(source, options.scaling).table()
    if is_labelled(source):
        return from_frame(source)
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
            return _from_workbook(path, options)
    for beginning, what in _NOT_READ.items():
        if magic.startswith(beginning):
            raise InputError(f"{path.name} is {what}.")
    if magic.startswith(b"PAR1"):
        return _from_parquet(path)
    return _from_npy(path) if magic.startswith(b"\x93NUMPY") else open_delimited(path, options)


def open_tables(source: Any, options: Options) -> list[Table]:
    if not (sources := list(source) if isinstance(source, list | tuple) else [source]):
        raise InputError("The list of files is empty.")
    return [_open_table(one_source, options) for one_source in sources]
