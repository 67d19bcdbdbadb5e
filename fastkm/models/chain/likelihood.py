"""The objective -sum C1 log P - sum C2 log (P P), and its minimisation."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array
from fastkm.models.chain.structure import entry_rows

_BLOCK = 2**23
_KEPT_PATHS = 2**27
_MOST_ITERATIONS = 5000


def objective(matrix: Any, one: Any, two: Any) -> float:
    parts = (x.astype(np.int64) for m in (matrix, two) for x in (m.indptr, m.indices))
    chances, arrays = np.empty(two.nnz), (*parts, matrix.data)
    rows = max(1, int(2**26 / (matrix.nnz / matrix.shape[0]) ** 2))  # for Ctrl-C
    for begin in range(0, matrix.shape[0], rows):
        host.chances(*arrays, begin, min(begin + rows, matrix.shape[0]), chances)
    return float(-(one.data * np.log(matrix.data)).sum() - (two.data * np.log(chances)).sum())


class Likelihood:
    """P lives on the transitions seen at one step. Counts are vectors over the CSR entries of
    the two matrices given here, so that a bootstrap can reweight them without listing the
    two-step paths again."""

    def __init__(self, one: Any, two: Any) -> None:
        self.indptr, self.targets = one.indptr.astype(np.int64), one.indices.astype(np.int64)
        by_column = np.argsort(self.targets, kind="stable")
        entering = np.bincount(self.targets, minlength=one.shape[0])
        self._columns = (
            np.concatenate([[0], np.cumsum(entering)]),
            entry_rows(one.indptr)[by_column],
            by_column,
        )
        self._starts, self._ends = entry_rows(two.indptr), two.indices.astype(np.int64)
        self._work = np.concatenate([[0], np.cumsum(entering[self._ends])])
        cuts = np.searchsorted(self._work, np.arange(0, self._work[-1], _BLOCK))
        self._blocks = [slice(a, b) for a, b in pairwise([*np.unique(cuts), two.nnz])]
        self._kept: list[tuple[slice, Array, Array]] = []
        listed = 0
        for pairs in self._blocks:  # those beyond the memory allowed are listed anew each time
            if listed > _KEPT_PATHS:
                break
            self._kept.append(self._list(pairs))
            listed += len(self._kept[-1][2])

    def _list(self, pairs: slice) -> tuple[slice, Array, Array]:
        most = int(self._work[pairs.stop] - self._work[pairs.start])
        offsets, paths = host.list_paths(
            self.indptr, self.targets, *self._columns, self._starts[pairs], self._ends[pairs], most
        )
        return pairs, offsets, paths

    def paths(self) -> Iterator[tuple[slice, Array, Array]]:
        """Blocks of two-step pairs: which, where each one's paths begin, and the paths."""
        yield from self._kept
        yield from map(self._list, self._blocks[len(self._kept) :])

    def normalised(self, weights: Array) -> Array:
        return host.normalise(self.indptr, weights)

    def expect(self, p: Array, two: Array) -> tuple[Array, Array]:
        """The expected use of each transition by the two-step pairs, and each pair's chance."""
        credit, chance = np.zeros(p.size), np.ones(two.size)
        for pairs, offsets, paths in self.paths():
            host.share_out(offsets, paths, two[pairs], p, credit, chance[pairs])
        return credit * p, chance

    def minimise(self, one: Array, two: Array, tolerance: float) -> tuple[Array, int, bool]:
        """EM with the middle state hidden, until no probability moves by more than `tolerance`."""
        p = self.normalised(one)
        for iteration in range(1, _MOST_ITERATIONS + 1):
            p, before = self.normalised(one + self.expect(p, two)[0]), p
            if np.abs(p - before).max() <= tolerance:
                return p, iteration, True
        return p, _MOST_ITERATIONS, False

    def refit(self, one: Array, two: Array, tolerance: float) -> Array:
        """As `minimise`, and faster where many counts are 0."""
        if len(self._blocks) != 1:
            return self.minimise(one, two, tolerance)[0]
        return host.refit(self.indptr, *self._kept[0][1:], one, two, tolerance, 200)
