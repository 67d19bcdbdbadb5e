"""The objective -sum C1 log P - sum C2 log (P P), and its minimisation.

A pair two steps apart has a path through each middle state that P allows. A path is two
transitions, which are entries of the CSR matrix P.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array
from fastkm.models.chain.structure import entry_rows

_BLOCK = 2**23
"""The middle states that are tried for one block of pairs. It has no more paths than that."""
_KEPT_PATHS = 2**27
"""The memory allowed. Paths beyond these are listed anew in each iteration."""
_PATHS_IN_A_CALL = 2**26
"""About as many as a kernel is given at a time, so that Ctrl-C is heard."""
_MOST_ITERATIONS = 5000
_MOST_REFIT_ITERATIONS = 200


class Estimate(NamedTuple):
    probabilities: Array
    """Of each transition."""
    iterations: int
    converged: bool


class PathBlock(NamedTuple):
    """The paths of some two-step pairs."""

    pairs: slice
    offsets: Array
    """Where each pair's paths begin."""
    paths: Array
    """The two transitions of each."""


def _pattern(matrix: Any) -> tuple[Array, Array]:
    """Where the entries of a CSR matrix are, in the type that the kernels take."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


def _two_step_chances(matrix: Any, two: Any) -> Array:
    """(P P) at each entry of `two`."""
    indptr, targets = _pattern(matrix)
    pair_indptr, ends = _pattern(two)
    states = matrix.shape[0]
    paths_from_a_state = (matrix.nnz / states) ** 2
    states_in_a_call = max(1, int(_PATHS_IN_A_CALL / paths_from_a_state))
    chances = np.empty(two.nnz)
    for begin in range(0, states, states_in_a_call):
        end = min(begin + states_in_a_call, states)
        host.chances(indptr, targets, pair_indptr, ends, matrix.data, begin, end, chances)
    return chances


def objective(matrix: Any, one: Any, two: Any) -> float:
    counted = matrix.data if matrix.nnz == one.nnz else matrix[entry_rows(one.indptr), one.indices]
    one_step = (one.data * np.log(counted)).sum()
    two_step = (two.data * np.log(_two_step_chances(matrix, two))).sum()
    return float(-one_step - two_step)


class Likelihood:
    """P lives on the transitions seen at one step. Counts are vectors over the CSR entries of
    the two matrices given here, so that a bootstrap can reweight them without listing the
    two-step paths again."""

    def __init__(self, one: Any, two: Any) -> None:
        self.indptr, self.targets = _pattern(one)
        self._starts = entry_rows(two.indptr)
        self._ends = two.indices.astype(np.int64)

        # The transitions by their target, since a pair's middle is among the states that enter
        # its end.
        entering = np.bincount(self.targets, minlength=one.shape[0])
        self._column_indptr = np.concatenate([[0], np.cumsum(entering)])
        self._column_entries = np.argsort(self.targets, kind="stable")
        self._column_sources = entry_rows(one.indptr)[self._column_entries]

        self._middles_before = np.concatenate([[0], np.cumsum(entering[self._ends])])
        self._blocks = self._cut_into_blocks()
        self._kept = self._list_while_they_fit()

    def _cut_into_blocks(self) -> list[slice]:
        middles = self._middles_before
        firsts = np.unique(np.searchsorted(middles, np.arange(0, middles[-1], _BLOCK)))
        return [slice(first, stop) for first, stop in pairwise([*firsts, self._ends.size])]

    def _list_while_they_fit(self) -> list[PathBlock]:
        kept = []
        listed = 0
        for pairs in self._blocks:
            if listed > _KEPT_PATHS:
                break
            block = self._list(pairs)
            kept.append(block)
            listed += len(block.paths)
        return kept

    def _list(self, pairs: slice) -> PathBlock:
        most_paths = int(self._middles_before[pairs.stop] - self._middles_before[pairs.start])
        offsets, paths = host.list_paths(
            self.indptr,
            self.targets,
            self._column_indptr,
            self._column_sources,
            self._column_entries,
            self._starts[pairs],
            self._ends[pairs],
            most_paths,
        )
        return PathBlock(pairs, offsets, paths)

    def paths(self) -> Iterator[PathBlock]:
        yield from self._kept
        yield from map(self._list, self._blocks[len(self._kept) :])

    def normalised(self, weights: Array) -> Array:
        """Weights of the transitions, scaled to add up to 1 for each start state."""
        return host.normalise(self.indptr, weights)

    def _expected_use(self, p: Array, two: Array) -> Array:
        """How often the two-step pairs are expected to have taken each transition."""
        credit = np.zeros(p.size)
        chances = np.ones(two.size)
        for pairs, offsets, paths in self.paths():
            host.share_out(offsets, paths, two[pairs], p, credit, chances[pairs])
        return credit * p

    def minimise(self, one: Array, two: Array, tolerance: float) -> Estimate:
        """EM with the middle state hidden, until no probability moves by more than `tolerance`."""
        p = self.normalised(one)
        for iteration in range(1, _MOST_ITERATIONS + 1):
            before = p
            p = self.normalised(one + self._expected_use(before, two))
            if np.abs(p - before).max() <= tolerance:
                return Estimate(p, iteration, converged=True)
        return Estimate(p, _MOST_ITERATIONS, converged=False)

    def refit(self, one: Array, two: Array, tolerance: float) -> Array:
        """The probabilities of `minimise`, and faster where many counts are 0."""
        if len(self._blocks) != 1:  # the kernel needs all paths at once
            return self.minimise(one, two, tolerance).probabilities
        _, offsets, paths = self._kept[0]
        return host.refit(self.indptr, offsets, paths, one, two, tolerance, _MOST_REFIT_ITERATIONS)
