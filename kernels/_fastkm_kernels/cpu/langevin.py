"""The value of estimated coefficients between their nodes."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import Array


def first_of(x: Any) -> Any:
    """Give the one coordinate of a point, which may be a plain number."""
    return np.ravel(x)[0]


@overload(first_of, strict=False)
def _compiled_first_of(x: Any) -> Any:
    return (lambda x: x) if isinstance(x, types.Number) else (lambda x: x[0])


def shaped_like(x: Any, value: float) -> Any:
    """Give the drift of one variable in the form of its point: a number, or a tuple of one."""
    return (value,) if np.ndim(x) else value


@overload(shaped_like, strict=False)
def _compiled_shaped_like(x: Any, value: float) -> Any:
    return (lambda x, value: value) if isinstance(x, types.Number) else (lambda x, value: (value,))


@kernel
def interpolated(nodes: Array, first_node: Array, field: Array, x: Array) -> Array:
    """Interpolate `field` multilinearly at a point. Beyond the nodes it is flat."""
    local = np.zeros(field.shape[1])
    for corner in range(1 << len(x)):
        # Bit k of a corner says whether it has the upper node on axis k.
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
