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
_HELD_STEPS, _LONGEST = 2**28, 2**34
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
    return sorted({checks.whole(size, "A size", 100) for size in sizes})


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
        streamed = _checked([*held, *(n for n in (full // 8, full) if n > held[-1])])
        held = [n for n in streamed if n * tracks <= _HELD_STEPS]
    limits.check_memory(held[-1] * (12 * tracks + 48 * with_array), "The largest size", "Use less.")
    bins, run = chain.axes[:width] if chain.axes else 20, partial(chain.simulate, seed=0)

    def moments(size: int) -> Callable[..., Any]:
        values = run(size).to_values(backend="cpu")
        return partial(estimate, np.ascontiguousarray(values[:, :width]), bins)

    return [
        Task("sampling", held, lambda size: run(size).to_states),
        *[Task("array moments", _checked(sizes or SIZES), moments)] * with_array,
        Task(
            "fused run", streamed, lambda n: partial(estimate, run(n), bins, variables=range(width))
        ),
    ]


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
    rounding = 1e-9 * np.nanmax(np.abs(first.diffusion))
    close = np.allclose(first.diffusion, second.diffusion, 1e-9, rounding, equal_nan=True)
    return close and np.array_equal(first.counts, second.counts)


def benchmark(tasks: Sequence[Task], threads: Sequence[int]) -> Iterator[Timing]:
    """Time each available backend, once its result has matched the first's."""
    every = [("cpu", backends.thread_count(count)) for count in threads]
    every += [] if gpu.status().problem else [("gpu", every[-1][1])]
    for task in tasks:
        paces = dict.fromkeys(every, 0.0)
        for size in task.sizes:
            function, expected = task.prepare(size), None
            bound = max(_PATIENCE / size, min(paces[x] for x in every if x[0] == "cpu"))
            for backend, count in [x for x in every if x[0] == "gpu" or paces[x] <= bound]:
                call = partial(function, backend=backend, threads=count)
                first, result = _timed(call)
                expected = result if expected is None else expected
                if not _agree(expected, result):
                    raise InputError(
                        f"The {backend} backend ({count} threads) disagrees on {task.name}."
                    )
                del result
                rounds = sorted(_timed(call)[0] for _ in range(ROUNDS))
                seconds = statistics.median(rounds)
                paces[backend, count], startup = seconds / size, max(first - seconds, 0)
                yield Timing(
                    task.name, backend, count, size, seconds, startup, rounds[0], rounds[-1]
                )


def crossovers(timings: Sequence[Timing]) -> dict[str, int | None]:
    """By task, the size from which on the GPU's median beats the CPU's best, if there is one."""
    found: dict[str, int | None] = {}
    for own in sorted((t for t in timings if t.backend == "gpu"), key=lambda t: t.size):
        rivals = (t for t in timings if (t.task, t.size, t.backend) == (own.task, own.size, "cpu"))
        ahead = own.seconds < min(t.seconds for t in rivals)
        found[own.task] = (found.get(own.task) or own.size) if ahead else None
    return found
