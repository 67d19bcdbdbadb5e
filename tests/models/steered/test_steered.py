"""Steered and coupled chains: their step, the promises of their runs, and their fits."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import fastkm as fk
import models
import naive
from _fastkm_kernels.cpu import steered as kernels
from _fastkm_kernels.draws import key_for
from _fastkm_kernels.protocol import Outputs, Start
from blocks import in_blocks, interrupted, walker_of
from fastkm import stats, wind
from fastkm.engine import backends
from fastkm.engine.sources import as_source
from fastkm.models.steered import fit as fit_steered
from fastkm.wind.risk import realism

YEAR = 52_596


@pytest.fixture
def chain(data_dir):
    return fk.load(data_dir / "v1/steered.npz")


@pytest.fixture
def park(data_dir):
    return fk.load(data_dir / "v1/coupled.npz")


@pytest.fixture(params=["chain", "park"])
def model(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def quick_fits(monkeypatch):
    monkeypatch.setattr(fit_steered, "_ROUND_STEPS", 2 * 10**5)


@pytest.fixture(scope="module")
def turbine():
    return wind.load_sample().select([0, 1])


@pytest.fixture(scope="module")
def fitted(turbine):
    return fk.fit_steered(turbine, [60, 80])


def test_saved_models_give_the_same_states(chain, park):
    assert chain.simulate(10**6, seed=5, stream=2).to_states()[:: 10**5].tolist() == [
        14,
        7,
        4,
        2,
        14,
        4,
        1,
        4,
        14,
        14,
    ]
    assert park.simulate(10**6, seed=5, stream=2).to_states()[-2:].tolist() == [
        [2, 2, 3],
        [4, 2, 3],
    ]
    assert (park.names[2], park.begin, chain.units) == (
        "B Ws_avg",
        np.datetime64("2014"),
        ("m/s", "kW"),
    )


@pytest.mark.parametrize(("start", "begin"), [(None, "2014"), (3, "1903-07-05T11:20")])
def test_the_step_is_that_of_the_manual(chain, start, begin):
    time = np.datetime64(begin, "us").astype(int).item()
    expected = naive.steered_walk(chain.contents()[1], 7, 1, time, 600, 30_000, start)
    chain.track.walk.merge = 300
    states = chain.simulate(30_000, seed=7, stream=1, start=start, begin=begin).to_states()
    np.testing.assert_array_equal(states, expected)


def test_a_member_follows_its_driver_as_in_the_manual(park):
    run = park.simulate(
        3000, seed=7, after={name: park.driver.simulate(50, seed=1) for name in park.members}
    )
    states, naive_key = run.to_states().tolist(), key_for(7, 0)
    origin, model = as_source(run).origin, walker_of(park).kernel_model
    keys, phases = np.array([naive_key], np.uint64), walker_of(park).phases(run.begin)
    start = Start(keys, -origin.lead, origin.carries[None], phases)
    carry = backends.cpu(1).walk(model, start, origin.lead, Outputs())[0].tolist()
    member, lead = (
        {k: x.tolist() for k, x in t.arrays("").items()}
        for t in (park.tracks["B"], park.driver.track)
    )
    size = len(lead["rates"])
    sums, memories = carry[3 + size : 3 + 2 * size], carry[4 + 2 * size :]
    key = naive.bits(naive_key, 2**63 + 1), naive_key[1]
    for row, (now, then) in enumerate(pairwise(states)):
        first, level = lead["indptr"][now[2]], lead["levels"][now[2]]
        inputs = [
            lead["scores"][lead["targets"].index(then[2], first)],
            level,
            lead["levels"][then[2]],
        ]
        for k, rate in enumerate(lead["rates"][1:]):
            memories[k] += level - (memories[k] * rate >> 31)
            inputs.append(memories[k] * rate >> 31)
        shift = member["shifts"][0] + (int(np.dot(member["shifts"][1:], inputs)) >> 9)
        assert (
            naive.steered_step(member, now[1], sums, shift, naive.bits(key, row + 1))[0] == then[1]
        )


def test_states_do_not_depend_on_how_they_are_cut(model, monkeypatch):
    run = model.simulate(200_000, seed=3)
    for track in walker_of(model).tracks:
        track.walk.merge = 1e18
    serial = run.to_states(threads=1)
    monkeypatch.setattr(kernels, "WINDOW", 70_000)
    for threads, merge in (1, 1.0), (2, 3000.0), (3, 100.0):
        for track in walker_of(model).tracks:
            track.walk.merge = merge  # too short, so that repairs run on into the next segments
        np.testing.assert_array_equal(run.to_states(threads=threads), serial)
    chunks = in_blocks(run, 2**14).iter_states(5001)
    np.testing.assert_array_equal(np.concatenate(list(chunks)), serial)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).simulate(999, seed=3).to_states(), serial[:999]
    )


def test_each_member_of_an_ensemble_is_reproducible_alone(model):
    ensemble = model.ensemble(70, 300, seed=4, begin="2031-05")
    values = ensemble.to_values(threads=3)
    for k in 0, 33, 69:
        np.testing.assert_array_equal(values[k], ensemble[k].to_values())
        np.testing.assert_array_equal(
            values[k], model.simulate(300, seed=4, stream=k, begin="2031-05").to_values()
        )


def test_coefficients_are_those_of_the_values(model):
    run = in_blocks(model.simulate(4000, seed=1), 1000)
    columns = [len(model.names) - 1, 0]
    for result in fk.sweep(run, [2, [4, 2]], variables=columns, lags=[1, 3]):
        naive.check(result, run.to_values()[:, columns])


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".npy"])
def test_written_series_have_stamps_means_and_members(model, tmp_path, suffix):
    ensemble, path = model.ensemble(3, 360, seed=1, begin="2024-02-28"), tmp_path / f"x{suffix}"
    in_blocks(ensemble, 100).write(path, every="1h")
    hourly = ensemble.to_values().reshape(3, 60, 6, -1).mean(axis=2)
    if suffix == ".npy":
        return np.testing.assert_allclose(np.load(path), hourly)
    series = fk.read(path, where={"member": 2})
    assert (series.names, series.start, series.dt) == (
        model.names,
        np.datetime64("2024-02-28"),
        3600,
    )
    np.testing.assert_allclose(series.values, hourly[2])
    with pytest.raises(fk.InputError, match="Take 12 steps"):
        model.simulate(10, seed=1).write(tmp_path / "y.csv", every="1h")


def test_a_run_resumes(model, tmp_path):
    run = in_blocks(model.simulate(3000, seed=1), 700)
    run.write(tmp_path / "a.csv")
    with pytest.raises(KeyboardInterrupt):
        interrupted(run, after=1).write(tmp_path / "b.csv", checkpoint=tmp_path / "c")
    with pytest.raises(fk.InputError, match="another first time stamp"):
        model.simulate(3000, seed=1, begin="2020").write(
            tmp_path / "b.csv", checkpoint=tmp_path / "c"
        )
    run.write(tmp_path / "b.csv", checkpoint=tmp_path / "c")
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes()


def test_the_sample_behaves_like_its_record(turbine, fitted):
    power = turbine.values[:, 1]
    records = (run.to_values()[:, 1] for run in fitted.ensemble(100, len(power), seed=1))
    assert sum(check.passed for check in realism.judged(power, records, 600, 2050)) >= 13
    run = fitted.simulate(1000 * YEAR, seed=2)
    found = fk.summarize(
        run,
        {
            "mean": stats.Windows(1, run.steps),
            "hours": stats.Profile(1),
            "months": stats.Profile(1, "year"),
        },
    )
    assert found["mean"].means[0] == pytest.approx(np.nanmean(power), rel=0.01)
    for label, period in ("hours", "day"), ("months", "year"):
        measured = fk.summarize(turbine, {"": stats.Profile(1, period)})[""].means
        assert np.corrcoef(found[label].means, measured)[0, 1] > 0.8
    mine, table = (
        fk.estimate(x, [fitted.axes[1]], variables=1)
        for x in (fitted.simulate(10**7, seed=3), fitted.table)
    )
    for name in "drift", "diffusion":
        one, other = getattr(mine, name).ravel(), getattr(table, name).ravel()
        assert np.nansum(table.probability * abs(one - other)) < 0.05 * np.nansum(
            table.probability * abs(other)
        )


def test_seasons_keep_their_dates_for_ten_thousand_years(fitted):
    early, late = (
        fk.summarize(
            fitted.simulate(300 * YEAR, seed=1, begin=begin), {"": stats.Profile(1, "year")}
        )[""].means
        for begin in ("2014", "12014")
    )
    np.testing.assert_allclose(early, late, rtol=0.08)


def test_a_run_starts_without_a_transient(fitted):
    power = fitted.ensemble(3000, 1000, seed=1, begin="2020-01-01").to_values()[:, :, 1]
    first, later = power[:, :144].mean(axis=1), power[:, -144:].mean(axis=1)
    assert first.mean() == pytest.approx(later.mean(), rel=0.06)
    assert first.std() == pytest.approx(later.std(), rel=0.06)


def test_after_continues_a_series(turbine, fitted):
    calm = turbine[: int(np.nanargmin(turbine.values[:, 0])) + 1]
    windy = turbine[: int(np.nanargmax(turbine.values[:, 0])) + 1]
    unseen = windy.replace(values=np.vstack([windy.values, [[35, 2000]], [[np.nan] * 2] * 2]))
    for series, low, high in (calm, -20, 50), (windy, 1500, 2060), (unseen, 1300, 2060):
        ensemble = fitted.ensemble(200, 3, seed=1, after=series)
        assert low < ensemble.to_values()[:, 0, 1].mean() < high
        assert ensemble.begin == series.times[-1] + np.timedelta64(600, "s")
    with pytest.raises(fk.InputError, match="begin="):
        fitted.simulate(3, seed=1, after=calm.values)
    with pytest.raises(fk.InputError, match="time step"):
        fitted.simulate(3, seed=1, after=calm.replace(dt=60))


def test_the_fit_recovers_a_known_chain(fitted, quick_fits):
    again = fk.fit_steered(fitted.simulate(12 * YEAR, seed=5), list(fitted.axes))
    np.testing.assert_allclose(again.weights, fitted.weights, rtol=0.12, atol=0.012)
    assert again.gustiness == pytest.approx(fitted.gustiness, rel=0.15)
    assert np.corrcoef(again.track.shifts, fitted.track.shifts)[0, 1] > 0.95


def test_another_process_without_stamps(quick_fits):
    x = models.ornstein_uhlenbeck(60_000, 1, 1, 0.3, 1) + models.ornstein_uhlenbeck(
        60_000, 1, 1, 0.005, 2
    )
    model = fk.fit_steered(x, 30, seed=3)
    assert "no calendar" in str(model.account)
    assert walker_of(model).digest() == walker_of(fk.fit_steered(x, 30, seed=3, threads=1)).digest()
    memory = {"": stats.Autocorrelation(0, [1, 10, 100])}
    mine, measured, plain = (
        fk.summarize(source, memory)[""].correlations
        for source in (model.simulate(10**6, seed=1), x, model.table.simulate(10**6, seed=1))
    )
    np.testing.assert_allclose(mine, measured, atol=0.07)
    assert plain[2] < measured[2] - 0.2


def test_what_a_short_record_cannot_support(turbine, quick_fits):
    model = fk.fit_steered(turbine[:"2014-03"], [20, 20], memories=["1h", "12h"])
    assert (model.account.daily, model.account.annual) == (True, False)
    assert "no annual terms" in str(model.account)
    np.testing.assert_allclose(model.memories, [3600, 43_200], rtol=1e-6)
    for call, message in [
        (lambda: fk.fit_steered(turbine[:900], 10), "too little"),
        (
            lambda: fk.fit_steered(wind.load_sample(), [9, 9, fk.Axis(4, 0, 360, circular=True)]),
            "circular",
        ),
        (lambda: fk.fit_steered(np.ones((2000, 4)), 2), "one to three"),
        (lambda: fk.fit_steered(turbine, 9, memories=["5min"]), "over one step"),
        (lambda: fk.fit_coupled({"a": turbine}, 9), "two or more"),
        (lambda: fk.fit_coupled({"a": turbine, "b": turbine.replace(dt=60)}, 9), "time step"),
    ]:
        with pytest.raises(fk.InputError, match=message):
            call()


def test_a_park_of_57_that_never_all_report(monkeypatch):
    monkeypatch.setattr(fit_steered, "_ROUND_STEPS", 10**4)
    park = models.wind_park(57, 6000, seed=1)
    power = pd.DataFrame({name: series.values[:, 1] for name, series in park.items()})
    assert power.dropna().empty
    model = fk.fit_coupled(park, [12, 12], variables=[0, 1])
    simulated = pd.DataFrame(model.simulate(300_000, seed=1).to_values()[:, 1::2])
    np.testing.assert_allclose(simulated.mean().mean(), power.mean().mean(), rtol=0.06)
    for lag in None, 1, 6:
        mine, measured = (
            (x.diff(lag) if lag else x).corr().values[np.triu_indices(57, 1)].mean()
            for x in (simulated, power)
        )
        assert mine == pytest.approx(measured, abs=0.07)
