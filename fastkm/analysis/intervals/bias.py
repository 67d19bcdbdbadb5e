"""The systematic errors of binned coefficients, to leading order."""

from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.fields.derivatives import LocalFit, local_fit
from fastkm.base.errors import InputError, warn
from fastkm.moments.coefficients import Coefficients

_LEADING = 0.2


@dataclass(frozen=True, eq=False)
class Bias:
    """Estimate minus truth, shaped like the coefficients.

    Attributes
    ----------
    drift, diffusion : ndarray
    """

    drift: Array
    diffusion: Array


def _fits(km: Coefficients, width: float) -> tuple[LocalFit, LocalFit]:
    return (
        local_fit(km.axes, km.drift, km.probability, 2, width),
        local_fit(km.axes, km.diffusion, km.probability, 2, width),
    )


def leading_order(km: Coefficients, width: float = 3.0) -> tuple[Bias, float]:
    """The finite-time error, and the share of a displacement that is undone within the lag."""
    if len(km.lags) > 1:
        raise InputError("The finite-time error is that of a single lag. Use .at_lag() first.")
    h, d = _fits(km, width)
    half = km.lags[0] * km.dt / 2
    known = np.isfinite(h.gradient).all(axis=(-2, -1))
    rates, weights = abs(np.linalg.eigvals(h.gradient[known])).max(axis=1), km.probability[known]
    lost = 2 * half * float(rates @ weights) / max(float(weights.sum()), 1e-300)
    drift = np.einsum("...k,...ik->...i", h.value, h.gradient)
    drift += np.einsum("...kl,...ikl->...i", d.value, h.hessian)
    sheared = np.einsum("...ik,...jk->...ij", d.value, h.gradient)
    diffusion = h.value[..., None] * h.value[..., None, :] + sheared + sheared.swapaxes(-1, -2)
    diffusion += np.einsum("...k,...ijk->...ij", h.value, d.gradient)
    diffusion += np.einsum("...kl,...ijkl->...ij", d.value, d.hessian)
    return Bias(half * drift, half * diffusion), lost


def finite_time_error(km: Coefficients, *, width: float = 3.0) -> Bias:
    """The error of using the lag tau in place of the limit. With L = h.d + D:dd,

    drift: tau/2 L h_i;  diffusion: tau/2 (h_i h_j + D_ik d_k h_j + D_jk d_k h_i + L D_ij).

    Derivatives are smoothed over `width` bins. It warns where the lag is over a fifth of the
    relaxation time, as it then understates the error.

    Parameters
    ----------
    km : Coefficients
        From `estimate`.
    width : float
        Over how many bins derivatives are smoothed.

    Returns
    -------
    Bias
    """
    bias, lost = leading_order(km, width)
    if lost > _LEADING:
        warn(
            f"The drift undoes {lost:.0%} of a displacement within the lag, so the finite-time "
            "error is larger than its leading order says. analysis.discover corrects for it."
        )
    return bias


def finite_bin_error(km: Coefficients, *, width: float = 3.0) -> Bias:
    """The error of taking a bin's mean, int D p / int p, for the value at its centre.

    That is w^2/12 (D''/2 + D' p'/p) for each axis, with w the bin's width.

    Parameters
    ----------
    km : Coefficients
        From `estimate`.
    width : float
        Over how many bins derivatives are smoothed.

    Returns
    -------
    Bias
    """
    with np.errstate(divide="ignore"):
        crowding = local_fit(km.axes, np.log(km.density), km.probability, 2, width).gradient
    spread = np.stack(np.meshgrid(*(a.widths**2 / 12 for a in km.axes), indexing="ij"), axis=-1)

    def bias(fit: LocalFit) -> Array:
        per_bin = km.shape + (1,) * (fit.value.ndim - len(km.shape)) + (len(km.axes),)
        curvature = np.diagonal(fit.hessian, axis1=-2, axis2=-1)
        change = curvature / 2 + fit.gradient * crowding.reshape(per_bin)
        return (spread.reshape(per_bin) * change).sum(axis=-1)

    return Bias(*map(bias, _fits(km, width)))
