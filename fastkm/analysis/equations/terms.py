"""The terms that an equation may have: powers of the variables, or a user's own functions."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError

Term: TypeAlias = tuple[int, ...] | str
"""The power of each variable, or the name of a function in a basis."""
Terms: TypeAlias = dict[Term, float]
Basis: TypeAlias = Mapping[str, Callable[[Any], Any]]

_HIGHEST_DEGREE = 7
_WORST_CONDITION = 1e7
"""Terms whose condition number is larger count as linearly dependent."""
_TINY = 1e-300
"""Keeps a term that is 0 everywhere from dividing by 0."""


def monomials(width: int, degree: int) -> list[tuple[int, ...]]:
    """The powers of `width` variables up to a total degree, lowest first."""
    every = product(range(degree, -1, -1), repeat=width)
    return sorted((powers for powers in every if sum(powers) <= degree), key=sum)


def _value(term: Term, points: Array, basis: Basis) -> Array:
    """At points whose last axis is that of the variables."""
    out = np.ones(points.shape[:-1])
    if not isinstance(term, str):
        for k in np.repeat(np.arange(len(term)), term):
            out *= points[..., k]
        return out
    if term not in basis:
        raise InputError(f"A file cannot hold the function {term!r}. Use Equation.load(basis=).")
    x = np.moveaxis(points, -1, 0) if points.shape[-1] > 1 else points[..., 0]
    return out * basis[term](x)  # in full shape, even if the function returns a constant


def total(terms: Mapping[Term, float], points: Array, basis: Basis) -> Array:
    """The sum of some terms, at points whose last axis is that of the variables."""
    parts = (size * _value(term, points, basis) for term, size in terms.items())
    return sum(parts, np.zeros(points.shape[:-1]))


def _check_usable(columns: Array, name: str) -> None:
    if not np.isfinite(columns).all():
        raise InputError(f"The terms of the {name} are not finite on all of the data.")
    lengths = np.maximum(np.linalg.norm(columns, axis=0), _TINY)
    if np.linalg.cond(columns / lengths) > _WORST_CONDITION:
        raise InputError(f"On these data, one term of the {name} is a sum of the others.")


class Library:
    """Candidate terms, and as many sums of them that are orthonormal on some weighted points.

    Fits are made in the orthonormal functions, which are well conditioned as powers are not.
    """

    def __init__(self, wanted: int | Basis, points: Array, weights: Array, name: str) -> None:
        width = points.shape[1]
        self.basis: Basis
        self.terms: Sequence[Term]
        if isinstance(wanted, Mapping):
            named = all(isinstance(key, str) and callable(f) for key, f in wanted.items())
            if not wanted or not named:
                raise InputError(f'{name} must be a degree, or a dict such as {{"sin x": np.sin}}.')
            self.basis = wanted
            self.terms = list(wanted)
            self._mean = np.zeros(width)
            self._scale = np.ones(width)
        else:
            self.basis = {}
            self.terms = monomials(width, checks.whole(wanted, name, 0, _HIGHEST_DEGREE))
            # Powers of the standardised variables make the same polynomials, with less rounding.
            self._mean = np.average(points, 0, weights)
            self._scale = np.sqrt(np.average((points - self._mean) ** 2, 0, weights))
        if len(points) < 2 * len(self.terms) or not np.all(self._scale):
            raise InputError(
                f"{len(points)} bins hold data, too few for {len(self.terms)} terms. Each variable "
                "must take many values."
            )

        share = weights / weights.sum()
        self._mixing = np.eye(len(self.terms))  # so that `at` gives the terms themselves
        unmixed = self.at(points) * np.sqrt(share)[:, None]
        _check_usable(unmixed, name)
        self._mixing = np.linalg.inv(np.linalg.qr(unmixed, mode="r"))

        self.here = self.at(points)
        """The orthonormal functions at the library's own points."""
        raw = np.column_stack([_value(term, points, self.basis) for term in self.terms])
        self.columns = self.here.T @ (raw * share[:, None])
        """Each term, in the orthonormal functions."""

    def at(self, points: Array, weights: Array | None = None) -> Array:
        """The orthonormal functions; or their weighted sums over the points' second axis."""
        scaled = (points - self._mean) / self._scale
        columns = []
        for term in self.terms:
            values = _value(term, scaled, self.basis)
            columns.append(values if weights is None else np.einsum("bq,bq->b", values, weights))
        return np.stack(columns, axis=-1) @ self._mixing

    def function(self, sizes: Array, points: Array) -> Array:
        """A sum of the orthonormal functions."""
        terms = dict(zip(self.terms, self._mixing @ sizes, strict=True))
        return total(terms, (points - self._mean) / self._scale, self.basis)


class Libraries(NamedTuple):
    """The candidate terms of an equation."""

    drift: Library
    diffusion: Library
