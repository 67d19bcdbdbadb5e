"""Choosing a binning for the coefficients, and a grid for a chain's states."""

import math
import warnings
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array, Binning, Plan, Sums
from _fastkm_kernels.rows import Rows
from fastkm.analysis.checks.coverage import held_out_coverage
from fastkm.analysis.checks.fidelity import compare_autocorrelation
from fastkm.analysis.checks.measured import axes_of
from fastkm.base import checks, limits
from fastkm.base.errors import FastkmWarning, InputError
from fastkm.data import binning
from fastkm.data.axis import Axis, cell_numbers, shape_of, wrap_change
from fastkm.engine import backends
from fastkm.engine.executor import Executor
from fastkm.engine.source import Source
from fastkm.engine.sources import as_source, joined, whole_axes
from fastkm.models.chain.fit import fit
from fastkm.moments.request import Request
from fastkm.moments.sweep import listed_binnings, shape_labels
from fastkm.moments.unions import Grid, union

_LEAST_COVERAGE = 0.9
_BLOCK = 2**17
_FINE_SUMS = 2**25


@dataclass(frozen=True, eq=False)
class BinningChoice:
    """What `choose_bins` recommends, and why.

    Attributes
    ----------
    drift : tuple of Axis
    diffusion : tuple of Axis
        The recommended binnings, ready for `estimate`.
    table : object
        A DataFrame by label. `*_score` is the held-out squared error over the variance, so lower is
        better and 1 is no better than a constant. `*_error` is the standard error of its difference
        from the best. `coverage` is the share of held-out pairs whose bin the other folds had
        filled; a binning with less than 90 % is not scored.
    """

    drift: tuple[Axis, ...]
    diffusion: tuple[Axis, ...]
    table: Any


class _Atoms(NamedTuple):
    """Sets of pairs that start in one bin of every binning, in one fold."""

    fold: int
    places: Array
    counts: Array
    sums: Array
    squares: Array


def _pieces(
    source: Source, folds: int, lag: int, executor: Executor, grain: int
) -> Iterator[tuple[int, Rows, int]]:
    """The fold, rows and number of each stretch of pair starts."""
    cuts, done = [source.pairs(lag) * fold // folds for fold in range(1, folds + 1)], 0
    for block in executor.blocks(source, lag):
        for piece in block.pieces(grain, lag):
            begin, size = 0, min(piece.size, len(piece.rows) - lag)
            while begin < size:
                fold = bisect_right(cuts, done)
                count = min(size - begin, cuts[fold] - done)
                yield fold, piece.rows.between(begin, begin + count + lag), count
                begin, done = begin + count, done + count


def _cells_as_atoms(
    source: Source, folds: int, fine: Grid, plan: Plan, executor: Executor
) -> list[_Atoms]:
    """The cells of the union of all edges, summed to the fourth order for the squares."""
    higher, backend = plan._replace(order=4), backends.cpu(executor.threads)
    sums = [Sums.zeros(higher, math.prod(shape_of(fine))) for _ in range(folds)]
    for fold, rows, count in _pieces(source, folds, plan.lags[0], executor, limits.STEPS):
        backend.add_rows(rows, count, [Binning([axis.edges for axis in fine], higher, sums[fold])])
    squares = [higher.terms.index(tuple(sorted(term * 2))) for term in plan.terms]
    atoms = []
    for fold, ((counts,), (totals,)) in enumerate(sums):
        filled = np.flatnonzero(counts)
        index, totals = np.unravel_index(filled, shape_of(fine)), totals[filled]
        corners = np.column_stack([axis.edges[at] for axis, at in zip(fine, index, strict=True)])
        atoms.append(
            _Atoms(fold, corners, counts[filled], totals[:, : len(squares)], totals[:, squares])
        )
    return atoms


def _pairs_as_atoms(source: Source, folds: int, plan: Plan, executor: Executor) -> Iterator[_Atoms]:
    """Where the union would be too large."""
    (lag,) = plan.lags
    for fold, rows, count in _pieces(source, folds, lag, executor, _BLOCK):
        values = rows.host(0, count + lag).astype(np.float64)
        values[np.isinf(values)] = np.nan
        changes = [
            wrap_change(x[lag:] - x[:-lag], p) for x, p in zip(values.T, plan.periods, strict=True)
        ]
        targets = np.column_stack([math.prod(changes[k] for k in term) for term in plan.terms])
        whole: Any = np.isfinite(targets).all(axis=1)
        yield _Atoms(
            fold, values[:-lag][whole], np.ones(whole.sum()), targets[whole], targets[whole] ** 2
        )


def _predictions(
    atoms: Iterable[_Atoms], grids: list[Grid], folds: int, terms: int
) -> tuple[dict[int, Array], Array]:
    """Each bin's means without each fold, for the binnings that cover enough; and coverages."""
    tables = [np.zeros((folds, 1 + terms, 1 + math.prod(shape_of(axes)))) for axes in grids]
    for each in atoms:
        for axes, table in zip(grids, tables, strict=True):
            cells = cell_numbers(axes, each.places) + 1
            for row, weights in zip(table[each.fold], (each.counts, *each.sums.T), strict=True):
                row += np.bincount(cells, weights, row.size)
    predictions, coverage = {}, np.zeros(len(grids))
    for number, table in enumerate(tables):
        table[:, :, 0] = 0  # what lies outside the axes
        rest = table.sum(axis=0) - table
        coverage[number] = table[:, 0][rest[:, 0] > 0].sum() / max(table[:, 0].sum(), 1)
        if coverage[number] >= _LEAST_COVERAGE:
            means = rest[:, 1:] / np.where(rest[:, :1] > 0, rest[:, :1], np.nan)
            predictions[number] = means.transpose(0, 2, 1).copy()
    return predictions, coverage


def _coarsest_good(losses: Array, pairs: Array, cells: Array) -> tuple[Array, Array, int]:
    """Scores, their errors, and the coarsest binning within half an error of the best."""
    by_fold = losses[:, pairs > 0] / pairs[pairs > 0]
    score = losses.sum(axis=1) / pairs.sum()
    best = int(np.nanargmin(score))
    error = (by_fold - by_fold[best]).std(axis=1, ddof=1) / np.sqrt(by_fold.shape[1])
    good = np.flatnonzero(score - score[best] <= error / 2)
    return score, error, int(good[np.argmin(cells[good])])


def choose_bins(
    data: Any,
    binnings: Iterable[binning.Bins],
    *,
    variables: Any = None,
    lag: int = 1,
    folds: int = 10,
    threads: int | None = None,
) -> BinningChoice:
    """Score binnings by cross-validation over contiguous folds, all on the same held-out pairs.

    Drift and diffusion are scored apart, as one binning seldom suits both.

    Parameters
    ----------
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    binnings : list or dict
        A `bins`, as for `estimate`, for each.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    lag : int
        In steps.
    folds : int
        The number of stretches that are held out in turn.
    threads : int, optional
        By default, one for each usable core.

    Returns
    -------
    BinningChoice
    """
    import pandas as pd

    source, folds = as_source(data, variables), checks.whole(folds, "folds", 3, 1000)
    width = len(source.labels.names)
    executor = Executor("cpu", threads)
    request, span = (
        Request.checked([lag], "slope", 2, False, 1),
        whole_axes(source, executor),
    )
    grids = [
        binning.resolve(binning.per_variable(bins, width), span)
        for bins in listed_binnings(binnings)
    ]
    plan, *others = (request.plan(axes) for axes in grids)
    if any(other != plan for other in others):
        raise InputError("The binnings must agree on which variables are circular.")
    cells = np.array([math.prod(shape_of(axes)) for axes in grids])
    limits.check_memory(
        24 * folds * int(cells.sum()) * len(plan.terms), "The folds", "Use fewer bins."
    )
    fine = union(grids, min(_FINE_SUMS // (folds * math.comb(width + 4, 4)), source.size))
    summed = fine and _cells_as_atoms(source, folds, fine, plan, executor)

    def atoms() -> Iterable[_Atoms]:
        return summed or _pairs_as_atoms(source, folds, plan, executor)

    predictions, coverage = _predictions(atoms(), grids, folds, len(plan.terms))
    if not predictions:
        raise InputError(
            "Every binning leaves over a tenth of held-out pairs in empty bins. Try coarser ones."
        )

    losses = np.full((len(grids), folds, len(plan.terms)), np.nan)
    losses[list(predictions)] = 0
    pairs, moments = np.zeros(folds), np.zeros((2, len(plan.terms)))
    for fold, places, counts, sums, squares in atoms():
        found = {n: cell_numbers(grids[n], places) + 1 for n in predictions}
        common = np.all(
            [np.isfinite(predictions[n][fold, at, 0]) for n, at in found.items()], axis=0
        )
        counts, sums, squared = counts[common, None], sums[common], squares[common].sum(axis=0)
        pairs[fold] += counts.sum()
        moments += [sums.sum(axis=0), squared]
        for number, cell in found.items():
            guess = predictions[number][fold].take(cell[common], axis=0)
            losses[number, fold] += squared + np.einsum(
                "ij,ij->j", guess, counts * guess - 2 * sums
            )
    if np.count_nonzero(pairs) < 3:
        raise InputError("Fewer than three folds hold pairs that every binning covers.")
    variance = moments[1] / pairs.sum() - (moments[0] / pairs.sum()) ** 2
    losses /= np.where(variance > 0, variance, 1)

    table = pd.DataFrame(
        {"cells": cells, "coverage": coverage},
        pd.Index(shape_labels(map(shape_of, grids)), name="binning"),
    )
    chosen = []
    for name, terms in (("drift", slice(width)), ("diffusion", slice(width, None))):
        score, error, choice = _coarsest_good(losses[..., terms].mean(axis=-1), pairs, cells)
        table[f"{name}_score"], table[f"{name}_error"] = score, error
        table[f"{name}_choice"] = np.arange(len(grids)) == choice
        chosen.append(grids[choice])
    return BinningChoice(chosen[0], chosen[1], table)


def _wasserstein(ordered: Array, atoms: Array, weights: Array) -> float:
    """The area between the quantile functions of a sorted sample and of some weighted values."""
    order, centre, size = np.argsort(atoms), ordered[ordered.size // 2], ordered.size
    ranks = np.append(0, np.cumsum(weights[order])) * (size / weights.sum())
    crossings = np.clip(np.searchsorted(ordered, atoms[order]), ranks[:-1], ranks[1:])
    sums, places = np.append(0, np.cumsum(ordered - centre)), np.arange(size + 1.0)
    low, middle, high = (
        np.interp(rank, places, sums) - rank * (atoms[order] - centre)
        for rank in (ranks[:-1], crossings, ranks[1:])
    )
    return float((low - 2 * middle + high).sum() / size)


def sweep_states(
    data: Any,
    partitions: Iterable[binning.Bins],
    *,
    variables: Any = None,
    estimator: str = "two-step",
    lags: int = 36,
) -> Any:
    """Fit a chain on each partition, and compare it with the data. Returns a DataFrame by label.

    `marginal_distance` is the Wasserstein distance over the standard deviation, which unlike a
    histogram's does not depend on the cells. `autocorrelation_distance` is the largest gap up to
    `lags`. Both are means over the variables. The coverages are those of `held_out_coverage`.

    Parameters
    ----------
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    partitions : list
        A `bins`, as for `fit`, for each.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    estimator : {"two-step", "one-step"}
        Whether pairs two steps apart count too.
    lags : int
        The longest at which autocorrelations are compared.

    Returns
    -------
    DataFrame
    """
    import pandas as pd

    measured, rows, shapes = joined(as_source(data, variables), 0), [], []

    @cache
    def ordered(k: int, circle: Axis | None) -> Array:
        values = measured[np.isfinite(measured[:, k]), k]
        return np.sort(circle.wrap(values) if circle else values)

    for bins in listed_binnings(partitions):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*not connected", FastkmWarning)  # see rows_dropped
            warnings.filterwarnings("ignore", ".*beside its cells", FastkmWarning)
            chain = fit(data, bins, variables=variables, estimator=estimator)
        distances = []
        for k, axis in enumerate(axes_of(chain)):
            values = ordered(k, Axis(1, axis.lo, axis.hi, circular=True) if axis.circular else None)
            marginal = _wasserstein(values, chain.values[:, k], chain.stationary)
            memory = compare_autocorrelation(chain, data, k, lags=lags).distance
            distances.append((marginal / (values.std() or 1), memory))
        coverage, (marginal, memory) = held_out_coverage(chain, data), np.mean(distances, axis=0)
        shapes.append(shape_of(axes_of(chain)))
        rows.append(
            {
                "states": chain.states,
                "transitions": chain.matrix.nnz,
                "rows_dropped": chain.account.rows_in_dropped_states if chain.account else 0,
                "marginal_distance": marginal,
                "autocorrelation_distance": memory,
                "state_coverage": coverage.states,
                "transition_coverage": coverage.transitions,
            }
        )
    return pd.DataFrame(rows, pd.Index(shape_labels(shapes), name="partition"))
