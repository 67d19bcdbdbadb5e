"""The choice of a binning for the coefficients, by cross-validation."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import ERROR_ORDER, Array, Plan
from fastkm.analysis.folds import Atoms, cells_as_atoms, pairs_as_atoms
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.base.plotting import labelled_axes, new_axes
from fastkm.data import binning
from fastkm.data.axis import Axis, cell_numbers, onto_axes, shape_of
from fastkm.engine.executor import Executor
from fastkm.moments import per_row
from fastkm.moments.reducers import has_arcs
from fastkm.moments.request import Request
from fastkm.moments.selection import select
from fastkm.moments.sweep import labels_of, listed_binnings
from fastkm.moments.unions import Grid, union

_MOST_TICKS = 12
_FEWEST_FOLDS = 3
_MOST_FOLDS = 1000
_LEAST_COVERAGE = 0.9
"""Binnings are scored on the pairs that all cover, so a sparse one would spoil the rest."""
_FINE_SUMS = 2**25
"""The most sums (256 MB) that the union of all binnings may need, over all folds."""
_BYTES_FOR_A_SUM = 24
"""The size of three floats: a fold's own sum, that of the other folds, and their mean."""


@dataclass(frozen=True, eq=False)
class BinningChoice:
    """The binnings that `choose_bins` recommends, and the scores behind them.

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

    def plot(self, ax: Any = None) -> Any:
        """Draw how far each binning's scores lie above the best, and ring those recommended.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax = labelled_axes(
            ax or new_axes(), "binning", "held-out error above the best (% of variance)"
        )
        table = self.table.sort_values("cells", kind="stable")
        places = np.arange(len(table))
        for quantity in "drift", "diffusion":
            scores = table[f"{quantity}_score"].to_numpy()
            excess = 100 * (scores - np.nanmin(scores))
            errors = 100 * table[f"{quantity}_error"]
            line, *_ = ax.errorbar(places, excess, errors, fmt="o-", ms=4, label=quantity)
            chosen = table[f"{quantity}_choice"].to_numpy()
            ax.plot(places[chosen], excess[chosen], "o", ms=14, mfc="none", color=line.get_color())
        named = slice(None, None, -(-len(table) // _MOST_TICKS))
        ax.set_xticks(places[named], table.index[named], parse_math=False)
        ax.legend()
        return ax


def _slots(axes: Grid, periods: tuple[float, ...], atoms: Atoms) -> Array:
    """Return the cell of each atom, counted from 1. Slot 0 takes what lies outside the axes."""
    return cell_numbers(axes, onto_axes(axes, periods, atoms.places)) + 1


def _predictions(
    all_atoms: Iterable[Atoms], grids: list[Grid], folds: int, plan: Plan
) -> tuple[dict[int, Array], Array]:
    """Predict each fold by the means of the others, and measure every binning's coverage.

    The predictions (folds x slots x terms) are keyed by the binnings that cover enough.
    """
    terms = len(plan.terms)
    # Each is folds x (the count, then the terms) x slots.
    tables = [np.zeros((folds, 1 + terms, 1 + math.prod(shape_of(axes)))) for axes in grids]
    for atoms in all_atoms:
        for axes, table in zip(grids, tables, strict=True):
            slots = _slots(axes, plan.given_periods, atoms)
            for sums, added in zip(table[atoms.fold], (atoms.counts, *atoms.sums.T), strict=True):
                sums += np.bincount(slots, added, sums.size)

    predictions = {}
    coverage = np.zeros(len(grids))
    for number, table in enumerate(tables):
        table[:, :, 0] = 0
        others = table.sum(axis=0) - table
        counts = table[:, 0]
        covered = others[:, 0] > 0
        coverage[number] = counts[covered].sum() / (counts.sum() or 1)
        if coverage[number] >= _LEAST_COVERAGE:
            means = others[:, 1:] / np.where(covered, others[:, 0], np.nan)[:, None]
            predictions[number] = means.transpose(0, 2, 1).copy()
    return predictions, coverage


def _losses(
    all_atoms: Iterable[Atoms],
    grids: list[Grid],
    predictions: dict[int, Array],
    folds: int,
    plan: Plan,
) -> tuple[Array, Array]:
    """Sum the squared errors over each term's variance, and count the pairs in each fold.

    The errors are binnings x folds x terms, and NaN without predictions. Only pairs that every
    binning predicts count.
    """
    terms = len(plan.terms)
    losses = np.full((len(grids), folds, terms), np.nan)
    losses[list(predictions)] = 0
    pairs = np.zeros(folds)
    total = np.zeros(terms)
    total_of_squares = np.zeros(terms)
    for atoms in all_atoms:
        fold = atoms.fold
        slots = {number: _slots(grids[number], plan.given_periods, atoms) for number in predictions}
        predicted = [np.isfinite(predictions[number][fold, at, 0]) for number, at in slots.items()]
        common = np.all(predicted, axis=0)
        counts = atoms.counts[common, None]
        sums = atoms.sums[common]
        squares = atoms.squares[common].sum(axis=0)
        pairs[fold] += counts.sum()
        total += sums.sum(axis=0)
        total_of_squares += squares
        for number, at in slots.items():
            guess = predictions[number][fold].take(at[common], axis=0)
            # Over an atom, sum (y - guess)^2 = sum y^2 + guess (count guess - 2 sum y).
            rest = np.einsum("ij,ij->j", guess, counts * guess - 2 * sums)
            losses[number, fold] += squares + rest
    if np.count_nonzero(pairs) < _FEWEST_FOLDS:
        raise InputError("Fewer than three folds hold pairs that every binning covers.")
    variance = total_of_squares / pairs.sum() - (total / pairs.sum()) ** 2
    return losses / np.where(variance > 0, variance, 1), pairs


class _Ranking(NamedTuple):
    scores: Array
    errors: Array
    """The standard error of each score's difference from the best."""
    choice: int


def _ranking(losses: Array, pairs: Array, cells: Array) -> _Ranking:
    """Choose the coarsest binning within half a standard error of the best.

    The usual one-standard-error rule gives one that is too coarse.
    """
    by_fold = losses[:, pairs > 0] / pairs[pairs > 0]
    scores = losses.sum(axis=1) / pairs.sum()
    best = int(np.nanargmin(scores))
    # Differences are paired by fold, since folds differ far more than binnings do.
    errors = (by_fold - by_fold[best]).std(axis=1, ddof=1) / np.sqrt(by_fold.shape[1])
    good = np.flatnonzero(scores - scores[best] <= errors / 2)
    return _Ranking(scores, errors, choice=int(good[np.argmin(cells[good])]))


def _table(
    names: tuple[str, ...], cells: Array, coverage: Array, rankings: dict[str, _Ranking]
) -> Any:
    import pandas as pd

    labels = pd.Index(names, name="binning")
    table = pd.DataFrame({"cells": cells, "coverage": coverage}, labels)
    for quantity, ranking in rankings.items():
        table[f"{quantity}_score"] = ranking.scores
        table[f"{quantity}_error"] = ranking.errors
        table[f"{quantity}_choice"] = np.arange(len(names)) == ranking.choice
    return table


def choose_bins(
    data: Any,
    binnings: Iterable[binning.Bins],
    *,
    variables: Any = None,
    given: Any = None,
    weights: Any = None,
    times: Any = None,
    max_step: Any = None,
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
        A `bins`, as for `estimate`, for each. A dict's keys become the labels.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    given : int, str or list of them, optional
        The variables that are binned, if they are not `variables`.
    weights, times : array or str, optional
        Of each row, as for `estimate`.
    max_step : float, str or timedelta, optional
        A longer step between `times` is a gap. By default, five times the median step.
    lag : int
        In steps.
    folds : int
        The number of contiguous parts that are held out in turn.
    threads : int, optional
        By default, one for each usable core.

    Returns
    -------
    BinningChoice
    """
    selection = select(
        data, variables, given=given, weights=weights, times=times, max_step=max_step
    )
    source = selection.source
    folds = checks.whole(folds, "folds", _FEWEST_FOLDS, _MOST_FOLDS)
    width = len(selection.columns.variables)
    executor = Executor("cpu", threads)
    request = Request.checked([lag], limit="slope", order=2, errors=False, min_count=1)
    grids = list(map(selection.resolver(executor), listed_binnings(binnings)))
    plan, *others = (selection.plan(request, axes) for axes in grids)
    if any(other != plan for other in others):
        raise InputError("The binnings must agree on which variables are circular.")
    terms = len(plan.terms)
    cells = np.array([math.prod(shape_of(axes)) for axes in grids])
    needed = _BYTES_FOR_A_SUM * folds * int(cells.sum()) * terms
    limits.check_memory(needed, "The folds", "Use fewer bins.")

    # With more cells than rows, a union would save nothing.
    sums_in_a_cell = folds * math.comb(width + ERROR_ORDER, ERROR_ORDER)
    fine = union(grids, min(_FINE_SUMS // sums_in_a_cell, source.size))
    clock = selection.columns.times
    step = 1.0 if clock is None else per_row.median_step(source, clock)
    is_united = fine and not any(has_arcs(grid, plan) for grid in grids)
    held = cells_as_atoms(source, folds, fine, plan, step, executor) if fine and is_united else None

    def atoms() -> Iterable[Atoms]:
        return pairs_as_atoms(source, folds, plan, step, executor) if held is None else held

    predictions, coverage = _predictions(atoms(), grids, folds, plan)
    if not predictions:
        raise InputError(
            "Every binning leaves over a tenth of held-out pairs in empty bins. Try coarser ones."
        )
    losses, pairs = _losses(atoms(), grids, predictions, folds, plan)
    drift = _ranking(losses[..., :width].mean(axis=-1), pairs, cells)
    diffusion = _ranking(losses[..., width:].mean(axis=-1), pairs, cells)
    table = _table(
        labels_of(binnings, map(shape_of, grids)),
        cells,
        coverage,
        {"drift": drift, "diffusion": diffusion},
    )
    return BinningChoice(grids[drift.choice], grids[diffusion.choice], table)
