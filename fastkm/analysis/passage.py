"""The closed classes, mean first-passage times and committors of a chain."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import warn
from fastkm.base.errors import InputError
from fastkm.models.chain import structure
from fastkm.models.chain.leaving import gathered
from fastkm.models.chain.model import MarkovChain, has_labels, numbers_of


class ClosedClass(NamedTuple):
    """A closed communicating class: states that all reach each other and are never left.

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


def _states_at(chain: MarkovChain, values: Array, name: str) -> Array:
    """Mark the states whose cells hold some values, or that equal them if there are no cells."""
    if chain.values.shape[1] > 1:
        raise InputError(
            f"{name} must be whole numbers of states, or a mask such as chain.values[:, 0] > 20. A "
            "value means a state only if the chain has one variable."
        )
    if chain.axes:
        (axis,) = chain.axes
        matches = axis.index(values)[:, None] == axis.index(chain.values[:, 0])
    else:
        matches = np.isclose(values[:, None], chain.values[:, 0], atol=0)
    for value in values[~matches.any(axis=1)]:
        raise InputError(
            f"No state has the value {value:g}. As ints, {name} takes states from 0 "
            f"to {chain.states - 1:,}."
        )
    return matches.any(axis=0)


def _mask(chain: MarkovChain, states: ArrayLike, name: str) -> Array:
    """Make a mask of states that are given by index, by value as floats, or as a mask."""
    given = np.atleast_1d(states)
    if has_labels(chain) and given.dtype.kind in "iuf":
        given = numbers_of(chain, given, name)
    if given.dtype.kind == "f" and given.size:
        as_numbers = np.isin(np.arange(chain.states), given)
        could_be_numbers = np.unique(given).size == as_numbers.sum()
        given = _states_at(chain, given.ravel(), name)
        if could_be_numbers and (as_numbers != given).any():
            warn(
                "floats-as-states",
                f"Floats in {name} are taken as values. For numbers of states, give ints.",
            )
    if given.dtype == bool:
        mask = given
        known = True
    else:
        mask = np.isin(np.arange(chain.states), given)
        known = np.unique(given).size == mask.sum()
    if not known or mask.shape != (chain.states,) or not mask.any():
        raise InputError(
            f"{name} must be states from 0 to {chain.states - 1:,}, or a mask of some."
        )
    return mask


def _reaching(matrix: Any, goal: Array, barred: Array) -> Array:
    """Mark the states that have a path to a goal that passes no barred state."""
    from scipy.sparse.csgraph import dijkstra

    if not goal.any():
        return goal
    backwards = matrix.multiply(~barred[:, None]).T.tocsr()
    backwards.eliminate_zeros()
    moves = dijkstra(backwards, indices=np.flatnonzero(goal), unweighted=True, min_only=True)
    return np.isfinite(moves)


def closed_classes(chain: MarkovChain) -> list[ClosedClass]:
    """Find the closed communicating classes, each with its stationary distribution.

    Parameters
    ----------
    chain : MarkovChain
        Fitted or given.

    Returns
    -------
    list of ClosedClass
        In the order of their first states.
    """
    matrix = _matrix(chain)
    labels = structure.closed_classes(matrix)
    closed = np.flatnonzero(labels >= 0)
    by_class = closed[np.argsort(labels[closed], kind="stable")]
    groups = np.split(by_class, np.flatnonzero(np.diff(labels[by_class])) + 1)
    classes = []
    for states in sorted(groups, key=min):
        distribution = (
            structure.stationary_distribution(matrix[states][:, states])
            if states.size > 1
            else np.ones(1)
        )
        classes.append(ClosedClass(states, distribution))
    return classes


def passage_times(chain: MarkovChain, target: ArrayLike) -> Array:
    """Compute the mean first-passage time from each state to a target.

    The times solve (1 - P) t = dt outside the target. A chain that is too costly to factorise is
    solved by iteration, to within a millionth in every state.

    Parameters
    ----------
    chain : MarkovChain
        Fitted or given.
    target : int, float, list of them, or mask
        The states to reach, such as `chain.values[:, 0] > 20`. An int is a state's number, and a
        float a value of the one variable. If `fit` took integer states as they are, both are those.

    Returns
    -------
    ndarray
        In the chain's `time_unit`: 0 in the target, and inf where it may never be reached.

    Examples
    --------
    >>> passage_times(MarkovChain([[0.9, 0.1], [0.3, 0.7]]), 1).round(6).tolist()
    [10.0, 0.0]
    """
    matrix = _matrix(chain)
    goal = _mask(chain, target, "target")
    cut_off = ~_reaching(matrix, goal, barred=goal)
    # Any probability of being cut off before the target makes the mean infinite.
    lost = _reaching(matrix, cut_off, barred=goal)
    free = ~lost & ~goal
    times = np.where(lost, np.inf, 0)
    times[free] = gathered(matrix, free, np.full(chain.states, chain.dt))
    return times


def committor(chain: MarkovChain, source: ArrayLike, target: ArrayLike) -> Array:
    """Compute the committor: each state's probability of reaching a target before a source.

    Parameters
    ----------
    chain : MarkovChain
        Fitted or given.
    source : int, float, list of them, or mask
        The states in which it is 0.
    target : int, float, list of them, or mask
        The states in which it is 1.

    Returns
    -------
    ndarray
    """
    matrix = _matrix(chain)
    goal = _mask(chain, target, "target")
    home = _mask(chain, source, "source")
    if (goal & home).any():
        raise InputError(f"State {np.argmax(goal & home)} is both a source and a target.")
    free = _reaching(matrix, goal, barred=home) & ~goal
    probabilities = goal.astype(float)
    arriving_next = matrix @ probabilities
    probabilities[free] = np.clip(gathered(matrix, free, arriving_next), 0, 1)
    return probabilities
