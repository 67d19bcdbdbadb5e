"""The autocorrelation of a variable, over the pairs that its gaps leave."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.engine.protocols import Block, Totals
from fastkm.stats.results import Result
from fastkm.stats.statistic import Signal, Statistic, Tracker

_MOST_DIRECT = 64


@dataclass(frozen=True, eq=False, repr=False)
class Correlations(Result):
    """The autocorrelation at each lag.

    Attributes
    ----------
    name : str
        Of the variable.
    unit : str
        Of the variable.
    dt : float
        The time step.
    time_unit : str
        That of `dt`.
    lags, correlations, pairs : ndarray
        Lags are in steps. One without pairs has the correlation NaN.
    mean, variance : float
        Of all known values.
    """

    lags: Array
    correlations: Array
    pairs: Array
    mean: float
    variance: float

    def _columns(self) -> dict[str, Array]:
        return {
            f"lag ({self.time_unit})": self.lags * self.dt,
            f"autocorrelation of {self.name}": self.correlations,
            "pairs": self.pairs,
            "steps": self.lags,
        }


@dataclass(frozen=True)
class Autocorrelation(Statistic):
    """The mean of (x[t] - m)(x[t + lag] - m) over the variance, m being the mean of all values.

    Its result is a `Correlations`.

    Parameters
    ----------
    variable : int, str or list of them
        A list means their sum.
    lags : int or list of int
        In steps. One number means every lag from 0 to it.
    """

    lags: Any

    def __post_init__(self) -> None:
        self._listed()

    def _listed(self) -> Array:
        if np.ndim(self.lags) == 0:
            return np.arange(checks.whole(self.lags, "lags", 1, limits.LAG) + 1)
        checks.whole(len(self.lags), "The number of lags", 1)
        return np.array([checks.whole(lag, "A lag", 0, limits.LAG) for lag in self.lags])

    def tracker(self, signal: Signal) -> Tracker:
        return _Products(np.append(0, self._listed()))


def _products(early: Array, late: Array, lags: Array) -> Array:
    from scipy import fft

    from _fastkm_kernels.cpu.statistics import lagged_products

    if lags.size <= _MOST_DIRECT:
        return lagged_products(early, late, lags)
    size = fft.next_fast_len(early.size + int(lags.max()) + 1, real=True)
    return fft.irfft(np.conj(fft.rfft(early, size)) * fft.rfft(late, size), size)[lags]


class _Products(Tracker):
    """At each lag: the pairs, the sum of both their ends, and of their products, all measured from
    a `centre` near the values so that a large mean costs no digits. The first lag is 0."""

    def __init__(self, lags: Array) -> None:
        self.lags, self.reach = lags, int(lags.max())

    def empty(self) -> Totals:
        return {"centre": 0.0, "sums": np.zeros((3, self.lags.size))}

    def of(self, x: Array, piece: Block) -> Totals:
        x, lags, size = x[: piece.size + self.reach], self.lags, piece.size
        if not (known := np.isfinite(x)).any():
            return self.empty()
        centre = float(x[np.argmax(known)])
        if known.all():
            x, pairs = x - centre, np.clip(x.size - lags, 0, size)
            running = np.concatenate([[0], np.cumsum(x)])
            begins = np.minimum(lags, x.size)
            ends = running[pairs] + running[begins + pairs] - running[begins]
        else:
            x, mask = np.where(known, x - centre, 0), known.astype(np.float64)
            pairs = np.rint(_products(mask[:size], mask, lags))
            ends = _products(x[:size], mask, lags) + _products(mask[:size], x, lags)
        return {"centre": centre, "sums": np.array([pairs, ends, _products(x[:size], x, lags)])}

    @staticmethod
    def _about(totals: Totals, centre: float) -> Array:
        (pairs, ends, products), shift = totals["sums"], totals["centre"] - centre
        return np.array(
            [pairs, ends + 2 * shift * pairs, products + shift * (ends + shift * pairs)]
        )

    def merge(self, totals: Totals, later: Totals) -> Totals:
        if not totals["sums"][0, 0]:
            return later
        return totals | {"sums": totals["sums"] + self._about(later, totals["centre"])}

    def result(self, totals: Totals, labels: tuple[str, str, float, str]) -> Correlations:
        pairs = np.where(totals["sums"][0] > 0, totals["sums"][0], np.nan)
        mean = float(totals["centre"] + totals["sums"][1, 0] / (2 * pairs[0]))
        covariance = self._about(totals, mean)[2] / pairs
        correlations = covariance[1:] / (covariance[0] if covariance[0] > 0 else np.nan)
        counted = totals["sums"][0, 1:].astype(np.int64)
        return Correlations(
            *labels, self.lags[1:], correlations, counted, mean, float(covariance[0])
        )
