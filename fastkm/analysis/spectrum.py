"""The time scales on which a chain relaxes, from the eigenvalues of its matrix.

The eigenvalues of a chain with a strong drift, such as a queue, are so sensitive that rounding can
move them by far more than their distance from 1. So the matrix is balanced first, and the result is
checked against that of a copy whose entries differ in their last digits.
"""

from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.models.chain import structure
from fastkm.models.chain.model import MarkovChain
from fastkm.models.chain.potentials import balanced

_DENSE_STATES = 500
"""The most states for which all eigenvalues are computed."""
_FEWEST_ARNOLDI_VECTORS = 40
_MOST_RESTARTS = 300
_EIGENVALUE_TOLERANCE = 1e-12
_SHIFT = 1 + 1e-11
"""A shift just off the eigenvalues 1 and -1, at which the matrix could not be inverted."""
_FURTHER_MODES = 10
"""The extra modes sought, as one that oscillates lies further from 1 than its modulus says."""
_MOST_DENSE_STATES = 3000
_ROUNDING = 1e-14
"""An eigenvalue whose size is this near to 1 never relaxes."""
_ASYMMETRY = 1e-9
_NUDGE = 1e-14
_SAME_TIME = 1e-3
_NEGLIGIBLE = 1e-2
"""Smaller eigenvalues are gone within a quarter of a step, and need not agree."""


def _near(matrix: Any, shift: float, count: int) -> Array:
    from scipy.sparse.linalg import eigs

    start = np.random.default_rng(0).random(matrix.shape[0])
    return eigs(
        matrix.tocsc(), count + _FURTHER_MODES, sigma=shift, v0=start, return_eigenvectors=False
    )


def _beside_one(matrix: Any, count: int, is_lazy: bool) -> Array:
    """Give the eigenvalues nearest to 1. Those of a symmetric matrix may lie near -1 too."""
    upper = _near(matrix, _SHIFT, count)
    if is_lazy or 1 - 2 * matrix.diagonal().min() < upper.real.min():  # by Gershgorin's bound
        return upper
    lower = _near(matrix, -_SHIFT, count)
    return np.concatenate([upper[upper.real > 0], lower[lower.real < 0]])


def _eigenvalues(matrix: Any, count: int, is_symmetric: bool) -> Array:
    """Find at least the `count` eigenvalues of largest modulus, in any order."""
    from scipy.sparse.linalg import ArpackNoConvergence, eigs

    states = matrix.shape[0]
    all_of = np.linalg.eigvalsh if is_symmetric else np.linalg.eigvals
    if states <= max(_DENSE_STATES, 4 * count):  # iterating pays only for a small part of them
        return all_of(matrix.toarray())
    # A chain that mostly stays where it is has no mode that oscillates fast.
    is_lazy = matrix.diagonal().min() >= 0.5
    if (is_lazy or is_symmetric) and structure.is_planar(matrix):
        return _beside_one(matrix, count, is_lazy)
    options = {
        "k": count + 1,  # the last may be one of a complex pair
        "v0": np.random.default_rng(0).random(states),  # so that the result repeats
        "ncv": max(3 * count, _FEWEST_ARNOLDI_VECTORS),
        "return_eigenvectors": False,
    }
    try:
        return eigs(matrix, maxiter=_MOST_RESTARTS, tol=_EIGENVALUE_TOLERANCE, **options)
    except ArpackNoConvergence:
        if states <= _MOST_DENSE_STATES:
            return all_of(matrix.toarray())
    if not (is_lazy or is_symmetric):
        raise InputError(
            "The chain mixes too slowly for its eigenvalues to be found, and some of its slowest "
            "modes may oscillate. Fit it at a longer lag, or with fewer states."
        )
    return _beside_one(matrix, count, is_lazy)


def _largest_sizes(matrix: Any, count: int) -> Array:
    """Find the moduli of the largest eigenvalues of a strongly connected set of states."""
    if structure.is_planar(matrix):  # a wider chain is too well connected to be far from normal
        matrix = balanced(matrix)
    is_symmetric = abs(matrix - matrix.T).max() <= _ASYMMETRY * matrix.max()
    sizes = np.sort(abs(_eigenvalues(matrix, count, is_symmetric)))[::-1][:count]
    if is_symmetric:
        return sizes
    nudged = matrix.T.tocsr()
    nudged.data = nudged.data * (1 + _NUDGE * np.random.default_rng(0).normal(size=matrix.nnz))
    again = np.sort(abs(_eigenvalues(nudged, count, is_symmetric)))[::-1][:count]
    rates, other_rates = -np.log(np.maximum([sizes, again], _NEGLIGIBLE))
    if not np.allclose(rates, other_rates, rtol=_SAME_TIME, atol=_EIGENVALUE_TOLERANCE):
        raise InputError(
            "The chain is so far from normal that rounding decides its eigenvalues. Its passage "
            "times are sound: use passage_times, or ask for fewer time scales."
        )
    return sizes


def relaxation_times(chain: MarkovChain, count: int = 5) -> Array:
    """Compute the longest implied time scales, -dt / ln abs(eigenvalue), but the stationary one.

    For their intervals, give this function of `resample.chain` to `bootstrap`.

    Parameters
    ----------
    chain : MarkovChain
        Fitted or given.
    count : int
        How many, at most.

    Returns
    -------
    ndarray
        In the chain's `time_unit`, falling. What never relaxes has inf.
    """
    from scipy.sparse.csgraph import connected_components

    if not isinstance(chain, MarkovChain):
        raise InputError(f"This needs a MarkovChain, not {chain!r:.60}.")
    wanted = checks.whole(count, "count", 1) + 1
    matrix = chain.matrix
    # The eigenvalues are those of the strongly connected sets, and an iteration over the whole
    # would find only one of several that are equal.
    _, labels = connected_components(matrix, connection="strong")
    members = np.bincount(labels)
    is_closed = structure.closed_classes(matrix) >= 0
    moduli = [matrix.diagonal()[members[labels] == 1]]
    for states in np.split(np.argsort(labels, kind="stable"), members.cumsum()[:-1]):
        if states.size > 1:
            moduli.append(_largest_sizes(matrix[states][:, states], wanted))
            if is_closed[states[0]]:
                moduli[-1][0] = 1
    sizes = np.sort(np.concatenate(moduli))[::-1][1:wanted]
    sizes = np.where(sizes > 1 - _ROUNDING, 1, sizes)
    with np.errstate(divide="ignore"):
        return chain.dt / abs(np.log(sizes))
