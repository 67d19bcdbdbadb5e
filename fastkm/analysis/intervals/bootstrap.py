"""The block bootstrap of the measurements: the uncertainty that a longer run cannot reduce."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, overload

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import stats
from fastkm.analysis.checks.measured import source_for
from fastkm.analysis.intervals.block_sums import Draw, Measurements
from fastkm.analysis.intervals.resample import Refitter, Resample
from fastkm.base import checks, limits
from fastkm.base.errors import InputError, warn
from fastkm.base.progress import progress_bar
from fastkm.engine import backends
from fastkm.models.chain.model import MarkovChain
from fastkm.stats.summary import summarize

FEWEST_BLOCKS = 20
_MOST_MISSING = 0.1
_HEAD = 2**18
_SCANNED = 10**8
_MOST_BLOCKS = 10**5


def _quantile(q: float, samples: Array) -> Array:
    """`np.nanquantile(samples, q, axis=0, method="weibull")`, which loops over the columns."""
    ordered, known = np.sort(samples, axis=0), (~np.isnan(samples)).sum(axis=0)
    place = np.clip(q * (known + 1) - 1, 0, known - 1)
    low, high = (
        ordered[at(place).astype(int), np.arange(known.size)] for at in (np.floor, np.ceil)
    )
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, low + (place % 1) * (high - low))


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
        flat = self.samples.reshape(len(self.samples), -1)
        known = (np.isnan(flat).mean(axis=0) <= _MOST_MISSING) & np.isfinite(self.estimate.ravel())
        out = np.full(known.size, np.nan)
        if known.any():
            out[known] = reduce(flat[:, known])
        return out.reshape(self.estimate.shape)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The percentile interval's lower and upper ends.

        Parameters
        ----------
        level : float
            The chance with which an interval is to hold.
        """
        from scipy.special import ndtri, stdtrit

        tail = (1 - checks.fraction(level, "level")) / 2
        if tail * (len(self.samples) + 1) < 1 - 1e-9:
            raise InputError(f"A level of {level} needs {1 / tail - 1:.0f} resamples or more.")
        low, mid, high = (self._reduced(partial(_quantile, q)) for q in (tail, 0.5, 1 - tail))
        if self.blocks is None:
            return low, high
        more = self._unbiased * stdtrit(self.blocks - 1, tail) / ndtri(tail) - 1
        with np.errstate(invalid="ignore"):
            return tuple(
                np.where(np.isfinite(x - mid), x + more * (x - mid), x) for x in (low, high)
            )  # type: ignore[return-value]

    @property
    def _unbiased(self) -> float:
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


def _first_below(data: Any, k: int, lags: Array) -> int:
    """Which of these lags is the first at which the autocorrelation is 1/e or less."""
    found = summarize(data, {"": stats.Autocorrelation(k, lags)})[""]
    return int(np.append(found.correlations > 1 / np.e, False).argmin())


def _default_block(shared: Measurements) -> int:
    """Ten times the lag at which the slowest variable's autocorrelation falls to 1/e."""
    longest, source, memory = max(1, shared.rows // FEWEST_BLOCKS), shared.source, 0
    head = next(shared.executor.blocks(source, block_rows=_HEAD)).rows.host(0, _HEAD)
    for k in range(head.shape[1]):
        # The first rows give a guess, and the whole data need only a few lags around it.
        low, high = 0, min(longest // 10 + 1, limits.LAG)
        guess = _first_below(head, k, np.arange(min(high, len(head) // 10) + 1))
        if len(head) == source.size or (source.size > _SCANNED and guess < len(head) // 100):
            low, high = guess - 1, guess
        spread = np.append(guess * np.linspace(0.85, 1.15, 15), guess * np.array([0.25, 0.5, 2, 4]))
        while high - low > 1:
            lags = np.unique(np.clip(np.rint(spread).astype(np.int64), low + 1, high - 1))
            low, high = np.concatenate([[low], lags, [high]])[_first_below(source, k, lags) :][:2]
            spread = np.linspace(low, high, 18)
        memory = max(memory, int(high))
    if 10 * memory > longest:
        warn(
            f"The record is shorter than {10 * FEWEST_BLOCKS} of its correlation times, so its "
            "intervals may be too narrow."
        )
    return int(
        np.clip(
            max(10 * memory, shared.rows // _MOST_BLOCKS * (source.size > _SCANNED)), 1, longest
        )
    )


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
    threads: int | None = None,
    progress: bool = False,
) -> Bootstrap | dict[str, Bootstrap]:
    """Evaluate `statistic` on resamples of whole blocks of `block` rows.

    It returns an array, or a dict of them for a dict of results. Give the `chain` that was fitted
    to `data` to use `resample.chain`. A resample on which it raises `InputError` counts as NaN.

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
    workers, entropy = backends.thread_count(threads), checks.whole(seed, "seed", 0)
    shared = Measurements(data if chain is None else source_for(chain, data, dt), None, dt, workers)
    size = _default_block(shared) if block is None else checks.whole(block, "block", 1)
    if (used := shared.filled(size)).size < 5:
        raise InputError(
            f"The data fill only {used.size} blocks of {size:,} rows, and a bootstrap needs at "
            f"least 5, better {FEWEST_BLOCKS}. Use a shorter block or more data."
        )
    refitter, blocks = Refitter(chain, shared.values) if chain else None, -(-shared.rows // size)
    seeds = np.random.SeedSequence(entropy).spawn(count)
    whole = statistic(Resample(shared, None, refitter))
    estimates = dict(whole) if isinstance(whole, Mapping) else {"": whole}

    def weights(child: np.random.SeedSequence) -> Array:
        drawn = np.random.default_rng(child).choice(used, used.size)
        return np.bincount(drawn, minlength=blocks).astype(np.uint8)

    def evaluate(draw: Draw) -> Mapping[str, Any]:
        try:
            result = statistic(Resample(shared, draw, refitter))
        except InputError:
            return {}
        return result if isinstance(result, Mapping) else {"": result}

    stacks = {name: np.full((count, *np.shape(x)), np.nan) for name, x in estimates.items()}
    pool = ThreadPoolExecutor(workers)  # of its own, as a statistic may use the kernels' pool
    together = int(np.clip(2**26 // blocks, 1, 256))
    try:
        with progress_bar(count, progress, "resamples") as advance:
            for first in range(0, count, together):
                batch = np.array(list(map(weights, seeds[first : first + together])))
                draws = (Draw(batch, number, size) for number in range(len(batch)))
                for number, result in enumerate(pool.map(evaluate, draws), first):
                    for name, stack in stacks.items():
                        stack[number] = result.get(name, np.nan)
                    advance(1)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    out = {
        n: Bootstrap(np.asarray(estimates[n], np.float64), s, size, used.size)
        for n, s in stacks.items()
    }
    return out if isinstance(whole, Mapping) else out[""]
