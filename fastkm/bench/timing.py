"""How fast each backend is at some work."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.engine import backends, gpu
from fastkm.engine.source import Needs
from fastkm.engine.sources import as_source
from fastkm.models.model import Model
from fastkm.moments.estimate import estimate

SIZES = (10**5, 10**6, 10**7, 5 * 10**7)
ROUNDS = 5
_SMALLEST = 100
_HELD_STATES = 2**28
"""A run that is stored is no longer: 1 GB."""
_LONGEST = 2**34
_PARTLY_FILLING = 8
"""A GPU is also timed on this fraction of the run that fills it."""
_BYTES_FOR_A_STATE = 12
"""Three results are alive at once: the one to agree with, the last and the next."""
_BYTES_FOR_A_ROW = 48
"""Of the array whose moments are timed, and of the values from which it is cut."""
_DEFAULT_BINS = 20
_ROUNDING = 1e-9
_PATIENCE = 2.0
"""The seconds of a call beyond which only the CPU's best setup is timed."""


class Task(NamedTuple):
    """`prepare(size)` gives a function of `backend` and `threads`."""

    name: str
    sizes: Sequence[int]
    prepare: Callable[[int], Callable[..., Any]]


@dataclass(frozen=True)
class Timing:
    task: str
    backend: str
    threads: int
    size: int
    seconds: float
    """The median of the warm calls."""
    startup_seconds: float
    """What the first call took beyond that: compiling, or loading compiled code."""
    fastest: float
    slowest: float


def _checked(sizes: Sequence[int]) -> list[int]:
    return sorted({checks.whole(size, "A size", _SMALLEST) for size in sizes})


def model_tasks(model: Any, sizes: Sequence[int] | None, with_array: bool) -> list[Task]:
    """Sampling, and coefficients of the first two variables."""
    if not isinstance(model, Model):
        raise InputError(f"A benchmark needs a chain, not {type(model).__name__}.")
    held = streamed = _checked(sizes or SIZES)
    chain: Any = model
    longest = as_source(chain.simulate(_LONGEST, seed=0))
    walks = longest.work(Needs(rows=False), _LONGEST)
    assert isinstance(walks, backends.Walks)
    tracks = walks.model.tracks
    width = min(len(chain.names), 2)
    if not sizes:
        full = walks.filling_steps()
        longer = [size for size in (full // _PARTLY_FILLING, full) if size > held[-1]]
        streamed = _checked([*held, *longer])
        held = [size for size in streamed if size * tracks <= _HELD_STATES]
    row_bytes = _BYTES_FOR_A_STATE * tracks + (_BYTES_FOR_A_ROW if with_array else 0)
    limits.check_memory(held[-1] * row_bytes, "The largest size", "Use less.")
    bins = chain.axes[:width] if chain.axes else _DEFAULT_BINS

    def sampling(size: int) -> Callable[..., Any]:
        return chain.simulate(size, seed=0).to_states

    def moments(size: int) -> Callable[..., Any]:
        values = chain.simulate(size, seed=0).to_values(backend="cpu")
        return partial(estimate, np.ascontiguousarray(values[:, :width]), bins)

    def fused(size: int) -> Callable[..., Any]:
        return partial(estimate, chain.simulate(size, seed=0), bins, variables=range(width))

    tasks = [Task("sampling", held, sampling)]
    if with_array:
        tasks.append(Task("array moments", _checked(sizes or SIZES), moments))
    return [*tasks, Task("fused run", streamed, fused)]


def array_task(values: Array, bins: Sequence[int], sizes: Sequence[int] | None) -> Task:
    """Coefficients of the first rows."""
    lengths = _checked(sizes or [*(n for n in SIZES if n < len(values)), len(values)])
    checks.whole(lengths[-1], "A size", 1, len(values))
    counts = bins[0] if len(bins) == 1 else bins
    return Task("array moments", lengths, lambda size: partial(estimate, values[:size], counts))


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def _agree(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second)
    rounding = _ROUNDING * np.nanmax(np.abs(first.diffusion))
    close = np.allclose(first.diffusion, second.diffusion, _ROUNDING, rounding, equal_nan=True)
    return close and np.array_equal(first.counts, second.counts)


class _Setup(NamedTuple):
    backend: str
    threads: int


def _at_one_size(task: Task, size: int, setups: Sequence[_Setup]) -> Iterator[Timing]:
    function = task.prepare(size)
    expected = None
    for backend, threads in setups:
        call = partial(function, backend=backend, threads=threads)
        first, result = _timed(call)
        expected = result if expected is None else expected
        if not _agree(expected, result):
            raise InputError(f"The {backend} backend ({threads} threads) disagrees on {task.name}.")
        del result
        rounds = [_timed(call)[0] for _ in range(ROUNDS)]
        seconds = statistics.median(rounds)
        yield Timing(
            task=task.name,
            backend=backend,
            threads=threads,
            size=size,
            seconds=seconds,
            startup_seconds=max(first - seconds, 0),
            fastest=min(rounds),
            slowest=max(rounds),
        )


def benchmark(tasks: Sequence[Task], threads: Sequence[int]) -> Iterator[Timing]:
    """Time each available backend, once its result has matched the first's."""
    on_cpu = [_Setup("cpu", backends.thread_count(count)) for count in threads]
    on_gpu = [] if gpu.status().problem else [_Setup("gpu", on_cpu[-1].threads)]
    for task in tasks:
        step_seconds = dict.fromkeys(on_cpu + on_gpu, 0.0)
        for size in task.sizes:
            slowest = max(_PATIENCE / size, min(step_seconds[setup] for setup in on_cpu))
            quick = [setup for setup in on_cpu if step_seconds[setup] <= slowest]
            for timing in _at_one_size(task, size, quick + on_gpu):
                step_seconds[_Setup(timing.backend, timing.threads)] = timing.seconds / size
                yield timing


def crossovers(timings: Sequence[Timing]) -> dict[str, int | None]:
    """By task, the size from which on the GPU's median beats the CPU's best, if there is one."""
    found: dict[str, int | None] = {}
    for own in sorted((t for t in timings if t.backend == "gpu"), key=lambda t: t.size):
        rivals = (t for t in timings if (t.task, t.size, t.backend) == (own.task, own.size, "cpu"))
        ahead = own.seconds < min(t.seconds for t in rivals)
        found[own.task] = (found.get(own.task) or own.size) if ahead else None
    return found
