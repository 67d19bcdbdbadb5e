"""Rows in the order of their cells, for the sums of many lags and of many binnings.

The rows are cut into pieces that fit the cache, and each piece gets a counting sort. The pieces
are fixed, so sums that follow this order round alike on any number of threads.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float64, uint64

from _fastkm_kernels.cpu.cells import wrap_starts
from _fastkm_kernels.cpu.moments import Setting, find_in_place, find_in_room
from _fastkm_kernels.cpu.sums import Adder, raise_faults
from _fastkm_kernels.cpu.vectors import constants
from _fastkm_kernels.cpu.weighing import (
    NO_FAULT,
    first_bad_weight,
    first_earlier_time,
    mask_weights,
)
from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import KERNEL_ROWS, Array, Product, products

ROW, CELL, LONGEST_LAG = range(3)
"""The columns of an entry.

They are its row, its cell within its group, and the longest lag at which its pair stays within its
trajectory.
"""


class SortedRows(NamedTuple):
    samples: Array
    weights: Any
    times: Any
    entries: Array
    firsts: Array
    """Each piece's first entry of each group, and then of the rows that lie in no cell."""


@kernel
def _sort_piece(
    samples: Array,
    weights: Any,
    times: Any,
    cuts: Array,
    setting: Setting,
    rooms: tuple[Any, Any, Any],
    bounds: tuple[int, int],
    group_cells: int,
    entries: Array,
    firsts: Array,
) -> tuple[int, int]:
    """Sort the rows within the `bounds`. Return the faults, as `add_samples` does."""
    first, stop = bounds
    width = len(setting.row)
    start_room, weight_room, _ = rooms
    spare = uint64((firsts.size - 1) * group_cells)
    # A product is quicker than a division. The half keeps it from rounding to below a whole number.
    share = 1 / group_cells
    cells = np.empty(stop - first + 2 * KERNEL_ROWS, np.uint32)
    sizes = np.zeros(firsts.size, np.uint32)
    groups = np.empty(stop - first, np.uint32)
    ranks = np.empty(stop - first, np.uint32)
    for begin in range(first, stop, KERNEL_ROWS):
        count = uint64(min(KERNEL_ROWS, stop - begin))
        cut = np.searchsorted(cuts, begin + 1)
        bad_weight = first_bad_weight(weights, begin, count, weight_room)
        earlier_time = first_earlier_time(times, begin, count, cuts, cut)
        if bad_weight != NO_FAULT or earlier_time != NO_FAULT:
            return bad_weight, earlier_time
        batch_cells = cells[begin - first : begin - first + 2 * KERNEL_ROWS]
        find_in_place(samples[begin * width :], count, setting, spare, batch_cells, start_room)
        find_in_room(samples[begin * width :], count, setting, spare, batch_cells, start_room)
        mask_weights(weight_room, count, spare, batch_cells)
        batch_groups, batch_ranks = groups[begin - first :], ranks[begin - first :]
        for i in range(count):
            batch_groups[i] = np.int32((batch_cells[i] + 0.5) * share)
        # A row's rank in its group is kept, so that placing it need not wait for the row before.
        for i in range(count):
            batch_ranks[i] = sizes[batch_groups[i]]
            sizes[batch_groups[i]] += 1

    taken = first
    for number in range(firsts.size):
        firsts[number] = taken
        taken += sizes[number]

    begin = first
    for number in range(np.searchsorted(cuts, first + 1), cuts.size + 1):
        end = cuts[number] if number < cuts.size else samples.size // width
        for row in range(begin, min(end, stop)):
            at = uint64(row - first)
            cell, group = cells[at], groups[at]
            place = uint64(firsts[group] + ranks[at])
            entries[place, ROW] = row
            entries[place, CELL] = cell - group * uint64(group_cells)
            entries[place, LONGEST_LAG] = end - 1 - row
        if end >= stop:
            break
        begin = end
    return NO_FAULT, NO_FAULT


def sorted_rows(
    adder: Adder, begin: int, end: int, piece_rows: int, group_cells: int, threads: int
) -> SortedRows:
    """Sort some rows into groups of so many consecutive cells."""
    samples, weights, times, starts, cuts = adder.chunk(begin, end)
    pieces = range(0, starts, piece_rows)
    entries = np.empty((starts, LONGEST_LAG + 1), np.uint32)
    firsts = np.empty((len(pieces), adder.setting.grid.cells // group_cells + 1), np.int64)

    def sort(first: int) -> tuple[int, int]:
        bounds = first, min(first + piece_rows, starts)
        results = entries, firsts[first // piece_rows]
        data = samples, weights, times, cuts
        return _sort_piece(*data, adder.setting, adder.rooms(), bounds, group_cells, *results)

    for faults in ordered_map(sort, pieces, threads):
        raise_faults(faults, begin)
    return SortedRows(samples, weights, times, entries, firsts)


def summed_in(setting: Any, weights: Any, times: Any) -> list[Product]:
    """List what a cell sums, its count first. This is for a function under `on_vectors`."""
    shape = len(setting.periods), len(setting.orders), len(setting.given_periods)
    return [Product(), *products(*shape, weights is not None, times is not None)]


@inline
def gather_starts(samples: Array, entries: Array, setting: Setting, out: Any) -> None:
    """Copy the binned variables of some entries' rows, each wrapped onto its axis."""
    if out is None:
        return
    given = constants(setting.given)
    for i in range(uint64(len(entries))):
        at = uint64(entries[i, ROW]) * uint64(len(setting.row))
        for k in range(len(given)):
            out[i * uint64(len(given)) + uint64(k)] = float64(samples[at + given[k]])
    wrap_starts(out, uint64(len(entries)), setting.grid, setting.given_periods)


@inline
def gather_weights(weights: Any, entries: Array, out: Any) -> None:
    if weights is not None:
        for i in range(uint64(len(entries))):
            out[i] = weights[entries[i, ROW]]
