"""The regions where a drift field of several variables vanishes."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.fields.derivatives import local_fits
from fastkm.analysis.fields.own_bins import as_field
from fastkm.analysis.intervals.bootstrap import Bootstrap
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis
from fastkm.moments.coefficients import Coefficients

_VALUES_AT_ONCE = 2**18
"""The values of the resampled drifts that are fitted together, so that they stay in the cache."""
_NO_ZERO = -1
_STABLE = 0
_SADDLE = 1
_UNSTABLE = 2
_NAMES = {_STABLE: "stable", _SADDLE: "saddle", _UNSTABLE: "unstable"}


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


def _kinds(jacobians: Array) -> Array:
    rising = np.linalg.eigvals(jacobians).real > 0
    kinds = np.full(len(jacobians), _STABLE)
    kinds[rising.any(axis=1)] = _SADDLE
    kinds[rising.all(axis=1)] = _UNSTABLE
    return kinds


def _local_zeros(km: Coefficients, drifts: Array, width: float, at: Array) -> tuple[Array, Array]:
    """Return, for each drift, the kind of any zero near each bin `at`, and Newton's step to it."""
    fit = local_fits(km, np.moveaxis(drifts, 0, -2), degree=1, width=width, at=at)
    known: Any = np.isfinite(fit.gradient).all(axis=(-2, -1))
    known[known] = np.linalg.det(fit.gradient[known]) != 0
    steps = np.zeros(fit.value.shape)
    steps[known] = -np.linalg.solve(fit.gradient[known], fit.value[known][..., None])[..., 0]
    known &= (np.abs(steps) <= [width * axis.widths.mean() for axis in km.axes]).all(axis=-1)
    kinds = np.full(known.shape, _NO_ZERO)
    kinds[known] = _kinds(fit.gradient[known])
    return kinds, steps


def _with_neighbours(values: Array, axes: tuple[Axis, ...]) -> Array:
    """Take the maximum over each bin and its neighbours. A mask thus grows by one bin."""
    from scipy import ndimage

    modes = ["wrap" if axis.circular else "constant" for axis in axes]
    return ndimage.maximum_filter(values, size=3, mode=modes)


def _resampled_kinds(km: Coefficients, uncertainty: Bootstrap, kinds: Array, width: float) -> Array:
    """Classify the zeros of each resample (resamples x bins), only near those of the data."""
    if uncertainty.estimate.shape != km.drift.shape:
        raise InputError(f"uncertainty must be a bootstrap of a drift of {km.drift.shape}.")
    drifts = np.where(np.isfinite(km.drift), uncertainty.samples, np.nan)
    near = _with_neighbours(kinds != _NO_ZERO, km.axes)
    resampled = np.full((len(drifts), *km.shape), _NO_ZERO)
    batch = max(_VALUES_AT_ONCE // km.drift.size, 1)
    for first in range(0, len(drifts), batch):
        some = slice(first, first + batch)
        resampled[some, near] = _local_zeros(km, drifts[some], width, near)[0].T
    return resampled


def _connected(mask: Array, axes: tuple[Axis, ...]) -> Iterator[Array]:
    """Yield the connected parts of a mask. Bins may touch at a corner, or across a seam."""
    from scipy import ndimage

    labels, count = ndimage.label(mask, np.ones((3,) * len(axes), bool))
    # ndimage.label knows no circles, so parts that touch across a seam are joined here.
    while True:
        highest_near = _with_neighbours(labels, axes)
        touching = mask & (highest_near > labels)
        if not touching.any():
            break
        labels[labels == labels[touching][0]] = highest_near[touching][0]
    for number in range(1, count + 1):
        if number in labels:
            yield labels == number


def _centre(points: Array, weights: Array, axes: tuple[Axis, ...]) -> tuple[float, ...]:
    centre = []
    for axis, along in zip(axes, points.T, strict=True):
        # On a circle, each point is first brought within half a turn of the first.
        turns = np.rint((along - along[0]) / axis.period) if axis.circular else 0
        mean = np.average(along - turns * axis.period, weights=weights)
        centre.append(float(axis.wrap(mean)))
    return tuple(centre)


def fixed_regions(
    km: Coefficients, uncertainty: Bootstrap | None = None, *, width: float = 1.5
) -> list[FixedRegion]:
    """Find the regions in which a drift field vanishes, the most probable first.

    A region is a connected set of bins whose local linear drift has its zero within `width` bins.

    Mask sparsely filled bins beforehand (`min_count`, `where`).

    Parameters
    ----------
    km : Coefficients
        From `estimate`.
    uncertainty : Bootstrap, optional
        A bootstrap of `km.drift`.
    width : float
        Over how many bins derivatives are smoothed.

    Returns
    -------
    list of FixedRegion
    """
    km = as_field(km)
    kinds, steps = _local_zeros(km, km.drift[None], width, at=np.ones(km.shape, bool))
    kinds = kinds.reshape(km.shape)
    resampled = None if uncertainty is None else _resampled_kinds(km, uncertainty, kinds, width)
    zeros = km.means + steps.reshape(km.means.shape)
    regions = []
    for kind, name in _NAMES.items():
        for mask in _connected(kinds == kind, km.axes):
            weights = km.probability[mask]
            centre = _centre(zeros[mask], weights, km.axes)
            support = None
            if resampled is not None:
                around = resampled[:, _with_neighbours(mask, km.axes)]
                support = float((around == kind).any(axis=1).mean())
            regions.append(FixedRegion(centre, name, float(weights.sum()), support, mask))
    return sorted(regions, key=lambda region: -region.probability)
