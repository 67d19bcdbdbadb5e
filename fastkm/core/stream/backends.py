"""Choosing a backend. The sizes at which `auto` takes the GPU are reasoned, not measured."""

import os
from typing import NamedTuple

from _fastkm_kernels.protocol import Backend, Transitions
from _fastkm_kernels.quotas import usable_cores
from _fastkm_kernels.rows import Rows, on_device
from fastkm.core.base import checks, limits
from fastkm.core.base.errors import InputError, warn
from fastkm.core.stream import gpu

NAMES = ("auto", "cpu", "gpu")
_GPU_STEPS = 5 * 10**8  # for each thread: a second or two, which is what starting CUDA takes
_GPU_LANES = 10**4
_GPU_SUMS = 5 * 10**9


class Walks(NamedTuple):
    """`steps` moves at a time, of each of `chains` independent chains."""

    chain: Transitions
    steps: int
    chains: int = 1

    def is_large(self, threads: int) -> bool:
        return self.steps * self.chains >= _GPU_STEPS * threads

    def fills_a_device(self) -> bool:
        from _fastkm_kernels.cuda.sampler import segment_length

        if self.chains >= _GPU_LANES:
            return True
        return self.chains * (self.steps // segment_length(self.chain, 0, self.steps)) >= _GPU_LANES


class Moments(NamedTuple):
    """`sums` sums for each of some rows."""

    rows: Rows
    sums: int

    def is_large(self, threads: int) -> bool:
        """With few sums to a value, the CPU is done before the rows have crossed the bus."""
        heavy = self.sums >= 10 * len(self.rows.columns)
        return on_device(self.rows.array) or (
            heavy and len(self.rows) * self.sums >= _GPU_SUMS * threads
        )

    def fills_a_device(self) -> bool:
        return True


def thread_count(threads: int | None) -> int:
    return (
        usable_cores() if threads is None else checks.whole(threads, "threads", 1, limits.THREADS)
    )


def checked_name(name: str) -> str:
    return checks.one_of(name, "backend", NAMES)


def cpu(threads: int | None) -> Backend:
    from _fastkm_kernels.cpu.backend import CpuBackend

    return CpuBackend(thread_count(threads))


def choose(name: str, threads: int | None, work: Walks | Moments | None = None) -> Backend:
    """The backend of this name. FASTKM_BACKEND says what "auto" means, if it is set."""
    if checked_name(name) == "auto":
        name = checks.one_of(os.environ.get("FASTKM_BACKEND") or name, "FASTKM_BACKEND", NAMES)
    if name == "cpu" or (name == "auto" and not (work and work.is_large(thread_count(threads)))):
        return cpu(threads)
    found = gpu.status()
    if name == "gpu" and found.problem:
        raise InputError(f"The GPU backend is unavailable. {found.problem}")
    if found.faulty:
        warn(f"{found.problem} The CPU is used instead.")
    if found.problem or (name == "auto" and work and not work.fills_a_device()):
        return cpu(threads)

    from _fastkm_kernels.cuda.backend import CudaBackend

    return CudaBackend(found.cupy, thread_count(threads))
