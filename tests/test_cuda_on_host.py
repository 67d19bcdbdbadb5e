"""The CUDA kernels and their launcher, run on the host under the sanitizers."""

import shutil
import sys
from contextlib import contextmanager

import numpy as np
import pytest

import fastkm as fk
import models
import naive
from _fastkm_kernels import agreement
from _fastkm_kernels.cuda import device, sampler
from _fastkm_kernels.cuda.backend import CudaBackend
from contract import CHAINS, Contract
from cuda_host import LIMITS, HostCupy, LaunchError
from fastkm.core.stream import backends

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("g++"), reason="needs g++ on Linux"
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
class TestUnderAddressSanitizer(Contract):
    backend, sanitizer, steps = "gpu", ADDRESS, 40_001


@pytest.mark.usefixtures("cupy")
class TestUnderThreadSanitizer(Contract):
    backend, sanitizer, steps = "gpu", THREAD, 40_001


class TestLauncher:
    sanitizer = ADDRESS

    @pytest.mark.parametrize("kind", ["never merging", "slow", "reducible", "periodic"])
    def test_segments_that_end_unmerged(self, cupy, kind, monkeypatch):
        monkeypatch.setattr(sampler, "segment_length", lambda *_: 100)
        run = CHAINS[kind]().simulate(1500, seed=2, start=0)
        states = naive.walk(run.chain.matrix, 1500, 2, 0)
        np.testing.assert_array_equal(run.to_states(backend="gpu"), states)
        assert cupy.launches[-2].blocks == 4
        results = (fk.estimate(run, 3, lags=[1, 2], backend=name) for name in ("cpu", "gpu"))
        models.assert_same(*results, exactly=True)

    @pytest.mark.parametrize("kind", ["dense", "never merging", "periodic"])
    def test_long_members_are_cut_into_segments(self, cupy, kind, monkeypatch):
        backends.choose("gpu", None)
        monkeypatch.setattr(sampler, "segment_length", lambda *_: 50)
        monkeypatch.setitem(LIMITS, "MultiProcessorCount", 100)
        runs, before = CHAINS[kind]().ensemble(16, 333, seed=2, start=0), len(cupy.launches)
        np.testing.assert_array_equal(runs.to_states(backend="gpu"), runs.to_states())
        assert cupy.launches[before].blocks * LIMITS["MaxThreadsPerBlock"] == 16 * 6
        models.assert_same(*(fk.estimate(runs, 3, backend=b) for b in ("cpu", "gpu")), exactly=True)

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

    def test_auto_takes_the_gpu_for_large_jobs_that_merge(self, cupy, monkeypatch):
        def chosen(kind, steps):
            work = backends.Walks(CHAINS[kind]().walker.transitions, steps)
            return backends.choose("auto", 2, work).name

        assert chosen("dense", 10**10) == "gpu"
        assert chosen("dense", 10**7) == "cpu"
        assert not backends.Walks(CHAINS["dense"]().walker.transitions, 10**10).is_large(64)
        assert backends.Walks(CHAINS["never merging"]().walker.transitions, 10**10).is_large(2)
        assert chosen("never merging", 10**10) == "cpu"
        monkeypatch.setenv("FASTKM_BACKEND", "cpu")
        assert chosen("dense", 10**10) == "cpu"
        monkeypatch.setenv("FASTKM_BACKEND", "gpu")
        assert chosen("dense", 10) == "gpu"
        assert backends.choose("cpu", None).name == "cpu"

    def test_info_and_bench_see_the_device(self, cupy, cli):
        assert "host stand-in" in cli("info").stdout
        assert cli("bench", "--sizes", "500", "--threads", "1").stdout.count(" gpu ") == 3


def planted(old, new):
    def mutate(code):
        return code.replace(old, new)

    assert any(old in device.source(name, 4) for name in ("walk.cu", "moments.cu"))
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
        (THREAD, "__syncthreads();  // loaded", "", "data race"),
        (
            THREAD,
            "atomicAdd(counter.shared + counter.entry, change)",
            "counter.shared[counter.entry] += change",
            "data race",
        ),
    ],
    ids=["global overrun", "shared overrun", "dropped barrier", "non-atomic add"],
)
def test_the_harness_catches(tmp_path, sanitizer, old, new, report):
    with (
        stand_in(tmp_path, sanitizer, mutate=planted(old, new)) as cupy,
        pytest.raises(LaunchError, match=report),
    ):
        agreement.disagreement(CudaBackend(cupy, 1), backends.cpu(1))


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
        arguments = array, cupy.empty(8, np.int32), np.int64(2), np.int64(4), launch["size"]
        with pytest.raises(LaunchError, match=message):
            gpu.launch(
                gpu.kernel("walk.cu", "transpose"), launch["blocks"], arguments, launch["shared"]
            )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sums[0] += 1", "sums[0] += 2", "counts in 2 bins differ"),
        ("u64 mix(", "u64 (", "CalledProcessError"),
    ],
)
def test_a_faulty_device_is_not_trusted(tmp_path, old, new, message):
    work = backends.Walks(CHAINS["dense"]().walker.transitions, 10**10)
    with stand_in(tmp_path, "undefined", mutate=planted(old, new), memory=2**23):
        with pytest.warns(fk.FastkmWarning, match=f"{message}.*CPU is used"):
            assert backends.choose("auto", 2, work).name == "cpu"
        with pytest.raises(fk.InputError, match=message):
            backends.choose("gpu", None)
