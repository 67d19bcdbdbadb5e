"""A real cluster of worker processes on the loopback interface."""

import os
import shutil
import signal
from pathlib import Path

import dask.array as da
import distributed
import numpy as np
import pytest

import _fastkm_kernels
import fastkm as fk
import models
from _fastkm_kernels.pace import Pace
from chunks import in_chunks, interrupted, walker_of
from fastkm import stats
from fastkm.base import version
from fastkm.data import lazy
from fastkm.engine import cluster
from fastkm.moments.reducers import ByState

CHAIN = models.random_chain(25, 1)
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ResourceWarning")]


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as workers,
        distributed.Client(workers) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    monkeypatch.setattr(cluster, "SMALLEST_TASK", 100_003)


@pytest.mark.parametrize(
    "source",
    [
        CHAIN.simulate(10**6, seed=1),
        models.periodic(3).simulate(10**6, seed=1),
        CHAIN.ensemble(500, 1000, seed=1),
        CHAIN.ensemble(3, 250_000, seed=1),
    ],
    ids=["run", "periodic", "short members", "long members"],
)
def test_a_cluster_gives_the_local_result(client, source):
    models.assert_same(fk.estimate(source, 3, client=client), fk.estimate(source, 3), exactly=True)
    spread, local = (fk.sweep(source, [2, 5], lags=[1, 4], client=c)[1] for c in (client, None))
    models.assert_same(spread, local)
    models.assert_same(spread.at_lag(1), local.at_lag(1), exactly=True)


def test_an_adaptive_cluster_without_workers_starts_one():
    options = {"host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    run = CHAIN.simulate(10**6, seed=1)
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, **options) as workers:
        workers.adapt(minimum=0, maximum=1, interval="50ms")
        with distributed.Client(workers) as client:
            spread = fk.estimate(run, 3, client=client)
    models.assert_same(spread, fk.estimate(run, 3), exactly=True)


def test_wrong_joins_are_repaired(client, monkeypatch):
    monkeypatch.setattr(Pace, "coalescence_steps", lambda *_: 1.0)
    run = models.birth_death(300).simulate(10**6, seed=1)
    models.assert_same(fk.estimate(run, 300, client=client), fk.estimate(run, 300), exactly=True)


def test_a_chain_that_does_not_coalesce_runs_serially(client):
    run = models.never_merging().simulate(500_000, seed=1)
    with pytest.warns(fk.FastkmWarning, match="runs serially"):
        spread = fk.estimate(run, 100, client=client)
    models.assert_same(spread, fk.estimate(run, 100), exactly=True)


def test_the_command_with_a_checkpoint(client, cli, tmp_path):
    CHAIN.save(tmp_path / "m.npz")
    cli(
        "simulate",
        "m.npz",
        "--steps",
        "1e6",
        "--checkpoint",
        "c",
        "--scheduler",
        client.scheduler.address,
    )
    expected = fk.estimate(CHAIN.simulate(10**6, seed=0), 30)
    models.assert_same(
        fk.Coefficients.load(tmp_path / "m-coefficients.npz"), expected, exactly=True
    )


def test_a_worker_killed_mid_run(client, monkeypatch):
    victims, absorb = list(client.run(os.getpid).values())[:1], ByState.merge

    def absorb_and_kill(self, totals, later):
        if victims and totals["counts"].sum() > 10**7:
            os.kill(victims.pop(), signal.SIGKILL)
        return absorb(self, totals, later)

    monkeypatch.setattr(cluster, "SMALLEST_TASK", 5 * 10**6)
    monkeypatch.setattr(ByState, "merge", absorb_and_kill)
    run = CHAIN.simulate(2 * 10**8, seed=3)
    models.assert_same(fk.estimate(run, 3, client=client), fk.estimate(run, 3), exactly=True)
    assert not victims


def test_a_batch_that_began_on_one_machine_is_finished_on_a_cluster(client, tmp_path):
    well = fk.Langevin(lambda x: -x, lambda x: 0.5, dt=0.05)
    runs = in_chunks(well.ensemble(300, 2000, seed=1, start=0.0), 2**13)
    options = {"bins": [fk.Axis(5, -3, 3)], "lags": [1, 3]}
    with pytest.raises(KeyboardInterrupt):
        fk.estimate(interrupted(runs, after=2), checkpoint=tmp_path / "c", **options)
    resumed = fk.estimate(runs, checkpoint=tmp_path / "c", client=client, **options)
    models.assert_same(resumed, fk.estimate(fk.Trajectories(runs.to_values()), dt=0.05, **options))


def test_only_runs_take_a_client():
    with pytest.raises(fk.InputError, match="only to a run"):
        fk.estimate([0, 1, 2], 1, client=object())
    with pytest.raises(fk.InputError, match="Client, not str"):
        fk.estimate(CHAIN.simulate(9, seed=1), 1, client="address")


def test_a_dask_array_is_summed_on_the_workers(client):
    values = models.rough_series(30_000, 2, seed=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lazy, "WINDOW_VALUES", 8000)
        spread = fk.estimate(da.from_array(values, 4000), 3, lags=[1, 5], client=client)
    models.assert_same(spread, fk.estimate(values, 3, lags=[1, 5]))


def test_statistics_have_the_same_bits(client):
    run = CHAIN.simulate(10**7, seed=1)
    wanted = {
        "w": stats.Windows(0, 777_777),
        "d": stats.Deficit(0, 5.2),
        "s": stats.Spells(1, below=4),
    }
    spread, local = (fk.summarize(run, wanted, client=c) for c in (client, None))
    assert all(spread[label].to_pandas().equals(local[label].to_pandas()) for label in wanted)


def test_builds_differ_by_their_source(python, tmp_path):
    for package in fk, _fastkm_kernels:
        folder = Path(package.__file__).parent
        shutil.copytree(
            folder, tmp_path / folder.name, ignore=shutil.ignore_patterns("__pycache__")
        )
    code = "from fastkm.base import version; print(version.build())"
    assert python(code) == version.build()
    with (tmp_path / "_fastkm_kernels/cuda/walk.cu").open("a") as file:
        file.write("// another build")
    assert python(code) != version.build()


def test_a_worker_with_another_build(client):
    client.run(
        exec,
        "from fastkm.base import version as v; v.real, v.build = v.build, lambda: '0.2.0+old'",
    )
    try:
        with pytest.raises(fk.InputError, match=r"A worker has fastkm .*old.* Install the same"):
            fk.estimate(CHAIN.simulate(10**6, seed=1), 3, client=client)
    finally:
        client.run(exec, "from fastkm.base import version as v; v.build = v.real")


def test_workers_that_join_late_get_work(client, monkeypatch):
    counts, submit, sent, merge, waiting = (
        iter([0] * 15 + [1]),
        client.submit,
        [],
        ByState.merge,
        [],
    )
    workers = list(client.nthreads())
    monkeypatch.setattr(client, "nthreads", lambda: dict.fromkeys(workers, next(counts, 20)))
    monkeypatch.setattr(client, "submit", lambda *a, **k: sent.append(1) or submit(*a, **k))
    monkeypatch.setattr(ByState, "merge", lambda *a: waiting.append(len(sent)) or merge(*a))
    with pytest.warns(fk.FastkmWarning, match="no workers"):
        fk.estimate(CHAIN.simulate(5 * 10**6, seed=1), 3, client=client)
    assert waiting[0] >= 40


def test_a_worker_that_lost_the_job_is_sent_it_again(client, monkeypatch):
    merge = ByState.merge
    probabilities = iter([True])

    def merge_and_forget(*arguments):
        if next(probabilities, False):
            client.run(exec, "from fastkm.engine import cluster; cluster._jobs.clear()")
        return merge(*arguments)

    run = CHAIN.simulate(12 * 10**5, seed=1)
    expected = fk.estimate(run, 3)
    monkeypatch.setattr(ByState, "merge", merge_and_forget)
    models.assert_same(fk.estimate(run, 3, client=client), expected, exactly=True)
    assert set(client.run(eval, "len(__import__('fastkm').engine.cluster._jobs)").values()) == {0}


def test_a_lost_scheduler(client):
    with distributed.Client(client.scheduler.address, set_as_default=False) as other:
        pass
    with pytest.raises(fk.InputError, match="connection to the scheduler was lost"):
        fk.estimate(CHAIN.simulate(10**6, seed=1), 3, client=other)


@pytest.mark.parametrize("name", ["v1/steered", "v1/coupled", "v2/coupled"])
def test_steered_runs_have_the_same_states(client, data_dir, monkeypatch, name):
    run = fk.load(data_dir / f"{name}.npz").simulate(10**6, seed=1)
    monkeypatch.setattr(type(walker_of(run.chain)), "coalescence_steps", lambda *_: 100.0)
    models.assert_same(*(fk.estimate(run, 2, variables=1, client=c) for c in (client, None)))


def test_langevin_paths(client):
    strength = 2.0
    model = fk.Langevin(lambda x: -strength * x, lambda x: 1.0, dt=0.01)
    runs, axes = model.ensemble(40, 10**4, seed=1, start=0), [fk.Axis(8, -2, 2)]
    models.assert_same(*(fk.estimate(runs, axes, client=c) for c in (client, None)))
    with pytest.warns(fk.FastkmWarning, match="serially"):
        spread = fk.estimate(run := model.simulate(250_000, seed=1, start=0), axes, client=client)
    models.assert_same(spread, fk.estimate(run, axes))


def test_columns_with_parts_of_their_own_and_a_users_function(client, sample_chain):
    import dask.array as da

    rng = np.random.default_rng(0)
    table, weights, times = rng.normal(size=(9000, 2)), rng.random(9000), rng.random(9000).cumsum()
    options = {"given": 1, "variables": 0, "weights": weights, "times": da.from_array(times, 700)}
    found = fk.estimate(da.from_array(table, 1000), 4, client=client, **options)
    models.assert_same(found, fk.estimate(table, 4, **options))
    runs, limit = sample_chain.ensemble(30, 4000, seed=1)[:, 100:], 7.0
    wanted = {"": fk.stats.Custom(lambda x: int((x[:, 0] > limit).sum()))}
    count = fk.summarize(runs, wanted, client=client)[""].value
    assert count == (runs.to_values()[..., 0] > limit).sum()
