"""A checkpoint resumes the job that wrote it, and no other."""

import errno
import fcntl
import os

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import fastkm as fk
import models
from chunks import in_chunks, interrupted
from fastkm import stats
from fastkm.engine.sources import as_source
from fastkm.files.large import open_large
from fastkm.files.options import Options

VALUES = models.ornstein_uhlenbeck(3000, 1, 1, 0.1, seed=1)[:, 0]
EDGES = np.linspace(-3, 3, 2001)
LAGS = np.arange(0, 2400, 2)
LONG = 2**24 + 2**20
"""A store of this many values is known by its files."""


def nudged(array, by):
    changed = array.copy()
    changed[array.size // 2] += by
    return changed


def days(*starts):
    return fk.Trajectories([fk.Series(VALUES, start=start, dt=600) for start in starts])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (stats.Histogram(0, EDGES), stats.Histogram(0, nudged(EDGES, 1e-12))),
        (
            stats.Ramps(0, bins=fk.Axis.from_edges(EDGES**3)),
            stats.Ramps(0, bins=fk.Axis.from_edges(nudged(EDGES**3, 1e-12))),
        ),
        (stats.Autocorrelation(0, LAGS), stats.Autocorrelation(0, nudged(LAGS, 1))),
        (stats.Autocorrelation(0, 1), stats.Autocorrelation(0, [1])),
        (stats.Spells(0, below=1), stats.Spells(0, above=1)),
        (stats.Windows(0, 9), stats.Windows(0, 9, cover=0.5)),
    ],
)
def test_other_settings(tmp_path, first, second):
    fk.summarize(VALUES, {"": first}, checkpoint=tmp_path / "c")
    fk.summarize(VALUES.copy(), {"another label": first}, checkpoint=tmp_path / "c")
    with pytest.raises(fk.InputError, match="another set of statistics"):
        fk.summarize(VALUES, {"": second}, checkpoint=tmp_path / "c")


def test_the_start_of_a_later_trajectory(tmp_path):
    wanted = {"": stats.Profile(0, "day")}
    fk.summarize(days("2020", "2021"), wanted, checkpoint=tmp_path / "c")
    with pytest.raises(fk.InputError, match="another start"):
        fk.summarize(days("2020", "2021-01-01T06"), wanted, checkpoint=tmp_path / "c")


def test_a_series_of_a_model_with_other_labels(tmp_path):
    def run(**labels):
        chain = fk.MarkovChain(np.full((2, 2), 0.5), time_unit="s", **labels)
        return in_chunks(chain.simulate(300, seed=1, begin="2020"), 100)

    with pytest.raises(KeyboardInterrupt):
        interrupted(run(dt=60), after=1).write(tmp_path / "x.csv", checkpoint=tmp_path / "c")
    for other in run(dt=600), run(dt=60, names=["y"]):
        with pytest.raises(fk.InputError, match="another labelling"):
            other.write(tmp_path / "x.csv", checkpoint=tmp_path / "c")


def identity(data):
    return as_source(data).identity()


def in_hdf5(path, edit):
    with h5py.File(path, "a") as file:
        file.require_dataset("x", (LONG,), np.int8, chunks=(2**20,))[edit] = 1
    with h5py.File(path) as file:
        return identity(file["x"])


def in_zarr(path, edit):
    zarr.open_array(path, mode="a", shape=(LONG,), dtype=np.int8, chunks=(2**20,))[edit] = 1
    return identity(zarr.open_array(path, mode="r"))


def in_dask(path, edit):
    in_zarr(path, edit)
    return identity(da.from_zarr(path))


def in_netcdf(path, edit):
    if not path.exists():
        xr.Dataset({"x": ("t", np.zeros(LONG, np.int8))}).to_netcdf(path, engine="h5netcdf")
    with h5py.File(path, "a") as file:
        file["x"][edit] = 1
    with xr.open_dataset(path, engine="h5netcdf") as dataset:
        return identity(dataset)


@pytest.mark.parametrize("store", [in_hdf5, in_zarr, in_dask, in_netcdf])
def test_one_value_of_a_long_store_is_edited(tmp_path, store):
    path = tmp_path / "store"
    unread = 500_000  # between the samples that are read in any case
    assert store(path, 0) != store(path, unread)


def test_a_long_store_that_is_untouched_is_the_same(tmp_path):
    path = tmp_path / "store"
    assert in_zarr(path, 0) == identity(zarr.open_array(path, mode="r"))


def test_a_short_store_may_be_copied(tmp_path):
    zarr.save_array(tmp_path / "x.zarr", VALUES)
    assert identity(zarr.open_array(tmp_path / "x.zarr")) == identity(VALUES)


@pytest.mark.filterwarnings("ignore:.*may be stuck")
def test_a_streamed_file_of_a_command_is_known_by_its_time(tmp_path):
    def streamed():
        return identity(open_large([path], None, Options())[0])

    path = tmp_path / "x.h5"
    in_hdf5(path, 0)
    before = streamed()
    assert streamed() == before
    os.utime(path, ns=(0, 0))
    assert streamed() != before


def no_locks(*_):
    raise OSError(errno.ENOLCK, "No locks available")


def test_a_lock_of_another_program_is_left_alone(tmp_path):
    (tmp_path / "uv.lock").write_text("mine")
    fk.estimate(VALUES, [fk.Axis(3, -3, 3)], checkpoint=tmp_path / "uv")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["uv", "uv.lock"]


def test_a_disk_without_locks(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", no_locks)
    with pytest.warns(fk.FastkmWarning, match="cannot be locked"):
        fk.estimate(VALUES, [fk.Axis(3, -3, 3)], checkpoint=tmp_path / "c")
    assert [path.name for path in tmp_path.iterdir()] == ["c"]
