"""What the launcher asks of a large and of a small card. No kernel runs, so nothing is repaired."""

import asyncio
import math
import sys
import threading
from contextlib import suppress
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import fastkm as fk
from _fastkm_kernels.cuda.sampler import segment_length
from _fastkm_kernels.cuda.translation import functions_in_c
from _fastkm_kernels.protocol import FunctionError
from chunks import walker_of
from cuda_host import AtOnce, DeviceArray, HostCupy, Program
from device_contract import well
from fastkm import stats
from fastkm.bench import tasks
from fastkm.engine import cluster, gpu
from fastkm.engine.sources import as_source
from fastkm.wind.risk.outlook import Subject, Thresholds

CARDS = {"H100": (132, 2048, 228, 78 * 2**30), "GTX 1650": (14, 1024, 64, 3 * 2**30)}
"""Multiprocessors, the threads and the KiB of shared memory of each, and the free memory."""


class Idle(Program):
    def build(self, cupy, code):
        pass

    def launch(self, name, grid, block, arguments, shared):
        fit = self.cupy._occupancy((name, self.code), block[0], shared) * self.cupy.processors
        self.cupy.launches.append(
            SimpleNamespace(
                name=name, share=grid[0] / fit, threads=grid[0] * block[0], shared=shared
            )
        )


class Card(HostCupy):
    def __init__(self, processors, threads, shared, memory):
        super().__init__(None, "", memory=memory)
        self.processors, self.threads, self.shared = processors, threads, shared
        self.limits = {
            "MaxThreadsPerBlock": 1024,
            "MaxSharedMemoryPerBlock": 48 * 1024,
            "MaxSharedMemoryPerBlockOptin": min(shared, 227) * 1024,
            "MultiProcessorCount": processors,
        }

    def _occupancy(self, function, block, shared):
        """A steered walk takes about 80 of the 65,536 registers a thread, and the others 40."""
        registers = 80 if "#define MEMORIES" in function[1] else 40
        by_memory = max(self.shared * 1024 // (shared + 1024), 1)
        return min(self.threads // block, 65_536 // (registers * block), by_memory)

    def empty(self, shape, dtype):
        return self._own(np.broadcast_to(np.zeros((), dtype), shape))

    def RawModule(self, code=None, *, options=()):
        return Idle(self, code)

    def shares(self, name):
        """Return the share of the device that each launch of a kernel fills."""
        return np.array([launch.share for launch in self.launches if launch.name == name])


@pytest.fixture(params=CARDS)
def card(request, monkeypatch):
    card = Card(*CARDS[request.param])
    monkeypatch.setitem(sys.modules, "cupy", card)
    monkeypatch.setattr(gpu, "status", lambda *_: gpu.Status(card))
    return card


@pytest.fixture(params=["plain", "steered", "coupled"])
def model(request, sample_chain, data_dir):
    plain = request.param == "plain"
    model = sample_chain if plain else fk.load(data_dir / f"v1/{request.param}.npz")
    yield model
    for key in [key for key in walker_of(model).kernel_model.derived if isinstance(key, tuple)]:
        del walker_of(model).kernel_model.derived[key]


def estimate(source, bins, **options):
    """Nothing is counted here, which is an error once all has been launched."""
    with pytest.raises(fk.InputError, match="No pair"):
        fk.sweep(source, bins, **options)


@pytest.mark.parametrize(
    ("members", "steps"), [(1, 2**34), (20, 2 * 10**8), (10**4, 10**6), (10**6, 8000)]
)
def test_counting_fills_the_device(card, model, members, steps):
    runs = model.ensemble(members, steps, seed=1) if members > 1 else model.simulate(steps, seed=1)
    estimate(runs, [model.axes[:2]], variables=[0, 1], threads=2)
    shares = card.shares("walk")
    assert shares.max() <= 1
    assert np.median(shares) > 0.5  # each chain has a whole number of lanes
    assert card.waits == shares.size < members * steps * len(walker_of(model).tables) / 3e7
    assert card.uploaded + card.fetched < 0.1 * members * steps * len(walker_of(model).tables)


def test_chunks_of_a_path_come_from_one_walk(card, model):
    blocks = model.simulate(2**34, seed=1).iter_states(walker_of(model).chunk_rows, backend="gpu")
    fetched = sum(next(blocks).nbytes for _ in range(4))
    longest = max(launch.threads for launch in card.launches if launch.name == "walk")
    segment = segment_length(walker_of(model).kernel_model, 0, 2**34)
    fills_the_memory = 4 * longest * segment > card.cuda.Device().mem_info[1] / 5
    assert card.shares("walk").max() > 0.99 or fills_the_memory or longest * segment >= 2**32
    assert card.shares("deliver").min() > 0.5  # a chunk has one tile for each 8,192 states
    assert [launch.name for launch in card.launches[-4:]] == ["deliver"] * 4
    assert card.waits < 50
    assert fetched <= card.fetched < fetched + 200 * longest


@pytest.mark.parametrize("binnings", [[60], [10, 23, 57, 311, 997]])
def test_an_array_is_uploaded_once(card, binnings):
    values = np.random.default_rng(0).random((2 * 10**7, 2), np.float32)
    estimate(values, binnings, backend="gpu")
    assert values.nbytes <= card.uploaded < 1.01 * values.nbytes
    assert card.shares("add_pairs").max() == 1
    assert card.waits <= 2 * len(binnings)


def test_short_trajectories_take_one_launch(card):
    values = np.random.default_rng(0).random((20_000, 100, 2))
    estimate(fk.Trajectories(values), [20], backend="gpu")
    assert card.waits == 1


def test_a_device_array_is_not_fetched(card):
    values = DeviceArray(np.zeros((2**24, 2), np.float32), card)
    with suppress(fk.InputError):
        fk.estimate(values, [fk.Axis(60, 0, 1)] * 2)
    assert (card.waits, card.uploaded < 10**4, card.fetched < 2**23) == (1, True, True)


def test_the_tasks_of_a_cluster_fill_the_device(card, sample_chain):
    run = sample_chain.simulate(4 * 10**10, seed=1)
    estimate(run, [[60, 80]], variables=[0, 1], client=AtOnce())
    assert np.median(card.shares("walk")) > 0.9


def test_the_benchmark_fills_the_device(card, model):
    task = tasks.model_tasks(model, None)[-1]
    with suppress(fk.InputError):
        task.prepare(task.sizes[-1])(backend="gpu")
    assert card.shares("walk").max() > 0.9


def crossing(card):
    return card.uploaded + card.fetched


@pytest.mark.parametrize("turbines", [1, 2])
def test_the_job_of_a_risk_report_stays_on_the_device(
    card, data_dir, fit_steered_once, sample_turbine, turbines
):
    if turbines == 1:
        model = fit_steered_once(sample_turbine, [60, 80], variables=[0, 1])
    else:
        model = fk.load(data_dir / "v1/coupled.npz")
    thresholds = Thresholds(
        lull=0.1, firm=(0.5, 0.8), ramp_hours=(1 / 6, 1, 4), return_periods=(1,)
    )
    subject = Subject([1, 3][:turbines], 1, np.array([400.0]), 2050.0)
    run = model.simulate(10_000 * 52_596, seed=1)
    fk.summarize(run, subject.statistics(thresholds, 600, dated=True), threads=2)
    # A small card has many chunks, each with histograms of its own. There each chain's steps count.
    chains = 1 if card.processors > 100 else len(walker_of(model).tables)
    assert crossing(card) < chains * run.steps / 100
    assert card.shares("count_values").min() == 1
    assert card.shares("summarize_strands").min() > 0.9


@pytest.mark.parametrize("variables", [[0, 1], [0, -1]], ids=["one track", "all tracks"])
def test_longer_lags_stay_on_the_device(card, model, variables):
    run = model.simulate(2**32, seed=1)
    bins = [model.axes[k] for k in variables]
    estimate(run, [bins], variables=[model.names[k] for k in variables], lags=[1, 6], threads=2)
    assert np.median(card.shares("add_pairs")) == 1
    assert crossing(card) < run.steps / 10


def test_short_members_fill_the_device(card, model):
    runs = model.ensemble(10**6, 1008, seed=1)
    fk.summarize(runs, {"lulls": stats.Spells(0, below=3)}, backend="gpu")
    assert np.median(card.shares("walk")) > 0.5
    assert np.median(card.shares("summarize_strands")) > 0.9


def test_a_langevin_ensemble_fills_the_device_and_stays_there(card):
    runs = well().ensemble(10**6, 1000, seed=1, start=1.0)
    estimate(runs, [[fk.Axis(60, -3, 3)]], threads=2)
    assert np.median(card.shares("move_paths")) > 0.5
    assert crossing(card) < runs.members * runs.steps / 10


def test_a_worker_goes_on_answering_while_its_device_is_checked(monkeypatch):
    answered = threading.Event()
    monkeypatch.setattr(
        gpu, "status", lambda: gpu.Status(None, "" if answered.wait(10) else "late")
    )

    async def answer():
        answered.set()

    async def worker():
        return await asyncio.gather(cluster._has_gpu(), answer())

    assert asyncio.run(worker())[0]


def test_a_large_job_takes_the_gpu_beside_many_cores(card, model):
    fk.summarize(model.simulate(10**10, seed=1), {"ramps": stats.Ramps(0)}, threads=16)
    assert card.shares("count_values").size


def test_the_tables_of_the_sample_lie_in_shared_memory_if_the_card_allows(card, sample_chain):
    estimate(sample_chain.simulate(10**9, seed=1), [60], variables=0, backend="gpu")
    is_large = card.limits["MaxSharedMemoryPerBlockOptin"] > 100_000
    assert {launch.shared for launch in card.launches} == {4 * sample_chain.matrix.nnz * is_large}


def test_work_that_stays_on_the_host_is_named(card, sample_chain):
    run = sample_chain.simulate(100, seed=1)
    paths = fk.Langevin(lambda x: -x, lambda x: 1.0, dt=0.1).simulate(100, seed=1, start=0.0)
    values = np.arange(100.0)
    for call, message in (
        (paths.to_values, "Langevin"),
        (partial(fk.estimate, paths, 3), "Langevin"),
        (partial(fk.summarize, run, {"": stats.Profile(0, 5)}), "all but the walk"),
        (partial(fk.summarize, values, {"": stats.Ramps(0)}), "measured data"),
        (partial(fk.sweep, values, [3], window=50, stride=10), "measured data"),
        (partial(fk.estimate, sample_chain, 60, variables=0), "exact"),
    ):
        with pytest.warns(fk.FastkmWarning, match=f"the CPU does.*{message}"):
            call(backend="gpu")
    run.to_states(backend="gpu")  # of which the host's part is what was asked for


def test_an_array_is_read_only_once_it_is_written(card):
    values = DeviceArray(np.zeros((100, 1)), card)
    card.unfinished.append(lambda: values._data.fill(7))
    found = fk.summarize(values, {"": stats.Windows(0, 100)})
    assert found[""].means == 7


@pytest.mark.parametrize(
    "drift",
    [
        lambda x: -x + ((x > 1.5) + (x > 1.0)),
        lambda x, t: -x + (math.floor(t) & 1),
        lambda x: -x + 2 ** math.floor(x[0]),
    ],
)
def test_what_floats_would_compute_otherwise_is_refused(drift):
    runs = fk.Langevin(drift, 0.5, dt=0.01, scheme="euler").ensemble(9, 9, seed=1, start=[0.0, 0.0])
    with pytest.raises(FunctionError, match="on integers or truth values"):
        functions_in_c(as_source(runs).walker.kernel_model.equation)
