"""The refit of a chain to a resample of its data."""

from dataclasses import replace
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.checks.measured import axes_of, states_of
from fastkm.analysis.intervals.block_sums import Draw, RowSums
from fastkm.base.errors import InputError
from fastkm.data.labels import Labels
from fastkm.models.chain import structure
from fastkm.models.chain.account import REVERSIBLE
from fastkm.models.chain.likelihood import Likelihood
from fastkm.models.chain.model import MarkovChain, fitted_chain
from fastkm.models.chain.potentials import reversible_matrix
from fastkm.models.chain.states import lookup, pair_codes
from fastkm.models.chain.structure import largest_class

_EM_TOLERANCE = 1e-3
"""The tolerance of expectation-maximisation: far looser than a fit's, as each resample has one."""


class _Pairs:
    """The pairs at one lag, by their entry in a chain's sparse counts."""

    def __init__(self, counts: Any, states: Array, members: Array, steps: int, lag: int) -> None:
        self.counts = counts
        size = counts.shape[0]
        codes = structure.entry_rows(counts.indptr) * np.int64(size) + counts.indices
        is_within = members[steps * lag :] == members[: -steps * lag]
        self.entries = is_within * (lookup(codes, pair_codes(states, size, steps, lag)) + 1)
        """The entry of the pair that starts at each row, counted from 1, or 0 for none."""
        if not np.array_equal(np.bincount(self.entries, minlength=counts.nnz + 1)[1:], counts.data):
            raise InputError("The chain was not fitted to these data: its counts differ.")
        self._sums = RowSums(self.entries, counts.nnz + 1)

    def counted(self, draw: Draw) -> Array:
        """Count the pairs of each entry that start in a resample."""
        return self._sums(draw)[0, 1:]

    def among(self, kept: Array) -> Array:
        """Mark the entries that lead from one kept state to another."""
        return kept[self.counts.indices] & np.repeat(kept, np.diff(self.counts.indptr))

    def matrix(self, data: Array, kept: Array | None = None) -> Any:
        """Build a sparse matrix of `data`, on the `kept` states. The others' data must be 0."""
        used = np.flatnonzero(data != 0)
        indptr = np.searchsorted(used, self.counts.indptr)
        indices = self.counts.indices[used]
        if kept is not None:
            new_numbers = np.cumsum(kept) - 1
            indptr = indptr[np.append(kept, True)]
            indices = new_numbers[indices]
        size = indptr.size - 1
        return type(self.counts)((data[used], indices, indptr), shape=(size, size))


class Refitter:
    """A refit of a chain to reweighted rows, with its pairs and two-step paths listed only once."""

    def __init__(self, chain: MarkovChain, values: Array, members: Array) -> None:
        """Index the pairs of the data. `members` is the trajectory of each row."""
        self.chain = chain
        states = states_of(chain, values)
        self._one = _Pairs(chain.counts, states, members, 1, chain.lag)
        self._two = _Pairs(chain.two_step_counts, states, members, 2, chain.lag)
        self._visits = RowSums(states + 1, chain.states + 1)
        self._likelihood = Likelihood(self._one.counts, self._two.counts)

    def _two_step_counts(self, draw: Draw) -> Array:
        """Count each two-step pair only as often as both its steps are in the resample.

        So one that starts within a lag of a block's end takes the lesser weight of the two blocks.
        """
        counts = self._two.counted(draw)
        for before in range(1, self.chain.lag + 1):
            at_seams = self._two.entries[draw.block - before :: draw.block]
            falls = -np.diff(draw.weights)[: at_seams.size]
            counts -= np.bincount(at_seams, np.maximum(falls, 0), counts.size + 1)[1:]
        return counts

    def refit(self, draw: Draw) -> MarkovChain:
        """Fit the resample's largest strongly connected set, with the chain's estimator."""
        chain = self.chain
        assert chain.account is not None
        one = self._one.counted(draw)
        two = self._two_step_counts(draw)
        visits = self._visits(draw)[0, 1:]
        kept = largest_class(self._one.matrix(one), visits)
        one *= self._one.among(kept)
        two *= self._two.among(kept)
        if chain.account.estimator == "two-step":
            probabilities = self._likelihood.refit(one, two, _EM_TOLERANCE)
        else:
            probabilities = self._likelihood.normalised(one)
        matrix = self._one.matrix(probabilities, kept)
        if chain.account.estimator == REVERSIBLE:
            matrix = reversible_matrix(self._one.matrix(one, kept))
        return fitted_chain(
            matrix,
            chain.values[kept],
            Labels.of(chain),
            axes_of(chain),
            counts=(
                self._one.matrix(one.astype(np.int64), kept),
                self._two.matrix(two.astype(np.int64), kept),
            ),
            account=replace(chain.account, states_kept=int(kept.sum())),
            distribution=structure.distribution_near(matrix, visits[kept] / visits[kept].sum()),
            lag=chain.lag,
        )
