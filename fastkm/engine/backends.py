"""Choosing a backend. The sizes at which `auto` takes the GPU are reasoned, not measured."""

import os
from typing import NamedTuple

from _fastkm_kernels.protocol import Backend, Transitions
from _fastkm_kernels.quotas import usable_cores
from _fastkm_kernels.rows import Rows, on_device
from _fastkm_kernels.steering import Coupling
from fastkm.base import checks, limits
from fastkm.base.errors import InputError, warn
from fastkm.engine import gpu

NAMES = ("auto", "cpu", "gpu")
_STARTING = 1.5e9  # the nanoseconds that starting CUDA takes
_STEP, _STEERED_STEP, _FETCHED_STEP = 3, 8, 1  # nanoseconds on a thread, and twice the bus's
_GPU_LANES = 10**4
_GPU_SUMS = 5 * 10**9


class Walks(NamedTuple):
    """Runs of `steps` moves, `chains` of them at a time, and `total` moves in all."""

    model: Transitions | Coupling
    steps: int
    chains: int = 1
    total: int = 0
    fetched: bool = False
    """Whether the host needs the states."""

    @property
    def _tracks(self) -> int:
        return 1 if isinstance(self.model, Transitions) else len(self.model.walks)

    def is_large(self, threads: int) -> bool:
        each = (_STEP if isinstance(self.model, Transitions) else _STEERED_STEP) / threads
        moves = (self.total or self.steps * self.chains) * self._tracks
        return moves * (each - _FETCHED_STEP * self.fetched) >= _STARTING

    def fills_a_device(self) -> bool:
        from _fastkm_kernels.cuda.sampler import segment_length

        if (chains := self.chains * self._tracks) >= _GPU_LANES:
            return True
        return chains * (self.steps // segment_length(self.model, 0, self.steps)) >= _GPU_LANES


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


Work = Walks | Moments


def thread_count(threads: int | None) -> int:
    return (
        usable_cores() if threads is None else checks.whole(threads, "threads", 1, limits.THREADS)
    )


def checked_name(name: str) -> str:
    return checks.one_of(name, "backend", NAMES)


def cpu(threads: int | None) -> Backend:
    from _fastkm_kernels.cpu.backend import CpuBackend

    return CpuBackend(thread_count(threads))


def meant(name: str) -> str:
    """FASTKM_BACKEND says what "auto" means, if it is set."""
    if checked_name(name) != "auto":
        return name
    return checks.one_of(os.environ.get("FASTKM_BACKEND") or name, "FASTKM_BACKEND", NAMES)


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
    name, count = meant(name), thread_count(threads)
    if name == "cpu" or (name == "auto" and not (work and (large or work.is_large(count)))):
        return cpu(threads)
    found = gpu.status(turn, work.model if isinstance(work, Walks) else None)
    if name == "gpu" and found.problem:
        raise InputError(f"The GPU backend is unavailable. {found.problem}")
    if found.faulty:
        warn(f"{found.problem} The CPU is used instead.")
    if found.problem or (name == "auto" and work and not work.fills_a_device()):
        return cpu(threads)

    from _fastkm_kernels.cuda.backend import CudaBackend
    from _fastkm_kernels.cuda.sampler import Sampler

    ahead = work.steps - 1 if isinstance(work, Walks) else 0
    return CudaBackend(found.cupy, count, found.number, Sampler(ahead))
