"""Coefficients as a field: the drift and diffusion of the very variables that are binned."""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.moments.coefficients import Coefficients


def as_field(km: Coefficients, count: int | None = None) -> Coefficients:
    """Leave out the increments of variables that have no axis, as after `sel`.

    Coefficients of another `count` of variables are refused.
    """
    if not isinstance(km, Coefficients):
        raise InputError(f"This needs coefficients from estimate, not {type(km).__name__}.")
    if km.given != km.names:
        if not km.given or not set(km.given) <= set(km.names):
            raise InputError(
                f"This needs the increments of each binned variable, but these are of "
                f"{checks.listed(km.names)} given {checks.listed(km.given) or 'nothing'}. Choose a "
                "value of each driver with sel, or estimate again with the variable among given."
            )
        shown = np.ones(km.shape, bool) if km.hidden is None else ~km.hidden.reshape(km.shape)
        km = km.where(None).marginal(km.given).where(shown)
    if count not in (None, len(km.axes)):
        raise InputError(
            f"This needs coefficients of {count} variable(s), not of {checks.listed(km.names)}. "
            "Estimate again with variables=, or use sel or marginal."
        )
    return km


def means_along(km: Coefficients, k: int) -> Array:
    """Give the mean start in each bin of one axis, over all the bins of the others."""
    others = tuple(other for other in range(len(km.axes)) if other != k)
    weights = np.nan_to_num(km.probability)
    offsets = km.means[..., k] - np.expand_dims(km.centres[k], others)
    total = weights.sum(axis=others)
    return km.centres[k] + (weights * offsets).sum(axis=others) / np.where(total > 0, total, 1)
