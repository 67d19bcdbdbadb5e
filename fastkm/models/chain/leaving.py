"""What a chain gathers until it leaves some states: the solution of (1 - P) x = gains.

A factorisation is exact, but its cost grows far faster than a chain of several variables. Iteration
is used for those, if its error can be shown to be small. The inverse of 1 - P has no negative
entry, so the error is at most what the chain would gather of the residual's size.
"""

from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.models.chain import structure

_MOST_MOVES = 1e13
"""Rounding errors grow with the moves that it takes to leave. These leave three digits."""
_LARGEST_ERROR = 1e-6
"""Of an iterated result, as a share of it, in every state. It is mostly a thousand times less."""
_MOST_ROUNDS = 2000
_RESIDUAL_OF_MOVES = 0.5
"""The moves to leave only enter an error bound, so twice their true number will do."""
_AIM_FOR_PROBABILITIES = 0.1
"""The least result is not known beforehand. The solver's length of the residual is some ten times
its largest entry, so this aim serves for chances down to about 0.01."""


def _iterated(of_moves: Any, gains: Array, aim: float) -> tuple[Array, float]:
    """A solution, and its largest residual. That is NaN after a breakdown, and passes no bound."""
    from scipy.sparse.linalg import bicgstab

    # From zeros, the solver breaks down if few states have a gain. The guess is well above the
    # aim, so that it counts, and well below the result, so that it costs few rounds.
    guess = None if gains.all() else np.random.default_rng(0).random(gains.size) * aim**0.5
    with np.errstate(all="ignore"):
        found, _ = bicgstab(of_moves, gains, guess, rtol=0, atol=aim, maxiter=_MOST_ROUNDS)
        return found, abs(gains - of_moves @ found).max()


def _by_iteration(balance: Any, gains: Array) -> Array | None:
    """None if it cannot be shown to be right."""
    from scipy import sparse

    # The same for the chain that skips the steps in which it stays.
    moving = balance.diagonal()
    of_moves = (sparse.diags_array(1 / moving) @ balance).tocsr()
    gains = gains / moving
    if gains.all():  # a time, which every step adds to; a chance is gained only at the target
        allowed = _LARGEST_ERROR * gains.min()
        found, residual = _iterated(of_moves, gains, allowed)
        return found if residual <= allowed else None

    moves, residual = _iterated(of_moves, np.ones(gains.size), _RESIDUAL_OF_MOVES)
    if not residual <= _RESIDUAL_OF_MOVES:
        return None
    most_moves = moves / (1 - residual)
    aim = _AIM_FOR_PROBABILITIES * _LARGEST_ERROR / most_moves.max()
    found, residual = _iterated(of_moves, gains, aim)
    return found if (residual * most_moves <= _LARGEST_ERROR * found).all() else None


def _by_factors(balance: Any, gains: Array) -> Array:
    factors = structure.factorised(balance)
    # The diagonal is each state's chance to move, so its sum along the way counts the moves.
    moves = np.abs(factors.solve(balance.diagonal())).max()
    if moves > _MOST_MOVES:
        raise InputError(
            f"Leaving these states takes some {moves:.0e} moves, so rounding would decide the "
            f"result. It can be computed for up to {_MOST_MOVES:.0e}."
        )
    return factors.solve(gains)


def gathered(matrix: Any, free: Array, gains: Array) -> Array:
    """From each free state, the mean sum of the gains until the free states are left."""
    if not free.any():
        return gains[free]
    balance = structure.balance_of(matrix)[free][:, free]
    found = None if structure.is_narrow(balance) else _by_iteration(balance, gains[free])
    return _by_factors(balance, gains[free]) if found is None else found
