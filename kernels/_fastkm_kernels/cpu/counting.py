"""Kernels that count rows by cell: histograms, and the pairs from which a chain is fitted.

A grid can have far more pairs of cells than a series visits, so those are counted in a hash table.
"""

from typing import Any

import numpy as np
from numpy import uint64

from _fastkm_kernels.cpu.moments import BATCH, Floats, find_cells, mask_cuts
from _fastkm_kernels.draws import FIRST_MULTIPLIER
from _fastkm_kernels.grid import Grid
from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.protocol import Array


@kernel
def histogram(x: Array, size: int, lag: int, grid: Grid, counts: Array) -> None:
    """Count the first `size` values, or their changes over a lag. The last count is the rest."""
    cells, changes = np.empty(2 * BATCH, np.uint32), np.empty(BATCH)
    for begin in range(0, size, BATCH):
        here, later, rows = x[begin:], x[begin + lag :], uint64(min(BATCH, size - begin))
        for i in range(rows):
            changes[i] = later[i] - here[i] if lag else here[i]
        find_cells(changes, rows, grid, (0.0,), uint64(counts.size - 1), cells)
        for i in range(rows):
            counts[cells[i]] += 1


@inline
def _slot(code: Any, shift: Any) -> Any:
    return (code * uint64(FIRST_MULTIPLIER) >> shift) << uint64(1)


@inline
def _add(table: Array, shift: Any, code: Any, count: Any) -> int:
    """`table` holds codes, which are not 0, and their counts in turn. Return 1 for a new code."""
    slot = _slot(code, shift)
    while table[slot] != code:
        if not table[slot]:
            table[slot], table[slot + uint64(1)] = code, count
            return 1
        slot = (slot + uint64(2)) & uint64(table.size - 1)
    table[slot + uint64(1)] += count
    return 0


@kernel
def _grown(table: Array) -> Array:
    larger = np.zeros(2 * table.size, uint64)
    shift = uint64(65 - int(np.log2(larger.size) + 0.5))
    for slot in range(0, table.size, 2):
        if table[slot]:
            _add(larger, shift, table[slot], table[slot + 1])
    return larger


@kernel
def count_pairs(
    samples: Array,
    starts: int,
    cuts: Array,
    grid: Grid,
    periods: Floats,
    spare: int,
    one: Array,
    two: Array,
    tally: Array,
) -> tuple[Array, Array]:
    """Count the codes 1 + start * (spare + 1) + end, one and two steps apart.

    An end that is missing, outside or beyond a cut is `spare`, and so is one after such a row.
    `tally` holds the codes in each table, and the complete rows that lie outside.
    """
    width, cut = len(periods), 0
    codes, slots, found = np.empty(BATCH, uint64), np.empty(BATCH, uint64), np.empty(BATCH, uint64)
    cells, ends = np.empty(2 * BATCH + 4, np.uint32), np.empty(BATCH, np.uint32)
    for begin in range(0, starts, BATCH):
        size, here = min(BATCH, starts - begin), samples[begin * width :]
        known = min(size + 2, here.size // width)
        find_cells(here, uint64(known), grid, periods, uint64(spare), cells)
        cells[known : size + 2] = spare
        while cut < cuts.size and cuts[cut] <= begin:
            cut += 1
        if 6 * (tally[0] + BATCH) > one.size:
            one = _grown(one)
        if 6 * (tally[1] + BATCH) > two.size:
            two = _grown(two)
        for lag in (1, 2):
            table, new = one if lag == 1 else two, 0
            shift = uint64(65 - int(np.log2(table.size) + 0.5))
            for i in range(uint64(size)):
                end = cells[i + uint64(lag)]
                ends[i] = np.uint32(spare) if cells[i + uint64(1)] == spare else end
            mask_cuts(ends, begin, size, lag, cuts, cut, spare)
            # Most codes are in their first slot. Those are counted without a branch, and no
            # address waits for a load from the table.
            for i in range(uint64(size)):
                codes[i] = uint64(cells[i]) * uint64(spare + 1) + uint64(ends[i]) + uint64(1)
                slots[i] = _slot(codes[i], shift)
            for i in range(uint64(size)):
                found[i] = table[slots[i]] == codes[i]
            for i in range(uint64(size)):
                table[slots[i] + uint64(1)] += found[i]
            for i in range(uint64(size)):
                if not found[i]:
                    new += _add(table, shift, codes[i], uint64(1))
            tally[lag - 1] += new
        for i in range(size):
            if cells[i] == spare:
                complete = True
                for k in range(width):
                    complete &= abs(here[i * width + k]) < np.inf
                tally[2] += complete
    return one, two
