"""How a chain relaxes, where it ends up, and how long it takes to get somewhere."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError, warn
from fastkm.models.chain import structure
from fastkm.models.chain.model import MarkovChain

_DENSE_STATES = 500


class ClosedClass(NamedTuple):
    """States that all reach each other and are never left.

    Attributes
    ----------
    states : ndarray
    stationary : ndarray
        The probability of each of them, once the chain is there.
    """

    states: Array
    stationary: Array


def _matrix(chain: MarkovChain) -> Any:
    if not isinstance(chain, MarkovChain):
        raise InputError(f"This needs a MarkovChain, not {chain!r:.60}.")
    return chain.matrix


def _mask(chain: MarkovChain, states: ArrayLike, name: str) -> Array:
    given = np.atleast_1d(states)
    mask = given if given.dtype == bool else np.isin(np.arange(chain.states), given)
    known = given.dtype == bool or np.unique(given).size == mask.sum()
    if not known or mask.shape != (chain.states,) or not mask.any():
        raise InputError(
            f"{name} must be states from 0 to {chain.states - 1:,}, or a mask of some."
        )
    return mask


def _reaching(matrix: Any, goal: Array, barred: Array) -> Array:
    """Which states have a way to a goal that passes no barred state."""
    from scipy.sparse.csgraph import dijkstra

    if not goal.any():
        return goal
    ways = matrix.multiply(~barred[:, None]).T.tocsr()
    ways.eliminate_zeros()
    return np.isfinite(dijkstra(ways, indices=np.flatnonzero(goal), unweighted=True, min_only=True))


def _gathered(matrix: Any, free: Array, gains: Array) -> Array:
    """The mean sum of the gains until the free states are left."""
    if not free.any():
        return gains[free]
    factors = structure.factorised(balance := structure.balance_of(matrix)[free][:, free])
    spread = np.abs(factors.solve(balance.diagonal())).max()
    if spread > 1e13:
        warn(f"Leaving takes some {spread:.0e} moves, so rounding may have spoilt the result.")
    return factors.solve(gains[free])


def closed_classes(chain: MarkovChain) -> list[ClosedClass]:
    """The sets of states in which the chain can end up, each with its stationary law.

    Parameters
    ----------
    chain : MarkovChain
        Fitted or given.

    Returns
    -------
    list of ClosedClass
        In the order of their first states.
    """
    labels = structure.closed_classes(matrix := _matrix(chain))
    order = np.flatnonzero(labels >= 0)[np.argsort(labels[labels >= 0], kind="stable")]
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return [
        ClosedClass(x, structure.stationary_law(matrix[x][:, x]) if x.size > 1 else np.ones(1))
        for x in sorted(groups, key=min)
    ]


def relaxation_times(chain: MarkovChain, count: int = 5) -> Array:
    """The longest implied time scales, -dt / ln |eigenvalue|, without the stationary one.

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
    from scipy.sparse.linalg import ArpackNoConvergence, eigs

    matrix, wanted = _matrix(chain), checks.whole(count, "count", 1) + 1
    if chain.states <= max(_DENSE_STATES, 4 * wanted):
        values = np.linalg.eigvals(matrix.toarray())
    else:
        start = np.random.default_rng(0).random(chain.states)
        options = {"v0": start, "return_eigenvectors": False, "ncv": max(3 * wanted, 40)}
        try:
            values = eigs(matrix, wanted + 1, maxiter=300, tol=1e-12, **options)
        except ArpackNoConvergence:
            warn("The chain mixes slowly, so only modes that do not oscillate fast were sought.")
            values = eigs(matrix.tocsc(), wanted + 1, sigma=1 + 1e-9, **options)
    sizes = np.sort(abs(values))[::-1][1:wanted]
    with np.errstate(divide="ignore"):
        return chain.dt / abs(np.log(np.where(sizes > 1 - 1e-14, 1, sizes)))


def passage_times(chain: MarkovChain, target: ArrayLike) -> Array:
    """From each state, the mean time until the chain is first in a target.

    Parameters
    ----------
    chain : MarkovChain
        Fitted or given.
    target : int, list of int, or mask
        The states to reach, such as `chain.values[:, 0] > 20`.

    Returns
    -------
    ndarray
        In the chain's `time_unit`: 0 in the target, and inf where it may never be reached.

    Examples
    --------
    >>> passage_times(MarkovChain([[0.9, 0.1], [0.3, 0.7]]), 1).round(6).tolist()
    [10.0, 0.0]
    """
    matrix, goal = _matrix(chain), _mask(chain, target, "target")
    lost = _reaching(matrix, ~_reaching(matrix, goal, goal), goal)
    times, free = np.where(lost, np.inf, 0), ~lost & ~goal
    times[free] = _gathered(matrix, free, np.full(chain.states, chain.dt))
    return times


def committor(chain: MarkovChain, source: ArrayLike, target: ArrayLike) -> Array:
    """From each state, the probability of reaching a target before a source.

    Parameters
    ----------
    chain : MarkovChain
        Fitted or given.
    source : int, list of int, or mask
        The states in which it is 0.
    target : int, list of int, or mask
        Those in which it is 1.

    Returns
    -------
    ndarray
    """
    matrix, goal, home = (
        _matrix(chain),
        _mask(chain, target, "target"),
        _mask(chain, source, "source"),
    )
    if (goal & home).any():
        raise InputError(f"State {np.argmax(goal & home)} is both a source and a target.")
    chances, free = goal.astype(float), _reaching(matrix, goal, home) & ~goal
    chances[free] = np.clip(_gathered(matrix, free, matrix @ chances), 0, 1)
    return chances
