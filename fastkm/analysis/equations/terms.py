"""The terms that an equation may have: powers, sines and cosines, or a user's own functions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError

Term: TypeAlias = tuple[int, ...] | str
"""The power of each variable, or the name of a function in a basis. For a periodic variable, n
stands for the cosine of n turns in a period, and -n for the sine."""
Terms: TypeAlias = dict[Term, float]
Basis: TypeAlias = Mapping[str, Callable[[Any], Any]]

_HIGHEST_DEGREE = 7
_WORST_CONDITION = 1e7
"""Terms whose condition number is larger count as linearly dependent."""
_TINY = 1e-300
"""Keeps a term that is 0 everywhere from dividing by 0."""


def monomials(width: int, degree: int) -> list[tuple[int, ...]]:
    """List the powers of `width` variables up to a total degree, lowest first."""
    every = product(range(degree, -1, -1), repeat=width)
    return sorted((powers for powers in every if sum(powers) <= degree), key=sum)


class Chart(NamedTuple):
    """The coordinates of the terms: powers of the distance from a centre, or sines and cosines."""

    centre: tuple[float, ...]
    periods: tuple[float, ...]
    """The period of each variable, or 0 if it has none."""

    def terms(self, degree: int) -> list[tuple[int, ...]]:
        """List all terms up to a total degree, lowest first."""
        terms: list[tuple[int, ...]] = []
        for powers in monomials(len(self.periods), degree):
            pairs = zip(powers, self.periods, strict=True)
            terms += product(*((n, -n) if n and period else (n,) for n, period in pairs))
        return terms


def degree_of(term: Term) -> int:
    return 0 if isinstance(term, str) else sum(map(abs, term))


def values_of(
    terms: Sequence[Term], points: Array, basis: Basis, chart: Chart, scale: Array | None = None
) -> Iterator[Array]:
    """Yield each term at some points (variables last). Powers are in units of `scale`."""
    factors: dict[tuple[int, int], Array] = {}

    def factor(k: int, n: int) -> Array:
        if (k, n) not in factors:
            if period := chart.periods[k]:
                angle = 2 * np.pi * abs(n) / period * points[..., k]
                factors[k, n] = np.cos(angle) if n > 0 else np.sin(angle)
            elif n > 1:
                factors[k, n] = factor(k, n - 1) * factor(k, 1)
            else:
                factors[k, n] = (points[..., k] - chart.centre[k]) / (
                    1 if scale is None else scale[k]
                )
        return factors[k, n]

    for term in terms:
        if not isinstance(term, str):
            parts = [factor(k, n) for k, n in enumerate(term) if n]
            yield reduce(np.multiply, parts) if parts else np.ones(points.shape[:-1])
        elif term in basis:
            x = np.moveaxis(points, -1, 0) if points.shape[-1] > 1 else points[..., 0]
            yield np.ones(points.shape[:-1]) * basis[term](x)  # even if it returns a constant
        else:
            raise InputError(
                f"A file cannot hold the function {term!r}. Use Equation.load(basis=)."
            )


def total(terms: Mapping[Term, float], points: Array, basis: Basis, chart: Chart) -> Array:
    """Sum some terms, at points whose last axis is that of the variables."""
    values = values_of(list(terms), points, basis, chart)
    parts = (size * value for size, value in zip(terms.values(), values, strict=True))
    return sum(parts, np.zeros(points.shape[:-1]))


def _is_dependent(columns: Array) -> bool:
    lengths = np.maximum(np.linalg.norm(columns, axis=0), _TINY)
    return bool(np.linalg.cond(columns / lengths) > _WORST_CONDITION)


class Library:
    """Candidate terms, and a basis of their span that is orthonormal on some weighted points.

    Fits are made in the orthonormal functions, which are well conditioned as powers are not.
    """

    def __init__(
        self, wanted: int | Basis, points: Array, weights: Array, name: str, chart: Chart
    ) -> None:
        self.basis: Basis = {}
        self.terms: Sequence[Term]
        if isinstance(wanted, Mapping):
            named = all(isinstance(key, str) and callable(f) for key, f in wanted.items())
            if not wanted or not named:
                raise InputError(f'{name} must be a degree, or a dict such as {{"sin x": np.sin}}.')
            self.basis = wanted
            self.terms = list(wanted)
        else:
            self.terms = chart.terms(checks.whole(wanted, name, 0, _HIGHEST_DEGREE))
        # Powers of the standardised variables make the same polynomials, with less rounding.
        mean = np.average(points, 0, weights)
        self._standard = chart._replace(centre=tuple(mean))
        self._scale = np.sqrt(np.average((points - mean) ** 2, 0, weights))
        if len(points) < 2 * len(self.terms) or not np.all(self._scale):
            raise InputError(
                f"{len(points)} bins hold data, too few for {len(self.terms)} terms. Each variable "
                "must take many values."
            )

        share = weights / weights.sum()
        unmixed = np.column_stack(list(self.unmixed(points))) * np.sqrt(share)[:, None]
        if not np.isfinite(unmixed).all():
            raise InputError(f"The terms of the {name} are not finite on all of the data.")
        # On a small part of a circle, the higher waves cannot be told from the lower.
        while any(chart.periods) and degree_of(self.terms[-1]) > 1 and _is_dependent(unmixed):
            self.terms = chart.terms(degree_of(self.terms[-1]) - 1)
            unmixed = unmixed[:, : len(self.terms)]
        if _is_dependent(unmixed):
            raise InputError(f"On these data, one term of the {name} is a sum of the others.")
        self.mixing = np.linalg.inv(np.linalg.qr(unmixed, mode="r"))
        """The matrix that turns the `unmixed` functions into the orthonormal ones."""

        self.here = self.at(points)
        """The orthonormal functions at the library's own points."""
        raw = np.column_stack(list(values_of(self.terms, points, self.basis, chart)))
        self.columns = self.here.T @ (raw * share[:, None])
        """Each term, in the orthonormal functions."""

    def unmixed(self, points: Array) -> Iterator[Array]:
        """Yield the terms of the standardised variables, before they are made orthonormal."""
        return values_of(self.terms, points, self.basis, self._standard, self._scale)

    def at(self, points: Array, weights: Array | None = None) -> Array:
        """Evaluate the orthonormal functions, or their weighted sums over the second axis."""
        columns = [
            values if weights is None else np.einsum("bq,bq->b", values, weights)
            for values in self.unmixed(points)
        ]
        return np.stack(columns, axis=-1) @ self.mixing

    def function(self, sizes: Array, points: Array) -> Array:
        """Evaluate the sum of the orthonormal functions with the coefficients `sizes`."""
        pairs = zip(self.mixing @ sizes, self.unmixed(points), strict=True)
        return sum((size * values for size, values in pairs), np.zeros(points.shape[:-1]))


class Libraries(NamedTuple):
    """The candidate terms of an equation."""

    drift: Library
    diffusion: Library
