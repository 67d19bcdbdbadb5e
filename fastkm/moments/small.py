"""The estimate of a short plain array, without the engine.

Sources and reducers allow for streams, clusters and checkpoints. Setting them up takes longer than
summing ten thousand rows does, and users who scan many short records feel that. The sums are made
by the same kernel, and are the same to the last bit.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array, Binning, Plan, Sums
from _fastkm_kernels.rows import Rows
from fastkm.base import limits
from fastkm.base.version import VERSION
from fastkm.data import binning
from fastkm.data.axis import Axis
from fastkm.data.labels import Labels
from fastkm.data.variables import default_names
from fastkm.engine import backends
from fastkm.engine.executor import Executor
from fastkm.moments.coefficients import Coefficients, from_sums
from fastkm.moments.request import Request

_MOST_ROWS = 2**17
_MOST_SUMS = 2**18
"""The most sums for this shortcut. With more, the engine's checks of memory are worth its time."""


@cache
def _labels(width: int) -> Labels:
    return Labels(default_names(width), ("",) * width, 1.0, "step")


def of_small_array(
    data: Any, bins: binning.Bins, dt: float | None, request: Request, executor: Executor
) -> Coefficients | None:
    """Estimate from all columns of an array, or return None if the engine is needed."""
    if type(data) is not np.ndarray or data.dtype != np.float64 or data.ndim not in (1, 2):
        return None
    table: Array = data[:, None] if data.ndim == 1 else data
    size, width = table.shape
    is_plain = executor.checkpoint is None and executor.client is None
    is_plain &= backends.meant(executor.backend) != "gpu"
    if not (is_plain and 0 < width <= limits.VARIABLES and width < size <= _MOST_ROWS):
        return None
    wishes = binning.per_variable(bins, width)
    cells = math.prod([wish.bins if isinstance(wish, Axis) else wish for wish in wishes])
    request.check_size(width, cells)
    if cells * len(request.lags) * len(request.products(width, width)) > _MOST_SUMS:
        return None

    backend = backends.cpu(executor.threads)
    rows = Rows(table, tuple(range(width)))
    labels = _labels(width).with_dt(dt)
    has_counts = not all(isinstance(wish, Axis) for wish in wishes)
    lo, hi = backend.extremes(rows) if has_counts else ((), ())
    axes = binning.resolve(wishes, lambda k: binning.spanning(labels.names[k], lo[k], hi[k]))
    periods = tuple([axis.period for axis in axes])
    plan = Plan(request.lags, request.order, periods, periods)
    sums = Sums.zeros(plan, cells)
    backend.add_rows(rows, size, [Binning([axis.edges for axis in axes], plan, sums)])

    offered = [max(size - lag, 0) for lag in request.lags]
    provenance = {"version": VERSION, "steps": size}
    km = from_sums(axes, labels, request, sums, backend.name, offered, provenance=provenance)
    if has_counts:
        binning.warn_if_stretched([wishes], [axes], labels.names, [sums.counts[0]])
    return km
