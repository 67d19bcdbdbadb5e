"""Coefficients from data, from a run, or exactly from a chain."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Sums
from fastkm.core import backends, binning, checks, limits, state_sums
from fastkm.core.axis import Axis, cell_numbers, shape_of
from fastkm.core.chain import MarkovChain
from fastkm.core.checkpoint import digest
from fastkm.core.coefficients import Coefficients, from_sums
from fastkm.core.ensemble import Ensemble
from fastkm.core.errors import warn
from fastkm.core.execution import Execution
from fastkm.core.progress import progress_bar
from fastkm.core.request import Request
from fastkm.core.run import Run
from fastkm.core.samples import Labels, as_samples
from fastkm.core.series import positions
from fastkm.core.storage import FilePath
from fastkm.core.tally import Job

_WINDOW = 2**24  # rows that every binning of a sweep sees before the next are read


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

    `source` is an array (N or N x K), a pandas or xarray object, a `Series`, `Trajectories`, a
    `Run`, an `Ensemble`, or a `MarkovChain` for the exact result of an infinite run. A pair counts
    if both ends are finite and its start is in range.

    `bins` is one count for all `variables` (positions or names), or for each a count, an `Axis`
    or edges. Several `lags` are taken to tau = 0 by a straight line: `limit="extrapolate"` is the
    intercept of M / tau, and `"slope"` the slope of M, which removes measurement noise.

    A run or an ensemble can save to and resume from a `checkpoint` file, and be spread over the
    workers of a dask.distributed `client`.
    """
    request = Request.checked(lags, limit, order, errors, min_count)
    execution = Execution(backend, threads, progress, checkpoint, client)
    return evaluate(source, [bins], variables, dt, request, execution)[0]


def evaluate(
    source: Any,
    binnings: Sequence[binning.Bins],
    variables: Any,
    dt: float | None,
    request: Request,
    execution: Execution,
) -> list[Coefficients]:
    """One result for each binning, from one pass over the source."""
    if not isinstance(source, Run | Ensemble):
        execution.refuse_run_options()
    route = _from_chain if isinstance(source, MarkovChain | Run | Ensemble) else _from_data
    return route(source, binnings, variables, dt, request, execution)


def _check_total(grids: list[tuple[Axis, ...]], request: Request) -> None:
    per_cell = 8 * len(request.lags) * math.comb(len(grids[0]) + request.order, request.order)
    cells = sum(math.prod(shape_of(axes)) for axes in grids)
    limits.check_memory(2 * cells * per_cell, "The results", "Use fewer bins or binnings.")


def _from_data(
    source: Any,
    binnings: Sequence[binning.Bins],
    variables: Any,
    dt: float | None,
    request: Request,
    execution: Execution,
) -> list[Coefficients]:
    samples = as_samples(source, variables, dt)
    labels = samples.labels
    wishes = [binning.per_variable(bins, len(labels.names)) for bins in binnings]
    backend = backends.choose(execution.backend, execution.threads, request.work(samples.parts[0]))
    span = binning.data_span(samples, backend)
    grids = [binning.resolve(entries, span) for entries in wishes]
    plans = [request.plan(axes) for axes in grids]
    _check_total(grids, request)
    sums = [Sums.zeros(p, math.prod(shape_of(g))) for p, g in zip(plans, grids, strict=True)]
    with progress_bar(len(samples), execution.progress, "rows") as advance:
        for part in samples.parts:
            for begin in range(0, len(part), _WINDOW):
                end = min(begin + _WINDOW, len(part))
                for axes, plan, total in zip(grids, plans, sums, strict=True):
                    backend.add_rows(part, begin, end, [axis.edges for axis in axes], plan, total)
                advance(end - begin)
    offered = sum(max(len(part) - request.lags[0], 0) for part in samples.parts)
    results = [
        from_sums(axes, labels, request, total, backend.name, offered)
        for axes, total in zip(grids, sums, strict=True)
    ]
    if not all(isinstance(entry, Axis) for entry in wishes[-1]):
        filled = np.flatnonzero(counts := sums[-1].counts[0])
        binning.warn_if_stretched(wishes[-1], grids[-1], labels.names, filled, counts[filled])
    return results


def _chain_grids(
    chain: MarkovChain, columns: tuple[int, ...], binnings: Sequence[binning.Bins]
) -> list[tuple[Axis, ...]]:
    """The axes of each binning, with one warning if any of them split the chain's cells."""

    @cache
    def span(k: int) -> Axis:
        if chain.axes:
            return chain.axes[columns[k]]
        values = chain.values[:, columns[k]]
        return binning.spanning(chain.names[columns[k]], values.min(), values.max())

    grids = [binning.resolve(binning.per_variable(bins, len(columns)), span) for bins in binnings]
    complaints = [
        complaint
        for axes in (grids if chain.axes else [])
        for k, axis in enumerate(axes)
        if (complaint := binning.split_cells(axis, span(k), chain.names[columns[k]]))
    ]
    if complaints:
        more = f" {len(complaints) - 1} more axes split cells too." if complaints[1:] else ""
        warn(complaints[0] + more)
    return grids


def _from_chain(
    source: MarkovChain | Run | Ensemble,
    binnings: Sequence[binning.Bins],
    variables: Any,
    dt: float | None,
    request: Request,
    execution: Execution,
) -> list[Coefficients]:
    chain = source if isinstance(source, MarkovChain) else source.chain
    columns = positions(variables, chain.names)
    labels = Labels.of(chain, columns).with_dt(dt)
    grids = _chain_grids(chain, columns, binnings)
    wanted = [request.plan(axes, chain.states) for axes in grids]
    _check_total(grids, request)
    plans = tuple(dict.fromkeys(wanted))  # binnings differ only in which variables wrap
    values = checks.frozen(np.ascontiguousarray(chain.values[:, columns]))
    if isinstance(source, MarkovChain):
        backends.choose(execution.backend, execution.threads)
        sums = [state_sums.exact(chain._transitions, chain.stationary, values, p) for p in plans]
        made_by, offered = "cpu", 0
    else:
        job = Job(source, values, plans)
        settings = {
            "choice of variables": columns,
            "binning": digest(np.append(a.edges, a.circular) for axes in grids for a in axes),
            "choice of lags": request.lags,
            "order": request.order,
        }
        tally = execution.tally(job, settings)
        sums, made_by = job.sums(tally), "+".join(sorted(tally.backends))
        offered = job.members * (source.steps - request.lags[0])
    results = []
    for axes, plan in zip(grids, wanted, strict=True):
        cells = cell_numbers(axes, values)
        binned = state_sums.by_bin(sums[plans.index(plan)], cells, shape_of(axes))
        results.append(from_sums(axes, labels, request, binned, made_by, offered))
    return results
