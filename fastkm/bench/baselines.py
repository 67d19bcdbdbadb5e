"""The timed jobs as one would write them without fastkm, on one thread."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numba
import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.axis import Axis


@numba.njit
def _walk(first_entries: Array, targets: Array, cumulative: Array, draws: Array) -> Array:
    states = np.zeros(draws.size, np.int32)
    for step in range(1, draws.size):
        begin = first_entries[states[step - 1]]
        end = first_entries[states[step - 1] + 1]
        # The cumulative sum runs through all rows, each of which adds 1 to it.
        entry = np.searchsorted(cumulative[begin : end - 1], states[step - 1] + draws[step])
        states[step] = targets[begin + entry]
    return states


def states_of(matrix: Any, steps: int) -> Array:
    """Sample a sparse transition matrix by inverse-transform sampling, with a binary search."""
    draws = np.random.default_rng(0).random(steps)
    return _walk(matrix.indptr, matrix.indices, np.cumsum(matrix.data), draws)


def moments_of(values: Array, axes: Sequence[Axis]) -> list[Array]:
    """Count the increments in even bins with NumPy, and sum them and their products."""
    columns = values.reshape(-1, len(axes)).T
    cells = np.zeros(columns.shape[1] - 1, np.intp)
    for axis, column in zip(axes, columns, strict=True):
        places = (column[:-1] - axis.lo) * (axis.bins / (axis.hi - axis.lo))
        cells = cells * axis.bins + places.astype(np.intp).clip(0, axis.bins - 1)
    increments = np.diff(columns)
    products = (a * b for a, b in combinations_with_replacement(increments, 2))
    return [np.bincount(cells, weights) for weights in (None, *increments, *products)]


def paths_of(drift: Any, diffusion: Any, dt: float, start: float, shape: tuple[int, int]) -> Array:
    """Integrate members x steps by Heun's scheme, vectorized over the members with NumPy."""
    members, steps = shape
    normals = np.random.default_rng(0).standard_normal((steps, members))
    paths = np.full((steps, members), start)
    for step in range(1, steps):
        x = paths[step - 1]
        rate = drift(x)
        predicted = x + rate * dt + np.sqrt(2 * dt * diffusion(x)) * normals[step]
        paths[step] = predicted + (drift(predicted) - rate) * (dt / 2)
    return paths.T
