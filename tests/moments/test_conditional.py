"""Given variables, means, weights and uneven times, against plain NumPy and known processes."""

import json
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fastkm as fk
import models
from chunks import in_chunks, interrupted
from fastkm import analysis, wind

ROWS = 3000
RNG = np.random.default_rng(5)
X = models.ornstein_uhlenbeck(ROWS, 1, 1, 0.05, seed=1)[:, 0]
Y = models.ornstein_uhlenbeck(ROWS, 1, 1, 0.05, seed=2)[:, 0]
W = RNG.gamma(2, size=ROWS)
T = np.cumsum(RNG.exponential(0.05, ROWS))
AXIS = fk.Axis(6, -2, 2)


def by_numpy(parts, axes, given, variables, lag, periods, max_step):
    """Return counts, means, drift, diffusion and drift error of some (values, weights, times)."""
    pairs = []
    for x, w, t in parts:
        change = x[lag:, variables] - x[:-lag, variables]
        start = x[:-lag, given].copy()
        for k, period in periods.items():
            if k in variables:
                own = change[:, variables.index(k)]
                own[:] = (own + period / 2) % period - period / 2
            if k in given:
                own, lo = start[:, given.index(k)], axes[given.index(k)].lo
                own[:] = lo + (own - lo) % period
        pairs.append((start, change, w[:-lag], t[lag:] - t[:-lag]))
    start, change, w, tau = map(np.concatenate, zip(*pairs, strict=True))
    ok = np.isfinite(np.column_stack([start, change, w, tau])).all(axis=1)
    ok &= (tau > 0) & (tau <= lag * max_step)
    start, change, w, tau = start[ok], change[ok], w[ok], tau[ok]

    def total(values):
        return np.histogramdd(start, [axis.edges for axis in axes], weights=values)[0]

    def each(columns):
        return np.stack([total(column) for column in columns.T], axis=-1)

    time = total(w * tau)[..., None]
    drift = each(w[:, None] * change) / time
    squares = each(w[:, None] * change**2)
    scatter = squares - 2 * drift * each((w * tau)[:, None] * change)
    scatter += drift**2 * total(w * tau**2)[..., None]
    weight = total(w)[..., None]
    effective = weight**2 / total(w**2)[..., None]
    error = np.sqrt(scatter / weight / (effective - 1)) * weight / time
    return total(None), each((w * tau)[:, None] * start) / time, drift, squares / time / 2, error


@pytest.mark.parametrize(
    ("given", "variables", "weighted", "timed"),
    [([2, 0], [1], False, False), ([0, 2], [0, 2], True, False), ([2], [0, 2], True, True)],
)
def test_against_numpy(given, variables, weighted, timed):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        parts = []
        for rows in rng.integers(5, 1500, rng.choice([1, 3, 9])):
            x = np.cumsum(rng.normal(size=(rows, 5)), axis=0) % 7 - 3.5
            x[:, 2] = np.cumsum(rng.normal(0, 60, rows))
            w = rng.gamma(1, size=rows) if weighted else np.ones(rows)
            t = np.cumsum(rng.pareto(2, rows) + 1e-3) if timed else np.arange(rows) * 1.0
            x[rng.random(x.shape) < 0.03] = np.nan
            w[(rng.random(rows) < 0.02) & weighted] = np.nan
            parts.append((x, w, t))
        circle = [fk.Axis(4, 0, 360), fk.Axis(3, -100, 80), fk.Axis.from_edges([10.0, 20, 300])]
        axes = [circle[seed % 3] if k == 2 else fk.Axis(3, -3, 2.5) for k in given]
        data = fk.Trajectories([fk.Series(x, circular={2: (0, 360)}) for x, _, _ in parts])
        options = {"weights": [w for _, w, _ in parts]} if weighted else {}
        options |= {"times": [t for _, _, t in parts]} if timed else {}
        km = fk.estimate(
            data, axes, given=given, variables=variables, lags=[1, 3], errors=True, **options
        )
        median = np.median(np.concatenate([np.diff(t) for _, _, t in parts]))
        for lag in km.lags:
            with np.errstate(all="ignore"):
                expected = by_numpy(parts, axes, given, variables, lag, {2: 360}, 5 * median)
            counts, means, drift, diffusion, error = expected
            found = km.at_lag(lag)
            np.testing.assert_array_equal(found.counts, counts)
            np.testing.assert_allclose(found.means[counts > 0], means[counts > 0], rtol=1e-9)
            np.testing.assert_allclose(found.drift, drift, rtol=1e-8)
            np.testing.assert_allclose(found.diffusion.diagonal(0, -2, -1), diffusion, rtol=1e-8)
            if lag == 1:
                np.testing.assert_allclose(found.drift_error[counts > 1], error[counts > 1], 1e-6)


def assert_same(first, second):
    models.assert_same(first, second)
    np.testing.assert_allclose(first.means, second.means, rtol=1e-9)


def test_every_source_gives_the_same(tmp_path):
    options = {"given": 1, "variables": 0, "weights": W, "times": T}
    table = np.column_stack([X, Y])
    expected = fk.estimate(table, AXIS, **options)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        stored = file.create_dataset("x", data=table)
        for data in (
            stored,
            da.from_array(table, 700),
            pd.DataFrame(table),
            np.asfortranarray(table),
            np.ma.masked_invalid(table),
            fk.Series(table),
            xr.Dataset({"x": ("row", X), "y": ("row", Y)}),
            in_chunks(table, 512),
        ):
            assert_same(fk.estimate(data, AXIS, **options), expected)
    frame = pd.DataFrame({"when": T, "x": X, "y": Y, "w": W, "remark": "none"})
    frame.rename(columns={"when": "time"}).to_csv(tmp_path / "t.csv", index=False)
    named = {"given": "y", "variables": "x", "weights": "w"}
    assert_same(fk.estimate(frame, AXIS, times="when", **named), expected)
    series = fk.read(tmp_path / "t.csv")
    for data in series, series.to_pandas(), frame.set_index(frame.pop("when").rename("time")):
        assert_same(fk.estimate(data, AXIS, **named), expected)
    assert_same(fk.sweep(table, [AXIS, 3, 4, 5, 7], **options)[0], expected)
    accumulator = fk.Accumulator(AXIS, given=1, variables=0, max_step=5 * np.median(np.diff(T)))
    for rows in np.split(np.arange(ROWS), [1, 2, 900]):
        accumulator.add(table[rows], weights=W[rows], times=T[rows])
    assert_same(accumulator.result(), expected)
    assert_same(sum(fk.sweep(table, [AXIS], window=500, **options)), expected)


def test_dates_are_times_in_seconds():
    dates = np.datetime64("2020-01-01", "us") + np.rint(T * 1e6).astype("m8[us]")
    expected = fk.estimate(X, AXIS, times=np.rint(T * 1e6) / 1e6, max_step=0.2)
    zoned = pd.DatetimeIndex(dates, tz="UTC")
    accumulator = fk.Accumulator(AXIS, max_step="0.2s")
    for rows in np.array_split(np.arange(ROWS), 3):
        accumulator.add(pd.Series(X[rows], dates[rows]))
    for km in (
        fk.estimate(X, AXIS, times=dates, max_step="0.2s"),
        fk.estimate(X, AXIS, times=zoned, max_step=0.2),
        fk.estimate(pd.Series(X, dates), AXIS, max_step=np.timedelta64(200, "ms")),
        accumulator.result(),
    ):
        assert km.time_unit == "s"
        assert_same(km, expected)


def test_a_checkpoint_resumes_and_knows_its_columns(tmp_path):
    table = in_chunks(np.column_stack([X, Y]), 512)
    options = {"given": 1, "variables": 0, "weights": W, "times": T, "checkpoint": tmp_path / "c"}
    with pytest.raises(KeyboardInterrupt):
        fk.estimate(interrupted(table, after=9), AXIS, **options)
    resumed = fk.estimate(table, AXIS, **options)
    assert_same(resumed, fk.estimate(table, AXIS, **options | {"checkpoint": None}))
    for change in {"weights": W[::-1]}, {"max_step": 1}, {"given": 0, "variables": 1}:
        with pytest.raises(fk.InputError, match="another"):
            fk.estimate(table, AXIS, **options | change)


@pytest.mark.parametrize("lags", [1, [1, 2]])
def test_runs_take_given_and_weights(lags):
    chain = fk.fit(np.column_stack([X, np.abs(Y)]), [12, 6], estimator="one-step")
    model = fk.Langevin(lambda x: -x, [[1.0, 0], [0, 1.0]], dt=0.01)
    for run in chain.simulate(20_000, seed=1), model.ensemble(16, 5000, seed=1, start=[0, 0]):
        values = fk.Trajectories(np.array(run.to_values(), ndmin=3))
        for options in {"given": 1, "variables": 0}, {"given": [1, 0], "variables": 0}:
            axes = [fk.Axis(1, -9, 9)] * np.size(options["given"])
            assert_same(*(fk.estimate(x, axes, lags=lags, dt=1, **options) for x in (run, values)))
    run = chain.simulate(20_000, seed=1)
    found = (fk.estimate(x, chain.axes[0], weights=1, lags=lags) for x in (run, run.to_values()))
    assert_same(*found)
    exact = fk.estimate(chain, 6, given=1, variables=0)
    np.testing.assert_allclose(exact.drift[:, 0], joint_by_numpy(chain), atol=1e-12)


def joint_by_numpy(chain):
    steps = chain.matrix @ chain.values[:, 0] - chain.values[:, 0]
    bins = chain.axes[1].index(chain.values[:, 1])
    return np.bincount(bins, chain.stationary * steps) / np.bincount(bins, chain.stationary)


def uneven_process(steps, seed):
    """h = -x and D = 1, sampled exactly."""
    decay = np.exp(-steps)
    kicks = np.random.default_rng(seed).normal(size=steps.size) * np.sqrt(1 - decay**2)
    x = np.zeros(steps.size + 1)
    for k, (kept, kick) in enumerate(zip(decay.tolist(), kicks.tolist(), strict=True)):
        x[k + 1] = kept * x[k] + kick
    return x, np.append(0, np.cumsum(steps))


@pytest.mark.parametrize("distribution", ["exponential", "heavy-tailed"])
def test_uneven_steps_give_the_truth(distribution):
    rng = np.random.default_rng(3)
    steps = (
        rng.exponential(0.015, 10**6)
        if distribution == "exponential"
        else 0.015 * rng.pareto(1.1, 10**6)
    )
    x, t = uneven_process(steps, seed=4)
    km = fk.estimate(x, [fk.Axis.quantiles(x, 20)], times=t)
    assert np.polyfit(km.means[:, 0], km.drift[:, 0], 1)[0] == pytest.approx(-1, rel=0.05)
    assert km.diffusion.mean() == pytest.approx(1, rel=0.05)
    both = fk.estimate(x, [fk.Axis.quantiles(x, 20)], times=t, lags=[1, 2, 3])
    assert both.diffusion.mean() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("kind", ["times", "weights", "both"])
@pytest.mark.slow
def test_errors_cover(kind):
    scores = []
    for seed in range(150):
        rng = np.random.default_rng(1000 + seed)
        steps = np.full(8000, 0.004) if kind == "weights" else rng.exponential(0.004, 8000)
        x, t = uneven_process(steps, seed)
        options = {"dt": 0.004} if kind == "weights" else {"times": t}
        options |= {} if kind == "times" else {"weights": rng.gamma(0.7, size=x.size)}
        km = fk.estimate(x, fk.Axis(8, -1.2, 1.2), errors=True, **options)
        drift = (km.drift + km.means) / km.drift_error
        scores.append([drift.ravel(), ((km.diffusion - 1) / km.diffusion_error).ravel()])
    assert np.abs(np.mean(np.abs(scores) < 1.96, axis=(0, 2)) - 0.945).max() < 0.025


def test_the_bootstrap_takes_weights_and_times():
    x, t = uneven_process(np.random.default_rng(1).exponential(0.02, 10**5), seed=2)
    options = {"weights": np.random.default_rng(3).gamma(1, size=x.size), "times": t}
    km = fk.estimate(x, AXIS, errors=True, **options)
    found = analysis.bootstrap(x, lambda r: r.estimate(AXIS).diffusion, seed=1, **options)
    np.testing.assert_allclose(found.estimate, km.diffusion)
    np.testing.assert_allclose(found.error, km.diffusion_error, rtol=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": np.where(np.arange(ROWS) == 700, -1, W)}, "negative or infinite in row 700"),
        ({"weights": np.where(np.arange(ROWS) == 2999, np.inf, W)}, "in row 2,999"),
        ({"times": np.where(np.arange(ROWS) == 512, 0, T)}, "goes back in row 512"),
        ({"times": T[::-1]}, "goes back in row 1"),
        ({"times": T[1:]}, "one value for each"),
        ({"weights": W[:, None] * [1, 1]}, "one value for each"),
        ({"times": T, "dt": 1}, "not both"),
        ({"max_step": 1}, "applies to uneven steps"),
        ({"times": T, "max_step": 1e-9}, "longer than max_step"),
        ({"times": T.astype(str)}, "numbers, dates or durations"),
        ({"given": 1}, "position"),
        ({"times": np.arange(ROWS) // 5}, "80 % of the steps take no time"),
        ({"times": np.arange(ROWS) // 2, "max_step": 9}, "take no time"),
        ({"weights": 0 * W}, "all zero"),
        ({"weights": 2.0}, "one value for each row"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.estimate(X, AXIS, **options)


def test_a_pandas_column_goes_by_position():
    data, weights = pd.Series(X, np.arange(ROWS) + 1000), pd.Series(W)
    assert_same(fk.estimate(data, AXIS, weights=weights), fk.estimate(X, AXIS, weights=W))
    with pytest.raises(fk.InputError, match="another order"):
        fk.estimate(pd.Series(X), AXIS, weights=weights[::-1])


def test_a_record_of_two_paces_says_what_it_loses():
    with pytest.warns(fk.FastkmWarning, match="45 % of the steps, with 94 % of the time"):
        fk.estimate(X, AXIS, times=np.cumsum(np.where(np.arange(ROWS) < 1650, 1, 20)))


@pytest.mark.parametrize("lags", [[1, 2, 3], 4])
@pytest.mark.parametrize("held_for", [1, 100])
def test_errors_cover_with_weights_and_pairs_that_overlap(lags, held_for):
    found, errors = [], []
    for seed in range(300):
        x = models.ornstein_uhlenbeck(20_000, 1, 1, 0.01, seed=seed)
        weights = (
            np.random.default_rng(9000 + seed).gamma(1, size=20_000 // held_for).repeat(held_for)
        )
        km = fk.estimate(x, fk.Axis(6, -1.5, 1.5), weights=weights, lags=lags, errors=True, dt=0.01)
        found.append(km.diffusion.ravel())
        errors.append(km.diffusion_error.ravel())
    assert 0.92 < np.mean(np.abs(found - np.mean(found, axis=0)) < 1.96 * np.array(errors)) < 0.97


def test_a_time_that_goes_back_in_a_frame_or_a_later_trajectory():
    with pytest.raises(fk.InputError, match="goes back"):
        fk.estimate(pd.DataFrame({"x": X, "when": np.roll(T, 9)}), AXIS, times="when")
    with pytest.raises(fk.InputError, match="row 9 of trajectory 8"):
        fk.estimate(fk.Trajectories([X] * 9), AXIS, times=[*[T] * 8, np.roll(T, 9)])


def test_other_verbs_need_even_times():
    series = fk.Series(np.column_stack([X, Y]), times=T)
    assert (series[10:20].times == T[10:20]).all()
    for verb in analysis.discover, wind.classify, lambda data: fk.fit(data, 5):
        with pytest.raises(fk.InputError, match="needs even steps"):
            verb(series)


def test_an_ice_core(data_dir):
    core = fk.read(data_dir / "cases/uneven-age.csv", backwards=True)
    table = pd.read_csv(data_dir / "cases/uneven-age.csv").to_numpy()[::-1]
    assert_same(fk.estimate(core, 5), fk.estimate(table[:, 1], 5, times=-table[:, 0]))


def test_uneven_tracks_that_are_mixed_in_a_table():
    tracks = [
        pd.DataFrame({"time": t, "x": x, "track": k})
        for k, (x, t) in enumerate([(X, T), (Y + 9, T * 0.99)])
    ]
    table = pd.concat(tracks).sort_values("time", ignore_index=True)
    assert_same(
        fk.estimate(table, 5), fk.estimate(fk.Trajectories([X, Y + 9]), 5, times=[T, T * 0.99])
    )


def test_only_the_variables_in_use_count():
    table = np.random.default_rng(0).normal(size=(ROWS, 50))
    table[:, 2:][np.random.default_rng(1).random((ROWS, 48)) < 0.05] = np.nan
    for data in table, pd.DataFrame(table):
        assert fk.estimate(data, 4, given=0, variables=1).counts.sum() == ROWS - 1
    with pytest.raises(fk.InputError, match="errors=True"):
        fk.estimate(table, 4, given=0, variables=range(20), errors=True)


@pytest.mark.slow
def test_errors_of_thirteen_variables():
    table = np.random.default_rng(0).normal(size=(ROWS, 13))
    km = fk.estimate(table, 1, given=0, errors=True)
    expected = np.diff(table, axis=0).std(axis=0, ddof=1) / np.sqrt(ROWS - 1)
    np.testing.assert_allclose(km.drift_error[0], expected)


def test_coefficients_stand_at_the_means():
    x = models.ornstein_uhlenbeck(2 * 10**6, 1, 1, 0.02, seed=1)
    km = fk.estimate(x, [fk.Axis.quantiles(x, 10)], dt=0.02)
    assert np.polyfit(km.means[:, 0], km.drift[:, 0], 1)[0] == pytest.approx(-1, abs=0.03)
    run = analysis.field_model(km).ensemble(16, 10**5, seed=1, start=0.0)
    assert run.to_values().var() == pytest.approx(1, abs=0.05)
    lopsided = fk.estimate(x, [[-6.0, 0.3, 6.0]], dt=0.02)
    assert analysis.fixed_points(lopsided)[0].position == pytest.approx(0, abs=0.03)
    np.testing.assert_array_equal(km.plot(quantity="drift").lines[0].get_xdata(), km.means[:, 0])


def test_a_plane_on_coarse_uneven_bins():
    model = fk.Langevin(lambda x: np.array([x[1] - x[0], 1 - x[1]]), np.eye(2), dt=0.01)
    values = model.simulate(3 * 10**6, seed=1, start=[1, 1]).to_values()
    km = fk.estimate(values, [fk.Axis.quantiles(x, 6) for x in values.T], dt=0.01)
    assert analysis.fixed_regions(km)[0].centre == pytest.approx((1, 1), abs=0.05)
    again = analysis.field_model(km).simulate(3 * 10**6, seed=2, start=[1, 1]).to_values()
    np.testing.assert_allclose(np.cov(again.T), np.cov(values.T), rtol=0.08)


def test_one_value_of_a_driver():
    rng = np.random.default_rng(0)
    driver = np.repeat(rng.integers(0, 3, 2000), 100) * 1.0
    x = np.zeros(driver.size)
    for k, kick in enumerate(rng.normal(0, 0.2, x.size - 1).tolist()):
        x[k + 1] = x[k] + 0.1 * (2 * driver[k] - x[k]) + kick
    frame = pd.DataFrame({"u": driver, "x": x})
    axes = [fk.Axis(3, -0.5, 2.5), fk.Axis(30, -2, 6)]
    joint = fk.estimate(frame, axes, errors=True)
    one_row = joint.where(np.broadcast_to(np.arange(3)[:, None] == 1, joint.shape))
    given = fk.estimate(frame, axes, given=["u", "x"], variables="x", errors=True)
    for km in joint.sel(u=1), given.sel(u=1.2), one_row.marginal("x"):
        (point,) = [p for p in analysis.fixed_points(km) if p.significant]
        assert point.position == pytest.approx(2, abs=0.03)
    assert_same(given.marginal("x"), joint.marginal("x"))
    assert given.sel(u=1, x=2).drift == given.drift[1, 15]
    with pytest.raises(fk.InputError, match="sel"):
        analysis.fixed_points(given)
    with pytest.raises(fk.InputError, match="outside the bins of 'u'"):
        given.sel(u=3)


def test_axes():
    np.testing.assert_array_equal(np.bincount(fk.Axis.quantiles(X, 10).index(X)), ROWS // 10)
    assert fk.Axis.quantiles([0, 0, 0, 0, 1, np.nan], 4).edges.tolist() == [0, 1]
    np.testing.assert_allclose(fk.Axis.log(3, 0.1, 100).edges, [0.1, 1, 10, 100])
    with pytest.raises(fk.InputError, match="positive"):
        fk.Axis.log(3, 0, 100)


def test_labels_last_and_are_drawn():
    binnings = {"coarse": 3, "$fine": 12, "equal": fk.Axis.quantiles(X, 6)}
    choice = analysis.choose_bins(X, binnings, times=T, weights=W)
    assert list(choice.table.index) == list(analysis.sweep_states(X, binnings).index) == [*binnings]
    assert [x.get_text() for x in choice.plot().get_xticklabels()] == ["coarse", "equal", "$fine"]
    results = fk.sweep(X, binnings, lags=[1, 2])
    lines = results.plot(quantity="diffusion").lines
    assert [line.get_label() for line in lines] == [*binnings]
    np.testing.assert_array_equal(lines[2].get_ydata(), results[2].diffusion.ravel())
    exported = results.to_xarray()["equal"]
    np.testing.assert_array_equal(exported["drift_by_lag"].sel(lag=2), results[2].at_lag(2).drift)
    table = results[2].to_pandas()
    np.testing.assert_array_equal(table["drift_x0_lag2"], results[2].at_lag(2).drift[:, 0])


def test_both_ways_of_scoring_agree(monkeypatch):
    options = {"given": 1, "variables": 0, "times": T, "weights": W}
    table = np.column_stack([X, Y])
    united = analysis.choose_bins(table, [2, 4, 8], **options).table
    monkeypatch.setattr("fastkm.analysis.selection._FINE_SUMS", 0)
    pd.testing.assert_frame_equal(analysis.choose_bins(table, [2, 4, 8], **options).table, united)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ([], {"variables": "x"}),
        (
            ["--weights", "w", "--max-step", "0.1"],
            {"variables": "x", "weights": "w", "max_step": 0.1},
        ),
        (["--given", "y", "--given", "x"], {"variables": "x", "given": ["y", "x"]}),
    ],
)
@pytest.mark.slow
def test_the_commands(cli, few_shuffles, flags, options):
    frame = pd.DataFrame({"time": T, "y": Y, "x": X, "w": W})
    frame.to_csv("t.csv", index=False)
    common = ["t.csv", "--column", "x", "--spacing", "quantile", *flags]
    said = cli("estimate", *common, "--bins", "4", "--resamples", "39", "--out", "o").stdout
    assert "uneven steps" in said
    axes = [fk.Axis.quantiles(frame[name], 4) for name in options.get("given", "x")]
    assert_same(fk.load("o/coefficients.npz"), fk.estimate(frame, axes, **options))
    pooled = fk.estimate(frame, 1, **options).diffusion.item()
    summary = json.loads(Path("o/summary.json").read_text())
    assert summary["mean_diffusion"]["x"] == pytest.approx(pooled)
    assert "Recommended for the drift" in cli("sweep", *common, "--bins", "2,4").stdout
