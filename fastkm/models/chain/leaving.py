"""First-passage problems: the solution x of (1 - P) x = gains on a set of free states.

x is the expected sum of the gains until the chain leaves that set. With a gain of one step in every
state, it is the mean first-passage time. With the probability of stepping into a target, it is the
probability of hitting that target.

An LU factorisation is exact, but its cost grows steeply for a chain of several variables. Those
chains are solved by BiCGSTAB, if its error can be shown to be small. The inverse of 1 - P has no
negative entry, so the error is at most (1 - P)^-1 |residual|.
"""

from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.models.chain import structure

_MOST_MOVES = 1e13
"""The largest mean number of moves before leaving. Rounding then leaves three good digits."""
_LARGEST_ERROR = 1e-6
"""The largest relative error of an iterated result in any state. It is mostly 1,000 times less."""
_MOST_ROUNDS = 2000
_RESIDUAL_OF_MOVES = 0.5
"""The residual allowed in the mean number of moves. A factor of 2 will do for an error bound."""
_AIM_FOR_PROBABILITIES = 0.1
"""The factor on the target residual when solving for probabilities.

The smallest result is not known beforehand. The residual's norm is some ten times its largest
entry, so this factor serves for probabilities down to about 0.01.
"""


def _iterated(jump_balance: Any, gains: Array, aim: float) -> tuple[Array, float]:
    """Return a BiCGSTAB solution and its largest residual, which is NaN after a breakdown."""
    from scipy.sparse.linalg import bicgstab

    # From zeros, the solver breaks down if few states have a gain. The guess is well above the
    # aim, so that it counts, and well below the result, so that it costs few rounds.
    guess = None if gains.all() else np.random.default_rng(0).random(gains.size) * aim**0.5
    with np.errstate(all="ignore"):
        solution, _ = bicgstab(jump_balance, gains, guess, rtol=0, atol=aim, maxiter=_MOST_ROUNDS)
        return solution, abs(gains - jump_balance @ solution).max()


def _by_iteration(balance: Any, gains: Array) -> Array | None:
    """Solve by iteration, or return None if the error cannot be shown to be small."""
    from scipy import sparse

    # Solve the same problem for the jump chain, which skips the steps that stay in a state.
    moving = balance.diagonal()
    jump_balance = (sparse.diags_array(1 / moving) @ balance).tocsr()
    gains = gains / moving
    if gains.all():  # a time gains in every state; a probability gains only next to the target
        allowed = _LARGEST_ERROR * gains.min()
        solution, residual = _iterated(jump_balance, gains, allowed)
        return solution if residual <= allowed else None

    moves, residual = _iterated(jump_balance, np.ones(gains.size), _RESIDUAL_OF_MOVES)
    if not residual <= _RESIDUAL_OF_MOVES:
        return None
    most_moves = moves / (1 - residual)
    aim = _AIM_FOR_PROBABILITIES * _LARGEST_ERROR / most_moves.max()
    solution, residual = _iterated(jump_balance, gains, aim)
    return solution if (residual * most_moves <= _LARGEST_ERROR * solution).all() else None


def _by_factors(balance: Any, gains: Array) -> Array:
    factors = structure.factorised(balance)
    # The diagonal is the probability of leaving each state, so as a gain it counts the moves.
    moves = np.abs(factors.solve(balance.diagonal())).max()
    if moves > _MOST_MOVES:
        raise InputError(
            f"Leaving these states takes some {moves:.0e} moves, so rounding would decide the "
            f"result. It can be computed for up to {_MOST_MOVES:.0e}."
        )
    return factors.solve(gains)


def gathered(matrix: Any, free: Array, gains: Array) -> Array:
    """Return, from each free state, the expected sum of the gains until the free set is left."""
    if not free.any():
        return gains[free]
    balance = structure.balance_of(matrix)[free][:, free]
    solution = None if structure.is_narrow(balance) else _by_iteration(balance, gains[free])
    return _by_factors(balance, gains[free]) if solution is None else solution
