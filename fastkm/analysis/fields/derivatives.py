"""Smoothed values and derivatives of binned fields. Raw differences would be mostly noise."""

from functools import cache
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array, terms
from fastkm.base import checks
from fastkm.data.axis import wrap_change
from fastkm.moments.coefficients import Coefficients

_MOST_BINS = 5000
"""The most bins on an axis, as its windows are a matrix of bins x bins."""
_WINDOW_SIGMAS = 3.5
"""The cut-off of a Gaussian window, at 0.2 % of its height."""
_LEAST_EIGENVALUE = 1e-9
"""The relative eigenvalue below which the filled bins in a window do not fix a polynomial."""


def along_axes(array: Array, matrices: list[Array]) -> Array:
    """Multiply each leading axis of `array` by its own matrix."""
    for k, matrix in enumerate(matrices):
        array = np.moveaxis(np.tensordot(matrix, array, (1, k)), 0, k)
    return array


class LocalFit(NamedTuple):
    """A smoothed field and its derivatives, in each bin."""

    value: Array
    gradient: Array
    """The first derivatives, in the field's shape followed by K."""
    hessian: Array
    """The second derivatives, in the field's shape followed by K x K. Zero for a linear fit."""


def _solved(normal: Array, right: Array) -> Array:
    """Solve each bin's normal equations. Singular ones give NaN."""
    spectrum = np.linalg.eigvalsh(normal)
    solvable = spectrum[:, 0] > _LEAST_EIGENVALUE * spectrum[:, -1]
    solutions = np.full(right.shape, np.nan)
    solutions[solvable] = np.linalg.solve(normal[solvable], right[solvable])
    return solutions


def _derivatives(polynomials: dict[tuple[int, ...], Array], sigmas: list[float]) -> LocalFit:
    """Differentiate each bin's polynomial at its centre. Variables are in units of `sigmas`."""
    value = polynomials[()]
    gradient = np.zeros((*value.shape, len(sigmas)))
    hessian = np.zeros((*value.shape, len(sigmas), len(sigmas)))
    for term, size in polynomials.items():
        if len(term) == 1:
            (i,) = term
            gradient[..., i] = size / sigmas[i]
        elif len(term) == 2:
            i, j = term
            part = size / (sigmas[i] * sigmas[j])
            hessian[..., i, j] += part
            hessian[..., j, i] += part  # so a square counts twice, as it must
    return LocalFit(value, gradient, hessian)


def local_fits(km: Coefficients, fields: Array, degree: int, width: float, at: Array) -> LocalFit:
    """Make the `local_fit` of several fields at once, in the bins that `at` marks.

    `fields` is bins x fields x components. The results have one row for each marked bin.
    """
    axes = km.axes
    variables = len(axes)
    checks.whole(max(km.shape), "For derivatives, the number of bins on an axis", 1, _MOST_BINS)
    filled = np.isfinite(fields).all(axis=-1) & (km.probability > 0)[..., None]
    weights = np.where(filled, km.probability[..., None], 0)[..., None]
    weighted = np.where(filled[..., None], fields, 0) * weights

    sigmas = [checks.positive(width, "width") * axis.widths.mean() for axis in axes]
    offsets = [
        wrap_change(axis.centres - axis.centres[:, None], axis.period) / sigma
        for axis, sigma in zip(axes, sigmas, strict=True)
    ]
    windows = [np.where(np.abs(u) <= _WINDOW_SIGMAS, np.exp(-(u**2) / 2), 0) for u in offsets]

    centres = np.stack(np.meshgrid(*km.centres, indexing="ij"), axis=-1)
    shifts = (km.means - centres) / sigmas if km.has_means else None

    # Only the rows and columns that hold a wanted bin are smoothed.
    wanted = at & filled.any(axis=-1)
    lines = [np.unique(bins) for bins in np.nonzero(wanted)]
    wanted_in_lines = wanted[np.ix_(*lines)]

    @cache
    def factor(k: int, power: int) -> Array:
        return windows[k][lines[k]] * offsets[k][lines[k]] ** power

    def summed(array: Array, term: tuple[int, ...], of_centres: tuple[int, ...] = ()) -> Array:
        """Sum over the window of each wanted bin, times a term.

        An offset is that between two centres, which factors by axis, plus the shift of the mean.
        """
        if not term:
            factors = [factor(k, of_centres.count(k)) for k in range(variables)]
            return along_axes(array, factors)[wanted_in_lines]
        total = summed(array, term[1:], (*of_centres, term[0]))
        if shifts is not None:
            total += summed(array * shifts[..., term[0], None, None], term[1:], of_centres)
        return total

    basis = [(), *terms(variables, degree)]
    known = filled[wanted]
    moments = {
        term: summed(weights, term)[known, 0] for term in [(), *terms(variables, 2 * degree)]
    }
    normal = np.array([[moments[tuple(sorted(a + b))] for a in basis] for b in basis]).T
    right = np.stack([summed(weighted, term)[known] for term in basis], axis=1)
    sizes = np.full((*filled[at].shape, *right.shape[1:]), np.nan)
    sizes[filled[at]] = _solved(normal, right)
    fit = _derivatives({term: sizes[..., n, :] for n, term in enumerate(basis)}, sigmas)
    if shifts is None:
        return fit
    moves = (shifts[at] * sigmas)[:, None, None]
    bend = (fit.hessian * moves[..., None, :]).sum(axis=-1)
    value = fit.value + ((fit.gradient + bend / 2) * moves).sum(axis=-1)
    return LocalFit(value, fit.gradient + bend, fit.hessian)


def local_fit(km: Coefficients, field: Array, degree: int, width: float) -> LocalFit:
    """Fit a polynomial around each bin, with a Gaussian window whose sigma is `width` bins.

    The field's values stand at the bins' means, and so do those of the fit. The result is NaN where
    the field is, or where too few bins are filled to fix a polynomial.
    """
    fields = field.reshape(*km.shape, 1, -1)
    fits = local_fits(km, fields, degree, width, at=np.ones(km.shape, bool))
    return LocalFit(*(part.reshape(field.shape + part.shape[3:]) for part in fits))
