"""One block resample of the measurements: a weight for each row, never a new series.

Joining blocks end to end would invent increments, and inflate the diffusion.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.checks.measured import axes_of, states_of
from fastkm.analysis.intervals.block_sums import Draw, Measurements, RowSums
from fastkm.base.errors import InputError
from fastkm.data import binning
from fastkm.data.samples import Labels
from fastkm.data.series import positions
from fastkm.models.chain import structure
from fastkm.models.chain.fit import largest_class, lookup, pair_codes
from fastkm.models.chain.likelihood import Likelihood
from fastkm.models.chain.model import MarkovChain, fitted_chain
from fastkm.moments.coefficients import Coefficients, from_sums
from fastkm.moments.request import Request

_EM_TOLERANCE = 1e-3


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
        sizes = self.one.nnz + 1, self.two.nnz + 1, chain.states + 1
        self.sums = list(map(RowSums, [*self.entries, self.states + 1], sizes))

    def _matrix(self, like: Any, data: Array, kept: Array | None = None) -> Any:
        """With `kept`, on those states alone. The data of the others must be 0."""
        used = np.flatnonzero(data != 0)
        indptr, indices = np.searchsorted(used, like.indptr), like.indices[used]
        if kept is not None:
            indptr, indices = indptr[np.append(kept, True)], (np.cumsum(kept) - 1)[indices]
        return type(like)((data[used], indices, indptr), shape=(indptr.size - 1,) * 2)

    def refit(self, draw: Draw) -> MarkovChain:
        chain, account = self.chain, self.chain.account
        assert account is not None
        one, two, seen = (each(draw)[0, 1:] for each in self.sums)
        # A two-step pair counts only as often as both its steps are in the resample.
        seams = self.entries[1][draw.block - 1 :: draw.block]
        falls = -np.diff(draw.batch[draw.number].astype(np.float64))[: seams.size]
        two -= np.bincount(seams, np.maximum(falls, 0), two.size + 1)[1:]
        kept = largest_class(self._matrix(self.one, one), seen)
        for counts, like in (one, self.one), (two, self.two):
            counts *= kept[like.indices] & np.repeat(kept, np.diff(like.indptr))
        p = self.likelihood.normalised(one)
        if account.estimator == "two-step":
            p = self.likelihood.refit(one, two, _EM_TOLERANCE)
        matrix = self._matrix(self.one, p, kept)
        pairs = (self.one, one), (self.two, two)
        first, second = (self._matrix(like, data.astype(np.int64), kept) for like, data in pairs)
        return fitted_chain(
            matrix,
            chain.values[kept],
            Labels.of(chain),
            axes_of(chain),
            (first, second),
            replace(account, states_kept=int(kept.sum())),
            structure.law_near(matrix, seen[kept] / seen[kept].sum()),
        )


class Resample:
    """What a bootstrap statistic is handed. Row i of `values` counts `weights[i]` times.

    Parameters
    ----------
    shared : object
        The data, as `bootstrap` holds them.
    draw : object
        The weight of each block; None for the data as they are.
    refitter : object
        What refits the chain.
    """

    def __init__(self, shared: Measurements, draw: Draw | None, refitter: Refitter | None = None):
        self._shared, self.draw, self._refitter = shared, draw, refitter
        self._chain: MarkovChain | None = None
        self._weights: Array | None = None

    @property
    def values(self) -> Array:
        """The data, with a missing row between trajectories."""
        return self._shared.values

    @property
    def weights(self) -> Array:
        """How often each row counts."""
        if self._weights is None:
            batch, number, block = self.draw or (np.ones((1, 1)), 0, self._shared.rows)
            self._weights = np.repeat(batch[number].astype(np.float64), block)[: self._shared.rows]
        return self._weights

    def of(self, other: Measurements) -> Resample:
        """The same weights on other data of the same rows.

        Parameters
        ----------
        other : object
            The engine's form of those data.
        """
        return Resample(other, self.draw)

    @property
    def chain(self) -> MarkovChain:
        """The bootstrap's chain, refitted on the same cells with the same estimator."""
        if self._refitter is None:
            raise TypeError("Resample.chain needs bootstrap(..., chain=...).")
        if self._chain is None:
            self._chain = self._refitter.refit(self.draw) if self.draw else self._refitter.chain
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
        """`fastkm.estimate` directly from the resample. Bin counts span the whole data.

        Parameters
        ----------
        bins : int, Axis, edges, or a list of them
            One count for all variables, or an entry for each. A count spans the finite values, or a
            fitted model's own axis. A flat list that holds a float is one variable's edges.
        variables : int, str or list of them, optional
            Positions or names. By default, all.
        lags : int or list of int
            In steps. Several are taken to zero by a straight line.
        limit : {"extrapolate", "slope"}
            The intercept of M / tau, or the slope of M. The slope takes white measurement noise out
            of the diffusion, but not out of the drift.
        order : int
            The highest order of moments, mixed ones included.
        min_count : int
            Bins with fewer pairs are NaN.
        """
        request, labels = (
            Request.checked(lags, limit, order, False, min_count),
            self._shared.source.labels,
        )
        columns = positions(variables, labels.names)
        axes = self._shared.axes(bins, columns)
        sums = self._shared.sums(axes, columns, request.plan(axes), self.draw)
        return from_sums(axes, Labels.of(labels, columns), request, sums, "cpu")
