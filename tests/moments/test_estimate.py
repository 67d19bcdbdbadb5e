import pickle
import tracemalloc

import kramersmoyal
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastkm as fk
import models
import naive

AXES = [fk.Axis(5, 0, 10), fk.Axis(3, 0, 8, circular=True)]


def test_the_time_step():
    result = fk.estimate([0, 1, 2, 3], 1, dt=0.5)
    assert (result.drift.tolist(), result.diffusion.tolist()) == ([[2]], [[[1]]])
    assert "rates per time unit" in repr(result)


def test_values_on_edges():
    assert (fk.estimate(np.arange(101), [fk.Axis(100, 0, 100)]).counts == 1).all()
    assert fk.estimate([100, 0], [fk.Axis(100, 0, 100)]).counts[-1] == 1


@pytest.mark.parametrize("data", [[0, 0, np.nan, 1, 1], fk.Trajectories([[0, 0], [1, 1]])])
def test_no_pair_crosses_a_gap(data):
    result = fk.estimate(data, 2)
    assert (result.counts.tolist(), result.drift.tolist()) == ([1, 1], [[0], [0]])


def test_cancellation():
    steady = fk.estimate(np.arange(1000) * 0.1, 4, errors=True)
    assert (steady.drift_error < 1e-9).all()
    assert (steady.diffusion_error < 1e-9).all()
    walk = np.random.default_rng(0).integers(-3, 4, 5000).cumsum() / 1024
    near, far = (fk.estimate(walk + x, [fk.Axis(8, x - 1, x + 1)]) for x in (0, 1e9))
    np.testing.assert_array_equal(near.diffusion, far.diffusion)


def test_ornstein_uhlenbeck_with_both_limits():
    rate, noise, dt = 2.0, 0.7, 0.05
    x = models.ornstein_uhlenbeck(4 * 10**6, rate, noise, dt, seed=1)
    axis = fk.Axis(20, -1, 1)
    single, limit = (fk.estimate(x, [axis], lags=lags, dt=dt) for lags in (1, [1, 2, 3]))
    slopes = [np.polyfit(axis.centres, km.drift[:, 0], 1)[0] for km in (single, limit)]
    assert slopes[0] == pytest.approx(np.expm1(-rate * dt) / dt, rel=0.01)
    assert slopes[1] == pytest.approx(-rate, rel=0.012)
    assert limit.diffusion.mean() == pytest.approx(noise, rel=0.012)

    x = models.ornstein_uhlenbeck(2 * 10**6, rate, noise, 0.002, seed=1)
    x += np.random.default_rng(2).normal(0, 0.03, x.shape)
    slope, single = (
        fk.estimate(x, [axis], lags=lags, limit="slope", dt=0.002) for lags in ([1, 2, 3], 1)
    )
    assert slope.diffusion.mean() == pytest.approx(noise, rel=0.02)
    assert single.diffusion.mean() > 1.5 * noise


def test_limits_are_least_squares_lines():
    x, lags = models.ornstein_uhlenbeck(5000, 1, 1, 0.1, seed=1), np.array([1, 2, 5])
    for limit in ("slope", "extrapolate"):
        km = fk.estimate(x, 2, lags=lags[::-1], limit=limit, dt=0.1, order=4)
        moments, tau = np.array([km.moment(4, lag=lag) for lag in lags]), 0.1 * lags
        fitted = {
            "slope": np.polyfit(tau, moments, 1)[0],
            "extrapolate": np.polyfit(tau, moments / tau[:, None], 1)[1],
        }
        np.testing.assert_allclose(km.coefficient(4), fitted[limit] / 24)


def test_a_correlated_process():
    diffusion = np.array([[1.0, 0.6], [0.6, 0.5]])
    x = models.ornstein_uhlenbeck(2 * 10**6, 1, diffusion, 0.01, seed=3)
    km = fk.estimate(x, [fk.Axis(8, -1, 1)] * 2, dt=0.01, errors=True, min_count=5000)
    good = km.counts >= 5000
    assert 20 < good.sum() < 64
    assert np.isnan(km.drift[~good]).all()
    np.testing.assert_allclose(km.diffusion[good].mean(axis=0), diffusion, rtol=0.02)
    centres = np.stack(np.meshgrid(*km.centres, indexing="ij"), axis=-1)
    assert 0.7 < ((km.drift + centres) / km.drift_error)[good].std() < 1.3
    assert km.density.sum() * 0.25**2 == pytest.approx(1)


def test_sampling_errors():
    values = models.rough_series(2000, 2, seed=1)
    km = fk.estimate(values, AXES, errors=True, dt=2)
    for cell, d in naive.increments(values, AXES, 1).items():
        error = np.std([d[:, 0] / 2, d[:, 0] * d[:, 1] / 4], axis=1, ddof=1) / len(d) ** 0.5
        np.testing.assert_allclose([km.drift_error[cell][0], km.diffusion_error[cell][1, 0]], error)
    with pytest.raises(fk.InputError, match="errors=True"):
        _ = fk.estimate(values, AXES).drift_error


def test_r_langevin(sample, data_dir):
    table = pd.read_csv(data_dir / "reference-r-langevin-speed.csv")
    km = fk.estimate(sample, 20, variables="Ws_avg", lags=[1, 2, 3], order=4, min_count=100)
    kept = km.counts >= 100
    np.testing.assert_allclose(km.edges[0][:-1][kept], table["lower"])
    for lag in km.lags:
        for order in (1, 2, 4):
            expected = table[f"M{order}_lag{lag}"]
            np.testing.assert_allclose(km.moment(order, lag=lag)[kept], expected, rtol=1e-9)


def test_kramersmoyal():
    x = models.ornstein_uhlenbeck(20_000, 1, [[1, 0.5], [0.5, 1]], 0.1, seed=1)
    edges = [np.linspace(-5, 5, 11), np.linspace(-5, 5, 9)]
    powers = np.array([[0, 0], [1, 0], [0, 1], [2, 0], [1, 1], [0, 2]])
    peer, _ = kramersmoyal.km(x, bins=edges, powers=powers, bw=0.1, conv_method="direct")
    km = fk.estimate(x, edges)
    mine = [*np.moveaxis(km.drift, 2, 0), km.diffusion[..., 0, 0], 2 * km.diffusion[..., 0, 1]]
    np.testing.assert_allclose(np.nan_to_num(mine), peer[1:5], atol=1e-10)


def read_only(x):
    x.flags.writeable = False
    return x


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x[::2],
        lambda x: x[::-1, ::-1],
        np.asfortranarray,
        read_only,
        lambda x: np.ma.masked_greater(x, 9),
        lambda x: np.ma.masked_greater(x.astype(int), 9),
        lambda x: x.astype(np.float32),
        lambda x: x.astype(np.float16),
        lambda x: x.astype(np.uint8),
        lambda x: x.astype(">f8"),
        lambda x: x.astype(">f4"),
        lambda x: np.frombuffer(b"\0" + x.tobytes(), offset=1).reshape(x.shape),
        pd.DataFrame,
    ],
)
def test_array_forms(form):
    data = form(np.random.default_rng(0).uniform(0, 10, (3000, 2)))
    before = np.array(data)
    plain = np.ma.asarray(data).astype(np.float64).filled(np.nan).copy(order="C")
    models.assert_same(fk.estimate(data, 4), fk.estimate(plain, 4), exactly=True)
    np.testing.assert_array_equal(np.array(data), before)


def test_a_table_too_large_for_one_call():
    values = np.random.default_rng(0).random((20_000, 2))
    naive.check(fk.estimate(values, [fk.Axis(1200, 0, 1)] * 2), values)


def test_a_memory_map_is_not_copied(tmp_path):
    values = models.ornstein_uhlenbeck(4 * 10**6, 1, np.eye(3), 0.1, seed=1)
    np.save(tmp_path / "x.npy", values)
    expected = fk.estimate(values[:, [2, 0]].copy(), 6)
    tracemalloc.start()
    result = fk.estimate(np.load(tmp_path / "x.npy", mmap_mode="r"), 6, variables=[2, 0], threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    models.assert_same(result, expected, exactly=True)
    assert peak < values.nbytes / 3


@pytest.mark.parametrize(
    ("clock", "expected"),
    [
        ({"dt": 0.5}, [0.5, 1.5]),
        ({"times": [2.0, 3.0, 7.0, 8.5]}, [3.0, 8.5]),
        (
            {"start": "2020-01-01", "dt": 600},
            np.array(["2020-01-01T00:10", "2020-01-01T00:30"], "datetime64[us]"),
        ),
    ],
)
def test_the_times_of_some_rows(clock, expected):
    series = fk.Series([1.0, 2.0, 4.0, 3.0], **clock)
    assert np.array_equal(series.times_at([1, -1]), expected)
    with pytest.raises(IndexError):
        series.times_at([4])


def test_pandas_timestamps_give_the_step_and_the_gaps():
    timestamps = pd.to_datetime([0, 60, 120, 300, 360], unit="s", utc=True)
    km = fk.estimate(pd.Series([0.0, 6, 12, 90, 96], timestamps, name="v"), 1)
    assert (km.counts[0], km.drift[0, 0], km.names, km.time_unit) == (3, 0.1, ("v",), "s")


@given(threads=st.integers(2, 6), size=st.integers(2**17 - 5, 600_000))
def test_threads_change_no_bit(threads, size):
    values = models.rough_series(size, 2, seed=size)
    one, many = (fk.estimate(values, AXES, lags=[1, 3], threads=n) for n in (1, threads))
    models.assert_same(one, many, exactly=True)
    finite = np.isfinite(values).all(axis=1)
    counted = finite[:-3] & finite[3:] & (np.abs(values[:-3, 0] - 5) <= 5)
    assert many.at_lag(3).counts.sum() == counted.sum()


@pytest.mark.parametrize("size", [1, 7, 100])
def test_an_accumulator_in_chunks(size):
    values = models.rough_series(700, 2, seed=1)
    accumulator = fk.Accumulator(AXES, lags=[1, 2, 130])
    for begin in range(0, len(values), size):
        accumulator.add(values[begin : begin + size])
        if begin == 300:
            accumulator.result()
    models.assert_same(accumulator.result(), fk.estimate(values, AXES, lags=[1, 2, 130]))


@given(cuts=st.lists(st.integers(0, 500), max_size=6), split=st.integers(0, 7))
def test_accumulators_cut_and_merge(cuts, split):
    parts = np.split(models.rough_series(500, 2, seed=2), sorted(cuts))
    first, second = (fk.Accumulator(AXES, lags=[1, 4]) for _ in range(2))
    for number, part in enumerate(parts):
        (first if number < split else second).cut().add(part)
    merged = pickle.loads(pickle.dumps(first)) + second
    models.assert_same(merged.result(), fk.estimate(fk.Trajectories(parts), AXES, lags=[1, 4]))


def test_an_accumulator_sees_gaps_between_timestamped_chunks():
    timestamps = pd.to_datetime([0, 1, 2, 4, 5, 6], unit="s")
    series = pd.Series([1.0, 2, 3, 5, 7, 9], timestamps)
    accumulator = fk.Accumulator([AXES[0]], lags=[1, 2]).add(series[:3]).add(series[3:])
    with pytest.raises(fk.InputError, match="does not follow"):
        accumulator.add(series[:3])
    models.assert_same(accumulator.result(), fk.estimate(series, [AXES[0]], lags=[1, 2]))


NOISE = np.random.default_rng(0).random((100, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fk.estimate([], 5), "empty"),
        (lambda: fk.estimate([1.0], 5), "only one row"),
        (lambda: fk.estimate(np.full(9, np.nan), 5), "no finite values"),
        (lambda: fk.estimate(np.full(9, np.nan), [AXES[0]]), "NaN"),
        (lambda: fk.estimate(np.ones(9), 5), "constant"),
        (lambda: fk.estimate(NOISE.T, 5), "transpose"),
        (lambda: fk.estimate(np.zeros((2, 10**6)), 5), "transpose"),
        (lambda: fk.estimate(NOISE, 1e12), "bins must be at most"),
        (lambda: fk.estimate(NOISE, [10**6, 10**6]), "1,000,000,000,000 bins"),
        (lambda: fk.estimate(NOISE, [5000, 5000], order=8), "sums"),
        (lambda: fk.estimate(NOISE, [5]), "1 entries for 2"),
        (lambda: fk.estimate([NOISE, NOISE], 5), "Trajectories"),
        (lambda: fk.estimate(fk.Trajectories([NOISE, NOISE[:, 0]]), 5), "Trajectory 1"),
        (lambda: fk.estimate(NOISE + 0j, 5), "real numbers"),
        (lambda: fk.estimate("data.csv", 5), "fastkm.read"),
        (lambda: fk.estimate(NOISE * 1e200, 5), "overflow"),
        (lambda: fk.estimate(NOISE, 5, variables=[2]), "at most 1"),
        (lambda: fk.estimate(NOISE, 5, variables=["v"]), "no variable 'v'"),
        (lambda: fk.estimate(NOISE, 5, variables=[0, 0]), "twice"),
        (lambda: fk.estimate(NOISE, 5, lags=0), "lag must be at least 1"),
        (lambda: fk.estimate(NOISE, 5, lags=[1, 1]), "differ"),
        (lambda: fk.estimate(NOISE, 5, lags=100), "too short"),
        (lambda: fk.estimate(NOISE, 5, order=9), "order"),
        (lambda: fk.estimate(NOISE, 5, dt=0), "dt must be positive"),
        (lambda: fk.estimate(NOISE, 5, limit="zero"), "limit"),
        (lambda: fk.estimate(NOISE, 5).moment([2, 1]), "higher order"),
        (lambda: fk.estimate(NOISE, 5).at_lag(2), "not estimated"),
        (lambda: fk.Axis(3, 1, 1), "lo < hi"),
        (lambda: fk.Axis(3, 0, np.inf), "finite"),
        (lambda: fk.Axis(100, 1e16, 1e16 + 4), "too narrow"),
        (lambda: fk.Axis.from_edges([0, 2, 1]), "must rise"),
        (lambda: fk.estimate(NOISE, [[0, [1]], 3]), "rectangular"),
        (lambda: fk.estimate(NOISE, np.array(3)), "whole number"),
        (lambda: fk.Accumulator(None), "whole number"),
        (lambda: fk.Accumulator([5, 5]), "Axis or edges"),
        (lambda: fk.Accumulator(AXES).result(), "empty"),
        (lambda: fk.Accumulator(AXES).add(NOISE[:, 0]), "1 variables"),
        (lambda: fk.Accumulator(AXES) + fk.Accumulator(AXES, lags=2), "like accumulators"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fk.InputError, match=message):
        call()


def test_a_result_has_the_same_bits_where_numba_is_not_loaded(python, tmp_path):
    x = np.random.default_rng(0).normal(size=(3000, 2)).cumsum(axis=0)
    result = fk.estimate(x, [9, 7], lags=3, dt=0.7, min_count=5)
    result.save(tmp_path / "result")
    loaded = python(
        f"import sys, fastkm as fk; km = fk.load({str(tmp_path / 'result')!r})\n"
        "print(km.drift.tolist(), km.diffusion.tolist(), 'numba' in sys.modules)"
    )
    assert np.isnan(result.drift).any()
    assert loaded == f"{result.drift.tolist()} {result.diffusion.tolist()} False"


def test_a_table_that_is_used_again_keeps_nothing():
    """Both calls have tables of one shape, and the second uses the padding of the first."""
    x = np.random.default_rng(0).normal(size=(500, 2))
    fk.estimate(x, [2, 3])
    found = fk.estimate(x[:, 0], fk.Axis(6, -5, 5), order=7)
    cells = found.axes[0].index(x[:-1, 0])
    np.testing.assert_allclose(
        found.sums.totals[0, :, 6], np.bincount(cells, np.diff(x[:, 0]) ** 7, 6)
    )
