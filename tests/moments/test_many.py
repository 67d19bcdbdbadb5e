"""The kernels for many binnings and many lags give what the plain one does."""

import shutil

import numpy as np
import pytest

import fastkm as fk
import models
from _fastkm_kernels.cpu import many_binnings, many_lags, sampler

ROWS = 40_000


def case(kind):
    """Data with gaps and outliers, and the options of `estimate`."""
    rng = np.random.default_rng(3)
    values = models.rough_series(ROWS, 2, seed=1)
    weights = np.where(rng.random(ROWS) < 0.01, np.nan, rng.random(ROWS))
    return {
        "plain": (values, {}),
        "one gap": (np.insert(rng.uniform(0, 9, (ROWS, 2)), 4000, np.nan, axis=0), {}),
        "members": (fk.Trajectories(np.split(values, np.sort(rng.choice(ROWS, 400, False)))), {}),
        "given, weights and times": (
            values,
            {
                "given": [1, 0],
                "variables": 0,
                "weights": weights,
                "times": rng.exponential(size=ROWS).cumsum(),
            },
        ),
    }[kind]


KINDS = ["plain", "one gap", "members", "given, weights and times"]


def assert_same_sums(found, expected):
    np.testing.assert_array_equal(found.sums.counts, expected.sums.counts)
    np.testing.assert_allclose(found.sums.totals, expected.sums.totals, rtol=1e-9, atol=1e-9)


def counting(monkeypatch, module):
    calls, add_rows = [], module.add_rows
    monkeypatch.setattr(module, "add_rows", lambda *x: (calls.append(1), add_rows(*x)))
    return calls


def grids(circular):
    rng = np.random.default_rng(1)

    def axis():
        return fk.Axis(rng.integers(1, 40), rng.choice([0, 0.3, 2]), rng.choice([10, 7.7, 3]))

    return [
        [axis(), fk.Axis(rng.integers(1, 40), 1, 6, circular=True) if circular else axis()]
        for _ in range(60)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "circular"), [("plain", True), *((x, False) for x in KINDS)])
def test_the_sweep_line(monkeypatch, kind, circular):
    data, options = case(kind)
    calls = counting(monkeypatch, many_binnings)
    monkeypatch.setattr(many_binnings, "_COST_OF_A_SPAN", 0)
    monkeypatch.setattr(many_binnings, "_PIECE_ROWS", 3000)
    monkeypatch.setattr(many_binnings, "_CHUNK_ROWS", 25_000)
    binnings = grids(circular)
    one, two = (fk.sweep(data, binnings, lags=[1, 3], threads=n, **options) for n in (1, 2))
    assert calls
    for grid, first, second in zip(binnings, one, two, strict=True):
        assert_same_sums(first, fk.estimate(data, grid, lags=[1, 3], **options))
        np.testing.assert_array_equal(first.sums.totals, second.sums.totals)


@pytest.mark.parametrize(("kind", "circular"), [("plain", True), *((x, False) for x in KINDS)])
def test_many_lags(monkeypatch, kind, circular):
    data, options = case(kind)
    grid = [fk.Axis(7, 0, 8), fk.Axis(5, 1, 6, circular=circular)]
    lags = [*range(3, 20), 25, 33]
    calls = counting(monkeypatch, many_lags)
    monkeypatch.setattr(many_lags, "_PIECE_ROWS", 3000)
    one, two = (fk.estimate(data, grid, lags=lags, threads=n, **options) for n in (1, 2))
    assert calls
    np.testing.assert_array_equal(one.sums.totals, two.sums.totals)
    monkeypatch.setattr(many_lags, "_FEWEST_LAGS", 100)
    assert_same_sums(one, fk.estimate(data, grid, lags=lags, **options))


@pytest.mark.slow
def test_a_crowded_span_is_swept_in_parts(monkeypatch):
    values = np.random.default_rng(4).normal(2.5, 0.05, (ROWS, 2))
    calls = counting(monkeypatch, many_binnings)
    monkeypatch.setattr(many_binnings, "_COST_OF_A_SPAN", 0)
    monkeypatch.setattr(many_binnings, "_PIECE_ROWS", 3000)
    binnings = grids(circular=False)
    swept = fk.sweep(values, binnings)
    assert calls
    for grid, result in zip(binnings, swept, strict=True):
        assert_same_sums(result, fk.estimate(values, grid))


def test_a_bad_weight_is_named_by_its_row():
    data, options = case("given, weights and times")
    options["weights"][31_000] = -1
    with pytest.raises(fk.InputError, match="in row 31,000"):
        fk.estimate(data, 5, lags=range(1, 20), **options)


def test_an_outlier_costs_the_other_bins_no_digits():
    values = np.random.default_rng(1).uniform(0, 1, 200_000)
    values[100:102] = 0.001, 1e12
    binnings = [fk.Axis(n, 0, 1) for n in range(5, 45)]
    for axis, found in zip(binnings, fk.sweep(values, binnings), strict=True):
        np.testing.assert_allclose(found.diffusion, fk.estimate(values, axis).diffusion, 1e-12)


@pytest.mark.parametrize("bins", [7, [fk.Axis(7, 0, 8), fk.Axis(5, 1, 6, circular=True)]])
def test_a_small_array_gets_what_the_engine_gives(bins):
    values = models.rough_series(5000, 2, seed=1)
    direct, by_engine = (
        fk.estimate(values, bins, lags=[1, 2], dt=0.5, variables=x) for x in (None, [0, 1])
    )
    assert direct.contents()[0] == by_engine.contents()[0]
    np.testing.assert_equal(direct.contents()[1], by_engine.contents()[1])


def test_a_run_is_walked_once_for_all_binnings(monkeypatch):
    chain = fk.fit(models.rough_series(5000, 2, seed=1), 6)
    walks, move = [], sampler.move
    monkeypatch.setattr(sampler, "move", lambda *x: (walks.append(1), move(*x))[1])
    run = chain.simulate(10**4, seed=1)
    fk.estimate(run, 6)
    (again,) = fk.sweep(run, [3], variables=1)
    assert len(walks) == 1
    assert_same_sums(again, fk.estimate(chain.simulate(10**4, seed=1), 3, variables=1))
    for part in run[:5000], run[5000:]:
        assert_same_sums(fk.estimate(part, 6), fk.estimate(part.to_values(), chain.axes))
    first, second = chain.ensemble(2, 1000, seed=1)
    assert (fk.estimate(first, 6).counts != fk.estimate(second, 6).counts).any()


def test_a_checkpoint_with_several_unions_resumes(data_dir, tmp_path):
    """The checkpoint was saved after the first of its two trajectories."""
    path = shutil.copy(data_dir / "v2" / "grouped-sweep.checkpoint", tmp_path)
    data = fk.Trajectories(list(np.arange(2400.0).reshape(2, 600, 2) ** 2 % 101))
    binnings = [[fk.Axis(n, 0, 101)] * 2 for n in range(1, 12)]
    resumed = fk.sweep(data, binnings, checkpoint=path)
    for found, expected in zip(resumed, fk.sweep(data, binnings), strict=True):
        np.testing.assert_array_equal(found.counts, expected.counts)
        np.testing.assert_allclose(found.diffusion, expected.diffusion)
