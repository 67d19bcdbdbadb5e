"""Opening stores (HDF5, netCDF, zarr, xarray): named arrays that may be larger than memory."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastkm.base import checks, limits
from fastkm.base.errors import AmbiguousError, InputError, reading
from fastkm.base.extras import extra
from fastkm.data import decoding
from fastkm.data.account import Account, noting
from fastkm.data.lazy import Lazy
from fastkm.data.to_frames import is_xarray
from fastkm.data.trajectories import names_trajectories, time_of
from fastkm.files.frames import from_arrays
from fastkm.files.table import Table

_HDF5 = b"\x89HDF"
_NETCDF = {b"CDF\1": ("scipy", "scipy"), b"CDF\2": ("scipy", "scipy")}
_NETCDF[b"CDF\5"] = ("netCDF4", "netcdf4")
"""The bytes with which a file begins, the package that reads it, and xarray's name for that."""
_NOTABLE_VALUES = 20
"""The size above which an array that is left out is mentioned in the account."""
_BYTES_FOR_A_VALUE = 3 * 8
"""The memory allowed for one value, with the copies that reading a store makes."""
_GAIN = re.compile(r"(?i)(gain|scale(_?factor)?|slope)s?")
_OFFSET = re.compile(r"(?i)((add_)?offset|intercept)s?")


def _magic(path: Path) -> bytes:
    with reading(path), path.open("rb") as file:
        return file.read(len(_HDF5))


def is_store(source: object) -> bool:
    if not isinstance(source, str | os.PathLike):
        return decoding.is_node(source) or is_xarray(source)
    path = Path(source).expanduser()
    if path.is_file():
        return _magic(path) in (_HDF5, *_NETCDF)
    return any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_text(array: Any) -> bool:
    return array.dtype.kind in "SUTO"


@dataclass(frozen=True)
class Store:
    """The arrays of a file that run along its longest axis, opened but not yet read."""

    label: str
    rows: int
    arrays: dict[str, Any]
    account: Account
    packings: dict[str, tuple[Any, Any]]
    """The gain and the offset of each array whose scale was settled by `scaling`."""

    def _names(self, name: str) -> list[str]:
        array = self.arrays[name]
        width = math.prod(array.shape[1:])
        numeric = [x for x in self.arrays.values() if not is_text(x) and not _is_coordinate(x)]
        stem = "x" if len(numeric) == 1 else f"{name} "
        numbered = [name] if width == 1 else [f"{stem}{k}" for k in range(width)]
        return getattr(array, "encoding", {}).get("column names", numbered)

    @property
    def owners(self) -> list[str]:
        """The name of the array that holds each column."""
        return [name for name in self.arrays for _ in self._names(name)]

    def streamed(self, name: str) -> Any:
        """Return an array for streaming. A dask array is unwrapped, so a cluster can take it."""
        array = self.arrays[name]
        is_dask = is_xarray(array) and array.chunks and not decoding.is_encoded(array)
        return array.data if is_dask else array

    def table(self, rows: int | None = None) -> Table:
        """Read the first rows, or all."""
        rows = min(rows or self.rows, self.rows)
        advice = "estimate and sweep stream a file whose times are even."
        limits.check_memory(_BYTES_FOR_A_VALUE * rows * len(self.owners), self.label, advice)
        names, columns, filled = [], [], {}
        for name, array in self.arrays.items():
            values = Lazy([array], self.rows)[0:rows]
            if name in self.packings:
                values = values * self.packings[name][0] + self.packings[name][1]
            if decoding.has_a_fill(array) and values.dtype.kind == "f":
                filled[f"{name!r} holds its fill value, made missing"] = int(np.isnan(values).sum())
            is_a_clock = decoding.CALENDAR in decoding.attributes(array)
            names += ["time"] if is_a_clock else self._names(name)
            columns += list(values.T)
        arrays = [self.arrays[name] for name in self.owners]
        units = [str(decoding.attributes(array).get("units", "")) for array in arrays]
        index = [k for k, array in enumerate(arrays) if _is_coordinate(array) == "index"]
        table = from_arrays(self.label, names, units, columns, index)
        for column, array in zip(table.columns, arrays, strict=True):
            column.is_variable &= not (is_text(array) or _is_coordinate(array))
        table.account = self.account + Account(changed=filled)
        return table


def _is_coordinate(array: Any) -> str:
    return getattr(array, "encoding", {}).get("coordinate", "")


def _variables(data: Any, prefix: str) -> dict[str, Any]:
    """Give the variables of an xarray object that run along its time, each with time first."""
    dataset = decoding.one_series(data)
    time = time_of(dataset)
    index = [time]
    if members := [dim for dim in dataset.sizes if dim != time and names_trajectories(str(dim))]:
        index += members
        dataset = dataset.stack({"_row": [*members, time]}).reset_index("_row")
        time = "_row"
    along_time = {}
    for name, variable in dataset.variables.items():
        if time in variable.dims:
            along_time[f"{prefix}{name}"] = turned = variable.to_base_variable().transpose(
                time, ...
            )
            if name in dataset.coords:
                turned.encoding["coordinate"] = "index" if name in index else "other"
            if (
                turned.ndim == 2
                and len(dataset.data_vars) == 1
                and turned.dims[1] in dataset.coords
            ):
                turned.encoding["column names"] = list(map(str, dataset[turned.dims[1]].values))
    return along_time


def _packing(name: str, arrays: dict[str, Any], scaling: str | None) -> tuple[Any, Any] | None:
    """Return the gain and offset that no convention covers: in arrays nearby, or a bare factor."""
    array = arrays[name]
    if is_xarray(array) or array.dtype.kind not in "iu":
        return None
    # Decoding has multiplied by this factor already, so dividing takes its inverse twice.
    if factor := decoding.ambiguous_factor(array, scaling):
        return {"multiply": 1, "divide": factor**-2, "none": 1 / factor}[str(scaling)], 0
    group = name[: name.rfind("/") + 1]
    beside = {
        other.removeprefix(group): np.ravel(x[()])
        for other, x in arrays.items()
        if other.startswith(group) and math.prod(x.shape) in (1, math.prod(array.shape[1:]))
    }
    gains = [other for other in beside if _GAIN.fullmatch(other)]
    if not gains or scaling == "none":
        return None
    if scaling is None:
        raise AmbiguousError(
            f"{name!r} holds integers, and {gains[0]!r} stands beside it. {decoding.SCALING_ADVICE}"
        )
    offset = next((x for other, x in beside.items() if _OFFSET.fullmatch(other)), 0)
    return beside[gains[0]] ** (1.0 if scaling == "multiply" else -1.0), offset


def _arrays(node: Any, prefix: str = "") -> dict[str, Any]:
    """Collect the arrays under a node by path, through xarray if they have named dimensions."""
    labelled = decoding.labelled(node)
    if hasattr(node, "shape"):
        return {prefix.rstrip("/") or "x0": node} if labelled is None else _variables(labelled, "")
    arrays = {} if labelled is None else _variables(labelled, prefix)
    for name in sorted(node.keys()):
        if labelled is None or not hasattr(node[name], "shape"):
            arrays |= _arrays(node[name], f"{prefix}{name}/")
    return arrays


def _opened(path: Path) -> dict[str, Any]:
    if path.is_dir():
        return _arrays(extra("zarr", "stores").open(path, mode="r"))
    if _magic(path) == _HDF5:
        return _arrays(extra("h5py", "stores").File(path, "r"))
    package, engine = _NETCDF[_magic(path)]
    extra(package, "stores")
    return _variables(decoding.opened(path, engine=engine), "")


def open_store(source: Any, scaling: str | None = None) -> Store:
    """Open a path, an xarray object, or an array or a group of h5py or zarr."""
    is_path = isinstance(source, str | os.PathLike)
    label = Path(source).name if is_path else "The data set"
    with reading(label):
        if is_xarray(source):
            arrays = _variables(source, "")
        else:
            arrays = _opened(Path(source).expanduser()) if is_path else _arrays(source)
    tables = {
        k: x for k, x in arrays.items() if len(x.shape) in (1, 2) and x.dtype.kind in "biufMm"
    }
    rows = max((x.shape[0] for x in tables.values()), default=0)
    # Text may hold the timestamps, or tell series apart.
    tables |= {k: x for k, x in arrays.items() if x.shape == (rows,) and is_text(x)}
    # Without named dimensions, an array that is wider than long has its time the other way.
    kept = {k: x for k, x in tables.items() if x.shape[0] == rows}
    kept = {k: x for k, x in kept.items() if is_xarray(x) or rows >= math.prod(x.shape[1:])}
    if not kept:
        shapes = checks.listed(f"{name} {x.shape}" for name, x in arrays.items())
        raise InputError(f"{label} holds no array of numbers that is N or N x K: {shapes}.")
    clocks = {k: x for k, x in kept.items() if x.dtype.kind == "M" and k.endswith("/time")}
    if any(not array.equals(next(iter(clocks.values()))) for array in clocks.values()):
        raise InputError(
            f"The groups of {label} have different times: {checks.listed(clocks)}. Open one with "
            "xarray.open_dataset(path, group=...), and pass it on or save it."
        )
    notable = [
        k for k, x in arrays.items() if k not in kept and math.prod(x.shape) > _NOTABLE_VALUES
    ]
    account = Account()
    if notable:
        account += noting(
            "arrays-left-out", f"Left out for their shape or type: {checks.listed(notable)}."
        )
    for calendar in {decoding.attributes(x).get(decoding.CALENDAR) for x in kept.values()} - {None}:
        account += noting(
            "calendar", f"The calendar is {calendar}, so the rows have a step but no dates."
        )
    packings = {name: packing for name in kept if (packing := _packing(name, arrays, scaling))}
    # The name of a netCDF group says nothing, if it is the only one.
    named = all(hasattr(array, "encoding") for array in kept.values())
    if named and len({name.rpartition("/")[0] for name in kept} - {""}) == 1:
        kept = {name.rpartition("/")[2]: array for name, array in kept.items()}
    return Store(label, rows, kept, account, packings)
