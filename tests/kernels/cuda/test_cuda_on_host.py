"""The CUDA kernels and their launcher, run on the host under the sanitizers."""

import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from types import SimpleNamespace

import numpy as np
import pytest

import fastkm as fk
import models
import naive
from _fastkm_kernels import agreement
from _fastkm_kernels.cuda import chunks, device, sampler
from _fastkm_kernels.cuda.backend import CudaBackend
from chunks import in_chunks, interrupted, walker_of
from contract import CHAINS
from cuda_host import LIMITS, AtOnce, HostCupy, LaunchError
from device_contract import TABLE, DeviceContract, well
from fastkm import stats, wind
from fastkm.engine import backends, cluster
from fastkm.wind.risk import assessment

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        sys.platform != "linux" or not shutil.which("g++"), reason="needs g++ on Linux"
    ),
]
STATISTICS = (
    "sums.cuh",
    "shortfalls.cuh",
    "spells.cuh",
    "passages.cuh",
    "histogram.cu",
    "summaries.cu",
)
FILES = (
    "model.cuh",
    "steered.cuh",
    "walk.cu",
    "deliver.cu",
    "moments.cu",
    "langevin.cu",
    *STATISTICS,
)
ADDRESS, THREAD = "address,undefined", "thread"


@contextmanager
def stand_in(folder, sanitizer, **options):
    cupy = HostCupy(folder, sanitizer, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", cupy)
        patch.setattr(agreement, "STEPS", 20_000)
        patch.setattr(agreement, "ROWS", 3000)
        patch.setattr(sampler, "LAUNCH_STEPS", 3000)
        try:
            yield cupy
        finally:
            cupy.close()


@pytest.fixture(scope="class")
def cupy(request, tmp_path_factory):
    with stand_in(tmp_path_factory.mktemp("cuda"), request.cls.sanitizer, memory=2**23) as cupy:
        yield cupy


@pytest.mark.usefixtures("cupy")
class TestUnderAddressSanitizer(DeviceContract):
    backend, sanitizer, steps = "gpu", ADDRESS, 40_001


@pytest.mark.usefixtures("cupy")
class TestUnderThreadSanitizer(DeviceContract):
    backend, sanitizer, steps = "gpu", THREAD, 40_001


class TestLauncher:
    sanitizer = ADDRESS

    @pytest.mark.parametrize("kind", ["never merging", "slow", "reducible", "periodic"])
    def test_segments_that_end_without_coalescing(self, cupy, kind, monkeypatch):
        monkeypatch.setattr(sampler, "segment_length", lambda *_: 100)
        monkeypatch.setattr(sampler, "MOST_ROUNDS", 1000)
        run = CHAINS[kind]().simulate(1500, seed=2, start=0)
        states = naive.walk(run.chain.matrix, 1500, 2, 0)
        np.testing.assert_array_equal(run.to_states(backend="gpu"), states)
        assert cupy.launches[-2].blocks == 4
        results = (fk.estimate(run, 3, lags=[1, 2], backend=name) for name in ("cpu", "gpu"))
        models.assert_same(*results)

    @pytest.mark.parametrize("kind", ["dense", "never merging", "periodic"])
    def test_long_members_are_cut_into_segments(self, cupy, kind, monkeypatch):
        backends.choose("gpu", None)
        monkeypatch.setattr(sampler, "segment_length", lambda *_: 50)
        monkeypatch.setitem(LIMITS, "MultiProcessorCount", 100)
        runs, before = CHAINS[kind]().ensemble(16, 289, seed=2, start=0), len(cupy.launches)
        np.testing.assert_array_equal(runs.to_states(backend="gpu"), runs.to_states())
        assert cupy.launches[before].blocks * LIMITS["MaxThreadsPerBlock"] == 16 * 6
        models.assert_same(*(fk.estimate(runs, 3, backend=b) for b in ("cpu", "gpu")), exactly=True)

    @pytest.mark.parametrize("name", ["model", "steered", "coupled"])
    def test_later_chunks_need_no_walk(self, cupy, data_dir, name, monkeypatch):
        monkeypatch.setattr(sampler, "segment_length", lambda *_: 2048)
        model = fk.load(data_dir / f"v1/{name}.npz")
        run = in_chunks(model.simulate(10**4, seed=1), 2048)
        blocks = run.iter_states(2048, backend="gpu")
        found, before = [next(blocks)], len(cupy.launches)
        np.testing.assert_array_equal(np.concatenate([*found, *blocks]), run.to_states())
        assert [launch.name for launch in cupy.launches[before:]] == ["deliver"] * 4

    def test_repairs_that_do_not_die_out_go_to_the_cpu(self, cupy, monkeypatch):
        backends.choose("gpu", None)
        monkeypatch.setattr(sampler, "segment_length", lambda *_: 10)
        monkeypatch.setitem(LIMITS, "MultiProcessorCount", 50)
        run, before = CHAINS["never merging"]().simulate(4000, seed=2, start=0), len(cupy.launches)
        np.testing.assert_array_equal(run.to_states(backend="gpu"), run.to_states(backend="cpu"))
        assert len(cupy.launches) - before == 1 + sampler.MOST_ROUNDS
        wanted = {"means": stats.Windows(0, 70)}
        models.assert_same_statistics(
            *(fk.summarize(run, wanted, backend=b) for b in ("gpu", "cpu"))
        )

    def test_threads_take_the_device_in_turn(self, cupy, monkeypatch):
        backends.choose("gpu", None)
        monkeypatch.setattr(cupy, "free", 200_000)
        chain = CHAINS["dense"]()
        runs = [chain.simulate(20_000, seed=seed) for seed in range(8)]
        wanted = {"means": stats.Windows(0, 700)}
        fk.summarize(runs[0], wanted, backend="gpu")
        with ThreadPoolExecutor(len(runs)) as pool:
            found = list(pool.map(lambda run: fk.summarize(run, wanted, backend="gpu"), runs))
        for result, run in zip(found, runs, strict=True):
            models.assert_same_statistics(result, fk.summarize(run, wanted, backend="cpu"))

    def test_a_job_leaves_nothing_in_the_pool(self, cupy):
        run = CHAINS["dense"]().simulate(5000, seed=1)
        fk.summarize(run, {"means": stats.Windows(0, 700)}, backend="gpu")
        assert cupy.emptied_at == len(cupy.launches)

    def test_a_new_parameter_value_compiles_nothing(self, cupy):
        model = well()
        first = model.ensemble(40, 20, seed=1, start=1.0).to_values(backend="gpu")
        programs = len(cupy.programs)
        runs = model.with_params(a=-2.0).ensemble(40, 20, seed=1, start=1.0)
        found = runs.to_values(backend="gpu")
        assert (cupy.launches[-1].name, len(cupy.programs)) == ("move_paths", programs)
        np.testing.assert_array_equal(found, runs.to_values(backend="cpu"))
        assert not np.array_equal(found, first)

    def test_auto_leaves_other_functions_to_the_cpu(self, cupy, monkeypatch):
        monkeypatch.setattr(backends, "_STARTING", 1)
        monkeypatch.setattr(backends, "_GPU_PATHS", 1)
        tabled = fk.Langevin(lambda x: TABLE[min(max(int(x + 2), 0), 4)], 0.1, dt=0.01)
        for model, backend in (well(), "gpu"), (tabled, "cpu"):
            runs = model.ensemble(40, 50, seed=1, start=0.0)
            assert fk.estimate(runs, [fk.Axis(3, -5, 5)]).backend == backend

    def test_the_limit_of_cupys_pool(self, cupy, monkeypatch):
        monkeypatch.setattr(cupy, "limit", 5000)
        assert device.Device(cupy).free_bytes() == 5000

    def test_work_is_cut_to_the_free_memory(self, cupy, monkeypatch):
        backends.choose("gpu", None)
        monkeypatch.setattr(cupy, "free", 60_000)
        run, values = CHAINS["dense"]().simulate(30_000, seed=1), models.rough_series(9000, 2, 1)
        np.testing.assert_array_equal(run.to_states(backend="gpu"), run.to_states())
        naive.check(fk.estimate(values, 4, lags=[1, 5], backend="gpu"), values)

    @pytest.mark.parametrize(
        ("view", "variables"), [(np.s_[:, :2], None), (np.s_[::2], [2, 0]), (np.s_[:, 1], None)]
    )
    def test_a_device_array_stays_on_the_device(self, cupy, view, variables):
        values = np.random.default_rng(0).integers(0, 50, (20_000, 3))
        backends.choose("gpu", None)
        before = cupy.fetched
        result = fk.estimate(cupy.asarray(values)[view], 3, variables=variables)
        assert result.backend == "gpu"
        assert cupy.fetched - before < values.nbytes / 100
        models.assert_same(result, fk.estimate(values[view], 3, variables=variables))

    @pytest.mark.parametrize("way", ["DLPack", "array interface"])
    def test_a_foreign_array_is_not_copied(self, cupy, way):
        values = np.random.default_rng(0).random((20, 1000, 2))

        def foreign(x):
            if way != "DLPack":
                return SimpleNamespace(__cuda_array_interface__=x, shape=x.shape)
            detached = SimpleNamespace(__dlpack_device__=lambda: (2, 0), __dlpack__=lambda: x)
            return SimpleNamespace(requires_grad=True, detach=lambda: detached, shape=x.shape)

        backends.choose("gpu", None)
        for wrap, x in (lambda x: x, values.reshape(-1, 2)), (fk.Trajectories, values):
            before = cupy.fetched + cupy.uploaded
            result = fk.estimate(wrap(foreign(x)), 3)
            assert cupy.fetched + cupy.uploaded - before < values.nbytes / 50
            models.assert_same(result, fk.estimate(wrap(x), 3))

    def test_members_with_fewer_memories_than_their_driver(self, cupy, data_dir):
        park = fk.load(data_dir / "v1/coupled.npz")
        track = park.tracks[name := next(iter(park.tracks))]
        short = {"rates": track.rates[:-1], "weights": np.delete(track.weights, -3)}
        tracks = park.tracks | {name: replace(track, **short)}
        vars(park)["tracks"] = tracks
        run = park.simulate(3000, seed=1)
        assert len({track.rates.size for track in walker_of(park).tracks}) == 2
        np.testing.assert_array_equal(run.to_states(backend="gpu"), run.to_states())

    def test_the_tasks_of_a_cluster_take_each_device_in_turn(self, cupy, monkeypatch):
        monkeypatch.setattr(cupy, "devices", 3)
        monkeypatch.setattr(cluster, "SMALLEST_TASK", 10**4)
        monkeypatch.setattr(backends, "_STARTING", 10**5)  # which no task repays by itself
        monkeypatch.setattr(backends, "_GPU_LANES", 16)
        run = CHAINS["dense"]().simulate(6 * 10**4, seed=1)
        for turn in range(3):
            backends.choose("gpu", None, turn=turn)
        before, found = len(cupy.launches), fk.estimate(run, 3, client=AtOnce())
        assert found.backend == "gpu"
        devices = [number for number, _ in groupby(x.device for x in cupy.launches[before:])]
        assert devices == [0, 1, 2, 0, 1, 2]
        models.assert_same(found, fk.estimate(run, 3, backend="cpu"), exactly=True)

    def test_auto_takes_the_gpu_for_large_jobs_that_coalesce(self, cupy, monkeypatch):
        def chosen(kind, steps):
            work = backends.Walks(walker_of(CHAINS[kind]()).kernel_model, steps)
            return backends.choose("auto", 2, work).name

        assert chosen("dense", 10**10) == "gpu"
        assert chosen("dense", 10**7) == "cpu"
        assert not backends.Walks(walker_of(CHAINS["dense"]()).kernel_model, 10**10).is_large(64)
        assert backends.Walks(walker_of(CHAINS["never merging"]()).kernel_model, 10**10).is_large(2)
        assert chosen("never merging", 10**10) == "cpu"
        metastable = backends.Walks(walker_of(models.two_wells(1e-9)).kernel_model, 10**10)
        assert backends.choose("auto", 2, metastable).name == "cpu"
        monkeypatch.setenv("FASTKM_BACKEND", "cpu")
        assert chosen("dense", 10**10) == "cpu"
        monkeypatch.setenv("FASTKM_BACKEND", "gpu")
        assert chosen("dense", 10) == "gpu"
        assert backends.choose("cpu", None).name == "cpu"

    def test_a_worker_with_its_own_device_keeps_to_it(self, cupy, monkeypatch):
        def devices():
            return {backends.choose("gpu", None, turn=turn).number for turn in range(3)}

        monkeypatch.setattr(cupy, "devices", 3)
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1,2")
        assert devices() == {0, 1, 2}
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,0,1")
        assert devices() == {0}
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1,2")
        monkeypatch.setitem(sys.modules, "dask_cuda", SimpleNamespace())
        assert devices() == {0}

    def test_the_device_of_an_array_is_checked_before_use(self, cupy, monkeypatch):
        backends.choose("gpu", None)
        with cupy.cuda.Device(5):
            values = cupy.asarray(np.arange(100.0))
        before = len(cupy.launches)
        assert fk.estimate(values, [fk.Axis(2, 0, 99)]).counts.sum() == 99
        assert {launch.device for launch in cupy.launches[before:]} == {5}
        assert "walk" in {launch.name for launch in cupy.launches[before:]}

    @pytest.mark.parametrize("name", ["v1/model", "v2/coupled"])
    def test_statistics_in_many_chunks_and_resumed_by_the_cpu(
        self, cupy, data_dir, name, monkeypatch, tmp_path
    ):
        model = fk.load(data_dir / f"{name}.npz")
        wanted = models.statistics_for(model) | {"ramps": stats.Ramps(0, 24, bins=9)}
        runs = model.ensemble(2, 7000, seed=1, begin="2020")
        expected = fk.summarize(runs, wanted, backend="cpu")
        monkeypatch.setattr(chunks, "_MOST_STATES", 3000)
        with pytest.raises(KeyboardInterrupt):
            fk.summarize(interrupted(runs, 4), wanted, backend="gpu", checkpoint=tmp_path / "c")
        resumed = fk.summarize(runs, wanted, backend="cpu", checkpoint=tmp_path / "c")
        models.assert_same_statistics(resumed, expected)
        models.assert_same_statistics(fk.summarize(runs, wanted, backend="gpu"), expected)

    def test_repairs_send_nothing_over_the_bus(self, cupy, data_dir, monkeypatch):
        monkeypatch.setattr(sampler, "segment_length", lambda *_: 64)  # far too short to coalesce
        monkeypatch.setattr(sampler, "MOST_ROUNDS", 1000)
        monkeypatch.setitem(LIMITS, "MultiProcessorCount", 20)
        run = fk.load(data_dir / "v2/steered.npz").simulate(5000, seed=1)
        wanted = {"store": stats.Deficit(0, 5)}
        fk.summarize(run, wanted, backend="gpu")
        launches, crossed = len(cupy.launches), cupy.fetched + cupy.uploaded
        fk.summarize(run, wanted, backend="gpu")
        assert len(cupy.launches) - launches > 10
        assert cupy.fetched + cupy.uploaded - crossed < 2000

    @pytest.mark.filterwarnings("ignore::fastkm.FastkmWarning")
    def test_risk(self, cupy, sample_turbine, monkeypatch):
        monkeypatch.setattr(assessment, "RECORDS", 20)
        hourly = sample_turbine.replace(values=sample_turbine.values[::6], dt=3600)
        before = len(cupy.launches)
        on_cpu, on_gpu = (
            wind.risk(hourly, years=20, bins=[12, 12], backend=b) for b in ("cpu", "gpu")
        )
        assert "count_values" in {launch.name for launch in cupy.launches[before:]}
        assert on_gpu.outlook.energy() == pytest.approx(on_cpu.outlook.energy())
        assert on_gpu.outlook.lulls == on_cpu.outlook.lulls

    def test_info_and_bench_see_the_device(self, cupy, cli, undrawn, data_dir):
        assert "host stand-in" in cli("info").stdout
        options = "--sizes", "500", "--threads", "1", "--model", data_dir / "v1/model.npz"
        text = cli("bench", *options).stdout
        assert text.count(" gpu ") == 2
        assert text.count("the GPU does not overtake") == 2
        assert "The CPU and the GPU gave the same results" in text
        text = cli(
            "bench", "--sizes", "500", "--jobs", "device-array,langevin", "--out", "b"
        ).stdout
        assert re.findall(r"^(\w[\w ]+?) +gpu ", text, re.MULTILINE) == ["device array", "Langevin"]


def planted(old, new):
    def mutate(code):
        return code.replace(old, new)

    assert any(old in device.source([name], 4) for name in FILES)
    return mutate


@pytest.mark.parametrize(
    ("sanitizer", "old", "new", "report"),
    [
        (ADDRESS, "out[t * lanes + lane] =", "out[t * lanes + lane + 1] =", "heap-buffer-overflow"),
        (
            ADDRESS,
            "e < entries; e += BLOCK) table",
            "e <= entries; e += BLOCK) table",
            "heap-buffer-overflow",
        ),
        (THREAD, "__syncthreads();  // counted", "", "data race"),
        (THREAD, "__syncthreads();  // shared out", "", "data race"),
        (
            THREAD,
            "atomicAdd(counter.shared + counter.entry, change)",
            "counter.shared[counter.entry] += change",
            "data race",
        ),
    ],
    ids=["global overrun", "shared overrun", "dropped barrier", "another", "non-atomic add"],
)
def test_the_harness_catches(tmp_path, sanitizer, old, new, report):
    with (
        stand_in(tmp_path, sanitizer, mutate=planted(old, new)) as cupy,
        pytest.raises(LaunchError, match=report),
    ):
        agreement.disagreement(CudaBackend(cupy, 1), backends.cpu(1), cupy.asarray)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": np.int32(8)}, "got i4 for i8"),
        ({"size": 8}, "type int"),
        ({"array": np.zeros(8, np.int64)}, r"got i8\* for i4\*"),
        ({"array": np.zeros((2, 4), np.int32).T}, "strided"),
        ({"blocks": 0}, "launch of 0"),
        ({"shared": 10**5}, "shared memory"),
    ],
)
def test_the_harness_refuses(tmp_path, change, message):
    launch = {
        "array": np.zeros(8, np.int32),
        "size": np.int64(8),
        "blocks": 1,
        "shared": 4224,
    } | change
    with stand_in(tmp_path, "undefined") as cupy:
        gpu, array = device.Device(cupy), cupy.asarray(launch["array"])
        arrays = cupy.zeros(8, np.uint32), array, cupy.empty(8, np.int32), cupy.zeros(1, np.uint64)
        arguments = *arrays, np.int64(1), np.int32(0), *np.array([2, 2, 4, 0]), launch["size"]
        arguments += np.uint32(1), np.int64(8), np.int64(8), np.int32(32)
        with pytest.raises(LaunchError, match=message):
            gpu.launch(
                gpu.kernel(["deliver.cu"], "deliver", COUNTING=0),
                launch["blocks"],
                arguments,
                launch["shared"],
            )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sums[m] += p[m]", "sums[m] += 2 * p[m]", "counts in 2 bins differ"),
        ("before.total + x};", "x};", "sums of windows differ"),
        ("top - before.lowest", "top", "sums of shortfalls differ"),
        ("count_length(lengths, joint)", "count_length(lengths, joint + 1)", "spells differ"),
        ("lengths, stop - begun)", "lengths, stop)", "passages differ"),
        (
            "atomicAdd(table + bin, 1u)",
            "atomicAdd(table + bin, 2u - IN_SHARED)",
            "in 65536 bins differ",
        ),
        ("return (u32)state_of(columns, 0, row)", "return 0", "by state differ"),
        ("WEIGHTS < 0 ? 1 :", "true ? 1 :", "with weights differ"),
        ("u64 mix(", "u64 (", "CalledProcessError"),
    ],
)
def test_a_faulty_device_is_not_trusted(tmp_path, old, new, message):
    work = backends.Walks(walker_of(CHAINS["dense"]()).kernel_model, 10**10)
    with stand_in(tmp_path, "undefined", mutate=planted(old, new), memory=2**23):
        with pytest.warns(fk.FastkmWarning, match=f"{message}.*CPU is used"):
            assert backends.choose("auto", 2, work).name == "cpu"
        with pytest.raises(fk.InputError, match=message):
            backends.choose("gpu", None)


def test_a_faulty_langevin_kernel_is_not_trusted(tmp_path):
    with (
        stand_in(tmp_path, "undefined", mutate=planted("(0.5 * dt)", "dt"), memory=2**23),
        pytest.raises(fk.InputError, match="Langevin paths differ"),
    ):
        well().ensemble(40, 10, seed=1, start=1.0).to_values(backend="gpu")


def test_a_faulty_steered_kernel_is_not_trusted(tmp_path, data_dir):
    run = fk.load(data_dir / "v1/steered.npz").simulate(100, seed=1)
    with (
        stand_in(
            tmp_path, "undefined", mutate=planted("(noise >> 12)", "(noise >> 11)"), memory=2**23
        ),
        pytest.raises(fk.InputError, match="steered states differ"),
    ):
        run.to_states(backend="gpu")
