"""The choice of a backend. The sizes at which "auto" takes the GPU are reasoned, not measured."""

import os
from typing import NamedTuple

from _fastkm_kernels import host
from _fastkm_kernels.backend import Backend, KernelModel
from _fastkm_kernels.dynamics import Dynamics
from _fastkm_kernels.protocol import FunctionError, Transitions
from _fastkm_kernels.quotas import usable_cores
from _fastkm_kernels.rows import Rows
from fastkm.base import checks, limits
from fastkm.base.diagnostics import warn
from fastkm.base.errors import InputError
from fastkm.engine import gpu

NAMES = ("auto", "cpu", "gpu")

# Costs in nanoseconds. Those of a step are for one CPU thread.
_STARTING = 1.5e9  # CUDA's start-up
_PLAIN_STEP = 3
_STEERED_STEP = 8
_LANGEVIN_VALUE = 6
_FETCHED_STEP = 1  # twice the time to copy a state from the device
_REDUCED_STEP = 3  # what statistics or longer lags add to a step

_GPU_LANES = 10**4
"""The fewest walks side by side that fill a device. With fewer, it mostly waits for memory."""
_GPU_PATHS = 2**10
"""The fewest Langevin paths that fill a device. Their steps wait for arithmetic, not memory."""
_MOST_DEVICE_VALUES = 2**30
_GPU_SUMS = 5 * 10**9
"""The number of sums that one CPU thread makes while CUDA starts."""
_HEAVY_SUMS = 10
"""The fewest sums per value for a GPU. With fewer, the CPU is done before the rows are copied."""


class Walks(NamedTuple):
    """The work of sampling: runs of `steps` moves, some at once, and `total` moves in all."""

    model: KernelModel
    steps: int
    members_at_once: int = 1
    total: int = 0
    fetched: bool = False
    """Whether the host needs the states."""
    reduced: bool = False
    """Whether a device would also reduce them."""

    @property
    def host_work(self) -> str:
        """The work that a device leaves to the CPU, in the words of a warning."""
        if not self.fetched:
            return ""
        return (
            "all but the walk. A GPU reduces only coefficients (not in sliding windows), "
            "spells, windows, deficits, ramps, histograms and passages, and only if nothing else "
            "is asked for in the same call"
        )

    def is_large(self, threads: int) -> bool:
        """Tell whether a device would save more time than it takes to start."""
        model = self.model
        if isinstance(model, Dynamics):
            numbers = 2 * model.equation.form.width  # of four bytes, as a state is
            step = _LANGEVIN_VALUE * model.equation.form.width * model.substeps
        else:
            numbers = model.tracks
            step = numbers * (_PLAIN_STEP if isinstance(model, Transitions) else _STEERED_STEP)
        if self.reduced:
            step += _REDUCED_STEP * numbers
        saved = step / threads - (_FETCHED_STEP * numbers if self.fetched else 0)
        return (self.total or self.steps * self.members_at_once) * saved >= _STARTING

    def fills_a_device(self) -> bool:
        if isinstance(self.model, Dynamics):
            values = self.steps * self.model.equation.form.width
            fitting = _MOST_DEVICE_VALUES // values if self.reduced else self.members_at_once
            return min(self.members_at_once, fitting) >= _GPU_PATHS

        from _fastkm_kernels.cuda.sampler import segment_length

        lanes = self.members_at_once * self.model.tracks
        if lanes >= _GPU_LANES:
            return True
        segments = self.steps // segment_length(self.model, 0, self.steps)
        return lanes * segments >= _GPU_LANES

    def filling_steps(self) -> int:
        """Return the length of the shortest run that gives each thread of the GPU a segment.

        Return 0 if there is no GPU, or if that run would be longer than `steps`.
        """
        status = gpu.status()
        if status.problem or isinstance(self.model, Dynamics):
            return 0

        from _fastkm_kernels.cuda.sampler import filling_steps

        return filling_steps(status.cupy, self.model, self.steps)


class Moments(NamedTuple):
    """The work of summing measured data: `sums` sums for each of the rows."""

    rows: Rows
    sums: int

    @property
    def host_work(self) -> str:
        if self.sums:
            return ""
        return "this work. Of measured data, a GPU makes only coefficients, not in sliding windows"

    def is_large(self, threads: int) -> bool:
        if self.rows.device_array is not None:
            return True
        is_heavy = self.sums >= _HEAVY_SUMS * len(self.rows.columns)
        return is_heavy and len(self.rows) * self.sums >= _GPU_SUMS * threads

    def fills_a_device(self) -> bool:
        return True


Work = Walks | Moments


def thread_count(threads: int | None) -> int:
    if threads is None:
        return usable_cores()
    return checks.whole(threads, "threads", 1, limits.THREADS)


def checked_name(name: str) -> str:
    return checks.one_of(name, "backend", NAMES)


def cpu(threads: int | None) -> Backend:
    return host.CpuBackend(thread_count(threads))


def meant(name: str) -> str:
    """Return a backend's name, with "auto" replaced by FASTKM_BACKEND if that is set."""
    if checked_name(name) != "auto":
        return name
    return checks.one_of(os.environ.get("FASTKM_BACKEND") or name, "FASTKM_BACKEND", NAMES)


def _status_for(work: Work | None, turn: int | None) -> gpu.Status:
    if isinstance(work, Moments) and work.rows.device_array is not None:
        return gpu.status(turn, None, work.rows.device_array.device.id)
    return gpu.status(turn, work.model if isinstance(work, Walks) else None)


def warn_of_the_host(name: str, what: str) -> None:
    """Warn that the CPU does some of the work, if the caller asked for the GPU by name."""
    if name == "gpu":
        warn("cpu-in-place-of-gpu", f'Although backend="gpu" was asked for, the CPU does {what}.')


def choose(
    name: str,
    threads: int | None,
    work: Work | None = None,
    large: bool = False,
    turn: int | None = None,
) -> Backend:
    """Return the backend of this name, resolving "auto" by the size of the work.

    Two arguments are for a cluster's task. `large` says that the whole job is large enough for a
    GPU, even if this task is not. `turn` is the task's number, by which tasks take turns on the
    machine's devices.
    """
    is_demanded = name == "gpu"
    name = meant(name)
    count = thread_count(threads)
    is_small = work is None or not (large or work.is_large(count))
    if name == "cpu" or (name == "auto" and is_small):
        return host.CpuBackend(count)
    try:
        status = _status_for(work, turn)
    except FunctionError as error:
        if is_demanded:
            raise InputError(str(error)) from None
        return cpu(threads)
    if name == "gpu" and status.problem:
        raise InputError(f"The GPU backend is unavailable. {status.problem}")
    if status.faulty:
        warn("faulty-gpu", f"{status.problem} The CPU is used instead.")
    if status.problem or (name == "auto" and work and not work.fills_a_device()):
        return cpu(threads)

    from _fastkm_kernels.cuda.backend import CudaBackend
    from _fastkm_kernels.cuda.sampler import Sampler

    # One chunk is too short to fill a device, so the sampler may walk ahead of the chunks.
    ahead = work.steps - 1 if isinstance(work, Walks) else 0
    return CudaBackend(status.cupy, count, status.number, Sampler(ahead))
