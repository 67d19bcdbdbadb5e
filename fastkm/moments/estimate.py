"""Coefficients from data, from a run, or exactly from a chain."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Plan
from fastkm.base import limits
from fastkm.base.diagnostics import warn
from fastkm.base.errors import InputError
from fastkm.base.keywords import naming_keywords
from fastkm.base.storage import FilePath
from fastkm.data import binning
from fastkm.data.axis import shape_of
from fastkm.engine import backends
from fastkm.engine.executor import Executor, Finished
from fastkm.engine.source import Source
from fastkm.models.chain.model import MarkovChain, has_labels
from fastkm.moments import state_sums
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.reducers import ByBin, ByState
from fastkm.moments.request import Request
from fastkm.moments.selection import Selection, select
from fastkm.moments.sliding import Sliding
from fastkm.moments.small import of_small_array
from fastkm.moments.unions import Grid

_COPIES_OF_A_RESULT = 3
"""The copies of the sums in memory: a chunk's totals, the merged totals and the result."""


@naming_keywords
def estimate(
    source: Any,
    bins: binning.Bins,
    *,
    variables: Any = None,
    given: Any = None,
    weights: Any = None,
    times: Any = None,
    max_step: Any = None,
    lags: int | Sequence[int] = 1,
    limit: str = "extrapolate",
    order: int = 2,
    errors: bool = False,
    min_count: int = 1,
    dt: float | None = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: bool = False,
    checkpoint: FilePath | None = None,
    client: Any = None,
) -> Coefficients:
    """Estimate drift, diffusion and higher Kramers-Moyal coefficients in each bin.

    The coefficients are D_k = M_k / (k! tau), where M_k = <(x(t + tau) - x(t))^k> is averaged over
    the times t at which x(t) lies in the bin. A pair of rows counts if both are finite and the
    first lies within the bins. With uneven `times`, tau is the mean duration of the bin's pairs.

    Parameters
    ----------
    source : data
        An array (N or N x K; also memory-mapped, masked, CuPy, h5py, zarr or dask), a pandas or
        xarray object, a `Series`, `Trajectories`, a `Run` or an `Ensemble`. A `MarkovChain` gives
        the exact result of an infinite run.
    bins : int, Axis, edges, or a list of them
        One count for all variables, or an entry for each: `[20, 30]` gives 20 and 30 bins for two
        variables, and `[0.0, 0.5, 2.0]` gives the edges for one. A count divides the range of the
        finite values, or a fitted model's own axis.
    variables : int, str or list of them, optional
        The variables whose increments are summed, by position or name. By default, all.
    given : int, str or list of them, optional
        The variables that are binned, if they are not `variables`. They are read at the start of a
        step only.
    weights : array, int or str, optional
        A weight for each row, which applies to the pairs that start there; or their column.
    times : array or str, optional
        The time of each row, as numbers or dates, if the steps are uneven; or their column.
    max_step : float, str or timedelta, optional
        A longer step between `times` is a gap. By default, five times the median step.
    lags : int or list of int
        The lags tau, in steps. With several, a straight-line fit gives the limit tau -> 0.
    limit : {"extrapolate", "slope"}
        How that limit is taken: as the intercept of M / tau against tau, or as the slope of M. The
        slope removes white measurement noise from the diffusion, but not from the drift.
    order : int
        The highest order of moments, mixed ones included.
    errors : bool
        Whether to also sum the higher moments that standard errors need.
    min_count : int
        Bins with fewer pairs are NaN.
    dt : float, optional
        The time step. By default the data's own, or 1.
    backend : {"auto", "cpu", "gpu"}
        Where to compute.
    threads : int, optional
        By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.
    checkpoint : path, optional
        A file in which progress is saved, and from which the same call resumes.
    client : distributed.Client, optional
        A cluster to spread a run, an ensemble or a dask array over.

    Returns
    -------
    Coefficients

    Examples
    --------
    >>> km = estimate([0, 1, 3, 2, 0], bins=1, dt=0.5)
    >>> km.drift.item(), km.diffusion.item()
    (0.0, 2.5)
    """
    request = Request.checked(lags, limit, order, errors, min_count)
    executor = Executor(backend, threads, progress, checkpoint, client)
    takes_all = all(option is None for option in (variables, given, weights, times, max_step))
    if takes_all and (km := of_small_array(source, bins, dt, request, executor)):
        return km
    selection = selected(
        source, variables, dt, given=given, weights=weights, times=times, max_step=max_step
    )
    return evaluate(source, selection, [bins], request, executor)[0]


def selected(data: Any, *arguments: Any, **options: Any) -> Selection:
    """Call `select`. For a bare chain, which is not a source, a one-row run gives the variables."""
    if not isinstance(data, MarkovChain):
        return select(data, *arguments, **options)
    if options["weights"] is not None or options["times"] is not None:
        raise InputError("weights and times apply to data, not to a chain. Simulate a run of it.")
    first = int(data.values[0, 0]) if has_labels(data) else 0
    return select(data.simulate(1, seed=0, start=first), *arguments, **options)


def _check_total(grids: list[Grid], plan: Plan) -> None:
    cells = sum(math.prod(shape_of(axes)) for axes in grids)
    size = _COPIES_OF_A_RESULT * 8 * cells * plan.width * len(plan.lags)
    limits.check_memory(size, "The results", "Use fewer bins or binnings.")


def _warn_of_split_cells(source: Source, grids: list[Grid]) -> None:
    if not source.tables:
        return
    complaints = []
    for axes in grids:
        for k, (axis, name) in enumerate(zip(axes, source.labels.names, strict=True)):
            cells = source.cells(k)
            if cells and (complaint := binning.split_cells(axis, cells, name)):
                complaints.append(complaint)
    if len(complaints) > 1:
        warn("split-cells", f"{complaints[0]} {len(complaints) - 1} more axes split cells too.")
    elif complaints:
        warn("split-cells", complaints[0])


def _reducer(selection: Selection, grids: list[Grid], request: Request) -> ByState | ByBin:
    source = selection.source
    columns = selection.columns
    states = source.states if columns.weights is None and columns.times is None else None
    plans = [selection.plan(request, axes, len(states.values) if states else 0) for axes in grids]
    _check_total(grids, plans[0])
    if states:
        return ByState(states, source.size // source.members, grids, plans)
    return ByBin(grids, plans, source.size)


def _exact(chain: MarkovChain, reducer: Any, executor: Executor) -> Finished:
    """Compute the sums per step of an infinite run, from the chain's stationary distribution."""
    if executor.checkpoint is not None or executor.client is not None:
        raise InputError("checkpoint= and client= apply only to a run or to data, not to a chain.")
    backends.choose(executor.backend, executor.threads)  # only to refuse bad options
    backends.warn_of_the_host(executor.backend, "the exact coefficients of a chain")
    states = reducer.states
    by_plan = {
        plan: state_sums.exact(states.transitions, chain.stationary, states.values, plan)
        for plan in reducer.distinct
    }
    return Finished(reducer.binned(by_plan), "cpu")


def evaluate(
    data: Any,
    selection: Selection,
    binnings: Sequence[binning.Bins],
    request: Request,
    executor: Executor,
) -> list[Coefficients]:
    """Return one result for each binning, from one pass over the source."""
    selection = selection.resuming(executor.checkpoint)
    source = selection.source
    wishes = list(map(selection.wishes, binnings))
    grids = list(map(selection.resolver(executor), wishes))
    reducer = _reducer(selection, grids, request)
    _warn_of_split_cells(selection.binned, grids)
    more: dict[str, Any] = {"offered": [source.pairs(lag) for lag in request.lags]}
    if isinstance(data, MarkovChain):
        sums, backend = _exact(data, reducer, executor)
        more["provenance"] = {key: selection.provenance[key] for key in ("version", "model")}
    else:
        sums, backend = executor.run(source, reducer)
    results = [
        selection.result(axes, request, grid_sums, backend, **more)
        for axes, grid_sums in zip(grids, sums, strict=True)
    ]
    if not source.tables:  # the values of states are not outliers, however rare they are
        counts = [grid_sums.counts[0] for grid_sums in sums]
        binning.warn_if_stretched(wishes, grids, selection.given.names, counts)
    return results


def _window_label(source: Source, first_row: int) -> str:
    begin = source.begin(0)
    if begin is None:
        return str(first_row)
    return str(begin + source.labels.elapsed(first_row)).removesuffix(".000000")


def evaluate_windows(
    selection: Selection,
    bins: binning.Bins,
    request: Request,
    executor: Executor,
    *,
    window: Any,
    stride: Any,
) -> dict[str, Coefficients]:
    """Return one result for each window, keyed by its first timestamp or row."""
    selection = selection.resuming(executor.checkpoint)
    source = selection.source
    if selection.columns.times is not None:
        if not all(isinstance(length, Integral) for length in (window, stride)):
            raise InputError("The steps are uneven, so give window and stride as numbers of rows.")
        source = replace(source, labels=replace(source.labels, time_unit="step"), begins=(None,))
    window = source.labels.steps(window, "window")
    stride = source.labels.steps(stride, "stride")
    axes = selection.resolver(executor)(bins)
    _warn_of_split_cells(selection.binned, [axes])
    reducer = Sliding(source, axes, selection.plan(request, axes), window, stride)
    by_window = executor.run(source, reducer).result
    results = {}
    for first_row, sums in zip(reducer.starts.tolist(), by_window, strict=True):
        offered = np.clip(source.size - first_row - np.array(request.lags), 0, window).tolist()
        result = selection.result(axes, request, sums, "cpu", offered=offered, may_be_empty=True)
        results[_window_label(source, first_row)] = result
    return results
