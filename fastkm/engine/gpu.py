"""The check for a GPU that can be trusted, with the reason if there is none."""

import os
import sys
import warnings
from functools import cache
from importlib import import_module
from multiprocessing import parent_process
from typing import Any, NamedTuple

from _fastkm_kernels import host
from _fastkm_kernels.backend import KernelModel
from _fastkm_kernels.dynamics import Dynamics
from _fastkm_kernels.protocol import FunctionError, Transitions
from _fastkm_kernels.quotas import usable_cores
from _fastkm_kernels.steering import Coupling

_INSTALL = 'In a clone of fastkm, run pip install ".[cuda12]" or ".[cuda13]" to match the driver.'


_PATHS = "Langevin paths"


class Status(NamedTuple):
    cupy: Any
    """The CuPy module, or None if there is no working device."""
    problem: str = ""
    faulty: bool = False
    """Whether there is a device, but it failed its check."""
    number: int = 0


def _faulty(problem: str) -> Status:
    return Status(None, problem, faulty=True)


def _has_its_own_device() -> bool:
    """Tell whether this is one of several workers that were each given a device.

    dask-cuda does that by rotating the list of visible devices, so each worker takes the first.
    """
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    numbers = [int(entry) for entry in visible if entry.strip().isdecimal()]
    return "dask_cuda" in sys.modules or numbers != sorted(numbers)


def _number(cupy: Any, turn: int | None) -> int:
    count = cupy.cuda.runtime.getDeviceCount()  # which fails without a driver
    if turn is None:
        return cupy.cuda.Device().id
    return 0 if _has_its_own_device() else turn % count


def status(
    turn: int | None = None, model: KernelModel | None = None, number: int | None = None
) -> Status:
    """Check a device: that of this `number`, that whose `turn` it is, or CuPy's current one.

    With a model, its walks on the device are also compared with the CPU's. An equation that no
    device can integrate raises a `FunctionError`.
    """
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="cupy")  # the cause is diagnosed below
            cupy = import_module("cupy")
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "is not installed" if absent else f"does not import ({str(error).strip()})"
        return Status(None, f"CuPy {cause}. {_INSTALL}")
    try:
        number = _number(cupy, turn) if number is None else number
    except Exception as error:
        if "cudaErrorInitializationError" in str(error) and parent_process():
            return Status(None, 'CUDA does not survive a fork. Start processes with "spawn".')
        cause = f"CuPy finds no working NVIDIA driver and device ({error})"
        return Status(None, f"{cause}. Install the driver, and check that nvidia-smi lists a GPU.")
    from _fastkm_kernels.cuda import device, translation

    with device.current(cupy, number):  # so that of many threads, one does the check
        checked = _checked(cupy, number, os.getpid())
        if checked.problem or model is None or isinstance(model, Transitions):
            return checked
        if isinstance(model, Dynamics):
            translation.functions_in_c(model.equation)
        key = Status, cupy, number  # such a model has kernels of its own, checked once for each
        if key not in model.derived:
            model.derived[key] = _compared(cupy, number, model)
        return model.derived[key]


@cache
def _checked(cupy: Any, device: int, process: int) -> Status:
    """Check a device once. `process` is in the cache's key because CUDA does not survive a fork."""
    try:
        cupy.cuda.nvrtc.getVersion()
    except Exception as error:
        return _faulty(f"NVRTC, CUDA's compiler, is missing ({error}). {_INSTALL}")
    return _compared(cupy, device, None)


def _compared(cupy: Any, device: int, model: Coupling | Dynamics | None) -> Status:
    """Run some work on both the device and the CPU, and trust the device only if they agree."""
    from _fastkm_kernels.agreement import disagreement, integrate_alike, steer_alike
    from _fastkm_kernels.cuda.backend import CudaBackend

    on_device = CudaBackend(cupy, 1)
    on_host = host.CpuBackend(usable_cores())
    try:
        with cupy.cuda.Device(device):
            if model is None:
                differs = disagreement(on_device, on_host, cupy.asarray)
            elif isinstance(model, Dynamics):
                differs = None if integrate_alike(on_device, on_host, model) else _PATHS
            else:
                differs = None if steer_alike(on_device, on_host, model) else "steered states"
    except Exception as error:
        return _faulty(f"The GPU failed its check ({type(error).__name__}: {error}).")
    if differs == _PATHS:  # the device has passed its own check, so the equation is the suspect
        raise FunctionError(
            "This equation's Langevin paths differ between the GPU and the CPU within a few steps. "
            'Use backend="cpu".'
        )
    if differs:
        return _faulty(f"The GPU failed its check: its {differs} differ from the CPU's.")
    return Status(cupy, number=device)


def device_names(cupy: Any) -> list[str]:
    runtime = cupy.cuda.runtime
    devices = map(runtime.getDeviceProperties, range(runtime.getDeviceCount()))
    return [f"{d['name'].decode()} ({d['totalGlobalMem'] / 2**30:.0f} GiB)" for d in devices]
