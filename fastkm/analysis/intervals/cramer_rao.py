"""The Cramer-Rao bound on a fitted chain's transition probabilities."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array
from fastkm.analysis.checks.measured import axes_of
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.models.chain.account import REVERSIBLE
from fastkm.models.chain.likelihood import Likelihood
from fastkm.models.chain.model import MarkovChain
from fastkm.models.chain.structure import entry_rows

# The exact bound solves a dense system, with an unknown for each transition.
_EXACT_BY_DEFAULT = 2000
_EXACT_AT_MOST = 10**4


@dataclass(frozen=True, eq=False)
class TransitionErrors:
    """The standard errors of a fitted chain's transition probabilities.

    Attributes
    ----------
    sigma : object
        The bound on each probability's standard deviation, sparse like `chain.matrix`.
    method : str
        One of `one-step`, `two-step exact` and `two-step diagonal`.
    single_exit : ndarray
        True for states with only one observed transition. Their sigma of 0 means nothing.
    """

    sigma: Any
    method: str
    single_exit: Array


def _two_step_curvature(p: Array, counts: Array, offsets: Array, paths: Array) -> Array:
    """Compute the Hessian of -sum C log q, which is sum C (q' q'^T / q^2 - q'' / q).

    The sum is over pairs of states, and q sums p[first] p[second] over a pair's two-step paths.
    """
    from scipy.sparse import csr_array

    first, second = paths.T.astype(np.int64)
    pair = entry_rows(offsets.astype(np.int64))
    q = np.bincount(pair, p[first] * p[second], counts.size)
    weight = (np.sqrt(counts) / q)[pair]
    entries = np.concatenate([p[second] * weight, p[first] * weight])
    where = np.tile(pair, 2), np.concatenate([first, second])
    slopes = csr_array((entries, where), shape=(counts.size, p.size))
    bends = csr_array(((counts / q)[pair], (first, second)), shape=(p.size, p.size))
    return (slopes.T @ slopes - bends - bends.T).toarray()


def _hessian(chain: MarkovChain, diagonal: bool) -> Array:
    """Compute the Hessian of -sum C1 log P - sum C2 log (P P) in P's entries, or its diagonal."""
    p = chain.matrix.data
    two = chain.two_step_counts
    of_one_step = chain.counts.data / p**2
    hessian = of_one_step if diagonal else np.diag(of_one_step)
    for pairs, offsets, paths in Likelihood(chain.counts, two).paths():
        counts = two.data[pairs]
        if diagonal:
            host.add_curvature(offsets, paths, counts.astype(np.float64), p.copy(), hessian)
        else:
            hessian += _two_step_curvature(p, counts, offsets, paths)
    return hessian


def _one_step_variances(chain: MarkovChain) -> Array:
    p = chain.matrix.data
    departures = chain.counts.sum(axis=1)
    return p * (1 - p) / departures[entry_rows(chain.matrix.indptr)]


def _exact_variances(chain: MarkovChain) -> Array:
    """Compute the diagonal of U (U' H U)^-1 U'."""
    size = chain.matrix.data.size
    checks.whole(size, "For the exact bound, the number of transitions", 1, _EXACT_AT_MOST)
    # Each column of U raises one probability at the cost of its state's first, so sums stay 1.
    state = entry_rows(chain.matrix.indptr)
    firsts = chain.matrix.indptr[:-1]
    free = np.setdiff1d(np.arange(size), firsts)
    columns = np.arange(free.size)
    u = np.zeros((size, free.size))
    u[free, columns] = 1
    u[firsts[state[free]], columns] = -1
    reduced = u.T @ _hessian(chain, diagonal=False) @ u
    return (u * np.linalg.solve(reduced, u.T).T).sum(axis=1)


def _diagonal_variances(chain: MarkovChain) -> Array:
    """Compute the variances for a diagonal H, given that each row of P sums to 1."""
    indptr = chain.matrix.indptr
    free = 1 / _hessian(chain, diagonal=True)
    of_state = np.add.reduceat(free, indptr[:-1])
    return free * (1 - free / of_state[entry_rows(indptr)])


def cramer_rao(chain: MarkovChain, *, method: str = "auto") -> TransitionErrors:
    """Compute the Cramer-Rao bound on the error of each transition probability.

    For a one-step fit it is sqrt(p (1 - p) / n). For a two-step fit the covariance is U (U' H U)^-1
    U', where H is the objective's Hessian and U spans the changes that keep the row sums.

    `method` is "exact", "diagonal" (of H), or "auto": exact up to 2,000 transitions. The two-step
    objective uses the data twice, so its bound is well below the real scatter.

    Parameters
    ----------
    chain : MarkovChain
        From `fit`.
    method : {"auto", "exact", "diagonal"}
        How the two-step Hessian is inverted.

    Returns
    -------
    TransitionErrors
    """
    checks.one_of(method, "method", ("auto", "exact", "diagonal"))
    axes_of(chain)  # which refuses a chain that was not fitted
    matrix = chain.matrix
    if chain.account and chain.account.estimator == REVERSIBLE:
        raise InputError(
            "These errors ignore detailed balance. For a reversible fit, use bootstrap."
        )
    if chain.account and chain.account.estimator == "one-step":
        label = "one-step"
        variance = _one_step_variances(chain)
    elif method == "exact" or (method == "auto" and matrix.data.size <= _EXACT_BY_DEFAULT):
        label = "two-step exact"
        variance = _exact_variances(chain)
    else:
        label = "two-step diagonal"
        variance = _diagonal_variances(chain)
    sigma = matrix.copy()
    sigma.data = np.sqrt(np.maximum(variance, 0))
    return TransitionErrors(sigma, label, single_exit=np.diff(matrix.indptr) == 1)
