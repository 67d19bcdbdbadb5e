"""Newton's method for a potential u on the states, minimising sum_ij f_ij(u_j - u_i).

The sum runs over a chain's transitions, and each f_ij is convex. The fit with detailed balance and
the balancing of a matrix are both problems of this kind.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.models.chain import structure

_MOST_STEPS = 200
_MOST_HALVINGS = 40
_SETTLED = 1e-10
"""The largest change of any u_j - u_i at which the iteration has converged."""
_RIDGE = 1e-14
"""The ridge, relative to the Hessian's diagonal, against transitions of almost no weight."""
_SOLVED = 1e-12

Terms = Callable[[Array], tuple[Array, Array, Array]]
"""A function from the differences u_j - u_i to f, f' and f'' on each transition."""


def _newton_step(hessian: Any, gradient: Array, is_sparse: bool) -> Array:
    """Solve for the Newton step. The first state is pinned at 0, as only differences matter."""
    from scipy import sparse
    from scipy.sparse.linalg import cg

    diagonal = hessian.diagonal()[1:] + np.finfo(float).tiny
    rest = hessian[1:, 1:] + sparse.diags_array(_RIDGE * diagonal)
    if is_sparse:
        return np.append(0, structure.factorised(rest).solve(-gradient[1:]))
    step, _ = cg(rest, -gradient[1:], rtol=_SOLVED, M=sparse.diags_array(1 / diagonal))
    return np.append(0, step)


def best_differences(matrix: Any, terms: Terms) -> Array:
    """Minimise a sum of convex terms of u[end] - u[start], one for each entry of a matrix.

    Return those differences at the minimum. The matrix's states must be connected.
    """
    from scipy import sparse

    size, entries = matrix.shape[0], np.arange(matrix.nnz)
    places = (
        np.tile(entries, 2),
        np.concatenate([matrix.indices, structure.entry_rows(matrix.indptr)]),
    )
    incidence = sparse.csr_array(
        (np.repeat([1.0, -1.0], entries.size), places), (entries.size, size)
    )
    is_sparse = structure.is_planar(matrix)
    differences = np.zeros(entries.size)
    for _ in range(_MOST_STEPS if size > 1 else 0):
        values, slopes, curvatures = terms(differences)
        hessian = (incidence.T @ sparse.diags_array(curvatures) @ incidence).tocsr()
        move = incidence @ _newton_step(hessian, incidence.T @ slopes, is_sparse)
        with np.errstate(over="ignore"):
            for _ in range(_MOST_HALVINGS):
                # Near the minimum, rounding hides a gain that the slopes still show.
                if terms(differences + move)[0].sum() <= values.sum() * (1 + _SOLVED):
                    break
                move /= 2
        differences += move
        if np.abs(move).max() < _SETTLED:
            break
    return differences


def reversible_matrix(counts: Any) -> Any:
    """Return the maximum-likelihood matrix with detailed balance, for strongly connected counts.

    The flow between two states is (C_ij + C_ji) / (q_i + q_j), with q_i = C_i / pi_i. The q
    minimise the sum of C_ij log(1 + q_j / q_i). See Trendelkamp-Schroer, Wu, Paul and Noé,
    J. Chem. Phys. 143, 174101 (2015).
    """
    from scipy.special import expit

    both = (counts + counts.T).astype(float).tocsr()
    both.sort_indices()
    starts = structure.entry_rows(both.indptr)
    forwards = np.asarray(counts[starts, both.indices], float).ravel()

    def terms(rise: Array) -> tuple[Array, Array, Array]:
        share = expit(rise)
        return forwards * np.logaddexp(0, rise), forwards * share, forwards * share * expit(-rise)

    both.data *= expit(-best_differences(both, terms))
    both.data /= both.sum(axis=1)[starts]
    return both


def balanced(matrix: Any) -> Any:
    """Return the similar matrix D^-1 P D, with D diagonal, whose entries have the least sum.

    Under detailed balance its entries are sqrt(P_ij P_ji), so it is symmetric.
    """

    def terms(rise: Array) -> tuple[Array, Array, Array]:
        scaled = matrix.data * np.exp(rise)
        return scaled, scaled, scaled

    similar = matrix.copy()
    similar.data = terms(best_differences(matrix, terms))[0]
    return similar
