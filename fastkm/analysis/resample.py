"""One block resample of the measurements: a weight for each row, never a new series.

Joining blocks end to end would invent increments, and inflate the diffusion.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array, Sums
from fastkm.analysis.measured import axes_of, states_of
from fastkm.core import backends, binning, checks, structure
from fastkm.core.axis import Axis, cell_numbers, shape_of, wrap_change
from fastkm.core.chain import MarkovChain
from fastkm.core.coefficients import Coefficients, from_sums
from fastkm.core.errors import InputError
from fastkm.core.fit import largest_class, lookup, pair_codes
from fastkm.core.likelihood import Likelihood
from fastkm.core.request import Request
from fastkm.core.samples import Labels, Samples, as_samples
from fastkm.core.series import positions

_EM_TOLERANCE = 1e-3
_LAW_TOLERANCE = 1e-5


class Refitter:
    """Refits a chain to reweighted rows, with its pairs and two-step paths listed only once."""

    def __init__(self, chain: MarkovChain, values: Array) -> None:
        self.chain, self.states = chain, states_of(chain, values)
        self.one, self.two = chain.counts, chain.two_step_counts
        self.entries = []
        for lag, counts in ((1, self.one), (2, self.two)):
            codes = structure.entry_rows(counts.indptr) * np.int64(chain.states) + counts.indices
            entry = lookup(codes, pair_codes(self.states, chain.states, lag)) + 1
            if not np.array_equal(np.bincount(entry, minlength=counts.nnz + 1)[1:], counts.data):
                raise InputError("The chain was not fitted to these data: its counts differ.")
            self.entries.append(entry)
        self.likelihood = Likelihood(self.one, self.two)

    def _matrix(self, like: Any, data: Array, kept: Array | None = None) -> Any:
        matrix = like.copy()
        matrix.data = data.copy()
        matrix.eliminate_zeros()
        return matrix if kept is None else matrix[kept][:, kept]

    def _counts(self, weights: Array, lag: int) -> Array:
        size = (self.one if lag == 1 else self.two).nnz
        return np.bincount(self.entries[lag - 1], weights, size + 1)[1:]

    def refit(self, weights: Array) -> MarkovChain:
        chain, account = self.chain, self.chain.account
        assert account is not None
        seen = np.bincount(self.states + 1, weights, chain.states + 1)[1:]
        kept = largest_class(self._matrix(self.one, self._counts(weights[:-1], 1)), seen)
        inside = np.append(kept, False)[self.states]
        steps = weights[:-1] * inside[:-1] * inside[1:]
        # A two-step pair counts only as often as both its steps are in the resample.
        one, two = self._counts(steps, 1), self._counts(np.minimum(steps[:-1], steps[1:]), 2)
        p = self.likelihood.normalised(one)
        if account.estimator == "two-step":
            p = self.likelihood.minimise(one, two, _EM_TOLERANCE)[0]
        matrix, labels = (
            self._matrix(self.one, p, kept),
            Labels.of(chain, positions(None, chain.names)),
        )
        out = MarkovChain(matrix, chain.values[kept], **vars(labels))._fitted(
            axes_of(chain),
            self._matrix(self.one, one.astype(np.int64), kept),
            self._matrix(self.two, two.astype(np.int64), kept),
            replace(account, states_kept=int(kept.sum())),
        )
        vars(out)["stationary"] = checks.frozen(structure.stationary_law(matrix, _LAW_TOLERANCE))
        return out


@dataclass(eq=False)
class Measurements:
    """What all resamples share. `values` has a missing row between trajectories."""

    samples: Samples
    values: Array
    refitter: Refitter | None
    _pairs: dict[object, tuple[Array, Array]] = field(default_factory=dict)
    _span: binning.Span = field(init=False)

    def __post_init__(self) -> None:
        self._span = binning.data_span(self.samples, backends.cpu(1))

    @classmethod
    def of(cls, data: Any) -> Measurements:
        samples = as_samples(data)
        return cls(samples, samples.joined(1), None)

    def axes(self, bins: binning.Bins, columns: tuple[int, ...]) -> tuple[Axis, ...]:
        entries = binning.per_variable(bins, len(columns))
        return binning.resolve(entries, lambda k: self._span(columns[k]))

    def pairs(
        self, axes: tuple[Axis, ...], columns: tuple[int, ...], lag: int
    ) -> tuple[Array, Array]:
        """Each pair's cell plus one (0 if it does not count), and its increments, K x pairs."""
        if (key := (axes, columns, lag)) not in self._pairs:
            values = self.values[:, columns]
            changes = (values[lag:] - values[:-lag]).T
            changes = np.array(
                [wrap_change(c, a.period) for c, a in zip(changes, axes, strict=True)]
            )
            lengths = [len(part) + 1 for part in self.samples.parts]
            part = np.repeat(np.arange(len(lengths)), lengths)[:-1]
            counted = np.isfinite(changes).all(axis=0) & (part[lag:] == part[:-lag])
            cells = (cell_numbers(axes, values[:-lag]) + 1) * counted
            self._pairs[key] = cells, np.where(counted, changes, 0)
        return self._pairs[key]


class Resample:
    """What a bootstrap statistic is handed. Row i of `values` counts `weights[i]` times."""

    def __init__(self, shared: Measurements, weights: Array, chain: MarkovChain | None = None):
        self._shared, self._chain = shared, chain
        self.values, self.weights = shared.values, weights

    @property
    def chain(self) -> MarkovChain:
        """The bootstrap's chain, refitted on the same cells with the same estimator."""
        if self._shared.refitter is None:
            raise TypeError("Resample.chain needs bootstrap(..., chain=...).")
        self._chain = self._chain or self._shared.refitter.refit(self.weights)
        return self._chain

    def estimate(
        self,
        bins: binning.Bins,
        *,
        variables: Any = None,
        lags: int | Sequence[int] = 1,
        limit: str = "extrapolate",
        order: int = 2,
        min_count: int = 1,
    ) -> Coefficients:
        """`fastkm.estimate` directly from the resample. Bin counts span the whole data."""
        request, labels = (
            Request.checked(lags, limit, order, False, min_count),
            self._shared.samples.labels,
        )
        columns = positions(variables, labels.names)
        axes = self._shared.axes(bins, columns)
        plan, size = request.plan(axes), math.prod(shape_of(axes))
        sums = Sums.zeros(plan, size)
        for row, lag in enumerate(plan.lags):
            cells, changes = self._shared.pairs(axes, columns, lag)
            products: dict[tuple[int, ...], Array] = {(): self.weights[:-lag]}
            sums.counts[row] = np.bincount(cells, products[()], size + 1)[1:]
            for column, term in enumerate(plan.terms):
                products[term] = products[term[:-1]] * changes[term[-1]]
                sums.totals[row, :, column] = np.bincount(cells, products[term], size + 1)[1:]
        counted = int(sums.counts[0].sum())
        return from_sums(axes, Labels.of(labels, columns), request, sums, "cpu", counted)
