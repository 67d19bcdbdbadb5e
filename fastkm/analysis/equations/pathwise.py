"""Both sides of Dynkin's formula, from the rows themselves.

In several variables the bins must be wide, and what varies within one would pass for small terms.
So the terms are taken at the rows, and the bins only gather their sums.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.backend import Backend
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.dynkin import Variances, scaled_variances
from fastkm.analysis.equations.subsets import Sparse
from fastkm.analysis.equations.terms import Libraries, Library
from fastkm.data.axis import Axis, cell_numbers, wrap_change
from fastkm.engine.chunk import Chunk
from fastkm.engine.executor import Executor
from fastkm.engine.reducer import Reducer, Totals
from fastkm.engine.source import Needs, Source

_RULE = np.array([29, 124, 24, 4, -1]) / 90
"""The weights of Simpson's rule over two steps, less its leading error (4th difference / 90)."""
_LENGTH = 2
_OVERLAP = _RULE.size - 1
_AS_IT_IS = np.ones(1)
_CACHED_ROWS = 2**14
_ROWS_OF_A_JOB = 2**18


class _Windows(NamedTuple):
    """Some rows, each with the four after it."""

    points: Array
    """The values, rows x variables, with four more rows at the end."""
    steps: Array
    """The increments, lags x variables x rows. On a circle they take the shorter way."""


class _Column(NamedTuple):
    """Values to be summed in each bin, weighted over successive lags by a `rule`."""

    values: Array
    rule: Array = _AS_IT_IS


Columns = Callable[[_Windows], Iterator[_Column]]


class _BinSums(Reducer):
    needs = Needs(overlap=_OVERLAP)

    def __init__(self, axes: tuple[Axis, ...], numbers: Array, columns: Columns, count: int):
        self._axes = axes
        self._numbers = np.append(numbers, -1)  # for a row that has no cell
        self._columns = columns
        self._shape = count, numbers.max() + 1

    def empty(self) -> Totals:
        return {"sums": np.zeros(self._shape)}

    def _add(self, rows: Array, cuts: Array, sums: Array) -> None:
        size = len(rows) - _OVERLAP
        known: Any = np.isfinite(rows).all(axis=1)
        if size < 1 or not known.any():
            return
        is_broken = ~(known[1:] & known[:-1])
        is_broken[cuts - 1] = True
        breaks = np.append(0, np.cumsum(is_broken))
        # A user's terms need not be finite everywhere, so gaps take a value that was measured.
        points = np.asfortranarray(np.where(known[:, None], rows, rows[known.argmax()]))
        bins = self._numbers[cell_numbers(self._axes, points[:size])]
        bins[breaks[_OVERLAP:] > breaks[:size]] = -1

        changes = np.diff(points.T)
        for change, axis in zip(changes, self._axes, strict=True):
            if axis.circular:
                change[:] = wrap_change(change, axis.period)
        steps = np.zeros((_RULE.size, len(changes), size))
        for lag in range(_OVERLAP):
            steps[lag + 1] = steps[lag] + changes[:, lag : lag + size]
        for column, column_sums in zip(self._columns(_Windows(points, steps)), sums, strict=True):
            host.add_by_bin(bins, np.ascontiguousarray(column.values), column.rule, column_sums)

    def of(self, chunk: Chunk, backend: Backend) -> Totals:
        def summed(begin: int) -> Array:
            sums = np.zeros(self._shape)
            stop = min(begin + _ROWS_OF_A_JOB, chunk.size)
            for first in range(begin, stop, _CACHED_ROWS):
                end = min(min(first + _CACHED_ROWS, stop) + _OVERLAP, len(chunk.rows))
                rows = chunk.rows.between(first, end)
                self._add(rows.host(0, len(rows)).astype(np.float64), rows.cuts, sums)
            return sums

        jobs = range(0, chunk.size, _ROWS_OF_A_JOB)
        return {"sums": sum(ordered_map(summed, jobs, backend.threads))}


def _integrands(libraries: Libraries, windows: _Windows) -> Iterator[_Column]:
    """Yield the count, each variable's increment, and the terms of each library."""
    yield _Column(np.ones(windows.steps.shape[-1]))
    yield from map(_Column, windows.steps[_LENGTH])
    for library in libraries:
        yield from (_Column(values, _RULE) for values in library.unmixed(windows.points))


def _pairs(width: int) -> list[tuple[int, int]]:
    return list(combinations_with_replacement(range(width), 2))


def _residuals(library: Library, per_step: Array, windows: _Windows) -> Iterator[_Column]:
    """Yield each variable's squared residual, then each pair's diffusion target and its square.

    `per_step` is the drift over a step, as unmixed terms x variables.
    """
    size = windows.steps.shape[-1]
    drift = np.einsum("tk,tn->kn", per_step, list(library.unmixed(windows.points)))
    # Both are taken less the motion that the drift at the start would give.
    pulls = [drift[:, lag : lag + size] - drift[:, :size] for lag in range(_RULE.size)]
    residuals = [steps - lag * drift[:, :size] for lag, steps in enumerate(windows.steps)]
    weighted = [weight * pull for weight, pull in zip(_RULE, pulls, strict=True)]
    yield from map(_Column, (residuals[_LENGTH] - sum(weighted)) ** 2)
    for i, j in _pairs(len(drift)):
        target = residuals[_LENGTH][i] * residuals[_LENGTH][j]
        for residual, pull in zip(residuals[1:], weighted[1:], strict=True):
            target -= residual[i] * pull[j] + residual[j] * pull[i]
        yield _Column(target)
        yield _Column(target**2)


class PathSides:
    """The `Sides` of the formula over two steps, from two more passes over the data."""

    length = _LENGTH
    systematic_error = 0.0

    def __init__(self, source: Source, executor: Executor, bins: Bins, libraries: Libraries):
        def summed(columns: Columns, count: int) -> Array:
            reducer = _BinSums(bins.km.axes, bins.numbers(), columns, count)
            return executor.run(source, reducer).result["sums"]

        self.bins = bins
        width = bins.width
        sizes = [1, width, *(len(library.terms) for library in libraries)]
        sums = summed(partial(_integrands, libraries), sum(sizes))
        self.counts = sums[0]
        divisors = np.maximum(self.counts, 1)
        _, motion, *unmixed = np.split(sums / divisors, np.cumsum(sizes)[:-1])
        self.motion = motion.T
        self._integrals = {
            library: bins.dt * means_of_terms.T @ library.mixing
            for library, means_of_terms in zip(libraries, unmixed, strict=True)
        }

        # Weights do not matter much to the drift from which the residuals are taken.
        instruments = libraries.drift.here.T * self.counts
        design = instruments @ self._integrals[libraries.drift]
        drift = np.linalg.lstsq(design, instruments @ self.motion, rcond=None)[0]
        per_step = bins.dt * libraries.drift.mixing @ drift
        pairs = _pairs(width)
        columns = partial(_residuals, libraries.drift, per_step)
        means = summed(columns, width + 2 * len(pairs)) / divisors
        self._squares = means[:width]
        self._targets = dict(zip(pairs, means[width::2], strict=True))
        self._squared_targets = dict(zip(pairs, means[width + 1 :: 2], strict=True))
        self.variances = list(map(bins.variance, self._squares))

    def integrals(self, library: Library) -> Array:
        return self._integrals[library]

    def diffusion_targets(self, drift: list[Sparse]) -> dict[tuple[int, int], Array]:
        return self._targets

    def drift_variances(self, i: int) -> Variances:
        return scaled_variances(self.bins, self.variances[i], self._squares[i], _LENGTH)

    def diffusion_variances(self, i: int, j: int) -> Variances:
        target = self._targets[i, j]
        usual = self.bins.smoothed(target)
        scatter = self._squared_targets[i, j] - 2 * usual * target + usual**2
        return scaled_variances(self.bins, self.variances[i] * self.variances[j], scatter, _LENGTH)
