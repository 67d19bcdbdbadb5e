"""Kernel-weighted (Nadaraya-Watson) estimates of the coefficients."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array, Sums
from fastkm.analysis.fields.derivatives import along_axes
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data import binning
from fastkm.data.axis import Axis, shape_of, wrap_change
from fastkm.data.series import uneven_error
from fastkm.engine.executor import Executor
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.reducers import ByBin
from fastkm.moments.request import Request
from fastkm.moments.selection import select

_FINE_SUMS = 2**25
"""The most numbers (256 MB) in the sums on the fine grid, or in the weights along an axis."""
_CELLS_PER_BANDWIDTH = (64, 32, 16, 8, 4)
"""The resolutions of the fine grid. The first that fits in memory is taken."""
_MOST_CELLS = 10**7
"""The most cells on one axis of the fine grid."""


class _Kernel(NamedTuple):
    """Weights by the distance in bandwidths, which are 0 from `cutoff` on."""

    weight: Callable[[Array], Array]
    cutoff: float


_KERNELS = {
    "epanechnikov": _Kernel(lambda u: 1 - u**2, cutoff=1.0),
    "gaussian": _Kernel(lambda u: np.exp(-(u**2) / 2), cutoff=5.0),
}


def _bandwidths(bandwidth: ArrayLike, width: int) -> list[float]:
    given = checks.real_array(bandwidth, "bandwidth")
    if given.shape not in ((), (width,)):
        raise InputError(f"bandwidth must be one number, or one for each of {width} variables.")
    return [checks.positive(size, "bandwidth") for size in np.broadcast_to(given, width).tolist()]


def _fine_axis(axis: Axis, bandwidth: float, cutoff: float, cells: int) -> Axis:
    """Make an axis with `cells` in a bandwidth, as wide as the kernels of the outer bins."""
    if axis.circular:
        lo = axis.lo
        hi = axis.hi
    else:
        lo = axis.centres[0] - cutoff * bandwidth
        hi = axis.centres[-1] + cutoff * bandwidth
    bins = max(math.ceil((hi - lo) / bandwidth * cells), cells)
    return Axis(min(bins, _MOST_CELLS), lo, hi, circular=axis.circular)


def _fine_grid(
    axes: tuple[Axis, ...], bandwidths: list[float], cutoff: float, sums_in_a_cell: int
) -> tuple[Axis, ...]:
    """Choose the finest grid that fits in memory."""
    for cells in _CELLS_PER_BANDWIDTH:
        grid = tuple(
            _fine_axis(axis, bandwidth, cutoff, cells)
            for axis, bandwidth in zip(axes, bandwidths, strict=True)
        )
        sums = math.prod(shape_of(grid)) * sums_in_a_cell
        weights = max(fine.bins * axis.bins for fine, axis in zip(grid, axes, strict=True))
        if max(sums, weights) <= _FINE_SUMS:
            return grid
    raise InputError("The bandwidth is too narrow for this range. Widen it, or use estimate.")


def _weights(kernel: _Kernel, axis: Axis, fine: Axis, bandwidth: float) -> Array:
    """Return the weights, bins x fine cells. They grow with a bin's width, as its count would."""
    distance = np.abs(wrap_change(fine.centres - axis.centres[:, None], axis.period)) / bandwidth
    return np.where(distance < kernel.cutoff, kernel.weight(distance), 0) * axis.widths[:, None]


def _smoothed(sums: Array, fine: tuple[Axis, ...], weights: list[Array]) -> Array:
    """Smooth sums of lags x fine cells into lags x bins. Any further axis is kept."""
    further = sums.shape[2:]
    on_grid = sums.reshape(len(sums), *shape_of(fine), *further)
    by_lag = [along_axes(one_lag.astype(float), weights) for one_lag in on_grid]
    return np.reshape(by_lag, (len(sums), -1, *further))


def kernel_estimate(
    data: Any,
    bins: binning.Bins,
    bandwidth: ArrayLike,
    *,
    kernel: str = "epanechnikov",
    variables: Any = None,
    lags: int | Sequence[int] = 1,
    limit: str = "extrapolate",
    order: int = 2,
    dt: float | None = None,
    backend: str = "auto",
    threads: int | None = None,
) -> Coefficients:
    """Estimate the coefficients at the centres of `bins` by Nadaraya-Watson kernel regression.

    `bandwidth` (one, or one per variable, in the data's units) is the half-width of the
    "epanechnikov" kernel or the sigma of the "gaussian". Pairs are first summed on a grid of
    4 to 64 cells per bandwidth, the finest that fits. That costs as much as `estimate` for one
    variable, and about ten times as much for two.

    Parameters
    ----------
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    bins : int, Axis, edges, or a list of them
        `[20, 30]` gives 20 and 30 bins for two variables. `[0.0, 0.5, 2.0]` gives the edges for
        one. A count spans the finite values, or a fitted model's own axis.
    bandwidth : float or list of float
        In the units of the data.
    kernel : {"epanechnikov", "gaussian"}
        The shape of the weights.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    lags : int or list of int
        In steps. With several, the coefficients are extrapolated linearly to a lag of zero.
    limit : {"extrapolate", "slope"}
        The intercept of M / tau, or the slope of M. The slope takes white measurement noise out of
        the diffusion, but not out of the drift.
    order : int
        The highest order of moments, mixed ones included.
    dt : float, optional
        The time step. By default the data's own, or 1.
    backend : {"auto", "cpu", "gpu"}
        Where to compute.
    threads : int, optional
        By default, one for each usable core.

    Returns
    -------
    Coefficients
    """
    chosen = _KERNELS[checks.one_of(kernel, "kernel", _KERNELS)]
    request = Request.checked(lags, limit, order, errors=False, min_count=1)
    selection = select(data, variables, dt)
    source = selection.source
    if source.has_times:
        raise uneven_error()
    executor = Executor(backend, threads)
    width = len(source.labels.names)
    axes = selection.resolver(executor)(bins)
    bandwidths = _bandwidths(bandwidth, width)

    plan = selection.plan(request, axes)
    sums_in_a_cell = (1 + len(plan.terms)) * len(request.lags)
    fine = _fine_grid(axes, bandwidths, chosen.cutoff, sums_in_a_cell)
    (fine_sums,), made_by = executor.run(source, ByBin([fine], [selection.plan(request, fine)]))
    weights = [_weights(chosen, axes[k], fine[k], bandwidths[k]) for k in range(width)]
    sums = Sums(
        counts=_smoothed(fine_sums.counts, fine, weights),
        totals=_smoothed(fine_sums.totals[:, :, : len(plan.terms)], fine, weights),
    )
    return selection.result(axes, request, sums, made_by)
