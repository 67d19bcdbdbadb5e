"""Choosing a backend."""

from _fastkm_kernels.pool import usable_cores
from _fastkm_kernels.protocol import Backend
from fastkm.core import checks, limits
from fastkm.core.errors import InputError

NAMES = ("auto", "cpu", "gpu")


def cpu(threads: int | None) -> Backend:
    from _fastkm_kernels.cpu.backend import CpuBackend

    if threads is None:
        return CpuBackend(usable_cores())
    return CpuBackend(checks.whole(threads, "threads", 1, limits.THREADS))


def choose(name: str, threads: int | None, job: object = None, steps: int = 0) -> Backend:
    """The backend for `steps` moves of a chain, or for some rows."""
    if checks.one_of(name, "backend", NAMES) == "gpu":
        raise InputError("There is no GPU backend. Use backend='cpu'.")
    return cpu(threads)
