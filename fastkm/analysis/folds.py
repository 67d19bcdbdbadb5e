"""The pairs of some data in contiguous folds, summed as far as several binnings allow."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import (
    ERROR_ORDER,
    Array,
    Binning,
    Columns,
    Plan,
    Product,
    RowError,
    Sums,
)
from _fastkm_kernels.rows import Rows
from fastkm.base import limits
from fastkm.data.axis import shape_of, wrap_change
from fastkm.engine import backends
from fastkm.engine.executor import Executor
from fastkm.engine.faults import explaining_rows
from fastkm.engine.source import Source
from fastkm.moments.unions import Grid

_PAIRS_AT_ONCE = 2**17
"""The pairs in a piece where each pair is an atom, with all its products in memory."""


class Atoms(NamedTuple):
    """Sets of pairs that start in one bin of every binning, in one fold."""

    fold: int
    places: Array
    """A point of each set, which determines its bins."""
    counts: Array
    """The pairs in each set. A weighted or timed pair counts as weight x time, in median steps."""
    sums: Array
    """The summed products of increments, sets x terms."""
    squares: Array
    """The summed squares of those products."""


def _pieces(
    source: Source, folds: int, lag: int, executor: Executor, most: int
) -> Iterator[tuple[int, Rows, int]]:
    """Yield the fold, the rows and the count of at most `most` pair starts at a time."""
    fold_ends = [source.pairs(lag) * fold // folds for fold in range(1, folds + 1)]
    done = 0
    for chunk in executor.chunks(source, lag):
        for piece in chunk.pieces(most, lag):
            starts = min(piece.size, len(piece.rows) - lag)
            begin = 0
            while begin < starts:
                fold = bisect_right(fold_ends, done)
                count = min(starts - begin, fold_ends[fold] - done)
                yield fold, piece.rows.between(begin, begin + count + lag), count
                begin += count
                done += count


def cells_as_atoms(
    source: Source, folds: int, fine: Grid, plan: Plan, step: float, executor: Executor
) -> list[Atoms]:
    """Sum each fold on the union of all edges. `step` is the median step of uneven times."""
    (lag,) = plan.lags
    higher = plan._replace(order=ERROR_ORDER)
    shape = shape_of(fine)
    edges = [axis.edges for axis in fine]
    backend = backends.cpu(executor.threads)
    by_fold = [Sums.zeros(higher, math.prod(shape)) for _ in range(folds)]
    for fold, rows, count in _pieces(source, folds, lag, executor, limits.STEPS):
        with explaining_rows(None):
            backend.add_rows(rows, count, [Binning(edges, higher, by_fold[fold])])

    # A term lists its variables, so its square lists each of them twice.
    squares = [higher.terms.index(tuple(sorted(term * 2))) for term in plan.terms]
    columns = plan.columns or Columns((), ())
    mass = Product(weights=int(columns.weights is not None), times=int(columns.times is not None))
    atoms = []
    for fold, sums in enumerate(by_fold):
        filled = np.flatnonzero(sums.counts[0])
        totals = sums.totals[0][filled]
        index = np.unravel_index(filled, shape)
        corners = np.column_stack([along[at] for along, at in zip(edges, index, strict=True)])
        atoms.append(
            Atoms(
                fold=fold,
                places=corners,
                counts=totals[:, higher.products.index(mass)] / step
                if mass != Product()
                else sums.counts[0][filled],
                sums=totals[:, : len(plan.terms)],
                squares=totals[:, squares],
            )
        )
    return atoms


def pairs_as_atoms(
    source: Source, folds: int, plan: Plan, step: float, executor: Executor
) -> Iterator[Atoms]:
    """Yield each complete pair as its own atom, for when the union would be too large."""
    (lag,) = plan.lags
    every = tuple(range(len(source.axes)))
    columns = plan.columns or Columns(every, every)
    for fold, rows, count in _pieces(source, folds, lag, executor, _PAIRS_AT_ONCE):
        values = rows.host(0, count + lag).astype(np.float64)
        values[np.isinf(values)] = np.nan
        changes = [
            wrap_change(values[lag:, k] - values[:-lag, k], period)
            for k, period in zip(columns.variables, plan.periods, strict=True)
        ]
        products = np.column_stack([math.prod(changes[k] for k in term) for term in plan.terms])
        weights = np.ones(count) if columns.weights is None else values[:-lag, columns.weights]
        taken = np.ones(count) * step
        if columns.times is not None:
            taken = values[lag:, columns.times] - values[:-lag, columns.times]
        with explaining_rows(None):
            if (weights < 0).any() or (taken < 0).any():
                raise RowError("weight" if (weights < 0).any() else "time", 0)
        is_step = (taken > 0) & (taken <= lag * columns.max_step)
        complete: Any = np.isfinite(products).all(axis=1) & np.isfinite(weights) & is_step
        weighted = products[complete] * weights[complete, None]
        yield Atoms(
            fold=fold,
            places=values[:-lag, columns.given][complete],
            counts=(weights * taken / step)[complete],
            sums=weighted,
            squares=weighted * products[complete],
        )
