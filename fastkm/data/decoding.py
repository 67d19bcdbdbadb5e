"""Decoding the numbers in a store into values and times.

netCDF and its relatives pack values into integers, mark gaps with fill values, and count time from
an origin in some calendar (the CF conventions). xarray decodes all that, whether a variable comes
from a path or as an open h5py, netCDF4, zarr or xarray object.
"""

import re
import warnings
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import AmbiguousError, InputError, reading
from fastkm.base.extras import extra
from fastkm.data.to_frames import is_xarray
from fastkm.data.trajectories import names_trajectories, time_of

CALENDAR = "counted_in_calendar"
"""The attribute of a time whose dates NumPy cannot hold, and which has become a duration."""
_ORIGIN = {"year": 1970, "month": 1, "day": 1, "hour": 0, "minute": 0, "second": 0}
"""The origin of such durations. It is the same in every file, so that files can be joined."""
SCALINGS = ("multiply", "divide", "none")
SCALING_ADVICE = (
    "Say what that does to the values with scaling='multiply', 'divide' or 'none' (--scaling "
    "multiply, --scaling divide or --scaling none)."
)
_VALID = ("valid_range", "valid_min", "valid_max")
_DIVISORS = (10, 100, 1000, 10_000)
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_FILLS = ("_FillValue", "missing_value")
_OF_DIMENSIONS = ("DIMENSION_LIST", "REFERENCE_LIST", "_ARRAY_DIMENSIONS")
"""The attributes by which HDF5 and zarr 2 name dimensions."""
_SINCE = re.compile(r"(?i)\s*(?!month|year)[a-z]+ since \d")
"""A unit such as "days since 2000". xarray refuses months and years, whose length varies, so
those stay plain numbers."""
_UNWRITTEN = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": 1 - 2**15}
_UNWRITTEN |= {"u2": 2**16 - 1, "i4": 1 - 2**31, "u4": 2**32 - 1}
"""netCDF's default fill values by type, which stand in slots that were never written."""


def _library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def is_node(data: object) -> bool:
    """Tell whether this is an array or a group of a store, without importing its library."""
    return _library(data) in ("h5py", "zarr", "netCDF4") and (
        hasattr(data, "attrs") or hasattr(data, "ncattrs")
    )


def attributes(array: Any) -> dict[str, Any]:
    """Return the attributes that affect an array's values, as plain scalars and strings."""
    stored = getattr(array, "attrs", {})
    relevant = {}
    for name in (*_PACKING, *_FILLS, *_VALID, "units", "calendar", CALENDAR):
        if name in stored:
            value = stored[name]
            # HDF5 stores a number as an array, and text as bytes.
            value = value[0] if np.shape(value) == (1,) else value
            relevant[name] = value.decode(errors="replace") if isinstance(value, bytes) else value
    # h5py and zarr keep a fill value apart from the attributes.
    if fill := _declared(getattr(array, "fillvalue", getattr(array, "fill_value", None))):
        relevant.setdefault("_FillValue", fill)
    return relevant


def _declared(fill: Any) -> Any:
    """Give a store's fill value, or None. The default of 0 declares nothing, nor does NaN."""
    return fill if isinstance(fill, int | float | np.number) and fill == fill != 0 else None


def has_a_fill(array: Any) -> bool:
    stored = getattr(array, "encoding", {}) | attributes(array)
    return any(name in stored for name in _VALID) or any(
        _declared(np.ravel(stored[name])[0]) for name in _FILLS if name in stored
    )


def ambiguous_factor(array: Any, scaling: str | None) -> float | None:
    """Give a bare array's `scale_factor` if it may mean a division, as it does in NREL's files.

    With named dimensions, a file follows netCDF's conventions, in which it multiplies.
    """
    attrs = attributes(array)
    if attrs.get("scale_factor") not in _DIVISORS or "add_offset" in attrs or is_xarray(array):
        return None
    if scaling is None:
        raise AmbiguousError(
            f"An array has a scale_factor of {attrs['scale_factor']:g}. {SCALING_ADVICE}"
        )
    return float(attrs["scale_factor"])


def _counts_dates(attrs: dict[str, Any]) -> bool:
    return bool(_SINCE.match(str(attrs.get("units"))))


def is_encoded(array: Any) -> bool:
    attrs = attributes(array)
    return _counts_dates(attrs) or any(name in attrs for name in (*_PACKING, *_FILLS, *_VALID))


def _unwritten(variable: Any) -> Any:
    """Return the default fill value of a netCDF variable, or None if it declares another."""
    import xarray as xr

    stored = variable.encoding | variable.attrs
    dtype = np.dtype(variable.encoding.get("dtype", variable.dtype))
    fill = _UNWRITTEN.get(dtype.str[1:])
    is_zarr = "compressors" in stored
    if fill is None or is_zarr or "_FillValue" in stored or variable.dtype.kind not in "iuf":
        return None
    # The user's xarray may have unpacked the values already, and the fill with them.
    applied = {name: variable.encoding[name] for name in _PACKING if name in variable.encoding}
    return xr.decode_cf(xr.Dataset({"x": ((), dtype.type(fill), applied)}))["x"].values[()]


def _valid_range(variable: Any) -> tuple[float, float]:
    """Give the range of valid values after unpacking. Packed data state it in their own type."""
    attrs = variable.attrs
    given = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    ends = np.array([np.nan if end is None else np.ravel(end)[0] for end in given], float)
    packing = variable.encoding
    if all(np.asarray(end).dtype.kind in "iu" for end in given if end is not None):
        # Half a step of room keeps the ends themselves, however they were rounded.
        room = 0.5 if "scale_factor" in packing else 0
        ends = (ends + np.array([-room, room])) * packing.get("scale_factor", 1) + packing.get(
            "add_offset", 0
        )
        ends = ends[:: -1 if packing.get("scale_factor", 1) < 0 else 1]
    return float(np.nan_to_num(ends[0], nan=-np.inf)), float(np.nan_to_num(ends[1], nan=np.inf))


def decoded(dataset: Any) -> Any:
    """Apply whatever decoding an xarray Dataset still needs, without reading its values."""
    import xarray as xr

    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        fill = _unwritten(variable) if "dtype" in variable.encoding else None
        if "_FillValue" not in variable.encoding | variable.attrs:
            fill = _declared(variable.encoding.get("fill_value")) or fill
        # A fill makes floats of whole times, so those get one only if they need it.
        if fill is not None and (name not in dataset.coords or (variable == fill).any()):
            if "missing_value" in variable.attrs:  # xarray warns of two that differ
                fill = np.append(variable.attrs.pop("missing_value"), fill)
            variable.attrs["_FillValue"] = fill
    with reading("the variables"), warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # of several fills, or far dates
        for name, variable in list(dataset.variables.items()):
            for factor in "scale_factor", "add_offset":
                if isinstance(variable.attrs.get(factor), str | bytes):
                    variable.attrs[factor] = float(variable.attrs[factor])
            if is_encoded(variable):
                dated = _counts_dates(variable.attrs)
                variable = xr.conventions.decode_cf_variable(
                    name, variable, decode_times=dated, decode_timedelta=False
                )
                # xarray leaves the valid range alone. It is applied as the rows are read.
                if any(key in variable.attrs for key in _VALID):
                    ends = _valid_range(variable)
                    variable.attrs = {k: x for k, x in variable.attrs.items() if k not in _VALID}
                    variable.attrs |= {"valid_range": ends} if variable.dtype.kind in "iuf" else {}
                dataset[name] = variable
            has_objects = variable.dtype.kind == "O" and variable.ndim == 1 and variable.size
            if has_objects and (calendar := getattr(variable[0].item(), "calendar", None)):
                origin = variable[0].item().replace(**_ORIGIN)
                elapsed = (variable.values - origin).astype("timedelta64[us]")
                dataset[name] = (variable.dims, elapsed, {CALENDAR: calendar})
    return dataset


def decoded_rows(array: Any, rows: Array) -> Array:
    """Decode some rows that were read from a bare array, as its attributes say."""
    xr = extra("xarray", "stores")
    flat = xr.Dataset({"x": ("row", rows.reshape(-1), attributes(array))})
    variable = decoded(flat)["x"]
    values = variable.values.reshape(rows.shape)
    if "valid_range" not in variable.attrs:
        return values
    lo, hi = variable.attrs["valid_range"]
    return np.where((values < lo) | (values > hi), np.nan, values)


def one_series(data: Any) -> Any:
    """Make a decoded Dataset without axes of length 1. Refuse a spatial grid."""
    dataset = data if hasattr(data, "data_vars") else data.to_dataset(name=data.name or "x0")
    if max(dataset.sizes.values(), default=0) > 1:
        dataset = dataset.squeeze()
    # Bounds say where each step begins and ends, and scalars describe the site.
    bounds = {
        (variable.encoding | variable.attrs).get("bounds")
        for variable in dataset.variables.values()
    }
    aside = [
        name for name, variable in dataset.variables.items() if name in bounds or not variable.ndim
    ]
    dataset = dataset.drop_vars(aside).copy()
    for variable in dataset.variables.values():
        # Arithmetic keeps the attributes of what was read from a file, but not its encoding.
        if "dtype" not in variable.encoding:
            variable.attrs = {name: x for name, x in variable.attrs.items() if name not in _VALID}
    dataset = decoded(dataset)
    along_one = {name: variable for name, variable in dataset.coords.items() if variable.ndim == 1}
    dates = [name for name, variable in along_one.items() if variable.dtype.kind == "M"]
    timed = dates or [name for name, variable in along_one.items() if variable.dtype.kind == "m"]
    if len(timed) == 1 and timed[0] not in dataset.dims:  # as in time(obs)
        dataset = dataset.swap_dims({along_one[timed[0]].dims[0]: timed[0]})
    across = [
        [dim for dim in x.dims if not names_trajectories(str(dim))]
        for x in dataset.data_vars.values()
    ]
    if across and all(len(dims) > 2 for dims in across):
        time = time_of(dataset)
        cell = ", ".join(f"{name}=0" for name in dataset.sizes if name != time)
        raise InputError(
            f"The data are a grid, {dict(dataset.sizes)}, and a series is one cell. Pick that with "
            f"xarray.open_dataset(path).isel({cell}), and pass it on or save it."
        )
    return dataset


def opened(source: Any, **how: Any) -> Any:
    """Open a Dataset without decoding it, and without caching what is read."""
    xr = extra("xarray", "stores")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")  # zarr, of other files
        return xr.open_dataset(source, cache=False, mask_and_scale=False, decode_times=False, **how)


def _has_dimensions(array: Any) -> bool:
    names = getattr(getattr(array, "metadata", None), "dimension_names", None)
    return bool(names) or any(mark in array.attrs for mark in _OF_DIMENSIONS)


def _group_of(node: Any, path: str) -> Any:
    """Open the group at `path`, in the store that a node belongs to, as a Dataset."""
    xr = extra("xarray", "stores")
    if _library(node) == "zarr":
        return opened(node.store, engine="zarr", group=path, consolidated=False)
    if _library(node) == "netCDF4":
        return opened(
            xr.backends.NetCDF4DataStore(node.group() if hasattr(node, "shape") else node)
        )
    file = extra("h5netcdf", "stores").File(
        node.file, "r", phony_dims="sort", decode_vlen_strings=True
    )
    file.hdf5 = node.file  # which would be closed once nothing else refers to it
    return opened(xr.backends.H5NetCDFStore(file, group=path or None))


def _within_its_group(array: Any) -> Any:
    """Reopen a zarr array through its group. By itself, it lacks its times and its fill value."""
    folder = getattr(array.store, "root", None)
    if folder is None:
        return array
    try:
        return extra("zarr", "stores").open_group(folder.parent, mode="r")[folder.name]
    except FileNotFoundError:
        return array


def labelled(node: Any) -> Any:
    """Open an array or a group as an xarray object. Return None without named dimensions."""
    is_array = hasattr(node, "shape")
    if is_array and _library(node) == "zarr" and not node.path:
        node = _within_its_group(node)
    path = str(node.name).strip("/")
    if _library(node) != "netCDF4":
        members = [node] if is_array else (node[name] for name in node.keys())  # noqa: SIM118
        is_named = any(hasattr(array, "shape") and _has_dimensions(array) for array in members)
        if not is_named or (is_array and not path):
            return None
    group, _, name = path.rpartition("/") if is_array else (path, "", "")
    dataset = _group_of(node, group)
    while group and _library(node) != "netCDF4":  # a group's times may stand in one above it
        group = group.rpartition("/")[0]
        above = _group_of(node, group)
        lacking = [
            dim for dim in dataset.sizes if dim in above.coords and dim not in dataset.coords
        ]
        dataset = dataset.assign_coords({dim: above[dim].variable for dim in lacking})
    times = [
        k for k, array in dataset.data_vars.items() if k != name and _counts_dates(array.attrs)
    ]
    return dataset.set_coords(times)[name] if is_array else dataset
