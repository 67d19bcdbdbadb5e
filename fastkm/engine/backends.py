"""Choosing a backend. The sizes at which `auto` takes the GPU are reasoned, not measured."""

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

# In nanoseconds: starting CUDA, a step on one thread, and twice a state's trip over the bus.
_STARTING = 1.5e9
_PLAIN_STEP = 3
_STEERED_STEP = 8
_LANGEVIN_VALUE = 6
_FETCHED_STEP = 1
_REDUCED_STEP = 3
"""Likewise, what statistics or longer lags add to a step on one thread."""

_GPU_LANES = 10**4
"""With fewer walks side by side, a device mostly waits for its memory."""
_GPU_PATHS = 2**10
"""Of a Langevin equation, whose steps wait for arithmetic and not for memory."""
_MOST_KEPT_VALUES = 2**30
_GPU_SUMS = 5 * 10**9
"""One thread makes this many while CUDA starts."""
_HEAVY_SUMS = 10
"""With fewer sums to a value, the CPU is done before the rows have crossed the bus."""


class Walks(NamedTuple):
    """Runs of `steps` moves, `vectorized` of them at a time, and `total` moves in all."""

    model: KernelModel
    steps: int
    vectorized: int = 1
    total: int = 0
    fetched: bool = False
    """Whether the host needs the states."""
    reduced: bool = False
    """Whether a device would also reduce them."""

    @property
    def host_work(self) -> str:
        """What a device leaves to the host, if the walks are to be reduced."""
        if not self.fetched:
            return ""
        return (
            "all but the walk. A GPU reduces only coefficients (not in sliding windows), "
            "spells, windows, deficits, ramps, histograms and passages, and only if nothing else "
            "is asked for in the same call"
        )

    def is_large(self, threads: int) -> bool:
        """Whether a device would save more time than it takes to start."""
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
        return (self.total or self.steps * self.vectorized) * saved >= _STARTING

    def fills_a_device(self) -> bool:
        if isinstance(self.model, Dynamics):
            values = self.steps * self.model.equation.form.width
            fitting = _MOST_KEPT_VALUES // values if self.reduced else self.vectorized
            return min(self.vectorized, fitting) >= _GPU_PATHS

        from _fastkm_kernels.cuda.sampler import segment_length

        lanes = self.vectorized * self.model.tracks
        if lanes >= _GPU_LANES:
            return True
        segments = self.steps // segment_length(self.model, 0, self.steps)
        return lanes * segments >= _GPU_LANES

    def filling_steps(self) -> int:
        """The shortest run that gives each thread of the GPU a segment.

        It is 0 if there is no GPU, or if that takes more than `steps`.
        """
        found = gpu.status()
        if found.problem or isinstance(self.model, Dynamics):
            return 0

        from _fastkm_kernels.cuda.sampler import filling_steps

        return filling_steps(found.cupy, self.model, self.steps)


class Moments(NamedTuple):
    """`sums` sums for each of some rows."""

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
    """FASTKM_BACKEND says what "auto" means, if it is set."""
    if checked_name(name) != "auto":
        return name
    return checks.one_of(os.environ.get("FASTKM_BACKEND") or name, "FASTKM_BACKEND", NAMES)


def _status_for(work: Work | None, turn: int | None) -> gpu.Status:
    if isinstance(work, Moments) and work.rows.device_array is not None:
        return gpu.status(turn, None, work.rows.device_array.device.id)
    return gpu.status(turn, work.model if isinstance(work, Walks) else None)


def warn_of_the_host(name: str, what: str) -> None:
    """Say what the host does although the GPU was asked for, by name and not by default."""
    if name == "gpu":
        warn("cpu-in-place-of-gpu", f'Although backend="gpu" was asked for, the CPU does {what}.')


def choose(
    name: str,
    threads: int | None,
    work: Work | None = None,
    large: bool = False,
    turn: int | None = None,
) -> Backend:
    """The backend of this name.

    For a piece of a job, `large` says that the whole repays a GPU, and the machine's devices are
    taken in `turn`.
    """
    is_demanded = name == "gpu"
    name = meant(name)
    count = thread_count(threads)
    is_small = work is None or not (large or work.is_large(count))
    if name == "cpu" or (name == "auto" and is_small):
        return host.CpuBackend(count)
    try:
        found = _status_for(work, turn)
    except FunctionError as error:
        if is_demanded:
            raise InputError(str(error)) from None
        return cpu(threads)
    if name == "gpu" and found.problem:
        raise InputError(f"The GPU backend is unavailable. {found.problem}")
    if found.faulty:
        warn("faulty-gpu", f"{found.problem} The CPU is used instead.")
    if found.problem or (name == "auto" and work and not work.fills_a_device()):
        return cpu(threads)

    from _fastkm_kernels.cuda.backend import CudaBackend
    from _fastkm_kernels.cuda.sampler import Sampler

    ahead = work.steps - 1 if isinstance(work, Walks) else 0
    return CudaBackend(found.cupy, count, found.number, Sampler(ahead))
