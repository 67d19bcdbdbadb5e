"""What this machine offers, and how fast each backend is on it."""

import platform
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np

from fastkm.core.base import checks, limits
from fastkm.core.base.errors import InputError
from fastkm.core.base.version import VERSION
from fastkm.core.models.chain import MarkovChain
from fastkm.core.moments.estimate import estimate
from fastkm.core.stream import backends, gpu

_PACKAGES = ("numpy", "numba", "scipy", "pandas", "pyarrow", "matplotlib", "distributed", "xarray")


def describe() -> dict[str, str]:
    from llvmlite.binding import get_host_cpu_name

    facts = {"fastkm": VERSION, "Python": platform.python_version()}
    for name in _PACKAGES:
        try:
            facts[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            facts[name] = "not installed"
    facts["cpu"] = f"{get_host_cpu_name()}, {backends.thread_count(None)} threads"
    if (found := gpu.status()).problem:
        return facts | {"gpu": f"unavailable. {found.problem}"}
    return facts | {"cupy": found.cupy.__version__, "gpu": ", ".join(gpu.device_names(found.cupy))}


@dataclass(frozen=True)
class Timing:
    task: str
    backend: str
    threads: int
    size: int
    seconds: float
    """The median of three warm calls."""
    startup_seconds: float
    """What the first call took beyond that: compiling, or loading compiled code."""


def _tasks(chain: MarkovChain, size: int) -> Iterator[tuple[str, Callable[..., Any]]]:
    run, axes = chain.simulate(size, seed=0), (chain.axes or ())[:2]
    yield "sampling", run.to_states
    array = np.ascontiguousarray(run.to_values(backend="cpu")[:, :2])
    yield "array moments", partial(estimate, array, axes)
    yield "fused run", partial(estimate, run, axes, variables=[0, 1])


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def _agree(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second)
    close = np.allclose(first.diffusion, second.diffusion, rtol=1e-9, equal_nan=True)
    return close and np.array_equal(first.counts, second.counts)


def benchmark(chain: MarkovChain, sizes: Sequence[int], threads: Sequence[int]) -> Iterator[Timing]:
    """Time each available backend on a fitted chain, once its result has matched the first's."""
    setups = [("cpu", backends.thread_count(count)) for count in threads]
    setups += [] if gpu.status().problem else [("gpu", setups[-1][1])]
    lengths = [checks.whole(size, "A size", 100) for size in sizes]
    limits.check_memory(60 * max(lengths), "The largest size", "Use smaller sizes.")
    for size in lengths:
        for task, function in _tasks(chain, size):
            expected = None
            for backend, count in setups:
                call = partial(function, backend=backend, threads=count)
                first, result = _timed(call)
                expected = result if expected is None else expected
                if not _agree(expected, result):
                    raise InputError(
                        f"The {backend} backend ({count} threads) disagrees on {task}."
                    )
                seconds = statistics.median(_timed(call)[0] for _ in range(3))
                yield Timing(task, backend, count, size, seconds, max(first - seconds, 0))
