"""Kernel-weighted (Nadaraya-Watson) estimates of the coefficients."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array, Sums
from fastkm.analysis.fields.derivatives import along_axes
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data import binning
from fastkm.data.axis import Axis, shape_of, wrap_change
from fastkm.engine.executor import Executor
from fastkm.engine.sources import as_source, whole_axes
from fastkm.moments.coefficients import Coefficients, from_sums
from fastkm.moments.reducers import ByBin
from fastkm.moments.request import Request

_REACH = {"epanechnikov": 1.0, "gaussian": 5.0}
_FINE_SUMS = 2**25
_CELLS_PER_BANDWIDTH = (64, 32, 16, 8, 4)


def _fine_axis(axis: Axis, bandwidth: float, reach: float, cells: int) -> Axis:
    lo, hi = axis.centres[0] - reach * bandwidth, axis.centres[-1] + reach * bandwidth
    if axis.circular:
        lo, hi = axis.lo, axis.hi
    bins = max(math.ceil((hi - lo) / bandwidth * cells), cells)
    return Axis(min(bins, 10**7), lo, hi, circular=axis.circular)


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
    """Coefficients at the centres of `bins`, each pair weighted by a product of kernels.

    `bandwidth` (one, or one per variable, in the data's units) is the half-width of the
    "epanechnikov" kernel or the sigma of the "gaussian". Pairs are first summed on a grid of
    4 to 64 cells per bandwidth, the finest that fits. That costs as much as `estimate` for one
    variable, and about ten times as much for two.

    Parameters
    ----------
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    bins : int, Axis, edges, or a list of them
        One count for all variables, or an entry for each. A count spans the finite values, or a
        fitted model's own axis. A flat list that holds a float is one variable's edges.
    bandwidth : float or list of float
        In the units of the data.
    kernel : {"epanechnikov", "gaussian"}
        The shape of the weights.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    lags : int or list of int
        In steps. Several are taken to zero by a straight line.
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
    reach = _REACH[checks.one_of(kernel, "kernel", _REACH)]
    request, source = (
        Request.checked(lags, limit, order, False, 1),
        as_source(data, variables, dt),
    )
    width = len(source.labels.names)
    span = whole_axes(source, Executor(backend, threads))
    axes = binning.resolve(binning.per_variable(bins, width), span)
    given = checks.real_array(bandwidth, "bandwidth")
    if given.shape not in ((), (width,)):
        raise InputError(f"bandwidth must be one number, or one for each of {width} variables.")
    sizes = [checks.positive(size, "bandwidth") for size in np.broadcast_to(given, width).tolist()]
    per_cell = (len(request.plan(axes).terms) + 1) * len(request.lags)
    for cells in _CELLS_PER_BANDWIDTH:
        fine = [_fine_axis(a, size, reach, cells) for a, size in zip(axes, sizes, strict=True)]
        weights = max(f.bins * a.bins for f, a in zip(fine, axes, strict=True))
        if max(math.prod(f.bins for f in fine) * per_cell, weights) <= _FINE_SUMS:
            break
    else:
        raise InputError("The bandwidth is too narrow for this range. Widen it, or use estimate.")
    reducer = ByBin([tuple(fine)], [request.plan(tuple(fine))])
    (fine_sums,), made_by = Executor(backend, threads).run(source, reducer)
    shape_of_fine = shape_of(tuple(fine))
    matrices = []
    for axis, grid, size in zip(axes, fine, sizes, strict=True):
        u = np.abs(wrap_change(grid.centres - axis.centres[:, None], axis.period)) / size
        shape = 1 - u**2 if kernel == "epanechnikov" else np.exp(-(u**2) / 2)
        matrices.append(shape * (u < reach) * axis.widths[:, None])

    def smoothed(sums: Array) -> Array:
        tail = sums.shape[2:]
        lagged = [along_axes(row.reshape(shape_of_fine + tail) * 1.0, matrices) for row in sums]
        return np.reshape(lagged, (len(sums), -1, *tail))

    sums = Sums(*map(smoothed, fine_sums))
    return from_sums(axes, source.labels, request, sums, made_by)
