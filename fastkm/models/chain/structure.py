"""A chain's closed classes, period and stationary distribution.

Matrices are CSR. Their rows are start states here, and not time steps.
"""

import math
import threading
from concurrent.futures import Future, wait
from typing import Any

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError

_LONGEST_PERIOD = 2**24
"""The longest period that is reported. A longer one is of no practical use to the sampler."""

_TOLERANCE = 1e-12
"""The L1 distance within which two iterated distributions must agree."""
_LARGE_TRANSITIONS = 2**22
_TRIAL_ROUNDS = 200
"""The rounds of power iteration that a large chain tries before it is ordered into a band."""
_BAND_ENTRIES = 2**27
"""The largest band that is allocated: 1 GiB."""
_QUICK_WORK = 3e8
"""The most operations of an elimination that is done without trying to iterate first."""
_SLOW_WORK = 1e11
"""The most operations of any elimination. Beyond them, the sparse LU factorisation is used."""
_PLANAR_BANDWIDTH = 8
"""The largest bandwidth / sqrt(states) of a planar chain. An n x n grid has a bandwidth near n."""
_ITERATION_WORK = 5e9
"""The visits to a transition after which iteration is given up."""
_ROUND_OVERHEAD = 10**4
"""The fixed cost of a round, counted in transitions. It bounds the rounds of a small chain."""
_ELIMINATION_CALL_WORK = 2**28
_ITERATION_CALL_WORK = 2**25
"""The work in one call of each kernel, which is bounded so that Ctrl-C stays responsive."""
_MOST_ROUNDS_IN_A_CALL = 50
"""The most rounds in one call, since convergence is tested only between calls."""
_SKEW = 8
"""The power that turns uniform draws into a start far from the uniform distribution."""

_NEAR_FEWEST_STATES = 500
_NEAR_MOST_TRANSITIONS = 2**20
"""The two sizes between which `distribution_near` uses BiCGSTAB."""
_NEAR_RESIDUAL = 1e-8
_NEAR_ROUNDS = 300
_NEAR_TOLERANCE = 1e-5
"""The replacement for `_TOLERANCE` where BiCGSTAB is not used, or fails."""
_WAKE_SECONDS = 0.2
"""The interval at which a wait is interrupted, so that Ctrl-C stays responsive."""


def entry_rows(indptr: Array) -> Array:
    """Return the row of each entry of a CSR matrix."""
    return np.repeat(np.arange(indptr.size - 1, dtype=np.int32), np.diff(indptr))


def largest_class(counts: Any, observations: Array) -> Array:
    """Return a mask of the strongly connected set of states with the most observations."""
    from scipy.sparse.csgraph import connected_components

    _, label = connected_components(counts, connection="strong")
    # A state alone in its set is returned to only if it steps to itself.
    recurrent = (np.bincount(label)[label] > 1) | (counts.diagonal() > 0)
    if not recurrent.any():
        raise InputError(
            "The series never returns to a state that it has left, so no chain can be fitted. "
            "Use fewer bins or a longer series, with consecutive complete rows."
        )
    return label == np.argmax(np.bincount(label, np.where(recurrent, observations, 0)))


def closed_classes(matrix: Any) -> Array:
    """Return the number of each state's closed communicating class, or -1 if it is transient."""
    from scipy.sparse.csgraph import connected_components

    count, label = connected_components(matrix, connection="strong")
    closed = np.ones(count, bool)
    if count > 1:
        leaving = label[entry_rows(matrix.indptr)]
        entered = label[matrix.indices]
        closed[leaving[leaving != entered]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[label]


def common_period(matrix: Any, classes: Array) -> int:
    """Return the least common multiple of the closed classes' periods, or 1 if it is too long."""
    from scipy.sparse.csgraph import dijkstra

    stays = (matrix.diagonal() > 0) & (classes >= 0)
    if np.unique(classes[stays]).size > classes.max():  # each class has a cycle of one step
        return 1

    # With a state's depth its distance from the root of its class, the period is the greatest
    # common divisor of depth(start) + 1 - depth(end) over the class's transitions.
    numbers, roots = np.unique(classes, return_index=True)
    depth = dijkstra(matrix, indices=roots[numbers >= 0], unweighted=True, min_only=True)
    starts = entry_rows(matrix.indptr)
    inside = classes[starts] >= 0
    starts = starts[inside]
    ends = matrix.indices[inside]
    slack = (depth[starts] + 1 - depth[ends]).astype(np.int64)
    periods = np.zeros(classes.max() + 1, np.int64)
    np.gcd.at(periods, classes[starts], slack)
    period = math.lcm(*np.unique(periods).tolist())
    return period if period <= _LONGEST_PERIOD else 1


class _Band:
    """A chain whose states are renumbered, so that its transitions lie near the diagonal."""

    def __init__(self, matrix: Any, starts: Array) -> None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        self.states = matrix.shape[0]
        self.probabilities = matrix.data
        self.place = np.argsort(reverse_cuthill_mckee(matrix))
        self.starts = self.place[starts]
        self.moves = self.place[matrix.indices] - self.starts
        self.bandwidth = int(np.abs(self.moves).max())
        self.width = 2 * self.bandwidth + 1

    @property
    def work(self) -> float:
        """The number of operations in an elimination, or inf if the band is too large to hold."""
        if self.states * self.width > _BAND_ENTRIES:
            return np.inf
        return self.states * self.bandwidth**2

    def distribution(self) -> Array:
        """Solve for the stationary distribution by Grassmann-Taksar-Heyman state reduction."""
        band = np.zeros((self.states, self.width))
        band[self.starts, self.moves + self.bandwidth] = self.probabilities
        states_in_a_call = max(1, _ELIMINATION_CALL_WORK // (self.bandwidth**2 + 1))
        for first in range(self.states - 1, 0, -states_in_a_call):
            host.eliminate(band, self.bandwidth, first, max(first - states_in_a_call, 0))
        distribution = host.substitute(band, self.bandwidth)[self.place]
        return distribution / distribution.sum()


def is_narrow(matrix: Any) -> bool:
    """Tell whether a chain's states can be ordered into a band that is quick to eliminate."""
    return _Band(matrix, entry_rows(matrix.indptr)).work <= _QUICK_WORK


def is_planar(matrix: Any) -> bool:
    """Tell whether a chain is about as sparse as a planar grid, so that it factorises quickly."""
    if matrix.nnz > _LARGE_TRANSITIONS:
        return False
    band = _Band(matrix, entry_rows(matrix.indptr))
    return band.work <= _QUICK_WORK or band.bandwidth**2 <= _PLANAR_BANDWIDTH**2 * band.states


def stationary_distribution(matrix: Any, tolerance: float = _TOLERANCE) -> Array:
    """Return the stationary distribution of an irreducible chain.

    Elimination is exact however slowly the chain mixes, but needs a narrow band. Iteration needs
    fast mixing. A sparse LU factorisation takes what is left.
    """
    matrix = matrix.copy()
    starts = entry_rows(matrix.indptr)
    matrix.data /= np.add.reduceat(matrix.data, matrix.indptr[:-1])[starts]
    if matrix.nnz > _LARGE_TRANSITIONS:
        distribution = _iterate(matrix, _TRIAL_ROUNDS, tolerance)
        if distribution is not None:
            return distribution
    band = _Band(matrix, starts)
    if band.work > _QUICK_WORK and matrix.diagonal().min() >= 0.5 and is_planar(matrix):
        return _factorise(matrix)  # it diffuses, so iterating would take long
    if band.work > _QUICK_WORK:
        rounds = int(_ITERATION_WORK / (matrix.nnz + _ROUND_OVERHEAD))
        distribution = _iterate(matrix, rounds, tolerance)
        if distribution is not None:
            return distribution
    return _factorise(matrix) if band.work > _SLOW_WORK else band.distribution()


def _by_column(matrix: Any) -> tuple[Array, Array, Array]:
    """Return the CSC form: where each state's entries begin, their sources and probabilities."""
    columns = matrix.tocsc()
    return columns.indptr.astype(np.int64), columns.indices.astype(np.int32), columns.data


def distribution_near(matrix: Any, guess: Array) -> Array:
    """Return the stationary distribution to about 1e-6, by BiCGSTAB from a nearby guess."""
    if guess.size > _NEAR_FEWEST_STATES and matrix.nnz < _NEAR_MOST_TRANSITIONS:
        indptr, sources, p = _by_column(matrix)
        distribution = host.bicgstab(indptr, sources, p, guess, _NEAR_RESIDUAL, _NEAR_ROUNDS)
        if distribution.min() > -_NEAR_RESIDUAL:  # false for the NaN of a failure
            distribution = np.maximum(distribution, 0)
            return distribution / distribution.sum()
    return stationary_distribution(matrix, _NEAR_TOLERANCE)


def _iterate(matrix: Any, rounds: int, tolerance: float = _TOLERANCE) -> Array | None:
    """Find the stationary distribution by power iteration, or return None if it is too slow.

    Two different starts must agree, because a single one that has stalled looks converged.
    """
    indptr, sources, p = _by_column(matrix)
    states = matrix.shape[0]
    distributions = np.column_stack(
        [np.ones(states), np.random.default_rng(0).random(states) ** _SKEW]
    )
    rounds_in_a_call = int(np.clip(_ITERATION_CALL_WORK // matrix.nnz, 1, _MOST_ROUNDS_IN_A_CALL))
    for _ in range(0, rounds, rounds_in_a_call):
        before = distributions / distributions.sum(axis=0)
        distributions = host.iterate(indptr, sources, p, before, rounds_in_a_call)
        apart = np.abs(distributions[:, 0] - distributions[:, 1]).sum()
        moved = np.abs(distributions - before).sum()
        if apart + moved < tolerance:
            return distributions[:, 0] / distributions[:, 0].sum()
    return None


def balance_of(matrix: Any) -> Any:
    """Return 1 - P, with a diagonal summed from the other entries so that rare moves survive."""
    from scipy import sparse

    moves = matrix - sparse.diags_array(matrix.diagonal())
    return (sparse.diags_array(moves.sum(axis=1)) - moves).tocsr()


def factorised(balance: Any) -> Any:
    """Return the sparse LU factors of a principal submatrix of 1 - P."""
    from scipy.sparse.linalg import splu

    solved: Future[Any] = Future()

    def solve() -> None:
        try:
            # The diagonal dominates, so no pivoting is needed. Pivoting would undo the ordering
            # that keeps the factors sparse.
            unpivoted = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
            solved.set_result(splu(balance.tocsc(), permc_spec="MMD_AT_PLUS_A", **unpivoted))
        except Exception as error:
            solved.set_exception(error)

    threading.Thread(target=solve, daemon=True).start()  # SuperLU cannot be interrupted
    while not solved.done():
        wait([solved], timeout=_WAKE_SECONDS)
    return solved.result()


def _factorise(matrix: Any) -> Array:
    """Solve pi (1 - P) = 0. That is singular, so the state most entered is pinned at weight 1."""
    balance = balance_of(matrix).T
    pinned = int(np.argmax(matrix.sum(axis=0)))
    others = np.arange(matrix.shape[0]) != pinned
    entering = -balance[others][:, [pinned]].toarray()[:, 0]
    distribution = factorised(balance[others][:, others]).solve(entering)
    # If that state is rare, rounding decides the size and even the sign of all the others.
    distribution = np.insert(distribution, pinned, 1.0)
    distribution = np.maximum(distribution / distribution.sum(), 0)
    return distribution / distribution.sum()
