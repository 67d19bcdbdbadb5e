"""Kernels that count rows by cell: histograms, and the pairs from which a chain is fitted.

A grid can have far more pairs of cells than a series visits, so those are counted in a hash table.
Most steps of a long series make one of a few moves, and those get a column in a plain table.
"""

from typing import Any

import numpy as np
from numpy import uint64

from _fastkm_kernels.cpu.moments import BATCH, Floats, find_cells, mask_cuts
from _fastkm_kernels.draws import FIRST_MULTIPLIER
from _fastkm_kernels.grid import Grid
from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.protocol import Array

MOVES = 240  # an odd number of cache lines


@kernel
def find_bins(x: Array, grid: Grid, periods: Floats, out: Array) -> None:
    """Each value's bin on one axis, or -1."""
    cells, spare = np.empty(2 * BATCH, np.uint32), uint64(grid.bins[0])
    for begin in range(0, x.size, BATCH):
        part = out[begin : begin + BATCH]
        find_cells(x[begin:], uint64(part.size), grid, periods, spare, cells)
        for i in range(uint64(part.size)):
            part[i] = -1 if cells[i] == spare else np.int64(cells[i])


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


@inline
def _count_moves(
    cells: Array, ends: Array, size: Any, spare: Any, columns: Array, table: Array, rest: Array
) -> Any:
    """Count in `table`, and list in `rest` the pairs whose move has no column but the first.

    `columns` is by end - start + spare, and closes with the number of those in use.
    """
    left = uint64(0)
    for i in range(size):
        rest[i] = columns[uint64(ends[i]) + spare - uint64(cells[i])]
    for i in range(size):
        table[uint64(cells[i]) * uint64(MOVES) + rest[i]] += 1
    for i in range(size):
        if not rest[i]:
            rest[left] = i
            left += uint64(1)
            move = uint64(ends[i]) + spare - uint64(cells[i])
            if not columns[move] and columns[-1] < MOVES - 1:
                columns[-1] += 1
                columns[move] = columns[-1]
    return left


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
    columns: Array,
    by_move: Array,
) -> tuple[Array, Array]:
    """Count the codes 1 + start * (spare + 1) + end, one and two steps apart.

    An end that is missing, outside or beyond a cut is `spare`, and so is one after such a row.
    `tally` holds the codes in each table, and the complete rows that lie outside. Pairs are
    counted `by_move` instead where they can be, unless it is empty.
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
            left = uint64(size)
            if by_move.size:
                own = columns[lag - 1], by_move[lag - 1]
                left = _count_moves(cells, ends, left, uint64(spare), own[0], own[1], found)
            # Most codes are in their first slot. Those are counted without a branch, and no
            # address waits for a load from the table.
            for i in range(left):
                at = found[i] if by_move.size else i
                codes[i] = uint64(cells[at]) * uint64(spare + 1) + uint64(ends[at]) + uint64(1)
                slots[i] = _slot(codes[i], shift)
            for i in range(left):
                found[i] = table[slots[i]] == codes[i]
            for i in range(left):
                table[slots[i] + uint64(1)] += found[i]
            for i in range(left):
                if not found[i]:
                    new += _add(table, shift, codes[i], uint64(1))
            tally[lag - 1] += new
        lost = 0
        for i in range(uint64(size)):
            lost += cells[i] == np.uint32(spare)
        for i in range(size if lost else 0):
            if cells[i] == spare:
                complete = True
                for k in range(width):
                    complete &= abs(here[i * width + k]) < np.inf
                tally[2] += complete
    return one, two


@kernel
def listed_moves(columns: Array, table: Array) -> Array:
    """What `_count_moves` counted, as rising codes start * (spare + 1) + end above their counts."""
    moves, spare = np.flatnonzero(columns[:-1]), columns.size // 2 - 1
    out, found = np.empty((2, np.count_nonzero(table)), np.int64), 0
    for start in range(spare + 1):
        for move in moves:
            count = table[start * MOVES + np.int64(columns[move])]
            if count:
                out[0, found], out[1, found] = start * (spare + 2) + move - spare, count
                found += 1
    return out[:, :found]
