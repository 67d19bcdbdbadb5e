"""The kinds of job that are timed."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import stats, wind
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis
from fastkm.engine import backends
from fastkm.engine.source import Needs
from fastkm.engine.sources import as_source
from fastkm.models.langevin.model import Langevin
from fastkm.models.model import Model
from fastkm.models.steered.fit import fit_steered
from fastkm.moments.estimate import estimate
from fastkm.moments.sweep import sweep
from fastkm.stats.summary import summarize

SIZES = (10**5, 10**6, 10**7, 5 * 10**7)
_FEWER_SIZES = SIZES[1::2]
"""For the slower kinds of job."""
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
_SWEPT_BINS = range(10, 101, 10)
_LANGEVIN_MEMBERS = 512
_POWER = 1
_OF_RISK = {
    "lulls": stats.Spells(_POWER, below=205),
    "months": stats.Windows(_POWER, "month"),
    **{f"ramps {lag}": stats.Ramps(_POWER, lag) for lag in (1, 6, 24)},
    **{f"store {kw}": stats.Deficit(_POWER, kw, window="year") for kw in (200, 320)},
}
"""What `fastkm risk` asks of the sample turbine's years."""

Call = Callable[..., Any]
"""It takes `backend` and `threads`."""


class Task(NamedTuple):
    name: str
    """In bench.json, where it never changes."""
    sizes: Sequence[int]
    prepare: Callable[[int], Call]
    on_gpu: bool = True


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
    """Of the first two variables."""
    width = min(len(chain.names), 2)
    bins = chain.axes[:width] if chain.axes else _DEFAULT_BINS
    # Each call gets a new run, as a run remembers its counts.
    return lambda **how: estimate(chain.simulate(size, seed=0), bins, variables=range(width), **how)


def model_tasks(model: Any, sizes: Sequence[int] | None) -> list[Task]:
    """Sampling, and coefficients."""
    if not isinstance(model, Model):
        raise InputError(f"A benchmark needs a chain, not {type(model).__name__}.")
    chain: Any = model
    tracks = _walks(chain).model.tracks
    if sizes:
        streamed = held = _checked(sizes)
    else:
        streamed = _up_to_a_full_device(chain, SIZES)
        held = [size for size in streamed if size * tracks <= _HELD_STATES] or streamed[:1]
    limits.check_memory(held[-1] * tracks * _BYTES_FOR_A_STATE, "The largest size", "Use less.")
    return [
        Task("sampling", held, lambda size: chain.simulate(size, seed=0).to_states),
        Task("fused run", streamed, partial(_coefficients, chain)),
    ]


def array_task(values: Array, bins: Sequence[int], sizes: Sequence[int] | None) -> Task:
    """Coefficients of the first rows."""
    lengths = _checked(sizes or [*(n for n in SIZES if n < len(values)), len(values)])
    checks.whole(lengths[-1], "A size", 1, len(values))
    counts = bins[0] if len(bins) == 1 else bins
    return Task("array moments", lengths, lambda size: partial(estimate, values[:size], counts))


def _array_tasks(chain: Any, sizes: Sequence[int] | None) -> list[Task]:
    """Of the speed and the power in a run."""
    axes = chain.axes[:2]
    binnings = [[Axis(bins, axis.lo, axis.hi) for axis in axes] for bins in _SWEPT_BINS]
    limits.check_memory(max(sizes or SIZES) * _BYTES_FOR_A_ROW, "The largest size", "Use less.")

    def values(size: int) -> Array:
        return np.ascontiguousarray(chain.simulate(size, seed=0).to_values(backend="cpu")[:, :2])

    return [
        Task("array moments", sizes or SIZES, lambda size: partial(estimate, values(size), axes)),
        Task("sweep", sizes or _FEWER_SIZES, lambda size: partial(sweep, values(size), binnings)),
    ]


def _steered_tasks(sizes: Sequence[int] | None) -> list[Task]:
    chain = fit_steered(wind.load_sample(), [60, 80], variables=[0, 1])
    sizes = sizes or _up_to_a_full_device(chain, _FEWER_SIZES)

    def statistics(size: int) -> Call:
        return partial(summarize, chain.simulate(size, seed=0), _OF_RISK)

    return [
        Task("statistics", sizes, statistics),
        Task("steered run", sizes, partial(_coefficients, chain)),
    ]


def _langevin_task(sizes: Sequence[int] | None) -> Task:
    well = Langevin(lambda x: x - x**3, lambda x: 0.2 + 0.1 * x**2, dt=0.01)

    def coefficients(size: int) -> Call:
        members = min(_LANGEVIN_MEMBERS, size // _SMALLEST)
        runs = well.ensemble(members, size // members, seed=0, start=1.0)
        return partial(estimate, runs, [Axis(60, -3, 3)])

    return Task("Langevin", sizes or _FEWER_SIZES, coefficients, on_gpu=False)


def usual_tasks(sizes: Sequence[int] | None) -> Iterator[Task]:
    """Each kind of job, mostly on the sample turbine. Those that users run longest come first."""
    sizes = _checked(sizes) if sizes else None
    chain = wind.fit_turbine(wind.load_sample())
    of_the_chain = [*model_tasks(chain, sizes), *_array_tasks(chain, sizes)]  # which checks sizes
    yield from _steered_tasks(sizes)
    yield from of_the_chain
    yield _langevin_task(sizes)
