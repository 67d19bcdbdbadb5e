"""A chain's closed classes, period and stationary law."""

import math
import threading
from concurrent.futures import Future, wait
from typing import Any

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array

_BAND_ENTRIES = 2**27
_QUICK_WORK = 3e8
_SLOW_WORK = 1e11
_ITERATION_WORK = 5e9
_TOLERANCE = 1e-12


def entry_rows(indptr: Array) -> Array:
    """The row of each entry of a CSR matrix."""
    return np.repeat(np.arange(indptr.size - 1, dtype=np.int32), np.diff(indptr))


def closed_classes(matrix: Any) -> Array:
    """For each state, the number of its closed class, or -1 if it is transient."""
    from scipy.sparse.csgraph import connected_components

    count, label = connected_components(matrix, connection="strong")
    closed = np.ones(count, bool)
    if count > 1:
        leaving = label[entry_rows(matrix.indptr)]
        closed[leaving[leaving != label[matrix.indices]]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[label]


def common_period(matrix: Any, classes: Array) -> int:
    """The least common multiple of the closed classes' periods, or 1 if that is impractical."""
    from scipy.sparse.csgraph import dijkstra

    if np.unique(classes[(matrix.diagonal() > 0) & (classes >= 0)]).size > classes.max():
        return 1
    found, roots = np.unique(classes, return_index=True)
    depth = dijkstra(matrix, indices=roots[found >= 0], unweighted=True, min_only=True)
    rows = entry_rows(matrix.indptr)
    inside = classes[rows] >= 0
    slack = (depth[rows[inside]] + 1 - depth[matrix.indices[inside]]).astype(np.int64)
    periods = np.zeros(classes.max() + 1, np.int64)
    np.gcd.at(periods, classes[rows[inside]], slack)
    period = math.lcm(*np.unique(periods).tolist())
    return period if period <= 2**24 else 1


def stationary_law(matrix: Any, tolerance: float = _TOLERANCE) -> Array:
    """The stationary law of an irreducible chain.

    Elimination is exact however slowly the chain mixes, but needs a narrow band. Iteration needs
    fast mixing. A sparse LU factorisation takes what is left.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = matrix.shape[0]
    matrix = matrix.copy()
    rows = entry_rows(matrix.indptr)
    matrix.data /= np.add.reduceat(matrix.data, matrix.indptr[:-1])[rows]
    if matrix.nnz > 2**22 and (law := _iterate(matrix, 200, tolerance)) is not None:
        return law
    place = np.argsort(reverse_cuthill_mckee(matrix))
    rows, columns = place[rows], place[matrix.indices]
    reach = int(np.abs(rows - columns).max())
    work = size * reach**2 if size * (2 * reach + 1) <= _BAND_ENTRIES else np.inf
    rounds = int(_ITERATION_WORK / (matrix.nnz + 10**4))
    if work > _QUICK_WORK and (law := _iterate(matrix, rounds, tolerance)) is not None:
        return law
    if work > _SLOW_WORK:
        return _factorise(matrix)

    band = np.zeros((size, 2 * reach + 1))
    band[rows, columns - rows + reach] = matrix.data
    block = max(1, 2**28 // (reach**2 + 1))
    for first in range(size - 1, 0, -block):
        host.eliminate(band, reach, first, max(first - block, 0))
    law = host.substitute(band, reach)[place]
    return law / law.sum()


def _by_column(matrix: Any) -> tuple[Array, Array, Array]:
    columns = matrix.tocsc()
    return columns.indptr.astype(np.int64), columns.indices.astype(np.int32), columns.data


def law_near(matrix: Any, guess: Array) -> Array:
    """The stationary law to about 1e-6, from one that is like it, by BiCGSTAB."""
    if guess.size > 500 and matrix.nnz < 2**20:
        law = host.bicgstab(*_by_column(matrix), guess, 1e-8, 300)
        if law.min() > -1e-8:
            return np.maximum(law, 0) / np.maximum(law, 0).sum()
    return stationary_law(matrix, 1e-5)


def _iterate(matrix: Any, rounds: int, tolerance: float = _TOLERANCE) -> Array | None:
    """Run two different laws forward until they agree, which a stalled one would not show."""
    arrays, size = _by_column(matrix), matrix.shape[0]
    laws = np.column_stack([np.ones(size), np.random.default_rng(0).random(size) ** 8])
    batch = int(np.clip(2**25 // matrix.nnz, 1, 50))
    for _ in range(0, rounds, batch):
        before = laws / laws.sum(axis=0)
        laws = host.iterate(*arrays, before, batch)
        if np.abs(laws[:, 0] - laws[:, 1]).sum() + np.abs(laws - before).sum() < tolerance:
            return laws[:, 0] / laws[:, 0].sum()
    return None


def balance_of(matrix: Any) -> Any:
    """1 - P. No 1 - p is formed, so that rare exits keep their digits."""
    from scipy import sparse

    moves = matrix - sparse.diags_array(matrix.diagonal())
    return (sparse.diags_array(moves.sum(axis=1)) - moves).tocsr()


def factorised(balance: Any) -> Any:
    """The LU factors of a part of a balance. Its diagonal dominates, so it needs no pivoting,
    which would undo the ordering that keeps the factors sparse."""
    from scipy.sparse.linalg import splu

    solved: Future[Any] = Future()

    def solve() -> None:
        try:
            unpivoted = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
            solved.set_result(splu(balance.tocsc(), permc_spec="MMD_AT_PLUS_A", **unpivoted))
        except Exception as error:
            solved.set_exception(error)

    threading.Thread(target=solve, daemon=True).start()  # SuperLU cannot be interrupted
    while not solved.done():
        wait([solved], timeout=0.2)
    return solved.result()


def _factorise(matrix: Any) -> Array:
    balance, pinned = balance_of(matrix).T, int(np.argmax(matrix.sum(axis=0)))
    others = np.arange(matrix.shape[0]) != pinned
    entering = -balance[others][:, [pinned]].toarray()[:, 0]
    law = factorised(balance[others][:, others]).solve(entering)
    law = np.insert(np.maximum(law, 0), pinned, 1.0)
    return law / law.sum()
