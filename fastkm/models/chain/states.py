"""The state indices of measured rows, and the values that states stand for. -1 means no state."""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.axis import Axis, cell_numbers, shape_of
from fastkm.engine.executor import Executor
from fastkm.engine.source import Source

_CHUNK_ROWS = 2**20
"""The rows in a chunk of `state_means`. The last digits of the means depend on it."""


def lookup(ordered: Array, numbers: Array) -> Array:
    """Return the position of each number in a sorted array, or -1 if it is absent."""
    if not ordered.size:
        return np.full(numbers.shape, -1)
    if ordered[0] >= 0 and ordered[-1] < numbers.size:
        # A table is hardly larger than the answer, and saves the search. Its spare last entry is
        # met by the numbers that are too large, and as entry -1 by the negative ones.
        table = np.full(ordered[-1] + 2, -1)
        table[ordered] = np.arange(ordered.size)
        return table[np.clip(numbers, -1, table.size - 1)]
    position = np.minimum(np.searchsorted(ordered, numbers), ordered.size - 1)
    return np.where(ordered[position] == numbers, position, -1)


def pair_codes(states: Array, size: int, steps: int, lag: int = 1) -> Array:
    """Return start * size + end for pairs 1 or 2 steps apart, or -1 if a row has no state.

    A step is `lag` rows long.
    """
    known = states >= 0
    rows = steps * lag
    second_known = known[lag : len(known) - rows + lag]  # the middle of two steps, the end of one
    complete = known[:-rows] & known[rows:] & second_known
    return np.where(complete, states[:-rows].astype(np.int64) * size + states[rows:], -1)


def state_means(source: Source, axes: tuple[Axis, ...], cells: Array, centres: Array) -> Array:
    """Return the mean of the rows in each of these cells."""
    # Sum the offsets from the centres, so that values far from 0 keep their digits.
    offsets = np.zeros(centres.shape)
    visits = np.zeros(cells.size)
    for chunk in Executor().chunks(source, chunk_rows=_CHUNK_ROWS):
        values = chunk.rows.host(0, chunk.size).astype(np.float64, copy=False)
        states = lookup(cells, cell_numbers(axes, values))
        if states.min() < 0:
            known = states >= 0
            values = values.compress(known, axis=0)
            states = states[known]
        visits += np.bincount(states, minlength=cells.size)
        for k, axis in enumerate(axes):
            offset = axis.wrap(values[:, k]) - centres[states, k]
            offsets[:, k] += np.bincount(states, offset, cells.size)
    means = centres + offsets / visits[:, None]

    # Rounding must not move a mean out of its cell.
    bins = np.unravel_index(cells, shape_of(axes))
    for k, axis in enumerate(axes):
        lowest = axis.edges[bins[k]]
        highest = np.nextafter(axis.edges[bins[k] + 1], -np.inf)
        means[:, k] = np.clip(means[:, k], lowest, highest)
    return means
