"""The block bootstrap of the measurements: the uncertainty that a longer run cannot reduce."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.measured import correlation, samples_for
from fastkm.analysis.resample import Measurements, Refitter, Resample
from fastkm.core import backends, checks
from fastkm.core.chain import MarkovChain
from fastkm.core.errors import InputError
from fastkm.core.progress import progress_bar
from fastkm.core.samples import as_samples

FEWEST_BLOCKS = 20
FEWEST_RESAMPLES = 39  # the extremes of fewer span less than 95 %
_MOST_MISSING = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """A statistic of the data (`estimate`) and of each resample (`samples`, resamples first).

    An entry that is NaN in over a tenth of the resamples gets no interval and no error.
    """

    estimate: Array
    samples: Array
    block: int

    def _reduced(self, reduce: Callable[[Array], Array]) -> Array:
        flat = self.samples.reshape(len(self.samples), -1)
        known = (np.isnan(flat).mean(axis=0) <= _MOST_MISSING) & np.isfinite(self.estimate.ravel())
        out = np.full(known.size, np.nan)
        if known.any():
            out[known] = reduce(flat[:, known])
        return out.reshape(self.estimate.shape)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The percentile interval's lower and upper ends."""
        tail = (1 - checks.fraction(level, "level")) / 2
        if tail * (len(self.samples) + 1) < 1 - 1e-9:
            raise InputError(f"A level of {level} needs {1 / tail - 1:.0f} resamples or more.")
        return (
            self._reduced(lambda x: np.nanquantile(x, tail, axis=0, method="weibull")),
            self._reduced(lambda x: np.nanquantile(x, 1 - tail, axis=0, method="weibull")),
        )

    @property
    def error(self) -> Array:
        """The standard deviation over the resamples."""
        return self._reduced(lambda x: np.nanstd(x, axis=0, ddof=1))

    def __repr__(self) -> str:
        return (
            f"<Bootstrap of shape {self.estimate.shape}: {len(self.samples)} resamples, "
            f"blocks of {self.block:,} rows>"
        )


def _default_block(values: Array) -> int:
    """Ten times the lag at which the slowest variable's autocorrelation falls to 1/e."""
    longest = max(1, len(values) // FEWEST_BLOCKS)
    memory = [np.append(correlation(x, longest) > 1 / np.e, False).argmin() for x in values.T]
    return int(np.clip(10 * max(memory), 1, longest))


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
    """
    samples = as_samples(data, None, dt) if chain is None else samples_for(chain, data, dt)
    values = checks.frozen(samples.joined(1))
    count = checks.whole(resamples, "resamples", FEWEST_RESAMPLES, 10**6)
    size = _default_block(values) if block is None else checks.whole(block, "block", 1)
    workers = backends.thread_count(threads)
    member = np.arange(len(values)) // size
    used = np.unique(member[np.isfinite(values).any(axis=1)])
    if used.size < 5:
        raise InputError(
            f"The data fill only {used.size} blocks of {size:,} rows, and a bootstrap needs at "
            f"least 5, better {FEWEST_BLOCKS}. Use a shorter block or more data."
        )
    shared = Measurements(samples, values, Refitter(chain, values) if chain else None)
    seeds = np.random.SeedSequence(checks.whole(seed, "seed", 0)).spawn(count)
    whole = statistic(Resample(shared, np.ones(len(values)), chain))
    estimates = dict(whole) if isinstance(whole, Mapping) else {"": whole}

    def evaluate(child: np.random.SeedSequence) -> Mapping[str, Any]:
        drawn = np.random.default_rng(child).choice(used, used.size)
        weights = np.bincount(drawn, minlength=member[-1] + 1).astype(np.float64)[member]
        try:
            result = statistic(Resample(shared, weights))
        except InputError:
            return {}
        return result if isinstance(result, Mapping) else {"": result}

    stacks = {name: np.full((count, *np.shape(x)), np.nan) for name, x in estimates.items()}
    pool = ThreadPoolExecutor(workers)  # of its own, as a statistic may use the kernels' pool
    try:
        with progress_bar(count, progress, "resamples") as advance:
            for number, result in enumerate(pool.map(evaluate, seeds)):
                for name, stack in stacks.items():
                    stack[number] = result.get(name, np.nan)
                advance(1)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    out = {n: Bootstrap(np.asarray(estimates[n], np.float64), s, size) for n, s in stacks.items()}
    return out if isinstance(whole, Mapping) else out[""]
