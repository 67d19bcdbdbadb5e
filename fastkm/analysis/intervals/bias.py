"""The systematic errors of binned coefficients, to leading order."""

from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.fields.derivatives import LocalFit, local_fit
from fastkm.analysis.fields.own_bins import as_field
from fastkm.base.diagnostics import in_per_cent
from fastkm.base.errors import InputError
from fastkm.moments.coefficients import Coefficients

_MOST_UNDONE = 0.2
"""The largest share of a displacement that may relax within a lag, for the leading order."""
_TINY = 1e-300
"""Keeps a field without any known slope from dividing by 0."""


@dataclass(frozen=True, eq=False)
class Bias:
    """A systematic error, estimate minus truth, shaped like the coefficients.

    Attributes
    ----------
    drift, diffusion : ndarray
    """

    drift: Array
    diffusion: Array


def _quadratic(km: Coefficients, field: Array, width: float) -> LocalFit:
    return local_fit(km, field, degree=2, width=width)


def _typical_rate_times(tau: float, km: Coefficients, drift: LocalFit) -> float:
    """Return tau times the drift's fastest local relaxation rate, averaged over the bins."""
    known = np.isfinite(drift.gradient).all(axis=(-2, -1))
    rates = abs(np.linalg.eigvals(drift.gradient[known])).max(axis=1)
    weights = km.probability[known]
    return tau * float(rates @ weights) / max(float(weights.sum()), _TINY)


def leading_order(km: Coefficients, width: float = 3.0) -> tuple[Bias, float]:
    """Return the finite-time error, and the share of a displacement that relaxes within the lag."""
    km = as_field(km)
    if len(km.lags) > 1:
        raise InputError("The finite-time error is that of a single lag. Use .at_lag() first.")
    h = _quadratic(km, km.drift, width)
    d = _quadratic(km, km.diffusion, width)
    tau = km.lags[0] * km.dt

    # L h_i, with the generator L = h_k d_k + D_kl d_k d_l.
    drift = np.einsum("...k,...ik->...i", h.value, h.gradient)
    drift += np.einsum("...kl,...ikl->...i", d.value, h.hessian)
    # h_i h_j + D_ik d_k h_j + D_jk d_k h_i, and then L D_ij.
    sheared = np.einsum("...ik,...jk->...ij", d.value, h.gradient)
    diffusion = h.value[..., None] * h.value[..., None, :] + sheared + sheared.swapaxes(-1, -2)
    diffusion += np.einsum("...k,...ijk->...ij", h.value, d.gradient)
    diffusion += np.einsum("...kl,...ijkl->...ij", d.value, d.hessian)
    return Bias(tau / 2 * drift, tau / 2 * diffusion), _typical_rate_times(tau, km, h)


def finite_time_error(km: Coefficients, *, width: float = 3.0) -> Bias:
    """Estimate the bias from using a finite lag tau in place of the limit tau -> 0.

    With the generator L = h_k d_k + D_kl d_k d_l, the leading order is

    drift: tau/2 L h_i;  diffusion: tau/2 (h_i h_j + D_ik d_k h_j + D_jk d_k h_i + L D_ij).

    Derivatives are smoothed over `width` bins. A lag of over a fifth of the relaxation time is
    refused, as the leading order then misjudges the error.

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
    bias, undone = leading_order(km, width)
    if undone > _MOST_UNDONE:
        raise InputError(
            f"The drift undoes {in_per_cent(undone)} of a displacement within the lag, so the "
            "finite-time error is larger than its leading order says. analysis.discover corrects "
            "for it."
        )
    return bias


def finite_bin_error(km: Coefficients, *, width: float = 3.0) -> Bias:
    """Estimate the bias from taking a bin's mean, int D p / int p, for D at its mean position.

    That is w^2/24 D'' for each axis, with w the bin's width. A result without `means` stands at
    the centres, which adds w^2/12 D' p'/p.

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
    km = as_field(km)
    log_density_slope = np.zeros(km.means.shape)  # p' / p
    if not km.has_means:
        with np.errstate(divide="ignore"):
            log_density_slope = _quadratic(km, np.log(km.density), width).gradient
    variances = np.meshgrid(*(axis.widths**2 / 12 for axis in km.axes), indexing="ij")
    within_bin = np.stack(variances, axis=-1)

    def bias(field: Array) -> Array:
        fit = _quadratic(km, field, width)
        # Bins x K, with room for the field's own components in between.
        shape = km.shape + (1,) * (field.ndim - len(km.shape)) + (len(km.axes),)
        curvature = np.diagonal(fit.hessian, axis1=-2, axis2=-1)
        change = curvature / 2 + fit.gradient * log_density_slope.reshape(shape)
        return (within_bin.reshape(shape) * change).sum(axis=-1)

    return Bias(bias(km.drift), bias(km.diffusion))
