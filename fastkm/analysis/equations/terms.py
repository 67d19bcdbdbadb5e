"""The terms that an equation may have: powers of the variables, or a user's own functions."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError

Term: TypeAlias = tuple[int, ...] | str
Basis: TypeAlias = Mapping[str, Callable[[Any], Any]]


def monomials(width: int, degree: int) -> list[tuple[int, ...]]:
    every = product(range(degree, -1, -1), repeat=width)
    return sorted((powers for powers in every if sum(powers) <= degree), key=sum)


def value(term: Term, points: Array, basis: Basis) -> Array:
    """At points whose last axis is that of the variables."""
    out = np.ones(points.shape[:-1])
    if not isinstance(term, str):
        for k in np.repeat(np.arange(len(term)), term):
            out *= points[..., k]
        return out
    if term not in basis:
        raise InputError(f"A file cannot hold the function {term!r}. Use Equation.load(basis=).")
    return out * basis[term](np.moveaxis(points, -1, 0) if points.shape[-1] > 1 else points[..., 0])


def total(terms: Mapping[Term, float], points: Array, basis: Basis) -> Array:
    parts = (size * value(term, points, basis) for term, size in terms.items())
    return sum(parts, np.zeros(points.shape[:-1]))


class Library:
    """Candidate terms, and the same span in functions that are orthonormal on some points."""

    def __init__(self, wanted: int | Basis, points: Array, weights: Array, name: str) -> None:
        self.basis: Basis = wanted if isinstance(wanted, Mapping) else {}
        self.terms: Sequence[Term] = list(self.basis)
        self._mean, self._scale = np.zeros(points.shape[1]), np.ones(points.shape[1])
        if not isinstance(wanted, Mapping):
            self.terms = monomials(points.shape[1], checks.whole(wanted, name, 0, 7))
            self._mean = np.average(points, 0, weights)
            self._scale = np.sqrt(np.average((points - self._mean) ** 2, 0, weights))
        elif not wanted or not all(isinstance(k, str) and callable(f) for k, f in wanted.items()):
            raise InputError(f'{name} must be a degree, or a dict such as {{"sin x": np.sin}}.')
        if len(points) < 2 * len(self.terms) or not np.all(self._scale):
            raise InputError(
                f"{len(points)} bins hold data, too few for {len(self.terms)} terms. Each variable "
                "must take many values."
            )
        share = weights / weights.sum()
        self._mixing = np.eye(len(self.terms))
        plain = self.at(points) * np.sqrt(share)[:, None]
        if not np.isfinite(plain).all():
            raise InputError(f"The terms of the {name} are not finite on all of the data.")
        if np.linalg.cond(plain / np.maximum(np.linalg.norm(plain, axis=0), 1e-300)) > 1e7:
            raise InputError(f"On these data, one term of the {name} is a sum of the others.")
        self._mixing = np.linalg.inv(np.linalg.qr(plain, mode="r"))
        self.here = self.at(points)
        raw = np.column_stack([value(term, points, self.basis) for term in self.terms])
        self.columns = self.here.T @ (raw * share[:, None])
        """Each term, in the orthonormal functions."""

    def at(self, points: Array, weights: Array | None = None) -> Array:
        """The orthonormal functions; or their weighted sums over the points' second axis."""
        scaled = (points - self._mean) / self._scale
        values = (value(term, scaled, self.basis) for term in self.terms)
        sums = (x if weights is None else np.einsum("bq,bq->b", x, weights) for x in values)
        return np.stack(list(sums), axis=-1) @ self._mixing

    def function(self, sizes: Array, points: Array) -> Array:
        """A sum of the orthonormal functions."""
        terms = dict(zip(self.terms, self._mixing @ sizes, strict=True))
        return total(terms, (points - self._mean) / self._scale, self.basis)
