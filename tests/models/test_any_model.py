"""Every function that takes data accepts the runs of all four kinds of model, and their slices."""

import pickle
import resource

import numpy as np
import pandas as pd
import pytest

import fastkm as fk
import models
from chunks import Log, in_chunks, interrupted, logged
from fastkm import analysis, stats

pytestmark = pytest.mark.filterwarnings("ignore:.*small beside its cells")

SLOW = fk.Langevin(
    lambda x: -x / 6000, lambda x: 1e-4, dt=600, time_unit="s", axes=[fk.Axis(20, -9, 9)]
)
KINDS = ["model", "steered", "coupled", "langevin"]


class Maker:
    def __init__(self, model, **options):
        self.model = model
        self.options = {"seed": 3, "begin": "2020-03-01"} | options

    def run(self, steps, **options):
        return self.model.simulate(steps, **self.options | options)

    def ensemble(self, members, steps, **options):
        return self.model.ensemble(members, steps, **self.options | options)


@pytest.fixture(scope="module", params=KINDS)
def make(request, data_dir):
    if request.param == "langevin":
        return Maker(SLOW, start=1.0)
    return Maker(fk.load(data_dir / f"v1/{request.param}.npz"))


def first_axis(make):
    return [make.model.axes[0]]


def test_the_same_classes(make):
    run, runs = make.run(50), make.ensemble(3, 50)
    assert (type(run), type(runs), type(runs[1])) == (fk.Run, fk.Ensemble, fk.Run)
    assert isinstance(run, fk.Run)
    assert isinstance(runs, fk.Ensemble)
    assert (len(run), len(runs), run.members, runs[-1].stream) == (50, 3, 1, 2)
    np.testing.assert_array_equal(np.asarray(run), run.to_values())
    np.testing.assert_array_equal(np.asarray(runs), [member.to_values() for member in runs])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(runs[1:])), np.asarray(runs)[1:])


@pytest.mark.parametrize("members", [np.s_[2:5], np.s_[::-1], np.s_[1::7], np.s_[-1:], np.s_[20:]])
def test_a_slice_of_members(make, members):
    runs = make.ensemble(160, 30)
    part, expected = runs[members], runs.to_values()[members]
    np.testing.assert_array_equal(part.to_values(), expected)
    np.testing.assert_array_equal(part[-1].to_values(), expected[-1])
    options = {"bins": first_axis(make), "variables": 0, "dt": 600}
    models.assert_same(
        fk.estimate(part, **options), fk.estimate(fk.Trajectories(expected), **options)
    )


@pytest.mark.parametrize("rows", [np.s_[:100], np.s_[700:], np.s_[1:2], np.s_[-300:-100]])
def test_a_slice_of_rows(make, rows):
    run = make.run(2000)
    part, expected = in_chunks(run, 64)[rows], run.to_values()[rows]
    np.testing.assert_array_equal(part.to_values(), expected)
    np.testing.assert_array_equal(np.concatenate(list(part.iter_values(37))), expected)
    np.testing.assert_array_equal(part[-1:].to_values(), expected[-1:])
    assert part.begin == run.begin + np.timedelta64(600 * range(2000)[rows][0], "s")


def test_slices_are_lazy(make):
    runs = make.ensemble(10**6, 10**12)[10**5 :: 10**5]
    assert (runs.members, runs[3][10**10 :].steps) == (9, 99 * 10**10)
    with pytest.raises(fk.InputError, match="250,000 years"):
        runs[3][10**11 :]
    np.testing.assert_array_equal(runs[3][:5], make.run(5, stream=4 * 10**5))


@pytest.mark.parametrize("key", [np.s_[5:5], np.s_[::2], np.s_[:"2021"]])
def test_bad_slices(make, key):
    with pytest.raises(fk.InputError, match="slice"):
        make.run(9)[key]


def test_a_slice_keeps_its_members_numbers_and_times_in_a_file(make, tmp_path):
    make.ensemble(9, 4)[3::2].write(tmp_path / "members.csv")
    assert pd.read_csv(tmp_path / "members.csv")["member"].unique().tolist() == [3, 5, 7]
    make.run(500)[144:].write(tmp_path / "rows.csv")
    series = fk.read(tmp_path / "rows.csv")
    assert series.start == np.datetime64("2020-03-02")
    np.testing.assert_allclose(series.values, make.run(500).to_values()[144:])


def test_a_slice_resumes_and_another_is_refused(make, tmp_path):
    runs, wanted = in_chunks(make.ensemble(4, 900), 500), {"": stats.Windows(0, 70)}
    for part, other in (runs[1:3], runs[2:4]), (runs[1][200:], runs[1][100:800]):
        path, log = tmp_path / type(part).__name__, Log()
        with pytest.raises(KeyboardInterrupt):
            fk.summarize(interrupted(part, after=1), wanted, checkpoint=path)
        with pytest.raises(fk.InputError, match=r"another (choice of members|first row)"):
            fk.summarize(other, wanted, checkpoint=path)
        resumed = fk.summarize(logged(part, log), wanted, checkpoint=path)
        np.testing.assert_array_equal(resumed[""].means, fk.summarize(part, wanted)[""].means)
        assert sum(log.sizes) < part.members * part.steps


def test_the_verbs_of_data(make):
    runs, axes = make.ensemble(3, 1500), first_axis(make)
    stored = fk.Trajectories([fk.Series(rows[:, 0], dt=600) for rows in runs.to_values()])
    for verb in (
        lambda x: fk.sweep(x, [axes], variables=0, lags=[1, 3])[0].drift,
        lambda x: fk.Accumulator(axes, variables=0).add(x).result().diffusion,
        lambda x: fk.fit(x, axes, variables=0).counts.toarray(),
        lambda x: fk.summarize(x, {"": stats.Autocorrelation(0, 5)})[""].correlations,
        lambda x: analysis.kernel_estimate(x, axes, 2.0, variables=0).drift,
    ):
        np.testing.assert_allclose(verb(runs), verb(stored), atol=1e-12)


def test_the_checks_of_a_run(make, tmp_path):
    """Compare a run with its own rows as the data, where no check may find a difference."""
    run = make.run(5000)
    run.write(tmp_path / "own.parquet")
    data = fk.read(tmp_path / "own.parquet")
    assert analysis.compare_density(run, data, 0).distance == 0
    assert analysis.compare_autocorrelation(run, data, 0).distance < 1e-12
    assert analysis.compare_persistence(run, data, 0).survival.distance == 0
    cycle = analysis.compare_daily_cycle(run, data, 0)
    by_hour = pd.Series(data.values[:, 0]).groupby(pd.DatetimeIndex(data.times).hour).mean()
    np.testing.assert_allclose([cycle.data, cycle.chain], [by_hour, by_hour])
    windows = analysis.stationarity(run, windows=10)
    np.testing.assert_allclose(windows.means, data.values.reshape(10, 500, -1).mean(axis=1))


def test_a_random_walk_is_seldom_called_stationary():
    walks = fk.Langevin(lambda x: 0.0, lambda x: 1.0, dt=1).ensemble(40, 2000, seed=1, start=0)
    assert sum(analysis.stationarity(run).stationary for run in walks) < 10
    assert not analysis.stationarity(walks).stationary


def test_a_slice_that_would_take_days_to_reach_is_refused(tmp_path):
    far = fk.MarkovChain([[0.5, 0.5], [0.5, 0.5]]).simulate(10**14 + 9, seed=1)[10**14 :]
    for use in far.to_values, lambda: far.write(tmp_path / "x.npy"), lambda: fk.estimate(far, 2):
        with pytest.raises(fk.InputError, match="before this slice"):
            use()
    assert not (tmp_path / "x.npy").exists()


def test_stationarity_of_an_equation():
    assert analysis.stationarity(SLOW.simulate(10**5, seed=1, start=0)).stationary
    climbing = fk.Langevin(lambda x: 0.01, lambda x: 1e-4, dt=1)
    assert not analysis.stationarity(climbing.simulate(10**4, seed=1, start=0)).stationary


def test_a_start_for_each_steered_member(data_dir):
    chain = fk.load(data_dir / "v1/steered.npz")
    runs = chain.ensemble(3, 40, seed=1, start=[5, 0, 9])
    alone = [chain.simulate(40, seed=1, stream=k, start=x) for k, x in enumerate([5, 0, 9])]
    np.testing.assert_array_equal(runs.to_states(), [run.to_states() for run in alone])
    assert [run.start for run in runs[1:]] == [0, 9]


def test_what_has_no_meaning_is_refused():
    path = SLOW.simulate(9, seed=1, start=1.0)
    for call, message in [
        (path.to_states, "no states"),
        (lambda: models.cycle(3).simulate(9, seed=1)[0], "slice of rows"),
        (lambda: fk.Run(SLOW, 9, seed=1), "start="),
        (lambda: fk.estimate(fk.Trajectories([path, path]), 3), "ensemble"),
        (lambda: SLOW.ensemble(2, 9, seed=1, start=0).iter_values(3), "one member"),
    ]:
        with pytest.raises(fk.InputError, match=message):
            call()


def test_a_path_goes_no_further_than_it_is_asked_to():
    escaping = fk.Langevin(lambda x: x**3, lambda x: 0.0, dt=0.001)
    assert next(escaping.simulate(10**6, seed=1, start=1.0).iter_values(100)).shape == (100, 1)


def test_too_little_memory_is_found_before_the_work(python, data_dir):
    code = f"""
import numpy as np, fastkm as fk
chains = [fk.load(f"{data_dir}/v1/{{name}}.npz") for name in ("model", "steered", "coupled")]
runs = [chain.simulate(10**9, seed=1) for chain in chains]
runs.append(fk.Langevin(lambda x: -x, lambda x: 1.0, dt=1).simulate(10**9, seed=1, start=0))
in_chunks = lambda run: run.iter_values(4 * 10**8)
fitted = lambda run: fk.fit_steered(run, 3, variables=0)
for run in runs:
    for call in np.asarray, in_chunks, fitted:
        try:
            call(run)
        except fk.InputError as error:
            print("would take" in str(error))
"""
    limit = resource.RLIMIT_AS, (3 * 10**9,) * 2
    assert python(code, preexec_fn=lambda: resource.setrlimit(*limit)).split() == ["True"] * 12


def test_a_langevin_run_is_no_ensemble_and_has_no_chain():
    run = fk.Langevin(lambda x: -x, 0.5, dt=0.01).simulate(100, seed=1, start=0.0)
    for index in 0, -1, "x":
        with pytest.raises(fk.InputError, match="takes a slice of rows"):
            run[index]
    assert not hasattr(run, "chain")
