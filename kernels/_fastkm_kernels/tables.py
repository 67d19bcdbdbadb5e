"""The lookup tables that turn a draw into a transition.

A step takes the first transition of its row whose limit is at least the 64-bit draw. The rest
only finds it sooner: a guide maps the draw's top bits to the first candidate, and a record packs
the top of a candidate's limit with its target, so that one load both decides and moves.
"""

from typing import NamedTuple

import numpy as np

from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import Array, Transitions

_MAX_GUIDE = 2**26  # a row's guide offset shares 32 bits with a 6-bit shift


class Tables(NamedTuple):
    rows: Array
    """Per state: the guide offset, times 64, plus the shift from a draw to its guide cell."""
    guide: Array
    records: Array
    """Per transition: the top half is that of the limit, the bottom half the target."""
    limits: Array
    short_rows: Array
    """Where each row begins, if the tables exceed the cache and rows are short; else empty."""
    leaps: Array
    """With those, per transition: the top half of the limit, then where the target's row begins,
    and in 5 bits its length less one."""


@kernel
def _fill(
    indptr: Array, targets: Array, probabilities: Array, tables: Tables, begin: int, end: int
) -> None:
    rows, guide, records, limits = tables[:4]
    half = np.uint64(4 * records.itemsize)
    for state in range(begin, end):
        first, stop = indptr[state], indptr[state + 1]
        total = 0.0
        for entry in range(first, stop):
            total += probabilities[entry]
        running = 0.0
        for entry in range(first, stop):
            running += probabilities[entry]
            threshold = np.uint64(np.ceil(running / total * 2.0**53))
            # A threshold of 2**53 wraps to the largest limit, which closes the row.
            limits[entry] = (threshold << np.uint64(11)) - np.uint64(1)
            top = limits[entry] >> (np.uint64(64) - half)
            records[entry] = (top << half) | np.uint64(targets[entry])
            if tables.leaps.size:
                row, after = indptr[targets[entry]], indptr[targets[entry] + 1]
                tables.leaps[entry] = (top << half) | np.uint64(32 * row + after - row - 1)
        offset, shift = np.int64(rows[state] >> 6), np.uint64(rows[state] & 63)
        entry = first
        for cell in range(1 << (64 - np.int64(shift))):
            while limits[entry] < np.uint64(cell) << shift:
                entry += 1
            guide[offset + cell] = entry


def tables_for(chain: Transitions) -> Tables:
    """The chain's tables, built on first use. Small chains get narrow ones, to stay in cache."""
    if Tables in chain.derived:
        return chain.derived[Tables]
    size = chain.targets.size
    # Two to four cells a transition, and more while the guide is tiny anyway.
    spare = int(np.clip(np.log2(2**13 / size), 1, 5))
    bits = np.ceil(np.log2(np.diff(chain.indptr))).astype(np.int64) + spare
    while (1 << bits).sum() > _MAX_GUIDE:
        bits = np.maximum(bits - 1, 1)
    ends = np.cumsum(1 << bits)
    narrow = size <= 2**16
    scan = 2**20 < size < 2**27 and np.diff(chain.indptr).max() <= 32
    tables = Tables(
        ((ends - (1 << bits)) * 64 + 64 - bits).astype(np.uint32),
        np.empty(ends[-1], np.uint16 if narrow else np.uint32),
        np.empty(size, np.uint32 if narrow else np.uint64),
        np.empty(size, np.uint64),
        chain.indptr.astype(np.uint32) if scan else np.empty(0, np.uint32),
        np.empty(size * scan, np.uint64),
    )
    for begin, end in chain.row_blocks(2**22):
        _fill(chain.indptr, chain.targets, chain.probabilities, tables, begin, end)
    chain.derived[Tables] = tables
    return tables
