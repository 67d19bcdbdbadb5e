"""The block bootstrap of the measurements: the uncertainty that a longer run cannot reduce."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, overload

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.checks.measured import axes_of, source_like
from fastkm.analysis.intervals.block_length import FEWEST_BLOCKS, default_block
from fastkm.analysis.intervals.block_sums import Draw, Measurements
from fastkm.analysis.intervals.refit import Refitter
from fastkm.analysis.intervals.resample import Resample
from fastkm.base import checks, limits
from fastkm.base.errors import InputError, ResourceError
from fastkm.base.progress import progress_bar
from fastkm.data.labels import Labels
from fastkm.engine import backends
from fastkm.models.chain.model import MarkovChain

_FEWEST_FILLED_BLOCKS = 5
_MOST_MISSING = 0.1
"""The share of the resamples that may lack an entry, for it to get an interval."""
_ROUNDING = 1e-9
"""Lets 39 resamples serve a level of 0.95, whose tail is not exactly 1 / 40."""
_LARGEST_BATCH = 256
"""The resamples that share a pass over the data."""
_BATCH_WEIGHTS = 2**26
"""The most weights (64 MB) in a batch."""
_COPIES_OF_THE_SAMPLES = 4
"""The copies to allow memory for, as an interval selects and sorts the samples."""
_UNNAMED = ""
"""The key of a statistic that is not a dict."""


def _quantile(q: float, samples: Array) -> Array:
    """Vectorize `np.nanquantile(samples, q, axis=0, method="weibull")` over the columns."""
    ordered = np.sort(samples, axis=0)  # NaN last
    known = (~np.isnan(samples)).sum(axis=0)
    place = np.clip(q * (known + 1) - 1, 0, known - 1)
    columns = np.arange(known.size)
    low = ordered[np.floor(place).astype(int), columns]
    high = ordered[np.ceil(place).astype(int), columns]
    with np.errstate(invalid="ignore"):  # between equal infinities, which stay as they are
        return np.where(low == high, low, low + (place % 1) * (high - low))


def _widened(end: Array, median: Array, share: float) -> Array:
    """Move the end of an interval outwards, by a share of its distance from the median."""
    with np.errstate(invalid="ignore"):
        distance = end - median
        return np.where(np.isfinite(distance), end + share * distance, end)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """A statistic of the data (`estimate`) and of each resample (`samples`, resamples first).

    An entry that is NaN in over a tenth of the resamples gets no interval and no error.

    Attributes
    ----------
    estimate, samples : ndarray
    block : int
    blocks : int or None
        How many blocks hold data. With few, resamples vary less than records do, so intervals and
        errors are widened as Student's t is.
    """

    estimate: Array
    samples: Array
    block: int
    blocks: int | None = None

    def _reduced(self, reduce: Callable[[Array], Array]) -> Array:
        """Reduce over the resamples, for each entry that enough of them have."""
        flat = self.samples.reshape(len(self.samples), -1)
        known = (np.isnan(flat).mean(axis=0) <= _MOST_MISSING) & np.isfinite(self.estimate.ravel())
        out = np.full(known.size, np.nan)
        if known.any():
            out[known] = reduce(flat[:, known])
        return out.reshape(self.estimate.shape)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and upper ends of the percentile interval.

        Parameters
        ----------
        level : float
            The confidence level.
        """
        from scipy.special import ndtri, stdtrit

        tail = (1 - checks.fraction(level, "level")) / 2
        if tail * (len(self.samples) + 1) < 1 - _ROUNDING:
            raise InputError(f"A level of {level} needs {1 / tail - 1:.0f} resamples or more.")
        low = self._reduced(partial(_quantile, tail))
        high = self._reduced(partial(_quantile, 1 - tail))
        if self.blocks is None:
            return low, high
        median = self._reduced(partial(_quantile, 0.5))
        # The spread is itself estimated from the blocks, so Student's t replaces the normal.
        share = self._unbiased * stdtrit(self.blocks - 1, tail) / ndtri(tail) - 1
        return _widened(low, median, share), _widened(high, median, share)

    @property
    def _unbiased(self) -> float:
        """The factor sqrt(n / (n - 1)) by which resamples of n blocks understate the spread."""
        return (1 - 1 / self.blocks) ** -0.5 if self.blocks else 1.0

    @property
    def error(self) -> Array:
        """The standard deviation over the resamples."""
        return self._reduced(lambda x: self._unbiased * np.nanstd(x, axis=0, ddof=1))

    def __repr__(self) -> str:
        return (
            f"<Bootstrap of shape {self.estimate.shape}: {len(self.samples)} resamples, "
            f"blocks of {self.block:,} rows>"
        )


def _by_name(result: Any) -> Mapping[str, Any]:
    return result if isinstance(result, Mapping) else {_UNNAMED: result}


def _batches(seed: int, count: int, filled: Array, blocks: int) -> Iterator[Array]:
    """Yield batches of resamples x blocks: how often each filled block is drawn.

    Each resample has a seed of its own, so the size of a batch changes none of them.
    """

    def weights(resample_seed: np.random.SeedSequence) -> Array:
        drawn = np.random.default_rng(resample_seed).choice(filled, filled.size)
        return np.bincount(drawn, minlength=blocks).astype(np.uint8)

    seeds = np.random.SeedSequence(seed).spawn(count)
    size = int(np.clip(_BATCH_WEIGHTS // blocks, 1, _LARGEST_BATCH))
    for first in range(0, count, size):
        yield np.array([weights(child) for child in seeds[first : first + size]])


@overload
def bootstrap(
    data: Any, statistic: Callable[[Resample], Mapping[str, Any]], *, seed: int, **options: Any
) -> dict[str, Bootstrap]: ...
@overload
def bootstrap(
    data: Any, statistic: Callable[[Resample], Array | float], *, seed: int, **options: Any
) -> Bootstrap: ...
def bootstrap(  # type: ignore[misc]
    data: Any,
    statistic: Callable[[Resample], Any],
    *,
    seed: int,
    chain: MarkovChain | None = None,
    resamples: int = 200,
    block: int | None = None,
    dt: float | None = None,
    weights: Any = None,
    times: Any = None,
    max_step: Any = None,
    threads: int | None = None,
    progress: bool = False,
) -> Bootstrap | dict[str, Bootstrap]:
    """Estimate the sampling error of any statistic by a block bootstrap.

    Each resample draws whole blocks of `block` rows, with replacement. Give the `chain` that was
    fitted to `data` to use `resample.chain`. A resample on which `statistic` raises `InputError`
    counts as NaN.

    Parameters
    ----------
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    statistic : callable
        Takes a `Resample`, and returns a number, an array, or a dict of them.
    seed : int
        Of the random numbers.
    chain : MarkovChain, optional
        Fitted to `data`, for `resample.chain`.
    resamples : int
        At least 39.
    block : int, optional
        In rows. By default, ten times the lag at which the autocorrelation falls to 1/e.
    dt : float, optional
        The time step. By default the data's own, or 1.
    weights, times : array or str, optional
        Of each row, as for `estimate`.
    max_step : float, str or timedelta, optional
        A longer step between `times` is a gap. By default, five times the median step.
    threads : int, optional
        By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.

    Returns
    -------
    Bootstrap, or dict of them

    References
    ----------
    H. R. Künsch, "The jackknife and the bootstrap for general stationary observations", Annals of
    Statistics 17 (1989).
    """
    count = checks.whole(resamples, "resamples", limits.FEWEST_RESAMPLES, limits.RESAMPLES)
    workers = backends.thread_count(threads)
    seed = checks.whole(seed, "seed", 0)
    circles = {}
    if chain is not None:
        if weights is not None or times is not None:
            raise InputError("A chain is fitted without weights or times, and so is refitted.")
        circles = {k: axis for k, axis in enumerate(axes_of(chain)) if axis.circular}
        row_labels = replace(Labels.of(chain), dt=chain.dt / chain.lag)
        data = source_like(None, row_labels, data, dt)
    measurements = Measurements(
        data, workers, dt=dt, weights=weights, times=times, max_step=max_step
    )
    refitter = (
        None if chain is None else Refitter(chain, measurements.values, measurements.members())
    )
    whole = statistic(Resample(measurements, None, refitter))
    if block is None:
        # Only now is it known which variables the statistic takes for angles.
        block = default_block(measurements, circles | measurements.circles)
    block = checks.whole(block, "block", 1)
    if chain is not None and block < 2 * chain.lag and chain.lag > 1:
        raise InputError(
            f"A block must hold two of the chain's steps, which are {2 * chain.lag:,} rows."
        )
    filled = measurements.filled(block)
    if filled.size < _FEWEST_FILLED_BLOCKS:
        raise InputError(
            f"The data fill only {filled.size} blocks of {block:,} rows, and a bootstrap needs at "
            f"least {_FEWEST_FILLED_BLOCKS}, better {FEWEST_BLOCKS}. Use a shorter block or more "
            "data."
        )
    estimates = dict(_by_name(whole))
    size = 8 * count * sum(map(np.size, estimates.values()))
    limits.check_memory(_COPIES_OF_THE_SAMPLES * size, "The resamples", "Use fewer, or fewer bins.")
    samples = {name: np.full((count, *np.shape(x)), np.nan) for name, x in estimates.items()}

    def evaluate(draw: Draw) -> Mapping[str, Any]:
        try:
            return _by_name(statistic(Resample(measurements, draw, refitter)))
        except ResourceError:
            raise
        except InputError:
            return {}

    context = copy_context()  # so that a resample's diagnostics go where the caller's do
    pool = ThreadPoolExecutor(workers)  # of its own, as a statistic may use the kernels' pool
    try:
        with progress_bar(count, progress, "resamples") as advance:
            done = 0
            for batch in _batches(seed, count, filled, measurements.blocks(block)):
                draws = (Draw(batch, number, block) for number in range(len(batch)))
                for result in pool.map(lambda draw: context.copy().run(evaluate, draw), draws):
                    for name, stack in samples.items():
                        stack[done] = result.get(name, np.nan)
                    done += 1
                    advance(1)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    results = {
        name: Bootstrap(np.asarray(estimate, np.float64), samples[name], block, filled.size)
        for name, estimate in estimates.items()
    }
    return results if isinstance(whole, Mapping) else results[_UNNAMED]
