"""Results that add and say what made them, a user's own statistic, and slices of ensembles."""

import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import fastkm as fk
import models
from chunks import in_chunks, interrupted
from fastkm import stats

AXIS = fk.Axis(8, -3, 3)
X = models.ornstein_uhlenbeck(5000, 1, 1, 0.05, seed=1)


@pytest.fixture(scope="module")
def model():
    return fk.Langevin(lambda x, k: -k * x, 1.0, dt=0.01, params={"k": 1.0})


def test_results_add_and_say_what_made_them(model, tmp_path):
    runs = model.with_params(k=2.0).ensemble(6, 500, seed=4, start=0.0)
    parts = [fk.estimate(x, AXIS, lags=[1, 2], errors=True) for x in (runs[:2], runs[2:])]
    whole = fk.estimate(runs, AXIS, lags=[1, 2], errors=True)
    models.assert_same(sum(parts), whole)
    np.testing.assert_allclose(sum(parts).means, whole.means)
    made = whole.provenance
    assert (made["parameters"], made["seed"], made["steps"]) == ({"k": 2.0}, 4, 500)
    assert (made["streams"], made["version"]) == (range(6), fk.__version__)
    sum(parts).save(tmp_path / "km")
    loaded = fk.load(tmp_path / "km")
    assert loaded.provenance == made | {"streams": [range(2), range(2, 6)], "parts": 2}
    assert json.loads(loaded.to_xarray().attrs["provenance"])["model"] == made["model"]
    assert fk.summarize(runs, {"": stats.Histogram(0, AXIS)}).provenance == made


def test_the_digest_tells_chains_apart():
    chains = [models.birth_death(5), models.birth_death(5), models.birth_death(5, up=0.2)]
    first, same, other = (fk.estimate(chain, 1).provenance["model"] for chain in chains)
    assert first == same != other


@pytest.mark.parametrize(
    ("change", "message"),
    [({"bins": 8}, "axes"), ({"dt": 2}, "dt"), ({"lags": 2}, "lags"), ({"weights": X**2}, "weigh")],
)
def test_unlike_results_do_not_add(change, message):
    with pytest.raises(fk.InputError, match=message):
        fk.estimate(X, AXIS, dt=1) + fk.estimate(X, **{"bins": AXIS, "dt": 1} | change)


def test_records_with_their_own_times_add():
    t = np.cumsum(np.random.default_rng(0).exponential(size=5000)) * np.repeat([1, 3], 2500)
    halves = [(X[:2500], t[:2500]), (X[2500:], t[2500:])]
    found = sum(fk.estimate(x, AXIS, times=own, max_step=9) for x, own in halves)
    xs, ts = zip(*halves, strict=True)
    whole = fk.estimate(fk.Trajectories(xs), AXIS, times=ts, max_step=9)
    models.assert_same(found, whole)
    assert found.dt == pytest.approx(whole.dt)


def test_an_old_file_has_the_centres(data_dir):
    km = fk.load(data_dir / "v1/sealed/coefficients.npz")
    np.testing.assert_array_equal(km.means, np.stack(np.meshgrid(*km.centres, indexing="ij"), -1))
    assert (km.has_means, km.provenance, (km + km).counts.sum()) == (False, {}, 2 * 2999)


def test_the_files_of_version_2(data_dir):
    table = np.column_stack([np.arange(40) % 7, np.arange(40) % 3]) * 1.0
    options = {"given": 1, "variables": 0, "weights": np.arange(40), "times": np.arange(40) ** 1.1}
    fresh = fk.sweep(table, {"a": 2, "b": 3}, errors=True, lags=[1, 2], **options)
    results = fk.load(data_dir / "v2/sweep.npz")
    for km, again in (
        (results["a"], fresh["a"]),
        (fk.load(data_dir / "v2/coefficients.npz"), fresh["b"]),
    ):
        models.assert_same(km, again)
        np.testing.assert_allclose(km.means, again.means)
        np.testing.assert_allclose(km.at_lag(1).drift_error, again.at_lag(1).drift_error)
        assert (km.given, km.names, km.provenance["steps"]) == (("x1",), ("x0",), 40)


def steps_and_ends(x):
    return [(np.diff(x[:, 0]) ** 2).sum(), x[:1, 0].tolist()]


def joined(first, second):
    return [first[0] + second[0], first[1] + second[1]]


def test_a_function_sees_each_step_once_and_in_order(model, monkeypatch):
    monkeypatch.setattr("fastkm.stats.summary.PIECE_ROWS", 256)
    runs = model.ensemble(5, 1000, seed=1, start=0.0)
    values = runs.to_values()[..., 0]
    wanted = {
        "": stats.Custom(steps_and_ends, overlap=1, combine=joined),
        "far": stats.Ramps(0, 5, bins=AXIS),
    }
    for data, threads in (runs, 1), (runs, 3), (fk.Trajectories(values), 2):
        squares, firsts = fk.summarize(data, wanted, threads=threads)[""].value
        assert squares == pytest.approx((np.diff(values) ** 2).sum())
        assert firsts == values[:, ::256].ravel().tolist()


def test_a_function_resumes_and_is_saved(tmp_path):
    def counted(limits):
        return {"": stats.Custom(lambda x: Counter(pd.Series(x[:, 0]).gt(limits["x"]).tolist()))}

    data, path = in_chunks(X, 500), tmp_path / "c"
    with pytest.raises(KeyboardInterrupt):
        fk.summarize(interrupted(data, after=3), counted({"x": 1}), checkpoint=path)
    with pytest.raises(fk.InputError, match="another set of statistics"):
        fk.summarize(data, counted({"x": 2}), checkpoint=path)
    fk.summarize(data, counted({"x": 1}), checkpoint=path).save(tmp_path / "s")
    assert fk.load(tmp_path / "s")[""].value == Counter((X[:, 0] > 1).tolist())
    with pytest.raises(fk.InputError, match="DataFrame cannot be saved"):
        fk.summarize(X, {"": stats.Custom(pd.DataFrame)}, checkpoint=tmp_path / "other")


def test_a_burn_in_is_sliced_off(model, sample_chain):
    for runs in (
        model.ensemble(20, 3000, seed=1, start=9.0),
        sample_chain.ensemble(20, 3000, seed=1),
    ):
        values = runs.to_values()
        np.testing.assert_array_equal(runs[:, 1000:].to_values(), values[:, 1000:])
        np.testing.assert_array_equal(runs[2:9, 1000:][3, :50].to_values(), values[5, 1000:1050])
        axis = fk.Axis(1, -99, 99)
        found = (runs[:, 1000:], fk.Trajectories(values)[:, 1000:])
        models.assert_same(*(fk.estimate(x, axis, variables=0, dt=1) for x in found))
        for data in runs, fk.Trajectories(values):
            with pytest.raises(fk.InputError, match="without a step"):
                data[:, ::10]
    with pytest.raises(fk.InputError, match="without a step"):
        fk.Trajectories([X, X])[::10]
