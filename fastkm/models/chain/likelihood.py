"""The two-step negative log-likelihood -sum C1 log P - sum C2 log (P P), and its minimisation.

C1 and C2 count the pairs of states one and two steps apart. A two-step pair (i, j) has a path i ->
k -> j through each middle state k that P allows. A path is stored as its two transitions, which are
positions among the entries of the CSR matrix P.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array
from fastkm.models.chain.structure import entry_rows

_CHUNK_MIDDLES = 2**23
"""The middle states that are tried for one chunk of pairs, which bounds the chunk's paths."""
_PATHS_IN_A_PART = 2**20
_PATHS_FOR_A_TRANSITION = 16
"""The fewest paths per transition in a part of the E step, to repay its array of transitions."""
_MOST_PARTS = 32
_MOST_ITERATIONS = 5000
_MOST_REFIT_ITERATIONS = 200
_MEMORY = 12  # the iterates that Anderson acceleration mixes
_RIDGE = 1e-10
_ROUNDING = 1e-13
"""The relative rise of the objective that is put down to rounding."""


class MatrixEstimate(NamedTuple):
    probabilities: Array
    """The probability of each transition, in the order of the CSR matrix's entries."""
    iterations: int
    converged: bool


class PathChunk(NamedTuple):
    """The paths of some two-step pairs."""

    pairs: slice
    offsets: Array
    """The position in `paths` at which each pair's paths begin."""
    paths: Array
    """The two transitions of each path."""


class _Anderson:
    """Anderson's acceleration of a fixed-point iteration (Walker and Ni, 2011).

    For x = g(x), the next point is sum_i w_i g(x_i) over the last few iterates, with weights that
    sum to 1 and minimise |sum_i w_i (g(x_i) - x_i)|. An *image* is g(x), and a *move* is g(x) - x.
    Products use `einsum`, because the rounding of BLAS depends on its number of threads.
    """

    def __init__(self, size: int) -> None:
        self._moves, self._images = np.empty((2, _MEMORY, size))
        self._products = np.zeros((_MEMORY, _MEMORY))
        self.steps = 0

    def mixture(self, image: Array, move: Array) -> Array:
        at = self.steps % _MEMORY
        self.steps += 1
        held = min(self.steps, _MEMORY)
        self._moves[at], self._images[at] = move, image
        products = self._products[:held, :held]
        products[at] = products[:, at] = np.einsum("ij,j", self._moves[:held], move)
        weights = np.linalg.solve(products + _RIDGE * np.diag(products.diagonal()), np.ones(held))
        return np.einsum("i,ij", weights / weights.sum(), self._images[:held])


def _pattern(matrix: Any) -> tuple[Array, Array]:
    """Return a CSR matrix's index arrays as unsigned, which spares Numba its test for negatives."""
    return matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32)


def _log_sum(counts: Array, probabilities: Array) -> float:
    """Sum C log p. A resample has probabilities of 0, but only where its counts are 0 too."""
    return float(np.einsum("i,i", counts, np.log(probabilities + np.finfo(float).tiny)))


class Likelihood:
    """The likelihood of a matrix P that has the transitions of `one`, for the pairs of `two`.

    Its methods take counts as vectors over the entries of those matrices, so that a bootstrap can
    reweight them.
    """

    def __init__(self, one: Any, two: Any, threads: int = 1) -> None:
        self._one = one
        self._two = two
        self._threads = threads
        self._patterns = _pattern(one), _pattern(two)
        self._indptr = one.indptr.astype(np.int64)
        paths_before = np.append(0, np.diff(self._indptr)[one.indices].cumsum())[one.indptr]
        self.path_count = int(paths_before[-1])
        # The parts depend on the data alone, so the result is the same on any number of threads.
        repaid = self.path_count // max(_PATHS_IN_A_PART, _PATHS_FOR_A_TRANSITION * one.nnz)
        parts = 2 ** int(np.log2(np.clip(repaid, 1, _MOST_PARTS)))
        firsts = paths_before.searchsorted(np.arange(parts) * self.path_count // parts)
        self._parts = list(pairwise([*firsts.tolist(), one.shape[0]]))

    def normalised(self, weights: Array) -> Array:
        """Scale the weights of the transitions to add up to 1 for each start state."""
        return host.normalise(self._indptr, weights)

    def step(self, p: Array, one: Array, two: Array) -> tuple[Array, float]:
        """Return the probabilities after one EM step, and the objective before it."""
        probabilities = np.empty(two.size)

        def credit_from(states: tuple[int, int]) -> Array:
            credit = np.zeros(p.size)
            host.share_out(*self._patterns, two, p, states, credit, probabilities)
            return credit

        credit = sum(ordered_map(credit_from, self._parts, self._threads))
        return self.normalised(one + credit * p), -_log_sum(one, p) - _log_sum(two, probabilities)

    def minimise(self, one: Array, two: Array, tolerance: float) -> MatrixEstimate:
        """Run expectation-maximisation, with the middle state hidden, to within `tolerance`."""
        p = image = self.normalised(one)
        anderson = _Anderson(p.size)
        least = np.inf
        for iteration in range(1, _MOST_ITERATIONS + 1):
            trial, objective = self.step(p, one, two)
            if anderson.steps > 1 and not objective <= least * (1 + _ROUNDING):
                # The mixture went too far. A plain step of EM never raises the objective.
                p = image
                anderson.steps = 0
                continue
            image, least = trial, objective
            move = image - p
            if np.abs(move).max() <= tolerance:
                return MatrixEstimate(image, iteration, converged=True)
            # No probability falls below half of where EM leads, so all stay positive.
            p = self.normalised(np.maximum(anderson.mixture(image, move), image / 2))
        return MatrixEstimate(image, _MOST_ITERATIONS, converged=False)

    def paths(self) -> Iterator[PathChunk]:
        """List the paths of all pairs, a chunk at a time."""
        targets = self._one.indices.astype(np.int64)
        starts = entry_rows(self._two.indptr)
        ends = self._two.indices.astype(np.int64)
        # The transitions by their target, since a pair's middle is among those that enter its end.
        entering = np.bincount(targets, minlength=self._one.shape[0])
        entries = np.argsort(targets, kind="stable")
        by_target = np.append(0, entering.cumsum()), entry_rows(self._indptr)[entries], entries
        middles = np.append(0, entering[ends].cumsum())
        firsts = np.unique(middles.searchsorted(np.arange(0, middles[-1], _CHUNK_MIDDLES)))
        for first, stop in pairwise([*firsts, ends.size]):
            pairs = slice(first, stop)
            most = int(middles[stop] - middles[first])
            listed = host.list_paths(
                self._indptr, targets, *by_target, starts[pairs], ends[pairs], most
            )
            yield PathChunk(pairs, *listed)

    @cached_property
    def _only_chunk(self) -> PathChunk | None:
        chunk = next(self.paths(), None)
        return chunk if chunk and chunk.pairs.stop == self._two.nnz else None

    def refit(self, one: Array, two: Array, tolerance: float) -> Array:
        """Return the probabilities of `minimise`, faster for a resample with many counts of 0."""
        if self._only_chunk is None:
            return self.minimise(one, two, tolerance).probabilities
        _, offsets, paths = self._only_chunk
        return host.refit(self._indptr, offsets, paths, one, two, tolerance, _MOST_REFIT_ITERATIONS)


def objective(matrix: Any, one: Any, two: Any, threads: int) -> float:
    """Return the objective of any matrix that has at least the transitions of `one`."""
    counts = one.data
    if matrix.nnz != one.nnz:
        counts = one[entry_rows(matrix.indptr), matrix.indices]
    likelihood = Likelihood(matrix, two, threads)
    return likelihood.step(matrix.data.copy(), counts.astype(float), two.data.astype(float))[1]
