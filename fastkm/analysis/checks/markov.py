"""Do the data themselves behave like a Markov diffusion?"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.engine.executor import Executor
from fastkm.engine.source import Source
from fastkm.engine.sources import as_source
from fastkm.moments.coefficients import Coefficients

_MOST_TRIPLES = 200_000


@dataclass(frozen=True)
class ChapmanKolmogorov:
    """The outcome of a test of the Markov property.

    Attributes
    ----------
    distance : float
        Total variation between pairs two lags apart and the composition of two single lags.
    expected : float
        The mean distance that sampling noise gives a Markov process.
    p_value : float
    triples : int
    """

    distance: float
    expected: float
    p_value: float
    triples: int


def _quantile_cells(values: Array, reference: Array, per_variable: int) -> Array:
    cells = np.zeros(len(values), np.int64)
    for column, spread in zip(values.T, reference.T, strict=True):
        cuts = np.quantile(spread, np.arange(1, per_variable) / per_variable)
        cells = cells * per_variable + np.searchsorted(cuts, column)
    return np.unique(cells, return_inverse=True)[1]


def _from_the_centre(starts: Array, ends: Array, cells: Array) -> Array:
    """The ends, less what the place of each start within its cell explains. Cells must rise."""
    inside, sizes = starts - starts[np.searchsorted(cells, cells)], np.bincount(cells)
    inside = inside - np.column_stack([np.bincount(cells, x) / sizes for x in inside.T])[cells]
    inside = inside / np.maximum(np.linalg.norm(inside, axis=0), 1e-300)
    later = ends - np.column_stack([np.bincount(cells, x) / sizes for x in ends.T])[cells]
    return ends - inside @ np.linalg.lstsq(inside, later, rcond=None)[0]


def _triples(source: Source, lag: int) -> Array:
    """Complete triples of rows a lag apart, 3 x triples x K.

    Their starts are a multiple of the lag apart, since overlapping steps would share their noise.
    """
    stride, found = lag * -(-source.size // (5 * _MOST_TRIPLES * lag)), []
    for block in Executor().blocks(source, 2 * lag):
        for piece in block.pieces(2**20, 2 * lag):
            rows = piece.rows.host(0, len(piece.rows))
            at = np.arange(-piece.at % stride, min(piece.size, len(rows) - 2 * lag), stride)
            triples = rows[at + lag * np.arange(3)[:, None]]
            found.append(triples[:, np.isfinite(triples).all(axis=(0, 2))])
    triples = np.concatenate(found, axis=1)
    return triples[:, :: max(-(-triples.shape[1] // _MOST_TRIPLES), 1)]


def chapman_kolmogorov(
    data: Any, *, seed: int, variables: Any = None, lag: int = 1, shuffles: int = 99
) -> ChapmanKolmogorov:
    """Test p(x2 | x0) = int p(x2 | x1) p(x1 | x0) dx1 on up to 200,000 evenly spread triples.

    The ends are binned coarsely, but the middle finely, as coarse bins would make even a Markov
    process fail, and x2 is cleared of what the place of x1 within its cell explains. Shuffling x2
    among triples with the same middle gives the null distribution. With few triples for the number
    of variables the cells are still coarse, and the test rejects too often.

    Parameters
    ----------
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    seed : int
        Of the random numbers.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    lag : int
        In steps.
    shuffles : int
        From which the p-value comes.

    Returns
    -------
    ChapmanKolmogorov
    """
    from scipy.sparse import csr_array

    lag, shuffles = checks.whole(lag, "lag", 1, 10**7), checks.whole(shuffles, "shuffles", 1)
    triples = _triples(as_source(data, variables), lag)
    _, size, width = triples.shape
    if size < 200:
        raise InputError(
            f"The test needs 200 complete triples of rows, a lag apart, and has {size}."
        )
    fine, coarse = (max(2, int(cells ** (1 / width))) for cells in (size / 5, 16))
    middle = _quantile_cells(triples[1], triples[0], fine)
    triples, middle = triples[:, np.argsort(middle, kind="stable")], np.sort(middle)
    first = _quantile_cells(triples[0], triples[0], coarse)
    last = _quantile_cells(_from_the_centre(triples[1], triples[2], middle), triples[0], coarse)
    arriving = csr_array((1 / np.bincount(middle)[middle], (first, middle)))
    composed = (arriving @ csr_array((np.ones(size), (middle, last)))).toarray()

    def distance(ends: Array) -> float:
        seen = np.bincount(first * composed.shape[1] + ends, minlength=composed.size)
        return float(np.abs(seen - composed.ravel()).sum() / (2 * size))

    rng = np.random.default_rng(checks.whole(seed, "seed", 0))
    orders = (np.argsort(middle + rng.random(size), kind="stable") for _ in range(shuffles))
    null = np.array([distance(last[order]) for order in orders])
    found = distance(last)
    p_value = (1 + (null >= found).sum()) / (1 + shuffles)
    return ChapmanKolmogorov(found, float(null.mean()), float(p_value), size)


def diffusion_by_lag(km: Coefficients) -> Array:
    """The mean D2 of each variable at each of `km.lags`, lags x K. For a diffusion that is
    sampled finely enough, it barely depends on the lag.

    Parameters
    ----------
    km : Coefficients
        From `estimate`.

    Returns
    -------
    ndarray
    """
    stacked = np.array([np.diagonal(km.at_lag(lag).diffusion, 0, -2, -1) for lag in km.lags])
    shown = np.isfinite(stacked).all(axis=(0, -1))
    if not shown.any():
        raise InputError("No bin has enough pairs at every lag.")
    return np.average(stacked[:, shown], axis=1, weights=km.probability[shown])


def pawula_ratio(km: Coefficients) -> Array:
    """D4 / D2^2 of each variable, bins x K, in units of time. It needs `order=4`.

    Gaussian increments over a lag tau give tau / 2. Much more means jumps or heavy tails.

    Parameters
    ----------
    km : Coefficients
        From `estimate`.

    Returns
    -------
    ndarray

    References
    ----------
    R. F. Pawula, "Approximation of the linear Boltzmann equation by the Fokker-Planck equation",
    Physical Review 162 (1967).
    """
    fourth = np.stack([km.coefficient(4 * row) for row in np.eye(len(km.axes), dtype=int)], -1)
    second = np.diagonal(km.diffusion, 0, -2, -1)
    return fourth / np.where(second != 0, second, np.nan) ** 2
