"""Do the data themselves behave like a Markov diffusion?"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.core import checks
from fastkm.core.coefficients import Coefficients
from fastkm.core.errors import InputError
from fastkm.core.samples import as_samples

_MOST_TRIPLES = 200_000


@dataclass(frozen=True)
class ChapmanKolmogorov:
    distance: float
    """Total variation between pairs two lags apart and the composition of two single lags."""
    expected: float
    """The mean distance that sampling noise gives a Markov process."""
    p_value: float
    triples: int


def _quantile_cells(values: Array, reference: Array, per_variable: int) -> Array:
    cells = np.zeros(len(values), np.int64)
    for column, spread in zip(values.T, reference.T, strict=True):
        cuts = np.quantile(spread, np.arange(1, per_variable) / per_variable)
        cells = cells * per_variable + np.searchsorted(cuts, column)
    return np.unique(cells, return_inverse=True)[1]


def chapman_kolmogorov(
    data: Any, *, seed: int, variables: Any = None, lag: int = 1, shuffles: int = 99
) -> ChapmanKolmogorov:
    """Test p(x2 | x0) = int p(x2 | x1) p(x1 | x0) dx1 on up to 200,000 evenly spread triples.

    The ends are binned coarsely, but the middle finely, as coarse bins would make even a Markov
    process fail. Shuffling x2 among triples with the same middle gives the null distribution.
    """
    from scipy.sparse import csr_array

    lag, shuffles = checks.whole(lag, "lag", 1, 10**7), checks.whole(shuffles, "shuffles", 1)
    values = as_samples(data, variables).joined(lag)
    known: Any = np.isfinite(values).all(axis=1)
    at = np.flatnonzero(known[: -2 * lag] & known[lag:-lag] & known[2 * lag :])
    if at.size < 200:
        raise InputError(f"The test needs 200 complete triples of rows, and there are {at.size}.")
    at, width = at[:: -(-at.size // _MOST_TRIPLES)], values.shape[1]
    fine, coarse = (max(2, int(cells ** (1 / width))) for cells in (at.size / 5, 16))
    middle = _quantile_cells(values[at + lag], values[at], fine)
    at, middle = at[np.argsort(middle, kind="stable")], np.sort(middle)
    first, last = (
        _quantile_cells(values[at + shift], values[at], coarse) for shift in (0, 2 * lag)
    )
    arriving = csr_array((1 / np.bincount(middle)[middle], (first, middle)))
    composed = (arriving @ csr_array((np.ones(at.size), (middle, last)))).toarray()

    def distance(ends: Array) -> float:
        seen = np.bincount(first * composed.shape[1] + ends, minlength=composed.size)
        return float(np.abs(seen - composed.ravel()).sum() / (2 * at.size))

    rng = np.random.default_rng(checks.whole(seed, "seed", 0))
    null = np.array(
        [distance(last[np.argsort(middle + rng.random(at.size))]) for _ in range(shuffles)]
    )
    found = distance(last)
    p_value = (1 + (null >= found).sum()) / (1 + shuffles)
    return ChapmanKolmogorov(found, float(null.mean()), float(p_value), at.size)


def diffusion_by_lag(km: Coefficients) -> Array:
    """The mean D2 of each variable at each of `km.lags`, lags x K. For a diffusion that is
    sampled finely enough, it barely depends on the lag."""
    stacked = np.array([np.diagonal(km.at_lag(lag).diffusion, 0, -2, -1) for lag in km.lags])
    shown = np.isfinite(stacked).all(axis=(0, -1))
    if not shown.any():
        raise InputError("No bin has enough pairs at every lag.")
    return np.average(stacked[:, shown], axis=1, weights=km.probability[shown])


def pawula_ratio(km: Coefficients) -> Array:
    """D4 / D2^2 of each variable, bins x K, in units of time. It needs `order=4`.

    Gaussian increments over a lag tau give tau / 2. Much more means jumps or heavy tails.
    """
    fourth = np.stack([km.coefficient(4 * row) for row in np.eye(len(km.axes), dtype=int)], -1)
    second = np.diagonal(km.diffusion, 0, -2, -1)
    return fourth / np.where(second != 0, second, np.nan) ** 2
