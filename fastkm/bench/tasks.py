"""The kinds of job that are timed."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import stats, wind
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.bench import JOBS, baselines
from fastkm.data.axis import Axis
from fastkm.engine import backends, gpu
from fastkm.engine.source import Needs
from fastkm.engine.sources import as_source
from fastkm.models.chain.model import MarkovChain
from fastkm.models.langevin.model import Langevin
from fastkm.models.model import Model
from fastkm.models.steered.fit import fit_steered
from fastkm.moments.estimate import estimate
from fastkm.moments.sweep import sweep
from fastkm.stats.summary import summarize

SIZES = (10**5, 10**6, 10**7, 5 * 10**7)
_FEWER_SIZES = SIZES[1::2]
"""The sizes for the slower kinds of job."""
_SMALLEST = 100
_HELD_STATES = 2**28
"""The most states in a run that is held in memory: 1 GB."""
_LONGEST = 2**34
_PARTLY_FILLING = 8
"""A GPU is also timed on a run this many times shorter than one that fills it."""
_BYTES_FOR_A_STATE = 12
"""Three results are alive at once: the reference, the last and the next."""
_BYTES_FOR_A_ROW = 48
"""The bytes per row of the timed array, plus those of the run that it is cut from."""
_DEFAULT_BINS = 20
_SWEPT_BINS = range(10, 101, 10)
_WELL_STEP = 0.01
_LANGEVIN_STEPS = 2000
_FEWEST_STEPS = 5
_FEWEST_MEMBERS = 512
_FILLING_MEMBERS = 2**18
"""The members that fill a GPU: about as many as an H100 has threads."""
_POWER = 1
_RISK_STATISTICS = {
    "lulls": stats.Spells(_POWER, below=205),
    "months": stats.Windows(_POWER, "month"),
    **{f"ramps {lag}": stats.Ramps(_POWER, lag) for lag in (1, 6, 24)},
    **{f"store {kw}": stats.Deficit(_POWER, kw, window="year") for kw in (200, 320)},
}
"""The statistics that `fastkm risk` computes for the sample turbine."""

Call = Callable[..., Any]
"""A timed function, which takes `backend` and `threads`."""


class Task(NamedTuple):
    """One kind of job, with the sizes to time it at."""

    name: str
    """The name in bench.json. It must not change, or saved runs could not be compared."""
    sizes: Sequence[int]
    prepare: Callable[[int], Call]
    baseline: Callable[[int], Callable[[], Any]] | None = None
    """A function that prepares the same job in plain NumPy or Numba."""


def _checked(sizes: Sequence[int]) -> list[int]:
    return sorted({checks.whole(size, "A size", _SMALLEST) for size in sizes})


def _walks(chain: Any) -> backends.Walks:
    walks = as_source(chain.simulate(_LONGEST, seed=0)).work(Needs(rows=False), _LONGEST)
    assert isinstance(walks, backends.Walks)
    return walks


def _up_to_a_full_device(chain: Any, sizes: Sequence[int]) -> list[int]:
    full = _walks(chain).filling_steps()
    return [*sizes, *(size for size in (full // _PARTLY_FILLING, full) if size > sizes[-1])]


def _coefficients(chain: Any, size: int) -> Call:
    """Prepare to estimate the coefficients of a run's first two variables."""
    width = min(len(chain.names), 2)
    bins = chain.axes[:width] if chain.axes else _DEFAULT_BINS
    # Each call gets a new run, as a run remembers its counts.
    return lambda **how: estimate(chain.simulate(size, seed=0), bins, variables=range(width), **how)


def model_tasks(model: Any, sizes: Sequence[int] | None) -> list[Task]:
    """Make a model's two tasks: sampling its states, and estimating coefficients from a run."""
    if not isinstance(model, Model):
        raise InputError(f"A benchmark needs a chain, not {type(model).__name__}.")
    chain: Any = model
    tracks = len(as_source(chain.simulate(1, seed=0)).tables)
    if sizes:
        streamed = held = _checked(sizes)
    else:
        streamed = _up_to_a_full_device(chain, SIZES)
        held = [size for size in streamed if size * tracks <= _HELD_STATES] or streamed[:1]
    limits.check_memory(held[-1] * tracks * _BYTES_FOR_A_STATE, "The largest size", "Use less.")
    sampling = Task("sampling", held, lambda size: chain.simulate(size, seed=0).to_states)
    coefficients = Task("fused run", streamed, partial(_coefficients, chain))
    if not (isinstance(chain, MarkovChain) and chain.axes):
        return [sampling, coefficients]
    axes = chain.axes[:2]

    def plain_coefficients(size: int) -> list[Array]:
        values = chain.values[:, :2][baselines.states_of(chain.matrix, size)]
        return baselines.moments_of(values, axes)

    return [
        sampling._replace(baseline=lambda size: partial(baselines.states_of, chain.matrix, size)),
        coefficients._replace(baseline=lambda size: partial(plain_coefficients, size)),
    ]


def array_task(values: Array, bins: Sequence[int], sizes: Sequence[int] | None) -> Task:
    """Make the task that estimates coefficients from the first `size` rows of an array."""
    lengths = _checked(sizes or [*(n for n in SIZES if n < len(values)), len(values)])
    checks.whole(lengths[-1], "A size", 1, len(values))
    counts = bins[0] if len(bins) == 1 else bins
    return Task("array moments", lengths, lambda size: partial(estimate, values[:size], counts))


def _array_tasks(chain: Any, sizes: Sequence[int] | None) -> list[Task]:
    """Make the tasks on an array that holds the speed and the power of a run."""
    axes = chain.axes[:2]
    binnings = [[Axis(bins, axis.lo, axis.hi) for axis in axes] for bins in _SWEPT_BINS]
    limits.check_memory(max(sizes or SIZES) * _BYTES_FOR_A_ROW, "The largest size", "Use less.")

    def values(size: int) -> Array:
        return np.ascontiguousarray(chain.simulate(size, seed=0).to_values(backend="cpu")[:, :2])

    def on_each_backend(size: int) -> Call:
        arrays = {"cpu": values(size)}
        arrays["gpu"] = gpu.status().cupy.asarray(arrays["cpu"])
        return lambda backend, threads: estimate(
            arrays[backend], axes, backend=backend, threads=threads
        )

    def plain_sweep(size: int) -> Callable[[], Any]:
        rows = values(size)
        return lambda: [baselines.moments_of(rows, binning) for binning in binnings]

    moments = Task(
        "array moments",
        sizes or SIZES,
        lambda size: partial(estimate, values(size), axes),
        lambda size: partial(baselines.moments_of, values(size), axes),
    )
    swept = Task(
        "sweep",
        sizes or _FEWER_SIZES,
        lambda size: partial(sweep, values(size), binnings),
        plain_sweep,
    )
    if gpu.status().problem:
        return [moments, swept]
    return [moments, Task("device array", moments.sizes, on_each_backend), swept]


def _steered_tasks(sizes: Sequence[int] | None) -> list[Task]:
    chain = fit_steered(wind.load_sample(), [60, 80], variables=[0, 1])
    sizes = sizes or _up_to_a_full_device(chain, _FEWER_SIZES)

    def statistics(size: int) -> Call:
        return partial(summarize, chain.simulate(size, seed=0), _RISK_STATISTICS)

    return [
        Task("statistics", sizes, statistics),
        Task("steered run", sizes, partial(_coefficients, chain)),
    ]


def _well_drift(x: Any) -> Any:
    return x - x * x * x


def _well_diffusion(x: Any) -> Any:
    return 0.2 + 0.1 * x * x


def _langevin_tasks(sizes: Sequence[int] | None) -> list[Task]:
    well = Langevin(_well_drift, _well_diffusion, dt=_WELL_STEP)
    axes = [Axis(60, -3, 3)]

    def shape(size: int) -> tuple[int, int]:
        """Split a size into members and steps. A GPU needs many members, one for each thread."""
        members = max(size // _LANGEVIN_STEPS, min(_FEWEST_MEMBERS, size // _FEWEST_STEPS))
        return members, size // members

    def coefficients(size: int) -> Call:
        return partial(estimate, well.ensemble(*shape(size), seed=0, start=1.0), axes)

    def plain(size: int) -> list[Array]:
        paths = baselines.paths_of(_well_drift, _well_diffusion, _WELL_STEP, 1.0, shape(size))
        return baselines.moments_of(paths, axes)

    filling = [] if gpu.status().problem else [_FILLING_MEMBERS * _LANGEVIN_STEPS]
    sizes = sizes or [*_FEWER_SIZES, *filling]
    return [Task("Langevin", sizes, coefficients, lambda size: partial(plain, size))]


def usual_tasks(sizes: Sequence[int] | None, jobs: Collection[str]) -> Iterator[Task]:
    """Yield the default tasks that cover `jobs`, mostly on the sample, the longest first."""
    sizes = _checked(sizes) if sizes else None
    chain_tasks = []
    if set(jobs) - {"statistics", "steered", "langevin"}:
        chain = wind.fit_turbine(wind.load_sample())
        chain_tasks = [*model_tasks(chain, sizes), *_array_tasks(chain, sizes)]  # checks sizes
    if {"statistics", "steered"} & set(jobs):
        yield from _steered_tasks(sizes)
    yield from chain_tasks
    yield from _langevin_tasks(sizes)


def chosen(tasks: Iterable[Task], jobs: Collection[str] | None) -> Iterator[Task]:
    """Yield the tasks named in `jobs`, or all. Raise at the end if a named job has no task."""
    missing = {JOBS[job]: job for job in jobs or ()}
    for task in tasks:
        if missing.pop(task.name, None) or jobs is None:
            yield task
    if missing:
        raise InputError(
            f"{checks.listed(list(missing.values()))} cannot be timed here. --model has only "
            "sampling and coefficients, and --array only array. device-array needs a GPU."
        )
