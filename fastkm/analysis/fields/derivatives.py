"""Smoothed values and derivatives of binned fields. Raw differences would be mostly noise."""

from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array, terms
from fastkm.base import checks
from fastkm.data.axis import Axis, wrap_change

_MOST_BINS = 5000


def along_axes(array: Array, matrices: list[Array]) -> Array:
    """Multiply each leading axis of `array` by its own matrix."""
    for k, matrix in enumerate(matrices):
        array = np.moveaxis(np.tensordot(matrix, array, (1, k)), 0, k)
    return array


class LocalFit(NamedTuple):
    value: Array
    gradient: Array
    """The field's shape, then K."""
    hessian: Array
    """The field's shape, then K x K. Zero if the fit is linear."""


def local_fit(
    axes: tuple[Axis, ...],
    field: Array,
    weights: Array,
    degree: int,
    width: float,
    at: Array | bool = True,
) -> LocalFit:
    """Fit a polynomial around each bin, with a Gaussian window whose sigma is `width` bins.

    The result is NaN where the field is, where `at` is False, or where too few bins are filled to
    fix a polynomial.
    """
    count, shape = len(axes), weights.shape
    checks.whole(max(shape), "For derivatives, the number of bins on an axis", 1, _MOST_BINS)
    flat = field.reshape(*shape, -1)
    filled = np.isfinite(flat).all(axis=-1) & (weights > 0)
    weights = np.where(filled, weights, 0)[..., None]
    weighted = np.where(filled[..., None], flat, 0) * weights
    filled &= at
    reach = [checks.positive(width, "width") * axis.widths.mean() for axis in axes]
    offsets = [
        wrap_change(axis.centres - axis.centres[:, None], axis.period) / size
        for axis, size in zip(axes, reach, strict=True)
    ]
    windows = [np.exp(-(u**2) / 2) * (np.abs(u) <= 3.5) for u in offsets]

    def summed(array: Array, term: tuple[int, ...]) -> Array:
        factors = [windows[k] * offsets[k] ** term.count(k) for k in range(count)]
        return along_axes(array, factors)[filled]

    basis = [(), *terms(count, degree)]
    moments = {term: summed(weights, term)[:, 0] for term in [(), *terms(count, 2 * degree)]}
    normal = np.array([[moments[tuple(sorted(a + b))] for a in basis] for b in basis]).T
    right = np.stack([summed(weighted, term) for term in basis], axis=1)
    spectrum = np.linalg.eigvalsh(normal)
    solvable = spectrum[:, 0] > 1e-9 * spectrum[:, -1]
    right[solvable], right[~solvable] = np.linalg.solve(normal[solvable], right[solvable]), np.nan
    fitted = np.full((*shape, *right.shape[1:]), np.nan)
    fitted[filled] = right

    gradient, hessian = np.zeros((*field.shape, count)), np.zeros((*field.shape, count, count))
    for number, term in enumerate(basis[1:], 1):
        part = fitted[..., number, :].reshape(field.shape) / np.prod([reach[k] for k in term])
        if len(term) == 1:
            gradient[..., term[0]] = part
        else:
            hessian[..., term[0], term[1]] += part
            hessian[..., term[1], term[0]] += part
    return LocalFit(fitted[..., 0, :].reshape(field.shape), gradient, hessian)
