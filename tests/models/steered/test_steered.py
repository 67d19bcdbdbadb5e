"""Steered and coupled chains: their step, and the promises of their runs."""

import pickle
from itertools import pairwise

import numpy as np
import pytest

import fastkm as fk
import naive
from _fastkm_kernels.cpu import steered as kernels
from _fastkm_kernels.draws import key_for
from _fastkm_kernels.protocol import Outputs, Start
from chunks import in_chunks, interrupted, walker_of
from fastkm.engine import backends
from fastkm.engine.sources import as_source


@pytest.fixture
def chain(data_dir):
    return fk.load(data_dir / "v1/steered.npz")


@pytest.fixture
def park(data_dir):
    return fk.load(data_dir / "v1/coupled.npz")


@pytest.fixture(params=["v1/steered", "v1/coupled", "v2/steered", "v2/coupled"])
def model(request, data_dir):
    return fk.load(data_dir / f"{request.param}.npz")


def test_saved_models_of_version_2_give_the_same_states(data_dir):
    chain, park = (fk.load(data_dir / f"v2/{name}.npz") for name in ("steered", "coupled"))
    states = chain.simulate(10**6, seed=5, stream=2).to_states()[:: 10**5]
    assert states.tolist() == [6, 6, 2, 2, 4, 12, 6, 6, 6, 12]
    assert park.simulate(10**6, seed=5, stream=2).to_states()[-2:].tolist() == [
        [4, 4, 3],
        [8, 4, 3],
    ]


def test_a_model_that_is_saved_again_keeps_its_states(model, tmp_path):
    model.save(tmp_path / "again")
    again = fk.load(tmp_path / "again")
    np.testing.assert_array_equal(*(x.simulate(30_000, seed=1).to_states() for x in (model, again)))


@pytest.mark.parametrize("begin", ["2014", "1903-07-05T11:20"])
def test_the_years_and_the_covariate_are_those_of_the_manual(data_dir, begin):
    chain = fk.load(data_dir / "v2/steered.npz")
    chain.track.walk.coalescence = 300
    time, first = (
        np.datetime64(x, "us").astype(int).item() for x in (begin, chain.covariate.first)
    )
    expected = naive.steered_walk(chain.contents()[1], 7, 1, time, 3600, 40_000, None, (first, 3))
    states = chain.simulate(40_000, seed=7, stream=1, begin=begin).to_states()
    np.testing.assert_array_equal(states, expected)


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
    chain.track.walk.coalescence = 300
    states = chain.simulate(30_000, seed=7, stream=1, start=start, begin=begin).to_states()
    np.testing.assert_array_equal(states, expected)


def test_a_member_follows_its_driver_as_in_the_manual(park):
    run = park.simulate(
        3000, seed=7, after={name: park.driver.simulate(50, seed=1) for name in park.members}
    )
    states, naive_key = run.to_states().tolist(), key_for(7, 0)
    origin, model = as_source(run).origin, walker_of(park).kernel_model
    keys, phases = np.array([naive_key], np.uint64), walker_of(park).phases(run.begin)
    start = Start(keys, -origin.burn_in, origin.run_states[None], phases)
    run_state = backends.cpu(1).walk(model, start, origin.burn_in, Outputs())[0].tolist()
    member, driver = (
        {k: x.tolist() for k, x in t.arrays("").items()}
        for t in (park.tracks["B"], park.driver.track)
    )
    size = len(driver["rates"])
    sums, memories = run_state[3 + size : 3 + 2 * size], run_state[4 + 2 * size :]
    key = naive.bits(naive_key, 2**63 + 1), naive_key[1]
    for row, (now, then) in enumerate(pairwise(states)):
        first, level = driver["indptr"][now[2]], driver["levels"][now[2]]
        inputs = [
            driver["scores"][driver["targets"].index(then[2], first)],
            level,
            driver["levels"][then[2]],
        ]
        for k, rate in enumerate(driver["rates"][1:]):
            memories[k] += level - (memories[k] * rate >> 31)
            inputs.append(memories[k] * rate >> 31)
        shift = member["shifts"][0] + (int(np.dot(member["shifts"][1:], inputs)) >> 9)
        assert (
            naive.steered_step(member, now[1], sums, shift, naive.bits(key, row + 1))[0] == then[1]
        )


def test_states_do_not_depend_on_how_they_are_cut(model, monkeypatch):
    run = model.simulate(200_000, seed=3)
    for track in walker_of(model).tracks:
        track.walk.coalescence = 1e18
    serial = run.to_states(threads=1)
    monkeypatch.setattr(kernels, "WINDOW", 70_000)
    for threads, coalescence in (1, 1.0), (2, 3000.0), (3, 100.0):
        for track in walker_of(model).tracks:
            track.walk.coalescence = (
                coalescence  # too short, so that repairs run on into the next segments
            )
        np.testing.assert_array_equal(run.to_states(threads=threads), serial)
    chunks = in_chunks(run, 2**14).iter_states(5001)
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


@pytest.mark.filterwarnings("ignore:4 bins of")
def test_coefficients_are_those_of_the_values(model):
    run = in_chunks(model.simulate(4000, seed=1), 1000)
    columns = [len(model.names) - 1, 0]
    for result in fk.sweep(run, [2, [4, 2]], variables=columns, lags=[1, 3]):
        naive.check(result, run.to_values()[:, columns])


@pytest.mark.parametrize("model", ["v1/steered", "v1/coupled"], indirect=True)
@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".npy"])
def test_written_series_have_timestamps_means_and_members(model, tmp_path, suffix):
    ensemble, path = model.ensemble(3, 360, seed=1, begin="2024-02-28"), tmp_path / f"x{suffix}"
    in_chunks(ensemble, 100).write(path, every="1h")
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
    run = in_chunks(model.simulate(3000, seed=1), 700)
    run.write(tmp_path / "a.csv")
    with pytest.raises(KeyboardInterrupt):
        interrupted(run, after=1).write(tmp_path / "b.csv", checkpoint=tmp_path / "c")
    with pytest.raises(fk.InputError, match="another first time stamp"):
        model.simulate(3000, seed=1, begin="2020").write(
            tmp_path / "b.csv", checkpoint=tmp_path / "c"
        )
    run.write(tmp_path / "b.csv", checkpoint=tmp_path / "c")
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes()
