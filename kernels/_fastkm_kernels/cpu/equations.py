"""Kernels for finding an equation, and for running one that is given as a table."""

import numpy as np

from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.protocol import Array

# The rows of a table's `grid`, which has a column for each variable.
LOWEST, SPACING, NODES, WRAPS = range(4)


@kernel
def add_by_bin(bins: Array, values: Array, rule: Array, sums: Array) -> None:
    """Add each row's weighted sum over the next values to its bin, unless that is negative."""
    for row in range(bins.size):
        if bins[row] >= 0:
            total = 0.0
            for lag in range(rule.size):
                total += rule[lag] * values[np.uint64(row + lag)]
            sums[np.uint64(bins[row])] += total


@inline
def _look_up(
    table: Array, grid: Array, width: int, x: Array, shares: Array, count: int, out: Array
) -> None:
    """Interpolate the first `count` columns of the table multilinearly at x."""
    first = 0
    for k in range(width):
        place = (x[k] - grid[LOWEST, k]) / grid[SPACING, k]
        cells = grid[NODES, k] - 1
        if grid[WRAPS, k]:
            place -= cells * np.floor(place / cells)
        place = min(place, cells) if place > 0 else 0.0
        node = min(int(place), int(cells) - 1)
        shares[k] = place - node
        first = first * int(grid[NODES, k]) + node
    for column in range(count):
        out[column] = 0.0
    for corner in range(1 << width):
        weight = 1.0
        offset = 0
        for k in range(width):
            is_upper = corner >> k & 1
            weight *= shares[k] if is_upper else 1 - shares[k]
            offset = offset * int(grid[NODES, k]) + is_upper
        for column in range(count):
            out[column] += weight * table[np.uint64(first + offset), column]


@kernel
def through_table(
    table: Array,
    grid: Array,
    width_as_type: tuple[int, ...],
    noise: Array,
    bounds: Array,
    out: Array,
) -> int:
    """Go on from the first row of each segment of `out`, by Heun's rule for the drift.

    A node's row holds h dt, and then the rows of g sqrt(2 dt). `noise` is rows x substeps x
    variables. A path is held at the edge of the grid. Return how often the drift led out there.
    """
    width = len(width_as_type)
    x = np.empty(width)
    guess = np.empty(width)
    shares = np.empty(width)
    here = np.empty(width + width * width)
    there = np.empty(width)
    escapes = 0
    for segment in range(bounds.size - 1):
        for k in range(width):
            x[k] = out[bounds[segment], k]
        for row in range(bounds[segment] + 1, bounds[segment + 1]):
            for substep in range(noise.shape[1]):
                _look_up(table, grid, width, x, shares, width + width * width, here)
                for i in range(width):
                    guess[i] = x[i] + here[i]
                    for j in range(width):
                        guess[i] += here[width + i * width + j] * noise[row, substep, j]
                _look_up(table, grid, width, guess, shares, width, there)
                for k in range(width):
                    x[k] = guess[k] + (there[k] - here[k]) / 2
                    highest = grid[LOWEST, k] + grid[SPACING, k] * (grid[NODES, k] - 1)
                    held = min(max(x[k], grid[LOWEST, k]), highest)
                    if held != x[k] and not grid[WRAPS, k]:
                        escapes += (x[k] - held) * there[k] > 0
                        x[k] = held
            for k in range(width):
                out[row, k] = x[k]
    return escapes
