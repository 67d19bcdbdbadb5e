"""HDF5, netCDF and zarr: files of named arrays, which may be larger than memory."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fastkm.base import checks
from fastkm.base.errors import InputError, reading
from fastkm.base.extras import extra
from fastkm.data import decoding
from fastkm.data.lazy import Lazy

_HDF5 = b"\x89HDF"
_NETCDF = {b"CDF\1": ("scipy", "scipy"), b"CDF\2": ("scipy", "scipy")}
_NETCDF[b"CDF\5"] = ("netCDF4", "netcdf4")
"""The bytes with which a file begins, the package that reads it, and xarray's name for that."""
_NOTABLE_VALUES = 20
"""An array that is left out is mentioned only if it holds more."""


def _magic(path: Path) -> bytes:
    with reading(path), path.open("rb") as file:
        return file.read(len(_HDF5))


def is_store(source: object) -> bool:
    if not isinstance(source, str | os.PathLike):
        return decoding.is_node(source)
    path = Path(source).expanduser()
    if path.is_file():
        return _magic(path) in (_HDF5, *_NETCDF)
    return any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_text(array: Any) -> bool:
    return array.dtype.kind in "SUTO"


@dataclass(frozen=True)
class Store:
    """The arrays of a file that run along its longest axis. None has been read."""

    label: str
    rows: int
    arrays: dict[str, Any]
    notes: list[str]

    @property
    def columns(self) -> list[tuple[str, str]]:
        """The array and the name of each."""
        found = []
        numeric = sum(not is_text(array) for array in self.arrays.values())
        for name, array in self.arrays.items():
            width = math.prod(array.shape[1:])
            stem = "x" if numeric == 1 else f"{name} "
            found += [(name, name if width == 1 else f"{stem}{k}") for k in range(width)]
        return found

    def frame(self, rows: int) -> Any:
        import pandas as pd

        tables = [Lazy([array], self.rows)[0:rows] for array in self.arrays.values()]
        values = [column for table in tables for column in table.T]
        columns = {}
        for (array, name), column in zip(self.columns, values, strict=True):
            unit = decoding.attributes(self.arrays[array]).get("units")
            label = f"{name} ({unit})" if unit and column.dtype.kind not in "mM" else name
            if decoding.CALENDAR in decoding.attributes(self.arrays[array]):
                label = "time"
            columns[label] = column if is_text(column) else column.astype(column.dtype.type)
        return pd.DataFrame(columns)


def _variables(data: Any, prefix: str) -> dict[str, Any]:
    dataset = decoding.one_series(data)
    time = decoding.time_of(dataset)
    along = {name: own for name, own in dataset.variables.items() if time in own.dims}
    return {f"{prefix}{name}": own.transpose(time, ...) for name, own in along.items()}


def _arrays(node: Any, prefix: str = "") -> dict[str, Any]:
    """xarray opens what has named dimensions. A bare array is decoded as it is sliced."""
    labelled = decoding.labelled(node)
    if hasattr(node, "shape"):
        return {prefix.rstrip("/") or "x0": node} if labelled is None else _variables(labelled, "")
    found = {} if labelled is None else _variables(labelled, prefix)
    for name in sorted(node.keys()):
        if labelled is None or not hasattr(node[name], "shape"):
            found |= _arrays(node[name], f"{prefix}{name}/")
    return found


def _opened(path: Path) -> dict[str, Any]:
    if path.is_dir():
        return _arrays(extra("zarr", "stores").open(path, mode="r"))
    if _magic(path) == _HDF5:
        return _arrays(extra("h5py", "stores").File(path, "r"))
    package, engine = _NETCDF[_magic(path)]
    extra(package, "stores")
    return _variables(decoding.opened(path, engine=engine), "")


def open_store(source: Any) -> Store:
    """From a path, or from an array or a group of h5py or zarr."""
    path = None if decoding.is_node(source) else Path(source).expanduser()
    label = "The store" if path is None else path.name
    with reading(label):
        found = _arrays(source) if path is None else _opened(path)
    tables = {k: x for k, x in found.items() if len(x.shape) in (1, 2) and x.dtype.kind in "biufMm"}
    rows = max((x.shape[0] for x in tables.values()), default=0)
    # Text may hold the stamps, or tell series apart.
    tables |= {k: x for k, x in found.items() if x.shape == (rows,) and is_text(x)}
    kept = {k: x for k, x in tables.items() if x.shape[0] == rows >= math.prod(x.shape[1:])}
    if not kept:
        shapes = checks.listed(f"{name} {x.shape}" for name, x in found.items())
        raise InputError(f"{label} holds no array of numbers that is N or N x K: {shapes}.")
    clocks = {k: x for k, x in kept.items() if x.dtype.kind == "M" and k.endswith("/time")}
    if any(not own.equals(next(iter(clocks.values()))) for own in clocks.values()):
        raise InputError(
            f"The groups of {label} have different times: {checks.listed(clocks)}. Open one with "
            "xarray.open_dataset(path, group=...), and pass it on or save it."
        )
    notable = [
        k for k, x in found.items() if k not in kept and math.prod(x.shape) > _NOTABLE_VALUES
    ]
    notes = [f"Left out for their shape or type: {checks.listed(notable)}."] if notable else []
    calendars = {decoding.attributes(own).get(decoding.CALENDAR) for own in kept.values()}
    for calendar in calendars - {None}:
        notes.append(f"The calendar is {calendar}, so the rows have a step but no dates.")
    # The name of a netCDF group says nothing, if it is the only one.
    named = all(hasattr(own, "encoding") for own in kept.values())
    if named and len({name.rpartition("/")[0] for name in kept} - {""}) == 1:
        kept = {name.rpartition("/")[2]: own for name, own in kept.items()}
    return Store(label, rows, kept, notes)
