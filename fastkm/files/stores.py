"""HDF5, netCDF and zarr: files of named arrays, which may be larger than memory."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.base.extras import extra
from fastkm.data.lazy import Lazy

_HDF5 = b"\x89HDF"
_NETCDF = b"CDF"
"""The bytes with which such files begin."""
_NOTABLE_VALUES = 100
"""An array that is left out is mentioned only if it holds more."""


def is_store(path: object) -> bool:
    if not isinstance(path, str | os.PathLike):
        return False
    if os.path.isdir(path):
        return any(Path(path, name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))
    try:
        with open(path, "rb") as file:
            magic = file.read(4)
    except OSError:
        return False
    return magic == _HDF5 or (magic[:3] == _NETCDF and magic[3:] in (b"\1", b"\2", b"\5"))


@dataclass(frozen=True)
class Store:
    """The arrays of a file that run along its longest axis, by name. None has been read."""

    arrays: dict[str, Any]
    units: dict[str, str]
    left_out: list[str]

    @property
    def rows(self) -> int:
        return int(next(iter(self.arrays.values())).shape[0])

    def names(self, array: str) -> list[str]:
        width = math.prod(self.arrays[array].shape[1:])
        lone = "x" if len(self.arrays) == 1 else f"{array} "
        return [array] if width == 1 else [f"{lone}{k}" for k in range(width)]

    def frame(self, begin: int, end: int) -> Any:
        import pandas as pd

        columns = {}
        for array, values in self.arrays.items():
            table = Lazy([values], self.rows)[begin:end]
            for name, column in zip(self.names(array), table.T, strict=True):
                unit = self.units.get(array)
                plain = column.astype(column.dtype.newbyteorder("="))
                columns[f"{name} ({unit})" if unit else name] = plain
        return pd.DataFrame(columns)


def _leaves(group: Any, prefix: str) -> dict[str, Any]:
    if hasattr(group, "shape"):
        return {prefix.rstrip("/") or "x0": group}
    return {
        k: x for name in sorted(group) for k, x in _leaves(group[name], f"{prefix}{name}/").items()
    }


def _variables(path: Path) -> dict[str, Any]:
    """What xarray wrote is opened with it, which decodes times, scales and fill values."""
    if path.is_dir():
        found = _leaves(extra("zarr", "stores").open(path, mode="r"), "")
        first: Any = next(iter(found.values()), None)
        named = first is not None and (
            "_ARRAY_DIMENSIONS" in first.attrs or getattr(first.metadata, "dimension_names", None)
        )
        if not named or list(found) == ["x0"]:
            return found
        options: dict[str, Any] = {"engine": "zarr", "consolidated": False}
    else:
        with path.open("rb") as file:
            options = {"engine": "scipy" if file.read(3) == _NETCDF else None}
        if options["engine"] is None:
            root = extra("h5py", "stores").File(path, "r")
            if "_NCProperties" not in root.attrs:
                return _leaves(root, "")
            root.close()
    try:
        dataset = extra("xarray", "stores").open_dataset(path, cache=False, **options)
    except ImportError:
        raise InputError('This needs h5netcdf. In a clone, run pip install ".[stores]".') from None
    dataset = dataset.squeeze()  # such as the one cell of a grid
    time = max(dataset.sizes, key=dataset.sizes.get, default=None)
    if dataset.data_vars and all(own.ndim > 2 for own in dataset.data_vars.values()):
        others = [name for name in dataset.sizes if name != time]
        cell = ", ".join(f"{name}=0" for name in others)
        raise InputError(
            f"{path.name} holds a grid, {dict(dataset.sizes)}, and a series is one cell. Pick "
            f"that with xarray.open_dataset(path).isel({cell}), and pass it on or save it."
        )
    return {
        str(name): x.transpose(time, ...) if time in x.dims else x
        for name, x in dataset.variables.items()
    }


def open_store(source: Any) -> Store:
    path = Path(source)
    try:
        found = _variables(path)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"Cannot read {path}: {str(error).splitlines()[0]}") from None
    tables = {k: x for k, x in found.items() if len(x.shape) in (1, 2) and x.dtype.kind in "biufMm"}
    rows = max((x.shape[0] for x in tables.values()), default=0)
    kept = {k: x for k, x in tables.items() if x.shape[0] == rows >= math.prod(x.shape[1:])}
    if not kept:
        shapes = checks.listed(f"{name} {x.shape}" for name, x in found.items())
        raise InputError(f"{path.name} holds no array of numbers that is N or N x K: {shapes}.")
    units = {name: x.attrs.get("units", "") for name, x in kept.items()}
    texts = {
        k: x.decode(errors="replace") if isinstance(x, bytes) else str(x) for k, x in units.items()
    }
    left_out = [
        name for name, x in found.items() if name not in kept and np.prod(x.shape) > _NOTABLE_VALUES
    ]
    return Store(kept, texts, left_out)
