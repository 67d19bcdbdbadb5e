"""The CUDA backend with the real CuPy: compiled without a device, and run where there is one."""

import inspect
import io
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import cuda_host
import fastkm as fk
import models
from _fastkm_kernels.cuda import device, langevin, statistics
from _fastkm_kernels.cuda.moments import FILES, defines_for
from _fastkm_kernels.protocol import Columns, Plan
from chunks import walker_of
from device_contract import DeviceContract, correlated, walled, well
from fastkm.data.devices import shared_with_cupy
from fastkm.engine import backends, gpu
from fastkm.engine.sources import as_source


@pytest.fixture(scope="module")
def cupy():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip("cupy", reason="needs the cuda12 or cuda13 extra")


def compiled(cupy, code, arch):
    """ptxas's report on a source, compiled with the options that RawModule would use."""
    log, options = io.StringIO(), (*device.OPTIONS, "-ftz=true", "--ptxas-options=-v")
    program = cupy.cuda.compiler._NVRTCProgram(code, method="cubin")
    assert program.compile((*options, f"-arch=sm_{arch}"), log)[0]
    assert "warning" not in log.getvalue()
    return log.getvalue()


def walk(file, repairing=0, **defines):
    return device.source(["model.cuh", file, "walk.cu"], 256, REPAIRING=repairing, **defines)


def moments(periods, order=2, single=False, decoded=False, by_state=False):
    plan = Plan((1,), order, tuple(periods), () if by_state else tuple(periods))
    return device.source(FILES, 256, **defines_for(plan, len(periods), single, decoded))


def paths(model, start):
    equation = as_source(model.ensemble(2, 2, seed=1, start=start)).walker.kernel_model.equation
    parts, defines = langevin.source_of(equation)
    return device.source(parts, 256, **defines)


def of_signals():
    for decoded in 0, 1:
        signal = {"SAMPLE": "double", "DECODED": decoded, "TERMS": 2 - decoded, "MAPPED(x)": "(x)"}
        flags = dict.fromkeys(["HAS_LAG", "HAS_MEMBERS", "IN_SHARED"], decoded)
        yield device.source(
            statistics.HISTOGRAM_FILES, 1024, CIRCLE=0.0, PERIOD=0.0, **signal, **flags
        )
        for kind in statistics.SUMS, statistics.SHORTFALLS, statistics.SPELLS, statistics.PASSAGES:
            yield device.source(kind.files, 256, TILE_ROWS=16, **signal, **kind.defines)


@pytest.mark.slow
@pytest.mark.parametrize("arch", [75, 80, 90])
def test_nvrtc_compiles_every_kernel(cupy, arch):
    lean = [device.source(["deliver.cu"], 256, COUNTING=1), *of_signals()]
    lean += [paths(well(), 1.0), paths(correlated(), [0.0, 0.0]), paths(walled(), [0.5, 0.5])]
    weighted = Plan((1,), 2, (0.0,), (0.0, 0.0), Columns((0,), (0, 1), weights=2, times=3))
    lean.append(device.source(FILES, 256, **defines_for(weighted, 4)))
    alike = {"YEARLY_DRAWS": 0, "COVARIATE_CELLS": 0}
    differing = {"YEARLY_DRAWS": 13, "COVARIATE_CELLS": 10**6}
    for k in (0, 1):
        lean += [walk("plain.cuh", k), walk("steered.cuh", k, MEMORIES=3, COUPLED=0, **alike)]
        lean += [walk("steered.cuh", k, MEMORIES=most, COUPLED=1, **differing) for most in (3, 6)]
        lean += [moments([0, 0, 360][:variables], single=k) for variables in (1, 2, 3)]
        lean += [moments(own, decoded=True, by_state=k) for own in ([0, 0], [0, 0, 360])]
    for code in lean:
        assert "#include" not in code
        sizes = re.findall(r"(\d+) bytes (?:spill|stack)", compiled(cupy, code, arch))
        assert set(sizes) == {"0"}
    for k in (0, 1):  # a block of 1,024 threads has 64 registers for each
        log = compiled(cupy, walk("plain.cuh", k), arch)
        assert max(map(int, re.findall(r"Used (\d+) registers", log))) <= 64
    for variables, order in ((2, 4), (1, 8), (6, 3)):
        assert "add_pairs" in compiled(cupy, moments([0] * variables, order), arch)


def ptx(cupy, code):
    program = cupy.cuda.compiler._NVRTCProgram(code, method="ptx")
    return program.compile((*device.OPTIONS, "-arch=compute_90"))[0].decode()


def test_a_step_loads_a_guide_cell_and_whole_records(cupy):
    """After the lane's clocks and first row: a record, and another in a loop that is seldom run.
    The compiler makes a copy of the step for walks that are not counted."""
    loads = " ".join(re.findall(r"ld\.global\.nc\.(\S+)", ptx(cupy, walk("plain.cuh"))))
    assert re.fullmatch(r".64 .64 .32( .32( v2\..64){1,2})+", loads)


def test_variables_that_are_not_circular_pay_nothing_for_it(cupy):
    assert "div.rn.f64" in ptx(cupy, moments([0, 360]))
    assert not re.search(r"div\.rn\.f64|cvt\.rmi", ptx(cupy, moments([0, 0])))


def test_cupy_finds_its_headers_without_a_toolkit(cupy):
    """CuPy's own kernels, such as its copies, need them. It asks cuda-pathfinder for the folder."""
    from cuda.pathfinder import find_nvidia_header_directory

    folder = Path(find_nvidia_header_directory("cudart")).resolve()
    assert folder.is_relative_to(Path(cupy.__file__).resolve().parents[1])
    assert (folder / "cuda_runtime.h").exists()
    program = cupy.cuda.compiler._NVRTCProgram(walk("plain.cuh"), method="cubin")
    assert program.compile((*device.OPTIONS, "--std=c++17", f"-I{folder}", "-arch=sm_80"))[0]


def test_a_forked_child_is_told_why(monkeypatch, tmp_path):
    def refuse():
        raise RuntimeError("cudaErrorInitializationError: initialization error")

    monkeypatch.setitem(sys.modules, "cupy", cupy := cuda_host.HostCupy(tmp_path, ""))
    monkeypatch.setattr(gpu, "parent_process", object)
    cupy.cuda.runtime.getDeviceCount = refuse
    with pytest.raises(fk.InputError, match="fork"):
        backends.choose("gpu", None)


def test_the_stand_in_has_cupys_signatures(cupy):
    def names(function):
        return list(inspect.signature(function).parameters)

    for name in ("asarray", "ascontiguousarray", "empty", "zeros"):
        mine = names(getattr(cuda_host.HostCupy, name))[1:]
        assert names(getattr(cupy, name))[: len(mine)] == mine
    assert "out=None" in cupy.ndarray.get.__doc__
    assert "shared_mem=0" in cupy.RawKernel.__call__.__doc__
    assert all(
        hasattr(cupy.cuda.Device, name) for name in ("attributes", "mem_info", "id", "synchronize")
    )
    assert "Can be set" in cupy.RawKernel.max_dynamic_shared_size_bytes.__doc__
    assert all(hasattr(cupy.cuda.runtime, f"cudaDevAttr{name}") for name in cuda_host.LIMITS)
    assert "from_dlpack(array" in cupy.from_dlpack.__doc__
    occupancy = cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor
    assert "(intptr_t func, int blockSize, size_t dynamicSMemSize)" in occupancy.__doc__
    assert hasattr(cupy.RawKernel, "kernel")
    assert hasattr(cupy.cuda.Function, "ptr")
    assert callable(cupy.cuda.Stream.synchronize)
    assert all(
        hasattr(cupy.cuda.MemoryPool, x)
        for x in ("free_bytes", "used_bytes", "get_limit", "free_all_blocks")
    )
    assert names(cupy.lib.stride_tricks.as_strided)[:3] == ["x", "shape", "strides"]
    assert callable(cupy.cuda.runtime.getDeviceProperties)
    assert cupy.RawModule(code="", options=device.OPTIONS).options == device.OPTIONS


LARGE = backends.Walks(walker_of(models.birth_death(3)).kernel_model, 10**12)


def test_without_cupy(monkeypatch, cli):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert backends.choose("auto", None, LARGE).name == "cpu"
    with pytest.raises(fk.InputError, match=r"CuPy is not installed.*cuda12"):
        fk.estimate([0, 1, 2], 1, backend="gpu")
    assert "CuPy is not installed" in cli("info").stdout
    assert "cuda13" in cli("demo", "--backend", "gpu", status=2).stderr


def test_without_a_driver(cupy):
    if not gpu.status().problem:
        pytest.skip("this machine has a working GPU")
    assert backends.choose("auto", None, LARGE).name == "cpu"
    with pytest.raises(fk.InputError, match="NVIDIA driver"):
        backends.choose("gpu", None)


def test_without_nvrtc(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "cupy", cupy := cuda_host.HostCupy(tmp_path, ""))
    del cupy.cuda.nvrtc.getVersion
    with pytest.raises(fk.InputError, match=r"NVRTC.*pip install"):
        backends.choose("gpu", None)


def test_a_bad_default(monkeypatch):
    monkeypatch.setenv("FASTKM_BACKEND", "tpu")
    with pytest.raises(fk.InputError, match="FASTKM_BACKEND"):
        fk.estimate([0, 1, 2], 1)


@pytest.mark.gpu
class TestOnADevice(DeviceContract):
    @pytest.fixture(autouse=True)
    def need_device(self):
        found = gpu.status()
        assert not found.faulty, found.problem
        if found.problem:
            pytest.skip(found.problem)

    def test_a_long_run_on_the_sample(self, sample_chain):
        run = sample_chain.simulate(3 * 10**8, seed=1)
        results = (fk.estimate(run, [60, 80], variables=[0, 1], backend=b) for b in ("cpu", "gpu"))
        models.assert_same(*results, exactly=True)

    def test_a_strided_cupy_array(self, cupy):
        values = np.random.default_rng(0).random((10**6, 3))
        results = (fk.estimate(x[::2], 9, variables=[2, 0]) for x in (cupy.asarray(values), values))
        models.assert_same(*results)

    @pytest.mark.parametrize("library", ["torch", "jax.numpy"])
    def test_arrays_of_other_libraries(self, library):
        values = np.random.default_rng(0).random((10**6, 2), np.float32)
        with warnings.catch_warnings(action="ignore"):
            array = pytest.importorskip(library).asarray(values)
        array = array.cuda().requires_grad_() if library == "torch" else array
        address = array.data_ptr() if library == "torch" else array.unsafe_buffer_pointer()
        assert shared_with_cupy(array).data.ptr == address
        models.assert_same(fk.estimate(array, 9), fk.estimate(values, 9))

    @pytest.mark.parametrize("name", ["steered", "coupled"])
    def test_a_long_steered_run(self, data_dir, name):
        run = fk.load(data_dir / f"v1/{name}.npz").simulate(10**8, seed=1)
        for lags in 1, 2:
            options = {"bins": run.chain.axes[:2], "variables": [0, 1], "lags": lags}
            results = (fk.estimate(run, backend=b, **options) for b in ("cpu", "gpu"))
            models.assert_same(*results, exactly=lags == 1)

    @pytest.mark.parametrize("name", ["steered", "coupled"])
    def test_statistics_of_a_long_run(self, data_dir, name):
        model = fk.load(data_dir / f"v2/{name}.npz")
        wanted = models.statistics_for(model)
        del wanted["pairs"]
        self.check_statistics(model.simulate(10**8, seed=1), wanted)
