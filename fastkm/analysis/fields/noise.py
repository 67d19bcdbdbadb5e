"""The noise behind a diffusion field: its matrix, and its principal axes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array
from fastkm.analysis.fields.own_bins import as_field
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.moments.coefficients import Coefficients

_ROUNDING = 1e-12
"""An eigenvalue that is negative by less than this share of the largest counts as 0."""


def _eigen(matrices: Array) -> tuple[Array, Array]:
    """Return eigenvalues, largest first, and eigenvectors in columns. NaN bins stay NaN."""
    filled = np.isfinite(matrices).all(axis=(-2, -1))
    values = np.full(matrices.shape[:-1], np.nan)
    vectors = np.full(matrices.shape, np.nan)
    values[filled], vectors[filled] = np.linalg.eigh(matrices[filled])
    vectors = vectors[..., ::-1]
    # The sign of an eigenvector is free. Each is turned so that its first entry is not negative.
    signs = np.where(vectors[..., :1, :] < 0, -1, 1)
    return values[..., ::-1], vectors * signs


def noise_matrix(km: Coefficients) -> Array:
    """Compute g (bins x K x K), the symmetric root of the diffusion, for noise of variance 2.

    A fit over several lags can give a negative eigenvalue, which has no root: that bin is NaN.

    Parameters
    ----------
    km : Coefficients
        From `estimate`.

    Returns
    -------
    ndarray
    """
    values, vectors = _eigen(km.diffusion)
    has_root = values >= -_ROUNDING * np.abs(values[..., :1])
    roots = np.sqrt(np.where(has_root, np.maximum(values, 0), np.nan))
    return (vectors * roots[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def independence(diffusion: Array) -> Array:
    """Return the determinant of the noise's correlation matrix: 1 - rho^2 for two variables."""
    with np.errstate(invalid="ignore", divide="ignore"):
        spread = np.sqrt(np.diagonal(diffusion, axis1=-2, axis2=-1))
        correlation = diffusion / spread[..., None] / spread[..., None, :]
        return np.linalg.det(correlation).clip(0, 1)


@dataclass(frozen=True, eq=False)
class PrincipalAxes:
    """The diffusion of the variables divided by `scale`, diagonalised in each bin.

    Attributes
    ----------
    values : ndarray
        bins x K, largest first.
    vectors : ndarray
        bins x K x K; `vectors[..., :, i]` belongs to `values[..., i]`.
    ratio : ndarray
        Smallest over largest eigenvalue. Near 0, one source of noise drives all variables.
    independence : ndarray
        1 - rho^2, which says the same without depending on `scale`.
    scale : ndarray
    """

    values: Array
    vectors: Array
    ratio: Array
    independence: Array
    scale: Array


def principal_axes(km: Coefficients, *, scale: ArrayLike | None = None) -> PrincipalAxes:
    """Diagonalise the diffusion matrix in each bin.

    Eigenvalues depend on units, so by default each variable is divided by the largest magnitude on
    its axis. `scale=1` keeps the units.

    Parameters
    ----------
    km : Coefficients
        From `estimate`.
    scale : float or list of float, optional
        What each variable is divided by.

    Returns
    -------
    PrincipalAxes
    """
    km = as_field(km)
    largest = [max(abs(axis.lo), abs(axis.hi)) for axis in km.axes]
    sizes = checks.real_array(largest if scale is None else scale, "scale")
    if sizes.shape not in ((), (len(km.axes),)) or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise InputError("scale must be a positive number, or one for each variable.")
    sizes = sizes * np.ones(len(km.axes))
    values, vectors = _eigen(km.diffusion / np.outer(sizes, sizes))
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.maximum(values[..., -1], 0) / values[..., 0]
    return PrincipalAxes(values, vectors, ratio, independence(km.diffusion), sizes)
