import numpy as np
import pytest

import fastkm as fk
import models
import naive
from chunks import in_chunks
from fastkm import analysis
from fastkm.analysis import selection

CHAIN = models.random_chain(25, 1)
BINNINGS = [[4, 5], 3, [fk.Axis(2, 0, 7, circular=True), [0, 1.5, 9]], [4, 5]]
CANDIDATES = [3, 5, 8, 12, 18, 27, 40, 60, 90, 135, 200]


@pytest.mark.parametrize("kind", ["run", "ensemble", "chain", "file"])
def test_each_result_equals_its_own_estimate(kind, tmp_path):
    np.save(tmp_path / "x.npy", models.rough_series(3500, 2, seed=1))
    source = {
        "run": CHAIN.simulate(5000, seed=1),
        "ensemble": CHAIN.ensemble(5, 500, seed=1),
        "chain": CHAIN,
        "file": in_chunks(np.load(tmp_path / "x.npy", mmap_mode="r"), 1000),
    }[kind]
    results = fk.sweep(source, BINNINGS, lags=[1, 3])
    assert results.labels == ("4x5", "3x3", "2x2", "4x5 (2)")
    assert results["3x3"] is results[1] is results[1:][0]
    for bins, result in zip(BINNINGS, results, strict=True):
        models.assert_same(result, fk.estimate(source, bins, lags=[1, 3]), exactly=True)


def test_pandas_and_xarray():
    series = fk.Series(np.random.default_rng(0).random((900, 2)), names=["v", "drift"], dt=2)
    results = fk.sweep(series, {"fine": [3, 4], "coarse": 2}, errors=True)
    km, table, tree = results["fine"], results.to_pandas(), results.to_xarray()
    assert table["binning"].value_counts().to_dict() == {"fine": 12, "coarse": 4}
    row = table.iloc[2 * 4 + 1]
    assert (row["v"], row["drift_"]) == (km.centres[0][2], km.centres[1][1])
    assert row["diffusion_v_drift"] == km.diffusion[2, 1, 0, 1]
    assert row["drift_error_v"] == km.drift_error[2, 1, 0]
    assert tree["fine"]["diffusion"].sel(i="v", j="drift")[2, 1] == km.diffusion[2, 1, 0, 1]
    assert tree["fine"].attrs["rates_per"] == "s"


def true_errors(x, quantity, truth, dt):
    results = fk.sweep(x, CANDIDATES, dt=dt)
    points = x[:-1:7, 0]
    true = truth(points)
    fields = (getattr(km, quantity).ravel()[km.axes[0].index(points)] for km in results)
    return np.array([np.sqrt(np.mean((field - true) ** 2)) for field in fields])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A few outliers")
@pytest.mark.parametrize("process", ["Ornstein-Uhlenbeck", "double well"])
def test_the_recommendation_is_nearly_the_best(process, record_property):
    dt, truths = 0.01, {"drift": lambda x: -x}
    if process == "double well":
        truths = {"drift": lambda x: x - x**3, "diffusion": lambda x: 0.3 + 0.2 * x**2}
        path = fk.Langevin(*truths.values(), dt=dt).simulate(20 * 10**6, start=0.0, seed=1)
        datasets = iter(path.to_values().reshape(20, -1, 1))
    else:
        datasets = (models.ornstein_uhlenbeck(10**6, 1, 1, dt, seed) for seed in range(20))
    errors = {quantity: [] for quantity in truths}
    for x in datasets:
        choice = analysis.choose_bins(x, CANDIDATES)
        for quantity, truth in truths.items():
            found = true_errors(x, quantity, truth, dt)
            chosen = CANDIDATES.index(getattr(choice, quantity)[0].bins)
            errors[quantity].append(found[chosen] / found.min())
    for quantity, ratios in errors.items():
        record_property(quantity, float(np.median(ratios)))
        assert np.median(ratios) <= 1.25


def test_scores_are_those_of_plain_cross_validation():
    x = models.ornstein_uhlenbeck(901, 1, 1, 0.3, seed=1)[:, 0]
    axes = [fk.Axis(n, -5, 5) for n in (2, 40, 10**4)]
    table = analysis.choose_bins(x, [[axis] for axis in axes], folds=3).table
    change, fold = np.diff(x), np.arange(900) // 300
    predicted = np.full((2, 900), np.nan)
    for row, axis in zip(predicted, axes, strict=False):
        cell = axis.index(x[:-1])
        for i in range(900):
            if (others := (cell == cell[i]) & (fold != fold[i])).any():
                row[i] = change[others].mean()
    common = np.isfinite(predicted).all(axis=0)
    expected = ((predicted - change)[:, common] ** 2).mean(axis=1) / change[common].var()
    np.testing.assert_allclose(table["drift_score"], [*expected, np.nan])
    np.testing.assert_allclose(table["coverage"][:2], np.isfinite(predicted).mean(axis=1))
    assert common.mean() < 1


def test_finer_states_fit_better_and_cover_less(sample):
    table = analysis.sweep_states(sample, [[8, 8], [30, 40]], variables=[0, 1])
    coarse, fine = table.loc["8x8"], table.loc["30x40"]
    assert fine["marginal_distance"] < coarse["marginal_distance"] / 3
    assert fine["transition_coverage"] < coarse["transition_coverage"] <= 1


@pytest.mark.parametrize(("binnings", "message"), [([], "empty"), (5, "must be a list")])
def test_bad_binnings(binnings, message):
    with pytest.raises(fk.InputError, match=message):
        fk.sweep(CHAIN, binnings)


@pytest.mark.slow
@pytest.mark.parametrize("width", [1, 2, 3])
def test_binnings_that_share_a_sum_give_their_own_results(width):
    values, rng = models.rough_series(300_000, width, seed=width), np.random.default_rng(width)

    def axis(k):
        if k == 2:
            return fk.Axis(rng.integers(1, 5), 1, 6, circular=True)
        uneven = np.unique(np.append(rng.uniform(0, 9, 5).round(1), [-0.5, 9.5]))
        even = fk.Axis(rng.integers(1, 12), rng.choice([0, 0.3]), rng.choice([10, 7.7, 3]))
        return fk.Axis.from_edges(uneven) if rng.random() < 0.3 else even

    grids = [[axis(k) for k in range(width)] for _ in range(25)]
    for grid, result in zip(grids, fk.sweep(values, grids, lags=[1, 3]), strict=True):
        models.assert_same(result, fk.estimate(values, grid, lags=[1, 3]))


def test_scores_do_not_depend_on_the_way_of_summing(monkeypatch):
    values = models.rough_series(20_000, 2, seed=1)
    grids = [3, [5, 2], [fk.Axis(4, 0, 7.7), 6], 90]
    tables = []
    for room in 2**25, 0:
        monkeypatch.setattr(selection, "_FINE_SUMS", room)
        tables.append(analysis.choose_bins(values, grids, lag=2).table.astype(float))
    np.testing.assert_allclose(*tables, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(("window", "stride"), [("5h", "2h"), (70, None), (10, 45)])
def test_sliding_windows(window, stride):
    values, axes = models.rough_series(500, 2, seed=1), [fk.Axis(3, 0, 10)] * 2
    values[200:290] = np.nan
    series = fk.Series(values, start="2020-01-01", dt=600)
    results = fk.sweep(in_chunks(series, 64), [axes], window=window, stride=stride, lags=2)
    size, step = (30, 12) if window == "5h" else (window, stride or window)
    assert results.labels[1] == str(series.times[step].astype("M8[s]"))
    for start, result in zip(range(0, 501 - size, step), results, strict=True):
        naive.check(result, values[start : start + size + 2])
