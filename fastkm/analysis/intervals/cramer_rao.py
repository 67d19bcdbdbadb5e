"""The Cramer-Rao bound on a fitted chain's transition probabilities."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array
from fastkm.analysis.checks.measured import axes_of
from fastkm.base import checks
from fastkm.models.chain.likelihood import Likelihood
from fastkm.models.chain.model import MarkovChain
from fastkm.models.chain.structure import entry_rows

_EXACT_TRANSITIONS = 2000


@dataclass(frozen=True, eq=False)
class TransitionErrors:
    """How uncertain a fitted chain's probabilities are.

    Attributes
    ----------
    sigma : object
        The bound on each probability's standard deviation, sparse like `chain.matrix`.
    method : str
        One of `one-step`, `two-step exact` and `two-step diagonal`.
    single_exit : ndarray
        True for states that were only ever left one way. Their sigma of 0 means nothing.
    """

    sigma: Any
    method: str
    single_exit: Array


def _hessian(chain: MarkovChain, diagonal: bool) -> Array:
    """Of -sum C1 log P - sum C2 log (P P), over the entries of P."""
    from scipy.sparse import csr_array

    p, two = chain.matrix.data, chain.two_step_counts
    own = chain.counts.data / p**2
    hessian = own if diagonal else np.diag(own)
    for pairs, offsets, paths in Likelihood(chain.counts, two).paths():
        if diagonal:
            host.add_curvature(
                offsets, paths, two.data[pairs].astype(np.float64), p.copy(), hessian
            )
            continue
        counts, (first, second) = two.data[pairs], paths.T.astype(np.int64)
        pair = entry_rows(offsets.astype(np.int64))
        chance = np.bincount(pair, p[first] * p[second], counts.size)
        weight = (np.sqrt(counts) / chance)[pair]
        entries = np.concatenate([p[second] * weight, p[first] * weight])
        where = np.tile(pair, 2), np.concatenate([first, second])
        slopes = csr_array((entries, where), shape=(counts.size, p.size))
        bends = csr_array(((counts / chance)[pair], (first, second)), shape=(p.size, p.size))
        hessian += (slopes.T @ slopes - bends - bends.T).toarray()
    return hessian


def cramer_rao(chain: MarkovChain, *, method: str = "auto") -> TransitionErrors:
    """One-step: sqrt(p (1 - p) / n). Two-step: U (U' H U)^-1 U', with H the objective's Hessian
    and U spanning the changes that keep the row sums.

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
    axes_of(chain)
    matrix = chain.matrix
    p, rows, begins = matrix.data, entry_rows(matrix.indptr), matrix.indptr[:-1]
    if chain.account and chain.account.estimator == "one-step":
        label, variance = "one-step", p * (1 - p) / chain.counts.sum(axis=1)[rows]
    elif method == "exact" or (method == "auto" and p.size <= _EXACT_TRANSITIONS):
        checks.whole(p.size, "For the exact bound, the number of transitions", 1, 10**4)
        free = np.setdiff1d(np.arange(p.size), begins)
        basis = np.zeros((p.size, free.size))
        basis[free, np.arange(free.size)], basis[begins[rows[free]], np.arange(free.size)] = 1, -1
        reduced = basis.T @ _hessian(chain, diagonal=False) @ basis
        label = "two-step exact"
        variance = (basis * np.linalg.solve(reduced, basis.T).T).sum(axis=1)
    else:
        loose = 1 / _hessian(chain, diagonal=True)
        label = "two-step diagonal"
        variance = loose * (1 - loose / np.add.reduceat(loose, begins)[rows])
    sigma = matrix.copy()
    sigma.data = np.sqrt(np.maximum(variance, 0))
    return TransitionErrors(sigma, label, np.diff(matrix.indptr) == 1)
