"""Timing each backend on some tasks, once it has been seen to agree with the others."""

import math
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.bench.record import BASELINE, Timing
from fastkm.bench.tasks import Task
from fastkm.engine import backends, gpu
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.sweep import Sweep

ROUNDS = 5
_SHORTEST_ROUND = 0.02
"""The least seconds in a round. A quicker call is repeated, to average out the system's jitter."""
_ROUNDING = 1e-9
_LARGEST_BASELINE = 10**6
"""The most steps for a baseline. More would take long, at about the same cost per step."""
_PATIENCE = 2.0
"""The longest call, in seconds, that is timed on any but the CPU's fastest thread count."""


class _Setup(NamedTuple):
    backend: str
    threads: int


def usual_threads() -> list[int]:
    """List the default thread counts: 1, 2, 4, ... and all cores."""
    cores = backends.thread_count(None)
    return sorted({cores, *(2**k for k in range(cores.bit_length()))})


def _arrays_in(result: Any) -> list[Array]:
    if isinstance(result, np.ndarray):
        return [result]
    if isinstance(result, Coefficients):
        return [result.sums.counts, result.diffusion]
    if isinstance(result, Sweep):
        parts: list[Any] = list(result)
    elif isinstance(result, Mapping):
        parts = list(result.values())
    else:  # the result of a statistic
        parts = [field for field in vars(result).values() if isinstance(field, np.ndarray)]
    return [array for part in parts for array in _arrays_in(part)]


def _agree(first: Array, second: Array) -> bool:
    if first.dtype.kind != "f" or first.shape != second.shape:
        return np.array_equal(first, second)
    rounding = _ROUNDING * np.nanmax(np.abs(first), initial=0)
    return np.allclose(first, second, _ROUNDING, rounding, equal_nan=True)


def _seconds(call: Callable[[], Any], repeats: int) -> float:
    began = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - began) / repeats


def _rounds(call: Callable[[], Any]) -> list[float]:
    trial = _seconds(call, 1)
    repeats = math.ceil(_SHORTEST_ROUND / trial)
    rounds = [trial] if repeats == 1 else []
    return rounds + [_seconds(call, repeats) for _ in range(ROUNDS - len(rounds))]


def _timing(task: Task, size: int, setup: _Setup, call: Callable[[], Any], first: float) -> Timing:
    """Time a call whose first round took `first` seconds."""
    rounds = _rounds(call)
    seconds = statistics.median(rounds)
    return Timing(
        task=task.name,
        backend=setup.backend,
        threads=setup.threads,
        size=size,
        seconds=seconds,
        startup_seconds=max(first - seconds, 0),
        fastest=min(rounds),
        slowest=max(rounds),
    )


def _at_one_size(task: Task, size: int, setups: Sequence[_Setup]) -> Iterator[Timing]:
    function = task.prepare(size)
    expected: list[Array] = []
    for backend, threads in setups:
        call = partial(function, backend=backend, threads=threads)
        began = time.perf_counter()
        result = call()
        first = time.perf_counter() - began
        expected = expected or _arrays_in(result)
        if not all(map(_agree, expected, _arrays_in(result))):
            raise InputError(f"The {backend} backend ({threads} threads) disagrees on {task.name}.")
        del result
        yield _timing(task, size, _Setup(backend, threads), call, first)


def _baseline_timing(task: Task) -> Iterator[Timing]:
    if task.baseline:
        size = max((n for n in task.sizes if n <= _LARGEST_BASELINE), default=_LARGEST_BASELINE)
        call = task.baseline(size)
        yield _timing(task, size, _Setup(BASELINE, 1), call, _seconds(call, 1))


def benchmark(tasks: Iterable[Task], threads: Sequence[int]) -> Iterator[Timing]:
    """Time each available backend, after checking that its result matches the first backend's."""
    on_cpu = [_Setup("cpu", count) for count in sorted(set(map(backends.thread_count, threads)))]
    on_gpu = [] if gpu.status().problem else [_Setup("gpu", on_cpu[-1].threads)]
    for task in tasks:
        step_seconds = dict.fromkeys(on_cpu + on_gpu, 0.0)
        for size in task.sizes:
            # The time per step at the previous size predicts which setups would take too long.
            slowest = max(_PATIENCE / size, min(step_seconds[setup] for setup in on_cpu))
            quick = [setup for setup in on_cpu if step_seconds[setup] <= slowest]
            for timing in _at_one_size(task, size, quick + on_gpu):
                step_seconds[_Setup(timing.backend, timing.threads)] = timing.seconds / size
                yield timing
        yield from _baseline_timing(task)
