"""Paths through estimated coefficients: dx = h dt + g dW, with <dW dW> = 2 dt."""

import numpy as np

from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import Array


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
    """Advance `x` through h and g (`field` is nodes x their entries), interpolated multilinearly.

    `noise` is rows of `out` x substeps x K. Limits reflect, unless the axis is circular.
    """
    width = x.size
    lower = np.empty(width, np.int64)
    share = np.empty(width)
    local = np.empty(field.shape[1])
    for row in range(noise.shape[0]):
        for sub in range(noise.shape[1]):
            # On each axis: the node below x, and the share of the way to the next.
            for k in range(width):
                grid = nodes[first_node[k] : first_node[k + 1]]
                at = min(max(np.searchsorted(grid, x[k]) - 1, 0), grid.size - 2)
                lower[k] = at
                share[k] = (x[k] - grid[at]) / (grid[at + 1] - grid[at])
            # Bit k of a corner says whether it has the upper node on axis k.
            local[:] = 0.0
            for corner in range(1 << width):
                node = 0
                weight = 1.0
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
                lo = bounds[k, 0]
                length = bounds[k, 1] - bounds[k, 0]
                if circular[k]:
                    moved = lo + (moved - lo) % length
                elif not 0 <= moved - lo <= length:
                    # Any number of reflections make a triangle wave.
                    moved = lo + length - abs((moved - lo) % (2 * length) - length)
                x[k] = moved
        for k in range(width):
            out[row, k] = x[k]


@kernel
def interpolated(nodes: Array, first_node: Array, field: Array, x: Array) -> Array:
    """`field` at a point, as `through_field` finds it. Beyond the nodes it is flat."""
    local = np.zeros(field.shape[1])
    for corner in range(1 << len(x)):
        node = 0
        weight = 1.0
        for k in range(len(x)):
            grid = nodes[first_node[k] : first_node[k + 1]]
            upper = (corner >> k) & 1
            at = min(max(np.searchsorted(grid, x[k]) - 1, 0), grid.size - 2)
            share = min(max((x[k] - grid[at]) / (grid[at + 1] - grid[at]), 0.0), 1.0)
            node = node * grid.size + at + upper
            weight *= share if upper else 1 - share
        for m in range(local.size):
            local[m] += weight * field[node, m]
    return local
