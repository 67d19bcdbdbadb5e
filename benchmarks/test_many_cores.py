"""What stops the longest jobs from using many cores, or many workers."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import distributed
import numpy as np
import pytest

import fastkm as fk
import gil
import workloads
from cores import modelled_seconds
from fastkm import stats, wind
from fastkm.engine.source import Source
from test_scale import in_new_process

pytestmark = pytest.mark.filterwarnings("ignore::fastkm.FastkmWarning", "ignore::ResourceWarning")

YEAR = 52_596
ROUNDS = 5
OF_RISK = {
    "lulls": stats.Spells(1, below=205),
    "months": stats.Windows(1, "month"),
    **{f"ramps {lag}": stats.Ramps(1, lag) for lag in (1, 6, 24)},
    **{f"store {kw}": stats.Deficit(1, kw, window="year") for kw in (200, 320)},
}
WELL = fk.Langevin(lambda x: x - x**3, lambda x: 0.2 + 0.1 * x**2, dt=0.01)


@cache
def steered():
    return fk.fit_steered(wind.load_sample(), [60, 80], variables=[0, 1])


def counts(scale, **how):
    run = workloads.sample_chain().simulate(scale * 3 * 10**8, seed=1)
    return fk.estimate(run, [60, 80], variables=[0, 1], **how)


def array(scale, **how):
    return fk.estimate(samples(scale * 5 * 10**7), [fk.Axis(60, -6, 6), fk.Axis(80, -6, 6)], **how)


def langevin(scale, **how):
    runs = WELL.ensemble(scale * 512, 2**18, seed=1, start=1.0)
    return fk.estimate(runs, [fk.Axis(60, -3, 3)], **how)


def steered_run(scale, **how):
    return fk.estimate(steered().simulate(scale * 2500 * YEAR, seed=1), [60, 80], **how)


def park(scale, **how):
    return workloads.park(4).simulate(scale * 600 * YEAR, seed=1).to_states(**how)


def statistics(scale, **how):
    return fk.summarize(steered().simulate(scale * 2500 * YEAR, seed=1), OF_RISK, **how)


@cache
def samples(size):
    return workloads.process(size, 2)


@pytest.mark.parametrize("job", [counts, array, langevin, steered_run, park, statistics])
def test_a_model_of_many_cores(note, job):
    def call(threads):
        job(1, backend="cpu", threads=threads)

    def share_of_the_caller():
        process, caller = time.process_time(), time.thread_time()
        call(2)
        return (time.thread_time() - caller) / (time.process_time() - process)

    call(2)
    share = np.median([share_of_the_caller() for _ in range(ROUNDS)])
    locked = gil.workers_share(lambda: call(2))
    rounds = [[modelled_seconds(call, count) for count in (1, 16, 64)] for _ in range(ROUNDS)]
    one, sixteen, sixty_four = np.min(rounds, axis=0)
    note(
        f"{job.__name__}: the calling thread takes {share:.1%} of the CPU time, and workers hold "
        f"the GIL for {locked:.1%}. Modelled, not measured: {one / sixteen:.1f}x on 16 cores, "
        f"{one / sixty_four:.1f}x on 64"
    )


def test_the_sampler_tells_python_from_a_kernel():
    values = np.random.default_rng(0).random(10**7)
    with ThreadPoolExecutor(1) as pool:
        assert gil.workers_share(lambda: pool.submit(sum, range(10**7)).result(), 200) > 0.9
        assert gil.workers_share(lambda: pool.submit(np.sort, values).result(), 200) < 0.1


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


@pytest.mark.parametrize(("job", "scale"), [(counts, 28), (statistics, 16), (langevin, 48)])
def test_the_load_on_a_client(note, monkeypatch, client, job, scale):
    """The scheduler runs in the client's process, and its heartbeats count too."""
    for _ in range(2):  # so that both workers have loaded their kernels
        job(1, client=client)
    task_bytes = []
    submit = Source.submit

    def measured(self, client, task, *rows):
        task_bytes.append(len(pickle.dumps(task)))
        return submit(self, client, task, *rows)

    monkeypatch.setattr(Source, "submit", measured)
    own = time.thread_time()
    process = time.process_time()
    workers = sum(client.run(time.process_time).values())
    job(scale, client=client)
    workers = sum(client.run(time.process_time).values()) - workers
    note(
        f"{job.__name__} on a cluster: {len(task_bytes)} pieces of {workers / len(task_bytes):.1f} "
        f"s, tasks of {max(task_bytes)} bytes. Of the workers' time, the calling thread takes "
        f"{(time.thread_time() - own) / workers:.2%}, and with the scheduler "
        f"{(time.process_time() - process) / workers:.2%}"
    )


@pytest.mark.parametrize("threads", [2, 16])
def test_memory_of_a_park_of_ten(note, tmp_path, threads):
    workloads.park(10).save(tmp_path / "park")
    setup = (
        f"import fastkm as fk; from fastkm import stats; park = fk.load({str(tmp_path / 'park')!r})"
    )
    work = (
        "total = list(range(1, 20, 2))\n"
        "wanted = dict(lulls=stats.Spells(total, below=2000), ramps=stats.Ramps(total))\n"
        f"fk.summarize(park.simulate({{}} * {YEAR}, seed=1), wanted, threads={threads})"
    )
    peaks = [in_new_process(setup, work.format(years))[1] for years in (1, 500, 2000)][1:]
    note(
        f"Statistics of a park of ten on {threads} threads: a peak of {peaks[0]:.0f} MB for 500 "
        f"years, and {peaks[1]:.0f} MB for 2,000"
    )
