"""Euler-Maruyama steps of dx = h dt + g dW, with <dW dW> = 2 dt."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import Array

DIVERGED, WRONG_SIZE, NOT_POSITIVE = 1, 2, 3


@kernel
def through_field(
    nodes: Array,
    first_node: Array,
    bounds: Array,
    circular: Array,
    field: Array,
    x: Array,
    dt: float,
    noise: Array,
    out: Array,
) -> None:
    """Advance `x` through h and g (a row of `field` per node), interpolated multilinearly.

    `noise` is rows of `out` x substeps x K. Limits reflect, unless the axis is circular.
    """
    width = x.size
    lower, share = np.empty(width, np.int64), np.empty(width)
    local = np.empty(field.shape[1])
    for row in range(noise.shape[0]):
        for sub in range(noise.shape[1]):
            for k in range(width):
                grid = nodes[first_node[k] : first_node[k + 1]]
                at = min(max(np.searchsorted(grid, x[k]) - 1, 0), grid.size - 2)
                lower[k], share[k] = at, (x[k] - grid[at]) / (grid[at + 1] - grid[at])
            local[:] = 0.0
            for corner in range(1 << width):
                node, weight = 0, 1.0
                for k in range(width):
                    upper = (corner >> k) & 1
                    node = node * (first_node[k + 1] - first_node[k]) + lower[k] + upper
                    weight *= share[k] if upper else 1 - share[k]
                for m in range(local.size):
                    local[m] += weight * field[node, m]
            for k in range(width):
                moved = x[k] + local[k] * dt
                for j in range(width):
                    moved += local[width + k * width + j] * np.sqrt(2 * dt) * noise[row, sub, j]
                lo, span = bounds[k, 0], bounds[k, 1] - bounds[k, 0]
                if circular[k]:
                    moved = lo + (moved - lo) % span
                elif not 0 <= moved - lo <= span:
                    moved = lo + span - abs((moved - lo) % (2 * span) - span)
                x[k] = moved
        for k in range(width):
            out[row, k] = x[k]


def flat_function(function: Callable[..., Any], scalar: bool) -> Any:
    """A user's function, compiled so that it maps a state vector to a flat float array."""
    inner = function if hasattr(function, "py_func") else njit(boundscheck=True)(function)
    if scalar:
        return njit(lambda x: np.asarray(inner(x[0]), np.float64).ravel())
    return njit(lambda x: np.asarray(inner(x), np.float64).ravel())


@njit(nogil=True)  # not cached: it is compiled for each pair of functions
def through_functions(
    drift: Any, diffusion: Any, x: Array, dt: float, noise: Array, out: Array
) -> tuple[int, int]:
    """As `through_field`. Return 0 or what went wrong, and the row at which it did."""
    width = x.size
    root, moved = np.zeros((width, width)), np.empty(width)
    for row in range(noise.shape[0]):
        for sub in range(noise.shape[1]):
            h, d = drift(x), diffusion(x)
            if h.size != width or d.size != width * width:
                return WRONG_SIZE, row
            for i in range(width):  # Cholesky, allowing zero pivots
                moved[i] = x[i] + h[i] * dt
                for j in range(i + 1):
                    rest = d[i * width + j]
                    scale = np.sqrt(abs(d[i * width + i] * d[j * width + j]))
                    if abs(rest - d[j * width + i]) > 1e-9 * scale:
                        return NOT_POSITIVE, row
                    for m in range(j):
                        rest -= root[i, m] * root[j, m]
                    if i == j:
                        if rest < -1e-9 * scale:
                            return NOT_POSITIVE, row
                        root[i, i] = 0.0 if rest <= 1e-14 * scale else np.sqrt(rest)
                    elif root[j, j] > 0:
                        root[i, j] = rest / root[j, j]
                    elif abs(rest) > 1e-6 * scale:
                        return NOT_POSITIVE, row
                    else:
                        root[i, j] = 0.0
                    moved[i] += root[i, j] * np.sqrt(2 * dt) * noise[row, sub, j]
                if not np.isfinite(moved[i] + d[i * width + i]):
                    return DIVERGED, row
            for k in range(width):
                x[k] = out[row, k] = moved[k]
    return 0, 0
