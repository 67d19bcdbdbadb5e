"""The autocorrelation of a variable, over all pairs of known values."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.backend import Backend
from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.data.axis import Axis, from_circle
from fastkm.engine.chunk import Chunk
from fastkm.engine.reducer import Reducer, Totals
from fastkm.engine.source import Needs
from fastkm.stats.results import Result
from fastkm.stats.statistic import AsUnitVector, EndsLikeGaps, Observable, Signal, Statistic

_MOST_DIRECT = 64
"""The most lags to sum directly. With more, a Fourier transform is faster."""


@dataclass(frozen=True, eq=False, repr=False)
class Correlations(Result):
    """The autocorrelation at each lag.

    Attributes
    ----------
    name : str
        The variable's name.
    unit : str
        The variable's unit.
    dt : float
        The time step.
    time_unit : str
        The unit of `dt`.
    lags, correlations, pairs : ndarray
        The lags in steps, with the correlation and the number of pairs at each. The correlation is
        NaN where there are no pairs.
    mean, variance : float
        The mean and variance of all known values. A circular variable has its mean direction, and
        the variance of its unit vector.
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
    """The autocorrelation <(x[t] - m)(x[t + lag] - m)> / var(x), where m is the overall mean.

    A circular variable counts as a unit vector. The result is a `Correlations`.

    Parameters
    ----------
    variable : int, str or list of them
        The variable, by position or name. A list means the sum of its variables.
    lags : int or list of int
        The lags, in steps. One number means every lag from 0 to it.
    """

    lags: Any

    def __post_init__(self) -> None:
        self._listed()

    def _listed(self) -> Array:
        if np.ndim(self.lags) == 0:
            return np.arange(checks.whole(self.lags, "lags", 1, limits.LAG) + 1)
        checks.whole(len(self.lags), "The number of lags", 1)
        return np.array([checks.whole(lag, "A lag", 0, limits.LAG) for lag in self.lags])

    def _reducer(self, signal: Signal) -> Reducer:
        reducer = partial(_Products, lags=np.append(0, self._listed()))
        if signal.variable.circle:
            return AsUnitVector(signal.variable, reducer, _of_unit_vector)
        return reducer(signal.variable)


def _of_unit_vector(circle: Axis, of_cosine: Correlations, of_sine: Correlations) -> Correlations:
    """Combine the correlations of cosine and sine. Their covariances add, as in a dot product."""
    varying = [part for part in (of_cosine, of_sine) if part.variance > 0]
    variance = of_cosine.variance + of_sine.variance
    correlations = of_cosine.correlations
    if varying:
        correlations = sum(part.correlations * part.variance for part in varying) / variance  # type: ignore[assignment]
    mean = float(from_circle(circle, np.array(of_cosine.mean), np.array(of_sine.mean)))
    return replace(of_cosine, correlations=correlations, mean=mean, variance=variance)


def _lagged_products(early: Array, late: Array, lags: Array) -> Array:
    """Return the sum of early[i] * late[i + lag] at each lag."""
    from scipy import fft

    if lags.size <= _MOST_DIRECT:
        return host.lagged_products(early, late, lags)
    size = fft.next_fast_len(early.size + int(lags.max()) + 1, real=True)  # so that none wraps
    return fft.irfft(np.conj(fft.rfft(early, size)) * fft.rfft(late, size), size)[lags]


def _without_gaps(values: Array, starts: int, lags: Array) -> tuple[Array, Array]:
    """Count the pairs that begin in the first `starts` values, and sum their ends, at each lag."""
    pairs = np.clip(values.size - lags, 0, starts)
    running = np.concatenate([[0], np.cumsum(values)])
    first_ends = np.minimum(lags, values.size)
    return pairs, running[pairs] + running[first_ends + pairs] - running[first_ends]


def _with_gaps(values: Array, known: Array, starts: int, lags: Array) -> tuple[Array, Array]:
    """Count the pairs and sum their ends at each lag, where unknown values have been set to 0."""
    mask = known.astype(np.float64)
    pairs = np.rint(_lagged_products(mask[:starts], mask, lags))
    early = _lagged_products(values[:starts], mask, lags)
    late = _lagged_products(mask[:starts], values, lags)
    return pairs, early + late


def _about(totals: Totals, centre: float) -> Array:
    """Return the sums as they would be if the values were measured from another centre."""
    pairs, ends, products = totals["sums"]
    shift = totals["centre"] - centre
    return np.array([pairs, ends + 2 * shift * pairs, products + shift * (ends + shift * pairs)])


class _Products(EndsLikeGaps):
    """Three sums at each lag: the number of pairs, both their ends, and their products.

    Values are measured from a `centre` near them, so that a large mean costs no digits. The first
    lag is 0, which gives the mean and the variance.
    """

    def __init__(self, variable: Observable, lags: Array) -> None:
        self.variable = variable
        self.lags = lags
        self.needs = Needs(overlap=int(lags.max()))

    def empty(self) -> Totals:
        return {"centre": 0.0, "sums": np.zeros((3, self.lags.size))}

    def of(self, piece: Chunk, backend: Backend) -> Totals:
        values = self.variable.values(piece)[: piece.size + self.needs.overlap]
        known = np.isfinite(values)
        if not known.any():
            return self.empty()
        centre = float(values[np.argmax(known)])
        centred = values - centre
        if known.all():
            pairs, ends = _without_gaps(centred, piece.size, self.lags)
        else:
            centred[~known] = 0
            pairs, ends = _with_gaps(centred, known, piece.size, self.lags)
        products = _lagged_products(centred[: piece.size], centred, self.lags)
        return {"centre": centre, "sums": np.array([pairs, ends, products])}

    def merge(self, totals: Totals, later: Totals) -> Totals:
        if not totals["sums"][0, 0]:  # no value yet, and so no centre
            return later
        return totals | {"sums": totals["sums"] + _about(later, totals["centre"])}

    def result(self, totals: Totals) -> Correlations:
        pairs, ends, _ = totals["sums"]
        divisors = np.where(pairs > 0, pairs, np.nan)
        mean = float(totals["centre"] + ends[0] / (2 * divisors[0]))
        covariances = _about(totals, mean)[2] / divisors
        variance = float(covariances[0])
        return Correlations(
            *self.variable.caption,
            lags=self.lags[1:],
            correlations=covariances[1:] / (variance if variance > 0 else np.nan),
            pairs=pairs[1:].astype(np.int64),
            mean=mean,
            variance=variance,
        )
