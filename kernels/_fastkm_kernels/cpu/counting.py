"""Kernels that count rows by cell: histograms, and the pairs from which a chain is fitted.

A grid can have far more pairs of cells than a series visits, so those are counted in a hash table.
It holds codes, which are never 0, and their counts in turn, and a code takes the first free slot
from that of its hash. Most steps of a long series make one of a few moves (end - start), and those
get a column in a plain table.
"""

from typing import Any

import numpy as np
from numpy import uint64

from _fastkm_kernels.cpu.cells import Floats, find_cells, mask_cuts
from _fastkm_kernels.draws import FIRST_MULTIPLIER
from _fastkm_kernels.grid import Grid
from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.protocol import KERNEL_ROWS, Array

MOVES = 240
"""The columns of the plain table. They fill an odd number of cache lines, and a byte numbers them.

Column 0 takes the moves that have no column of their own, and is never read.
"""
_NUMBERS_FOR_A_CODE = 6
"""A hash table has two numbers to a slot, and is kept at most a third full."""

# What `tally` holds.
_CODES_IN_ONE = 0
_CODES_IN_TWO = 1
_ROWS_OUTSIDE = 2


@kernel
def find_bins(x: Array, grid: Grid, periods: Floats, out: Array) -> None:
    """Write each value's bin on one axis, or -1."""
    cells = np.empty(2 * KERNEL_ROWS, np.uint32)
    spare = uint64(grid.bins[0])
    for begin in range(0, x.size, KERNEL_ROWS):
        part = out[begin : begin + KERNEL_ROWS]
        find_cells(x[begin:], uint64(part.size), grid, periods, spare, cells)
        for i in range(uint64(part.size)):
            part[i] = -1 if cells[i] == spare else np.int64(cells[i])


@kernel
def histogram(x: Array, size: int, lag: int, grid: Grid) -> Array:
    """The counts of the first `size` values, or of their changes over a lag, in each bin."""
    counts = np.zeros(grid.bins[0] + 1, np.int64)  # the last is for all that have no bin
    cells = np.empty(2 * KERNEL_ROWS, np.uint32)
    changes = np.empty(KERNEL_ROWS)
    for begin in range(0, size, KERNEL_ROWS):
        here = x[begin:]
        later = x[begin + lag :]
        rows = uint64(min(KERNEL_ROWS, size - begin))
        for i in range(rows):
            changes[i] = later[i] - here[i] if lag else here[i]
        find_cells(changes, rows, grid, (0.0,), uint64(counts.size - 1), cells)
        for i in range(rows):
            counts[cells[i]] += 1
    return counts[:-1]


@inline
def _slot(code: Any, shift: Any) -> Any:
    """Return a code's first slot, by multiplicative hashing: the top bits of a product."""
    return (code * uint64(FIRST_MULTIPLIER) >> shift) << uint64(1)


@inline
def _add(table: Array, shift: Any, code: Any, count: Any) -> int:
    """Add to a code's count in a hash table. Return the number of new codes, 0 or 1."""
    slot = _slot(code, shift)
    while table[slot] != code:
        if not table[slot]:
            table[slot] = code
            table[slot + uint64(1)] = count
            return 1
        slot = (slot + uint64(2)) & uint64(table.size - 1)
    table[slot + uint64(1)] += count
    return 0


@kernel
def _grown(table: Array) -> Array:
    larger = np.zeros(2 * table.size, uint64)
    slot_bits = int(np.log2(larger.size) + 0.5) - 1  # two numbers to a slot
    shift = uint64(64 - slot_bits)
    for slot in range(0, table.size, 2):
        if table[slot]:
            _add(larger, shift, table[slot], table[slot + 1])
    return larger


@inline
def _count_moves(
    cells: Array, ends: Array, size: Any, spare: Any, columns: Array, table: Array, rest: Array
) -> Any:
    """Count pairs in the plain `table`, and return how many are left over.

    Those are the pairs whose move has no column, and they are listed in `rest`. Such a move gets a
    column for later batches, while any is free. `columns` is indexed by end - start + spare, and
    its last entry is the number of columns in use.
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
    counted `by_move` instead where they can be, unless it is empty. Return the hash tables `one`
    and `two`, which may have grown.

    A batch goes through short loops that each do one thing, so that their waits for memory overlap.
    """
    width = len(periods)
    cut = 0  # the first one after the batch's first row
    codes = np.empty(KERNEL_ROWS, uint64)
    slots = np.empty(KERNEL_ROWS, uint64)
    # First the pairs that are left to hash, then whether each was in its first slot.
    work = np.empty(KERNEL_ROWS, uint64)
    cells = np.empty(
        2 * (KERNEL_ROWS + 2), np.uint32
    )  # the last pair ends two rows after the batch
    ends = np.empty(KERNEL_ROWS, np.uint32)
    for begin in range(0, starts, KERNEL_ROWS):
        size = min(KERNEL_ROWS, starts - begin)
        here = samples[begin * width :]
        known = min(size + 2, here.size // width)
        find_cells(here, uint64(known), grid, periods, uint64(spare), cells)
        cells[known : size + 2] = spare
        while cut < cuts.size and cuts[cut] <= begin:
            cut += 1
        # Make room, in case every pair of the batch is new.
        if _NUMBERS_FOR_A_CODE * (tally[_CODES_IN_ONE] + KERNEL_ROWS) > one.size:
            one = _grown(one)
        if _NUMBERS_FOR_A_CODE * (tally[_CODES_IN_TWO] + KERNEL_ROWS) > two.size:
            two = _grown(two)
        for lag in (1, 2):
            table = one if lag == 1 else two
            new = 0
            slot_bits = int(np.log2(table.size) + 0.5) - 1  # two numbers to a slot
            shift = uint64(64 - slot_bits)
            for i in range(uint64(size)):
                end = cells[i + uint64(lag)]
                ends[i] = np.uint32(spare) if cells[i + uint64(1)] == spare else end
            mask_cuts(ends, begin, size, lag, cuts, cut, spare)
            left = uint64(size)
            if by_move.size:
                lag_columns = columns[lag - 1]
                lag_table = by_move[lag - 1]
                left = _count_moves(cells, ends, left, uint64(spare), lag_columns, lag_table, work)
            # Most codes are in their first slot. Those are counted without a branch, and no
            # address waits for a load from the table.
            for i in range(left):
                at = work[i] if by_move.size else i
                codes[i] = uint64(cells[at]) * uint64(spare + 1) + uint64(ends[at]) + uint64(1)
                slots[i] = _slot(codes[i], shift)
            for i in range(left):
                work[i] = table[slots[i]] == codes[i]
            for i in range(left):
                table[slots[i] + uint64(1)] += work[i]
            for i in range(left):
                if not work[i]:
                    new += _add(table, shift, codes[i], uint64(1))
            tally[lag - 1] += new
        # A row without a cell lies outside, unless it has a gap. These sums do not branch.
        lost = 0
        for i in range(uint64(size)):
            lost += cells[i] == np.uint32(spare)
        for i in range(size if lost else 0):
            if cells[i] == spare:
                complete = True
                for k in range(width):
                    complete &= abs(here[i * width + k]) < np.inf
                tally[_ROWS_OUTSIDE] += complete
    return one, two


def listed_moves(columns: Array, table: Array) -> Array:
    """List the moves counted, as rising codes start * (spare + 1) + end above their counts."""
    out = np.empty((2, np.count_nonzero(table)), np.int64)
    return out[:, : _list_moves(columns, table, np.flatnonzero(columns[:-1]), out)]


@kernel
def _list_moves(columns: Array, table: Array, moves: Array, out: Array) -> int:
    spare = columns.size // 2 - 1
    listed = 0
    for start in range(spare + 1):
        for move in moves:
            count = table[start * MOVES + np.int64(columns[move])]
            if count:
                end = start + move - spare
                out[0, listed] = start * (spare + 1) + end
                out[1, listed] = count
                listed += 1
    return listed
