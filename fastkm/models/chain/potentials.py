"""Newton's method for a number on each state that enters only by its differences along transitions.

Both the fit with detailed balance and the balancing of a matrix are convex problems of this kind.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.models.chain import structure

_MOST_STEPS = 200
_MOST_HALVINGS = 40
_SETTLED = 1e-10
"""It ends when no difference along a transition moves by more."""
_RIDGE = 1e-14
"""Of the Hessian's diagonal. It keeps a transition of tiny weight from making it singular."""
_SOLVED = 1e-12

Terms = Callable[[Array], tuple[Array, Array, Array]]
"""Given the difference along each transition, it gives its term and that term's two derivatives."""


def _newton_step(hessian: Any, gradient: Array, is_sparse: bool) -> Array:
    """The first state stays at 0, as only differences count."""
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

    Its states must be connected. This gives those differences.
    """
    from scipy import sparse

    size, entries = matrix.shape[0], np.arange(matrix.nnz)
    places = (
        np.tile(entries, 2),
        np.concatenate([matrix.indices, structure.entry_rows(matrix.indptr)]),
    )
    along = sparse.csr_array((np.repeat([1.0, -1.0], entries.size), places), (entries.size, size))
    is_sparse = structure.is_planar(matrix)
    differences = np.zeros(entries.size)
    for _ in range(_MOST_STEPS if size > 1 else 0):
        values, slopes, bends = terms(differences)
        hessian = (along.T @ sparse.diags_array(bends) @ along).tocsr()
        move = along @ _newton_step(hessian, along.T @ slopes, is_sparse)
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
    """Give the most likely matrix with detailed balance, from strongly connected counts.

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
    """Give the matrix with the same eigenvalues, and the least sum of entries, that scaling makes.

    Under detailed balance its entries are sqrt(P_ij P_ji), so it is symmetric.
    """

    def terms(rise: Array) -> tuple[Array, Array, Array]:
        scaled = matrix.data * np.exp(rise)
        return scaled, scaled, scaled

    similar = matrix.copy()
    similar.data = terms(best_differences(matrix, terms))[0]
    return similar
