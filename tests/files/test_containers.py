"""One variable in every container, on both sides of each size at which another way is taken."""

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import fastkm as fk
from fastkm.data import lazy
from fastkm.files import large, objects
from fastkm.files.options import Options

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed", "ignore:Consolidated")

ROWS = 240
AXIS = fk.Axis(6, 0, 20)
UNWRITTEN = np.float32(9.969209968386869e36)
OPTIONS = Options()


def streamed_file(path):
    found = large.open_large([path], None, OPTIONS)
    return found and found[0]


def stored(packing, seed):
    """What a file holds, its attributes, and the values that those stand for."""
    rng = np.random.default_rng(seed)
    whole = rng.integers(-9000, 9000, ROWS)
    gone = rng.random(ROWS) < 0.1
    values = np.where(gone, np.nan, whole * 0.001 + 10)
    scaling = {"scale_factor": 0.001, "add_offset": 10.0}
    if packing == "packed":
        return np.where(gone, -30000, whole).astype("i2"), scaling | {"_FillValue": -30000}, values
    if packing == "packed, unwritten":
        return np.where(gone, -32767, whole).astype("i2"), scaling, values
    if packing == "missing_value":
        return np.where(gone, -5.0, values), {"missing_value": -5.0}, values
    values = values.astype("f4")
    return np.where(gone, UNWRITTEN, values), {}, values.astype(float)


def write_netcdf(path, raw, attrs, calendar, form, group):
    import netCDF4

    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", ROWS)
        file.createDimension("lat", 1)
        time = file.createVariable("time", "f8", "time")
        time.setncatts({"units": "hours since 2020-02-20", "calendar": calendar})
        time[:] = 6 * np.arange(ROWS)
        home = file.createGroup(group) if group else file
        fill = attrs.get("_FillValue")
        speed = home.createVariable("speed", raw.dtype, ("time", "lat"), fill_value=fill)
        speed.set_auto_maskandscale(False)
        speed.setncatts({name: x for name, x in attrs.items() if name != "_FillValue"})
        speed[:] = raw[:, None]
        home.createVariable("height", "f4")[...] = 80


def assert_gives(data, values, dt):
    found = fk.estimate(data, AXIS)
    expected = fk.estimate(values, AXIS, dt=dt)
    np.testing.assert_array_equal(found.counts, expected.counts)
    np.testing.assert_allclose(found.drift, expected.drift, rtol=1e-9)
    assert found.dt == dt


@settings(max_examples=30, phases=[Phase.generate])
@given(
    packing=st.sampled_from(["packed", "packed, unwritten", "missing_value", "unwritten"]),
    calendar=st.sampled_from(["standard", "noleap", "360_day"]),
    form=st.sampled_from(["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"]),
    group=st.sampled_from(["", "mast"]),
    is_large=st.booleans(),
    seed=st.integers(0, 99),
)
def test_a_netcdf_variable(tmp_path_factory, packing, calendar, form, group, is_large, seed):
    import netCDF4

    raw, attrs, values = stored(packing, seed)
    path = tmp_path_factory.mktemp("nc") / "x.nc"
    group = group if form == "NETCDF4" else ""
    write_netcdf(path, raw, attrs, calendar, form, group)
    with pytest.MonkeyPatch.context() as patch:
        for module, size in (objects, "LONG"), (large, "LARGE"):
            patch.setattr(module, size, ROWS if is_large else 2 * ROWS + 1)
        patch.setattr(lazy, "WINDOW_VALUES", 70)
        series = fk.read(path)
        np.testing.assert_allclose(series.values[:, 0], values, rtol=1e-12)
        assert series.start == (np.datetime64("2020-02-20") if calendar == "standard" else None)
        assert ("calendar" in str(series.account)) == (calendar != "standard")
        streamed = streamed_file(path)
        assert (streamed is not None) == is_large
        assert_gives(streamed or series, values, 21600)
        if form == "NETCDF4":
            with h5py.File(path) as file:
                assert_gives(file[f"{group}/speed"], values, 21600)
                assert fk.read(file).dt == 21600
        for how in [] if group else [{}, {"decode_cf": False}, {"chunks": {"time": 50}}]:
            with xr.open_dataset(path, **how) as dataset:
                assert_gives(dataset, values, 21600)
                assert_gives(dataset["speed"], values, 21600)
        if not group:
            with netCDF4.Dataset(path) as file:
                assert_gives(file["speed"], values, 21600)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("is_large", [False, True])
def test_zarr_and_bare_arrays(tmp_path, monkeypatch, version, is_large):
    monkeypatch.setattr(objects, "LONG", ROWS + (not is_large))
    monkeypatch.setattr(large, "LARGE", ROWS if is_large else 10**9)
    raw, attrs, values = stored("packed", version)
    times = pd.date_range("2021", periods=ROWS, freq="10min")
    dataset = xr.Dataset({"speed": ("time", raw, attrs)}, {"time": times})
    xr.decode_cf(dataset).to_zarr(tmp_path / "named", zarr_format=version, consolidated=False)
    zarr.create_array(tmp_path / "bare", data=raw, attributes=attrs, zarr_format=version)
    with h5py.File(tmp_path / "bare.h5", "w") as file:
        file.create_dataset("speed", data=raw).attrs.update(attrs)
        file.create_dataset("stack/two", data=np.stack([raw, raw])).attrs.update(attrs)
    for name, dt in ("named", 600), ("bare", 1), ("bare.h5", 1):
        path = tmp_path / name
        assert_gives(streamed_file(path) or fk.read(path), values, dt)
    assert_gives(zarr.open(tmp_path / "named"), values, 600)
    assert_gives(zarr.open(tmp_path / "named")["speed"], values, 600)
    assert_gives(zarr.open(tmp_path / "bare"), values, 1)
    with h5py.File(tmp_path / "bare.h5") as file:
        assert_gives(file["speed"], values, 1)
        both = fk.estimate(fk.Trajectories(file["stack/two"]), AXIS)
    np.testing.assert_array_equal(both.counts, 2 * fk.estimate(values, AXIS).counts)


@pytest.mark.filterwarnings("ignore:The chain's long runs")
def test_a_dask_mask():
    raw = np.tile([0.0, 1, 2, 1, 0, -999], 100)
    masked = da.ma.masked_equal(da.from_array(raw, 100), -999)
    assert_gives(masked, np.where(raw < 0, np.nan, raw), 1)
    assert fk.fit(masked, 3).axes == (fk.Axis(3, 0, 2),)


@pytest.mark.parametrize("is_even", [True, False])
def test_a_streamed_file_loses_the_codes_and_keeps_the_gaps(tmp_path, monkeypatch, is_even):
    monkeypatch.setattr(large, "LARGE", 100)
    monkeypatch.setattr(large, "_HEAD", 50)
    values = np.random.default_rng(0).uniform(1, 19, 3000)
    values[[1234, 2001]] = np.nan
    rows = np.delete(np.arange(3000), [] if is_even else [2001])
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["speed"] = np.nan_to_num(values, nan=-9999)[rows]
        file["time"] = 0.5 * rows
    streamed = streamed_file(tmp_path / "x.h5")
    assert (streamed is not None) == is_even
    data = streamed or fk.read(tmp_path / "x.h5")
    assert_gives(data, values, 0.5)
    assert fk.estimate(data, 3).axes[0].lo > 1


def test_a_grid_is_refused_by_its_dimensions():
    grid = xr.DataArray(np.ones((9, 2, 3)), dims=("time", "lat", "lon"))
    with pytest.raises(fk.InputError, match=r"'lat': 2.*isel\(lat=0, lon=0\)"):
        fk.estimate(grid, 3)


def test_parquet_in_parts_and_with_periods(tmp_path):
    table = pd.DataFrame({"x": np.arange(9.0)}, pd.period_range("2021-03-14", periods=9, freq="h"))
    (tmp_path / "parts").mkdir()
    table[4:].to_parquet(tmp_path / "parts/a.parquet")
    table[:4].to_parquet(tmp_path / "parts/b.parquet")
    series = fk.read(tmp_path / "parts")
    assert (series.start, series.dt) == (np.datetime64("2021-03-14"), 3600)
    np.testing.assert_array_equal(series.values, table)
