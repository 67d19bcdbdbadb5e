"""Sparse regression by best-subset selection: the terms that a fit supports."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.terms import Library, degree_of

_FALSE_TERMS = 1e-3
"""The rough probability that any term is chosen by accident. It sets the penalty of a term."""
_FALSE_TERMS_IF_NEEDED = 0.1
"""The probability of a false term that is accepted once the forward check has failed."""
_EXHAUSTIVE = 11
"""The most terms (2,048 subsets) for which all small subsets are tried as well."""
ROUNDING = 1e-14
"""Eigenvalues of a covariance that are below this share of the largest are lost to rounding."""
_TINY = 1e-300


class Sparse(NamedTuple):
    """A function made of some of a library's terms."""

    library: Library
    kept: list[int]
    sizes: Array
    covariance: Array
    margin: float = np.inf
    """The gap in penalised chi^2 to the next best choice of terms that was tried."""

    @property
    def orthonormal(self) -> Array:
        """The function's coefficients in the library's orthonormal basis."""
        return self.library.columns[:, self.kept] @ self.sizes

    def at(self, points: Array) -> Array:
        return self.library.function(self.orthonormal, points)


def _whitened(library: Library, sizes: Array, covariance: Array) -> tuple[Array, Array]:
    """Transform the terms and the fit so that squared distance is the Wald chi^2."""
    variances, directions = np.linalg.eigh(covariance)
    variances = np.maximum(variances, ROUNDING * variances[-1] + _TINY)
    whitening = directions.T / np.sqrt(variances)[:, None]
    return whitening @ library.columns, whitening @ sizes


def restricted(library: Library, sizes: Array, covariance: Array, kept: list[int]) -> Sparse:
    """Derive the best fit with the `kept` terms from that with all orthonormal functions."""
    columns, target = _whitened(library, sizes, covariance)
    q, r = np.linalg.qr(columns[:, kept])
    inverse = np.linalg.inv(r)
    return Sparse(library, kept, inverse @ q.T @ target, inverse @ inverse.T)


def sparsest(
    library: Library, sizes: Array, covariance: Array, systematic_error: float, lenient: bool
) -> Sparse:
    """Choose the subset of terms with the least Wald chi^2 plus a penalty for each term.

    The penalty is 2 ln(terms / 0.001) (Gerardos and Ronceray, 2025), plus twice the term's degree.
    The method's systematic error counts beside the sampling error, in every direction, so that very
    long records do not find terms in it. If `lenient`, it does not, and the penalty is lower.
    """
    count = len(sizes)
    slack = 0 if lenient else systematic_error**2 * np.eye(count)
    columns, target = _whitened(library, sizes, covariance + slack)
    degrees = np.array([degree_of(term) for term in library.terms])
    by_accident = _FALSE_TERMS_IF_NEEDED if lenient else _FALSE_TERMS
    penalties = 2 * np.log(count / by_accident) + 2 * degrees

    tried: dict[frozenset[int], float] = {}

    def cost(kept: frozenset[int]) -> float:
        """Return the penalised chi^2, less that of the empty subset."""
        if kept not in tried:
            directions, _ = np.linalg.qr(columns[:, sorted(kept)])
            explained = directions.T @ target
            tried[kept] = float(penalties[sorted(kept)].sum() - explained @ explained)
        return tried[kept]

    def rival(kept: frozenset[int]) -> frozenset[int]:
        """Return the best subset with one term added, dropped or swapped."""
        swapped = [kept ^ {old, new} for old in kept for new in range(count) if new not in kept]
        added_or_dropped = [kept ^ {k} for k in range(count)]
        return min(swapped + added_or_dropped, key=cost)

    def descended(kept: frozenset[int]) -> frozenset[int]:
        while cost(better := rival(kept)) < cost(kept):
            kept = better
        return kept

    # A descent can stop short of the best, so one starts from no terms and one from all.
    candidates = [descended(frozenset()), descended(frozenset(range(count)))]
    if count <= _EXHAUSTIVE:
        most = min(map(len, candidates))
        for size in range(1, most + 1):
            candidates += map(frozenset, combinations(range(count), size))
    best = min(candidates, key=cost)
    rival(rival(best))  # so that some which are two changes away have been tried too
    best, second = sorted(tried, key=cost)[:2]
    margin = cost(second) - cost(best)
    return restricted(library, sizes, covariance, sorted(best))._replace(margin=margin)
