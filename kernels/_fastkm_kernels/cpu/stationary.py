"""Kernels for the stationary distribution: iteration, and state reduction of a banded chain.

State reduction (Grassmann, Taksar and Heyman, 1985) never subtracts, so it stays accurate however
slowly the chain mixes. Entry (i, j) of its matrix is `band[i, j - i + bandwidth]`.
"""

import numpy as np

from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import Array

_MOVING = 0.9
_STANDING = 0.1
"""The lazy chain's probability of staying, which keeps the distribution and damps any period."""


@kernel
def iterate(indptr: Array, sources: Array, p: Array, distributions: Array, rounds: int) -> Array:
    """Propagate two distributions (S x 2) under a chain in CSC form."""
    distributions = distributions.copy()
    after = np.empty_like(distributions)
    for _ in range(rounds):
        for state in range(len(distributions)):
            first = 0.0
            second = 0.0
            for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + 1])):
                source = np.uint64(np.uint32(sources[entry]))
                first += p[entry] * distributions[source, 0]
                second += p[entry] * distributions[source, 1]
            after[state, 0] = _MOVING * first + _STANDING * distributions[state, 0]
            after[state, 1] = _MOVING * second + _STANDING * distributions[state, 1]
        distributions, after = after, distributions
    return distributions


@kernel
def _balance(indptr: Array, sources: Array, p: Array, guess: Array, x: Array) -> Array:
    """The left side of the equation that `bicgstab` solves."""
    swept = x.copy()
    for state in range(np.uint64(x.size)):
        total = 0.0
        for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + np.uint64(1)])):
            total += p[entry] * swept[np.uint32(sources[entry])]
        swept[state] = total
    return x - swept + guess * x.sum()


@kernel
def bicgstab(
    indptr: Array, sources: Array, p: Array, guess: Array, tolerance: float, rounds: int
) -> Array:
    """Solve x - G x + guess sum(x) = guess (van der Vorst, 1992); NaN if that fails.

    G is a Gauss-Seidel sweep over a chain in CSC form. SciPy's solver holds the GIL for most of its
    time, which stalls a bootstrap's other threads.
    """
    p = p.copy()
    x = guess.copy()
    # A sweep solves each state's balance for that state, so its step to itself is divided out.
    for state in range(x.size):
        leaving = 1.0
        for entry in range(indptr[state], indptr[state + 1]):
            if sources[entry] == state:
                leaving = 1 - p[entry]
                p[entry] = 0.0
        for entry in range(indptr[state], indptr[state + 1]):
            p[entry] /= leaving
    rest = guess - _balance(indptr, sources, p, guess, x)
    first = rest.copy()
    direction = rest.copy()
    rho = (rest * rest).sum()
    for _ in range(rounds):
        if np.abs(rest).sum() < tolerance:
            return x
        moved = _balance(indptr, sources, p, guess, direction)
        alpha = rho / (first * moved).sum()
        half = rest - alpha * moved
        again = _balance(indptr, sources, p, guess, half)
        omega = (again * half).sum() / (again * again).sum()
        x = x + alpha * direction + omega * half
        rest = half - omega * again
        before = rho
        rho = (first * rest).sum()
        direction = rest + rho / before * alpha / omega * (direction - omega * moved)
    return x * np.nan


@kernel
def eliminate(band: Array, bandwidth: int, first: int, stop: int) -> None:
    """Remove states `first` down to `stop + 1`, rerouting their transitions."""
    for state in range(first, stop, -1):
        low = max(0, state - bandwidth)
        leaving = band[state, low - state + bandwidth : bandwidth]
        total = leaving.sum()
        for i in range(low, state):
            share = band[i, state - i + bandwidth] / total
            band[i, state - i + bandwidth] = share
            if share > 0:
                rerouted = band[i, low - i + bandwidth :]
                for j in range(np.uint64(leaving.size)):
                    rerouted[j] += share * leaving[j]


@kernel
def substitute(band: Array, bandwidth: int) -> Array:
    """Back-substitute for the unnormalised stationary distribution.

    Each weight has its own exponent, as the weights can differ by any factor.
    """
    size = band.shape[0]
    distribution = np.ones(size)
    exponent = np.zeros(size, np.int64)
    for state in range(1, size):
        low = max(0, state - bandwidth)
        top = exponent[low:state].max()
        total = 0.0
        for i in range(low, state):
            total += (
                distribution[i] * 2.0 ** float(exponent[i] - top) * band[i, state - i + bandwidth]
            )
        shift = int(np.floor(np.log2(total))) if total > 0 else 0
        distribution[state] = total / 2.0 ** float(shift)
        exponent[state] = top + shift
    top = exponent.max()
    for state in range(size):
        distribution[state] *= 2.0 ** float(exponent[state] - top)
    return distribution
