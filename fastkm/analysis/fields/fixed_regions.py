"""The regions where a drift field of several variables vanishes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.fields.derivatives import local_fit
from fastkm.analysis.intervals.bootstrap import Bootstrap
from fastkm.base.errors import InputError
from fastkm.moments.coefficients import Coefficients

_KINDS = ("stable", "saddle", "unstable")


@dataclass(frozen=True, eq=False)
class FixedRegion:
    """Connected bins in which a drift field vanishes.

    Attributes
    ----------
    centre : tuple of float
    kind : str
        `stable`, `saddle` or `unstable`, from the eigenvalues of the local Jacobian.
    probability : float
        The share of time spent in the region.
    support : float or None
        The share of resamples with a zero of the same kind in the region or next to it.
    mask : ndarray
    """

    centre: tuple[float, ...]
    kind: str
    probability: float
    support: float | None
    mask: Array = field(repr=False)


def _local_zeros(
    km: Coefficients, drift: Array, width: float, at: Array | bool = True
) -> tuple[Array, Array]:
    """Per bin, the kind of a zero that is near (or -1), and the step to it."""
    fit = local_fit(km.axes, drift, km.probability, 1, width, at)
    known: Any = np.isfinite(fit.gradient).all(axis=(-2, -1))
    known[known] = np.linalg.det(fit.gradient[known]) != 0
    jacobian, kinds, steps = fit.gradient[known], np.full(km.shape, -1), np.zeros(drift.shape)
    steps[known] = -np.linalg.solve(jacobian, fit.value[known][..., None])[..., 0]
    rising = np.linalg.eigvals(jacobian).real > 0
    kinds[known] = rising.any(axis=1) * 1 + rising.all(axis=1)
    near = (np.abs(steps) <= [width * axis.widths.mean() for axis in km.axes]).all(axis=-1)
    return np.where(near, kinds, -1), steps


def fixed_regions(
    km: Coefficients, uncertainty: Bootstrap | None = None, *, width: float = 1.5
) -> list[FixedRegion]:
    """Connected bins whose local linear drift has its zero within `width` bins, likeliest first.

    Mask thin bins beforehand (`min_count`, `where`). `uncertainty` is a bootstrap of `km.drift`.

    Parameters
    ----------
    km : Coefficients
        From `estimate`.
    uncertainty : Bootstrap, optional
        Of the quantity.
    width : float
        Over how many bins derivatives are smoothed.

    Returns
    -------
    list of FixedRegion
    """
    from scipy import ndimage

    kinds, steps = _local_zeros(km, km.drift, width)
    modes = ["wrap" if axis.circular else "constant" for axis in km.axes]
    resampled = None
    if uncertainty is not None:
        if uncertainty.estimate.shape != km.drift.shape:
            raise InputError(f"uncertainty must be a bootstrap of a drift of {km.drift.shape}.")
        shown = np.where(np.isfinite(km.drift), uncertainty.samples, np.nan)
        near = ndimage.maximum_filter(kinds >= 0, size=3, mode=modes)
        resampled = np.array([_local_zeros(km, drift, width, near)[0] for drift in shown])
    targets = np.stack(np.meshgrid(*km.centres, indexing="ij"), axis=-1) + steps
    touching = np.ones((3,) * len(km.axes), bool)
    regions = []
    for kind, name in enumerate(_KINDS):
        label, count = ndimage.label(kinds == kind, touching)
        for k in (k for k, axis in enumerate(km.axes) if axis.circular):
            for side in np.ndindex(label.take(0, k).shape):
                first, last = label.take(0, k)[side], label.take(-1, k)[side]
                if first and last:
                    label[label == last] = first
        for mask in (label == number for number in range(1, count + 1) if number in label):
            weights, points = km.probability[mask], targets[mask]
            centre = []
            for axis, along in zip(km.axes, points.T, strict=True):
                turns = np.rint((along - along[0]) / axis.period) if axis.circular else 0
                mean = np.average(along - turns * axis.period, weights=weights)
                centre.append(float(axis.wrap(mean)))
            around = ndimage.maximum_filter(mask, size=3, mode=modes)
            support = None
            if resampled is not None:
                support = float((resampled[:, around] == kind).any(axis=1).mean())
            regions.append(FixedRegion(tuple(centre), name, float(weights.sum()), support, mask))
    return sorted(regions, key=lambda region: -region.probability)
