"""Whatever takes data takes any source, and gives what it gives for the stored values."""

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import fastkm as fk
import models
import naive
from chunks import Log, in_chunks, logged
from fastkm import analysis
from fastkm.data import lazy
from fastkm.engine.sources import as_source, joined
from fastkm.files import objects

pytestmark = pytest.mark.filterwarnings("ignore:.*small beside its cells")

VALUES = models.ornstein_uhlenbeck(6000, 1, np.eye(2), 0.1, seed=1)
VALUES[::97, 1] = np.nan
CHAIN = models.random_chain(25, 1)
AXES = [fk.Axis(4, 0, 10)] * 2


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(lazy, "WINDOW_VALUES", 1000)
    monkeypatch.setattr(objects, "LONG", 2000)


class Watched:
    """An array that notes the most rows that were read at once."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.most = array, array.shape, array.dtype, 0

    def __getitem__(self, key):
        self.most = max(self.most, len(rows := self.array[key]))
        return rows


@pytest.mark.parametrize("kind", ["h5py", "zarr", "dask", "netCDF", "plain"])
def test_lazy_arrays(tmp_path, kind):
    table = xr.Dataset({f"x{k}": ("t", VALUES[:, k]) for k in (0, 1)})
    table.to_netcdf(tmp_path / "x.nc", engine="h5netcdf")
    with (
        h5py.File(tmp_path / "x.h5", "w") as file,
        xr.open_dataset(tmp_path / "x.nc", engine="h5netcdf") as dataset,
    ):
        source = {
            "h5py": lambda: file.create_dataset("x", data=VALUES, chunks=(300, 2)),
            "zarr": lambda: zarr.array(VALUES, chunks=(700, 1)),
            "dask": lambda: da.from_array(VALUES, 900),
            "netCDF": lambda: dataset,
            "plain": lambda: Watched(VALUES),
        }[kind]()
        naive.check(fk.estimate(source, 3, lags=[1, 7]), VALUES)
        naive.check(fk.estimate(source, 3, variables=1, lags=400), VALUES[:, 1])
        assert (fk.fit(source, 3).counts != fk.fit(VALUES, 3).counts).nnz == 0
    assert kind != "plain" or source.most <= 1000


@pytest.mark.parametrize(
    "source",
    [CHAIN.simulate(5000, seed=1), CHAIN.ensemble(90, 40, seed=1), CHAIN.ensemble(3, 1500, seed=1)],
)
def test_every_verb_takes_a_run(source):
    source = in_chunks(source, 700)
    values = source.to_values()
    stored = fk.Trajectories(values) if values.ndim == 3 else values
    mine, theirs = (fk.fit(x, AXES, state_values="mean") for x in (source, stored))
    assert (mine.two_step_counts != theirs.two_step_counts).nnz == 0
    np.testing.assert_allclose(mine.values, theirs.values)
    for verb in (
        lambda x: analysis.choose_bins(x, [AXES, [fk.Axis(2, 0, 10)] * 2]).table["drift_score"],
        lambda x: analysis.kernel_estimate(x, AXES, 2.0).drift,
        lambda x: analysis.chapman_kolmogorov(x, seed=1, variables=0, shuffles=1).distance,
        lambda x: analysis.bootstrap(x, lambda r: r.estimate(AXES).drift, seed=1, block=70).samples,
    ):
        np.testing.assert_allclose(verb(source), verb(stored))
    added = fk.Accumulator(AXES, lags=[1, 3]).add(source).result()
    models.assert_same(added, fk.estimate(stored, AXES, lags=[1, 3]))


def test_short_trajectories_laid_end_to_end():
    lengths = np.random.default_rng(0).integers(1, 90, 100)
    parts = np.split(VALUES[: lengths.sum()], lengths.cumsum()[:-1])
    gapped = np.concatenate([x for part in parts for x in (part, np.full((9, 2), np.nan))])
    result = fk.estimate(in_chunks(fk.Trajectories(parts), 1100), 3, lags=[1, 9])
    naive.check(result, gapped)
    for lag in result.lags:
        offered = np.maximum(lengths - lag, 0).sum()
        assert result.at_lag(lag).skipped == offered - result.at_lag(lag).counts.sum() > 0
    mine, theirs = fk.fit(fk.Trajectories(parts), 3), fk.fit(gapped, 3)
    assert (mine.two_step_counts != theirs.two_step_counts).nnz == 0

    def weighted_pairs(resample):
        whole = np.isfinite(resample.values[1:] + resample.values[:-1]).all(axis=1)
        return resample.estimate(1).counts.sum() - resample.weights[:-1][whole].sum()

    assert not analysis.bootstrap(
        fk.Trajectories(parts), weighted_pairs, seed=1, block=7
    ).samples.any()


def test_a_stack_of_members():
    stack = VALUES.reshape(20, 300, 2)
    with pytest.raises(fk.InputError, match="Trajectories"):
        fk.estimate(stack, 3)
    expected = fk.estimate(fk.Trajectories(fk.Series(x) for x in stack), 3, lags=2)
    for array in stack, da.from_array(stack), Watched(stack):
        models.assert_same(fk.estimate(fk.Trajectories(array), 3, lags=2), expected)


def test_an_array_resumes_and_another_is_refused(tmp_path):
    axes, log = [fk.Axis(3, -3, 3)] * 2, Log(stop_after=4)
    whole = fk.estimate(Watched(VALUES), axes, lags=[1, 2])
    options = {"lags": [1, 2], "checkpoint": tmp_path / "c"}
    with pytest.raises(KeyboardInterrupt):
        fk.estimate(logged(Watched(VALUES), log), axes, **options)
    resumed = fk.estimate(logged(Watched(VALUES), log), axes, **options)
    models.assert_same(resumed, whole, exactly=True)
    assert len(log.sizes) == 24  # two chunks for each of twelve windows, and none twice
    changed = VALUES.copy()
    changed[3000, 0] += 1e-6
    with pytest.raises(fk.InputError, match="another array"):
        fk.estimate(changed, axes, **options)


def test_one_rule_for_edges():
    for edges in [0.5, 1, 1.5], (0, 0.5, 1), [0.0, 1.0], np.array([0, 1, 2]):
        assert fk.estimate(VALUES[:, 0], edges).edges[0].tolist() == list(edges)
        assert fk.Accumulator(edges).axes[0].edges.tolist() == list(edges)
    with pytest.raises(fk.InputError, match="as floats"):
        fk.estimate(VALUES[:, 0], [60, 80])


def test_outliers_are_warned_of_in_any_binning():
    with pytest.warns(fk.FastkmWarning, match="outliers"):
        fk.sweep(np.insert(VALUES[:, 0], 9, 500), [40, fk.Axis(4, -2, 2)])


def test_a_checkpoint_knows_where_trajectories_are_cut(tmp_path):
    x, options = np.arange(600.0), {"bins": [fk.Axis(3, 0, 600)], "checkpoint": tmp_path / "c"}
    fk.estimate(fk.Trajectories(x.reshape(200, 3)), **options)
    with pytest.raises(fk.InputError, match="array"):
        fk.estimate(fk.Trajectories(x.reshape(150, 4)), **options)


def test_infinite_values_are_gaps_when_rows_are_joined():
    rows = joined(as_source(fk.Trajectories([[1, np.inf], [-np.inf, 4]])), 1)
    np.testing.assert_array_equal(rows.ravel(), [1, np.nan, np.nan, np.nan, 4])
