"""Which terms a fit supports."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.terms import Library, Term

_FALSE_TERMS = 1e-3
_NEGLIGIBLE = 0.01
_EXHAUSTIVE = 11
_CLOSE = 6.0


class Sparse(NamedTuple):
    library: Library
    kept: list[int]
    sizes: Array
    errors: Array
    close: bool = False
    """Whether one term more, less or other is nearly as good."""

    @property
    def orthonormal(self) -> Array:
        return self.library.columns[:, self.kept] @ self.sizes

    def by_term(self, values: Array) -> dict[Term, float]:
        return {self.library.terms[k]: float(x) for k, x in zip(self.kept, values, strict=True)}


def _whitened(library: Library, sizes: Array, covariance: Array) -> tuple[Array, Array]:
    variances, directions = np.linalg.eigh(covariance)
    white = directions.T / np.sqrt(np.maximum(variances, 1e-14 * variances[-1] + 1e-300))[:, None]
    return white @ library.columns, white @ sizes


def restricted(library: Library, sizes: Array, covariance: Array, kept: list[int]) -> Sparse:
    """The best fit with some terms, from that with all the orthonormal functions."""
    columns, target = _whitened(library, sizes, covariance)
    q, r = np.linalg.qr(columns[:, kept])
    inverse = np.linalg.inv(r)
    return Sparse(library, kept, inverse @ q.T @ target, np.linalg.norm(inverse, axis=1))


def sparsest(library: Library, sizes: Array, covariance: Array, scale: float = 0) -> Sparse:
    """The subset with the least Wald chi^2 plus 2 ln(terms / 0.001) for each term (Gerardos and
    Ronceray, 2025).

    Twice a term's degree adds to its price. A misfit of 1 % of the function, or of `scale`, counts
    as one standard error, so that endless data do not find the method's own small errors.
    """
    count = len(sizes)
    slack = _NEGLIGIBLE**2 * max(float(sizes @ sizes), scale**2) * np.eye(count)
    columns, target = _whitened(library, sizes, covariance + slack)
    degrees = np.array([0 if isinstance(term, str) else sum(term) for term in library.terms])
    prices = 2 * np.log(count / _FALSE_TERMS) + 2 * degrees

    def cost(kept: frozenset[int]) -> float:
        explained = np.linalg.qr(columns[:, sorted(kept)])[0].T @ target
        return float(prices[sorted(kept)].sum() - explained @ explained)

    def rival(kept: frozenset[int]) -> frozenset[int]:
        """The best with one term added, dropped or swapped."""
        near = [kept ^ {a, b} for a in kept for b in range(count) if b not in kept]
        return min([*near, *(kept ^ {k} for k in range(count))], key=cost)

    def descended(kept: frozenset[int]) -> frozenset[int]:
        while cost(better := rival(kept)) < cost(kept):
            kept = better
        return kept

    found = [descended(frozenset()), descended(frozenset(range(count)))]
    if count <= _EXHAUSTIVE:
        most = min(map(len, found))
        found += [frozenset(x) for n in range(1, most + 1) for x in combinations(range(count), n)]
    best = min(found, key=cost)
    close = cost(rival(best)) < cost(best) + _CLOSE
    return restricted(library, sizes, covariance, sorted(best))._replace(close=close)
