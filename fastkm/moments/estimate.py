"""Coefficients from data, from a run, or exactly from a chain."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Sums
from fastkm.base import limits
from fastkm.base.errors import InputError, warn
from fastkm.base.storage import FilePath
from fastkm.data import binning
from fastkm.data.axis import shape_of
from fastkm.engine import backends
from fastkm.engine.checkpoint import digest
from fastkm.engine.driver import Driver
from fastkm.engine.protocols import Source
from fastkm.engine.runs import Simulated
from fastkm.engine.sources import as_source, spans
from fastkm.models.chain.model import MarkovChain
from fastkm.moments import state_sums
from fastkm.moments.coefficients import Coefficients, from_sums
from fastkm.moments.reducers import ByBin, ByState
from fastkm.moments.request import Request
from fastkm.moments.sliding import Sliding
from fastkm.moments.unions import Grid


def estimate(
    source: Any,
    bins: binning.Bins,
    *,
    variables: Any = None,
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
    """Drift, diffusion and higher coefficients, D_k = M_k / (k! tau), in each bin.

    M_k is the mean k-th power of the increments over the lag tau, given the bin of their start. A
    pair counts if both ends are finite and its start is in range.

    Parameters
    ----------
    source : data
        An array (N or N x K; also memory-mapped, masked, CuPy, h5py, zarr or dask), a pandas or
        xarray object, a `Series`, `Trajectories`, a `Run` or an `Ensemble`. A `MarkovChain` gives
        the exact result of an infinite run.
    bins : int, Axis, edges, or a list of them
        One count for all variables, or an entry for each. A count spans the finite values, or a
        fitted model's own axis. A flat list that holds a float is one variable's edges.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    lags : int or list of int
        In steps. Several are taken to zero by a straight line.
    limit : {"extrapolate", "slope"}
        The intercept of M / tau, or the slope of M. The slope takes white measurement noise out of
        the diffusion, but not out of the drift.
    order : int
        The highest order of moments, mixed ones included.
    errors : bool
        Whether to sum what the sampling errors need too.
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
    driver = Driver(backend, threads, progress, checkpoint, client)
    return evaluate(source, [bins], variables, dt, request, driver)[0]


def _check_total(grids: list[Grid], request: Request) -> None:
    per_cell = 8 * len(request.lags) * math.comb(len(grids[0]) + request.order, request.order)
    cells = sum(math.prod(shape_of(axes)) for axes in grids)
    limits.check_memory(3 * cells * per_cell, "The results", "Use fewer bins or binnings.")


def _warn_of_split_cells(source: Simulated, grids: list[Grid]) -> None:
    complaints = [
        complaint
        for axes in grids
        for k, axis in enumerate(axes)
        if (cells := source.span(k))
        and (complaint := binning.split_cells(axis, cells, source.labels.names[k]))
    ]
    if complaints:
        more = f" {len(complaints) - 1} more axes split cells too." if complaints[1:] else ""
        warn(complaints[0] + more)


def _exact(chain: MarkovChain, reducer: ByState, driver: Driver) -> list[Sums]:
    if driver.checkpoint is not None or driver.client is not None:
        raise InputError("checkpoint= and client= apply only to a run or to data, not to a chain.")
    backends.choose(driver.backend, driver.threads)
    parts = chain.walker.transitions, chain.stationary, reducer.values
    return reducer.binned({plan: state_sums.exact(*parts, plan) for plan in reducer.plans})


def _job(source: Source, grids: list[Grid], request: Request) -> dict[str, Any]:
    return {
        "kind of job": "coefficients",
        "choice of variables": source.columns
        if isinstance(source, Simulated)
        else source.labels.names,
        "binning": digest(np.append(a.edges, a.circular) for axes in grids for a in axes),
        "choice of lags": request.lags,
        "order": request.order,
    }


def evaluate(
    data: Any,
    binnings: Sequence[binning.Bins],
    variables: Any,
    dt: float | None,
    request: Request,
    driver: Driver,
) -> list[Coefficients]:
    """One result for each binning, from one pass."""
    exact = isinstance(data, MarkovChain)
    source = as_source(data.simulate(1, seed=0, start=0) if exact else data, variables, dt)
    labels = source.labels
    wishes = [binning.per_variable(bins, len(labels.names)) for bins in binnings]
    span = spans(source, driver)
    grids = [binning.resolve(entries, span) for entries in wishes]
    by_state = (
        isinstance(source, Simulated) and len(source.tables) == 1 and len(source.tables[0][1])
    )
    plans = [request.plan(axes, by_state or 0) for axes in grids]
    _check_total(grids, request)
    reducer: ByState | ByBin
    if isinstance(source, Simulated):
        _warn_of_split_cells(source, grids)
    if isinstance(source, Simulated) and by_state:
        reducer = ByState(source, grids, plans)
    else:
        reducer = ByBin(grids, plans, source.size)
    if exact and isinstance(reducer, ByState):
        sums, made_by = _exact(data, reducer, driver), "cpu"
    else:
        job = None if driver.checkpoint is None else _job(source, grids, request)
        totals, made_by = driver.run(source, reducer, job)
        sums = reducer.result(totals)
    offered = [source.pairs(lag) for lag in request.lags]
    results = [
        from_sums(axes, labels, request, each, made_by, offered)
        for axes, each in zip(grids, sums, strict=True)
    ]
    if source.walker is None:
        binning.warn_if_stretched(wishes, grids, labels.names, [each.counts[0] for each in sums])
    return results


def evaluate_windows(
    data: Any,
    bins: binning.Bins,
    variables: Any,
    dt: float | None,
    request: Request,
    driver: Driver,
    lengths: tuple[Any, Any],
) -> dict[str, Coefficients]:
    """One result for each window, by its start. `lengths` are the window and the stride."""
    source = as_source(data, variables, dt)
    labels = source.labels
    window, stride = (
        labels.steps(x, name) for x, name in zip(lengths, ("window", "stride"), strict=True)
    )
    axes = binning.resolve(binning.per_variable(bins, len(labels.names)), spans(source, driver))
    if isinstance(source, Simulated):
        _warn_of_split_cells(source, [axes])
    reducer = Sliding(source, axes, request.plan(axes), window, stride)
    job = _job(source, [axes], request) | {"kind of job": "windows", "window": [window, stride]}
    results, begin = {}, source.begin(0)
    for start, sums in zip(
        reducer.starts, reducer.result(driver.run(source, reducer, job)[0]), strict=True
    ):
        offered = np.clip(source.size - start - np.array(request.lags), 0, window).tolist()
        label = str(start)
        if begin is not None:
            label = str(begin + np.timedelta64(round(start * labels.dt * 1e6), "us")).removesuffix(
                ".000000"
            )
        results[label] = from_sums(axes, labels, request, sums, "cpu", offered, may_be_empty=True)
    return results
