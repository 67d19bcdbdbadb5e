"""Tests of whether the data themselves behave like a Markov diffusion."""

import math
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

_FEWEST_TRIPLES = 200
_MOST_TRIPLES = 200_000
"""The limit on the triples tested. Each shuffle sorts them all, so this bounds the time."""
_KEY_BITS = 21
"""The bits that can number the cells of that many triples. Three such numbers fit an int64."""
_SPARE_STARTS = 5
"""The starts that are read for each triple wanted, as gaps may spoil most of them."""
_PIECE_ROWS = 2**20
_LONGEST_LAG = 10**7
_TRIPLES_IN_A_MIDDLE_CELL = 5
"""The mean number of triples in a cell of x1: few, for fine cells, but enough to shuffle."""
_CELLS_OF_AN_END = 16
_TINY = 1e-300
"""Keeps a variable that is constant within each cell from dividing by 0."""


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


def _quantile_cells(values: Array, reference: Array, most: float) -> Array:
    """Return each row's cell, numbered without gaps, on a grid of the reference's quantiles.

    The grid has `most` cells at most, unless that leaves a variable fewer than two.
    """
    per_variable = max(2, int(most ** (1 / values.shape[1])))
    cells = np.zeros(len(values), np.int64)
    for column, sample in zip(values.T, reference.T, strict=True):
        cuts = np.quantile(sample, np.arange(1, per_variable) / per_variable)
        cells = cells * per_variable + np.searchsorted(cuts, column)
    return np.unique(cells, return_inverse=True)[1]


def _less_cell_means(values: Array, cells: Array) -> Array:
    sizes = np.bincount(cells)
    means = np.column_stack([np.bincount(cells, column) / sizes for column in values.T])
    return values - means[cells]


def _from_the_centre(starts: Array, ends: Array, cells: Array) -> Array:
    """Remove from the ends their regression on the start's place within its cell.

    `cells` must be sorted.
    """
    # Measured from the first of their cell, equal starts give exactly 0 and not rounding errors.
    first_of_cell = starts[np.searchsorted(cells, cells)]
    places = _less_cell_means(starts - first_of_cell, cells)
    places = places / np.maximum(np.linalg.norm(places, axis=0), _TINY)
    slopes = np.linalg.lstsq(places, _less_cell_means(ends, cells), rcond=None)[0]
    return ends - places @ slopes


def _triples(source: Source, lag: int) -> Array:
    """Collect the complete triples of rows a lag apart, as 3 x triples x K.

    Their starts are a multiple of the lag apart, since overlapping steps would share their noise.
    """
    stride = lag * math.ceil(source.size / (_SPARE_STARTS * _MOST_TRIPLES * lag))
    overlap = 2 * lag
    offsets = lag * np.arange(3)[:, None]
    parts = []
    for chunk in Executor().chunks(source, overlap):
        for piece in chunk.pieces(_PIECE_ROWS, overlap):
            rows = piece.rows.host(0, len(piece.rows))
            starts = np.arange(-piece.at % stride, min(piece.size, len(rows) - overlap), stride)
            triples = rows[starts + offsets]
            complete = np.isfinite(triples).all(axis=(0, 2))
            parts.append(triples[:, complete])
    triples = np.concatenate(parts, axis=1)
    thinning = max(math.ceil(triples.shape[1] / _MOST_TRIPLES), 1)
    return triples[:, ::thinning]


def _cells(triples: Array) -> tuple[Array, Array, Array]:
    """Return the first, middle and last cell of each triple, sorted by the middle cell."""
    middle = _quantile_cells(triples[1], triples[0], triples.shape[1] / _TRIPLES_IN_A_MIDDLE_CELL)
    order = np.argsort(middle, kind="stable")
    middle = middle[order]
    x0, x1, x2 = triples[:, order]
    first = _quantile_cells(x0, x0, _CELLS_OF_AN_END)
    last = _quantile_cells(_from_the_centre(x1, x2, middle), x0, _CELLS_OF_AN_END)
    return first, middle, last


def _composed(first: Array, middle: Array, last: Array) -> Array:
    """Return the counts (first x last cells) expected if the last depends only on the middle."""
    from scipy.sparse import csr_array

    arriving = csr_array((1 / np.bincount(middle)[middle], (first, middle)))
    leaving = csr_array((np.ones(middle.size), (middle, last)))
    return (arriving @ leaving).toarray()


def chapman_kolmogorov(
    data: Any, *, seed: int, variables: Any = None, lag: int = 1, shuffles: int = 99
) -> ChapmanKolmogorov:
    """Test the Markov property by the Chapman-Kolmogorov equation.

    The equation p(x2 | x0) = int p(x2 | x1) p(x1 | x0) dx1 is tested on up to 200,000 evenly spread
    triples. x0 and x2 are binned coarsely. x1 is binned finely, as coarse bins would make even a
    Markov process fail, and the effect of its place within its cell is regressed out of x2.
    Shuffling x2 among triples with the same cell of x1 gives the null distribution. With few
    triples for the number of variables the cells are still coarse, and the test rejects too often.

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
        The number of permutations from which the p-value comes.

    Returns
    -------
    ChapmanKolmogorov
    """
    lag = checks.whole(lag, "lag", 1, _LONGEST_LAG)
    shuffles = checks.whole(shuffles, "shuffles", 1)
    triples = _triples(as_source(data, variables), lag)
    size = triples.shape[1]
    if size < _FEWEST_TRIPLES:
        raise InputError(
            f"The test needs {_FEWEST_TRIPLES} complete triples of rows, a lag apart, and has "
            f"{size}."
        )
    first, middle, last = _cells(triples)
    composed = _composed(first, middle, last)

    def distance(ends: Array) -> float:
        seen = np.bincount(first * composed.shape[1] + ends, minlength=composed.size)
        return float(np.abs(seen - composed.ravel()).sum() / (2 * size))

    rng = np.random.default_rng(checks.whole(seed, "seed", 0))

    def shuffled() -> Array:
        """Reorder the last cells within each middle cell, and never across two.

        A key holds the middle cell, a random number and the last cell, from its top bits down.
        Sorting the keys is several times faster than finding their order.
        """
        keys = middle << 2 * _KEY_BITS | rng.integers(2**_KEY_BITS, size=size) << _KEY_BITS | last
        return np.sort(keys) & (2**_KEY_BITS - 1)

    null = np.array([distance(shuffled()) for _ in range(shuffles)])
    observed = distance(last)
    # The data count as one more shuffle, so the p-value is never 0.
    p_value = (1 + (null >= observed).sum()) / (1 + shuffles)
    return ChapmanKolmogorov(observed, float(null.mean()), float(p_value), size)


def _diagonal_diffusions(km: Coefficients) -> Array:
    """Return the diagonal of D2, bins x K."""
    return np.diagonal(km.diffusion, axis1=-2, axis2=-1)


def diffusion_by_lag(km: Coefficients) -> Array:
    """Compute the mean D2 of each variable at each of `km.lags`, as lags x K.

    For a diffusion that is sampled finely enough, it barely depends on the lag.

    Parameters
    ----------
    km : Coefficients
        From `estimate`.

    Returns
    -------
    ndarray
    """
    stacked = np.array([_diagonal_diffusions(km.at_lag(lag)) for lag in km.lags])
    shown = np.isfinite(stacked).all(axis=(0, -1))
    if not shown.any():
        raise InputError("No bin has enough pairs at every lag.")
    return np.average(stacked[:, shown], axis=1, weights=km.probability[shown])


def pawula_ratio(km: Coefficients) -> Array:
    """Compute D4 / D2^2 of each variable (bins x K, in units of time). This needs `order=4`.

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
    fourth_powers = 4 * np.eye(len(km.names), dtype=int)
    fourth = np.stack([km.coefficient(powers) for powers in fourth_powers], axis=-1)
    second = _diagonal_diffusions(km)
    return fourth / np.where(second != 0, second, np.nan) ** 2
