"""The lookup tables that turn a draw into an exit of a plain chain.

A step takes the first exit of its state whose limit is at least the 64-bit draw. The rest only
finds it sooner: a guide maps the draw's top bits to the first candidate, and a record packs the
top of a candidate's limit with its target, so that one load both decides and moves.
"""

from typing import NamedTuple

import numpy as np

from _fastkm_kernels.draws import UNIFORM_BITS
from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import Array, Transitions

SHIFT_BITS = 6
"""The low bits of a guide's place, which hold a shift of up to 63."""
SHIFT_MASK = 2**SHIFT_BITS - 1
LENGTH_BITS = 5
"""The low bits of a leap, which hold a number of exits less one."""
LINE = 16
"""The 32-bit numbers in a cache line."""
_MOST_LINED_STATES = 2**22
"""Their numbers leave ten bits of a limit, so that few draws tie with one."""
_MOST_GUIDE_CELLS = 2 ** (32 - SHIFT_BITS)
"""A guide's offset shares 32 bits with its shift."""
_TINY_GUIDE_CELLS = 2**13
_MOST_SPARE_BITS = 5
_MOST_NARROW_TRANSITIONS = 2**16
"""Up to here, the number of an exit or of a state fits in 16 bits."""
_MOST_GUIDED_TRANSITIONS = 2**20
"""Beyond, the tables exceed the cache, and the guide would be one more wait for memory."""
_MOST_SCANNED_TRANSITIONS = 2 ** (32 - LENGTH_BITS)
"""The number of an exit shares the low half of a leap with a length."""
_TRANSITIONS_AT_ONCE = 2**22
"""In one call of the kernel, so that Ctrl-C gets through."""
_UNIFORMS = 2.0**UNIFORM_BITS
_UNUSED_BITS = 64 - UNIFORM_BITS


class Tables(NamedTuple):
    guide_places: Array
    """Per state: the offset of its guide, and below it the shift from a draw to its guide cell."""
    guide: Array
    records: Array
    """Per exit: the top half is that of the limit, the bottom half the target."""
    limits: Array
    first_transitions: Array
    """Per state, if the tables exceed the cache and no state has many exits; else empty."""
    leaps: Array
    """With those, per exit: the top half of the limit, then the target's first exit, and last the
    number of its exits less one."""
    lines: Array
    """In place of leaps, if no state has more exits than fit a cache line: such a line for each
    state. Per exit, it has the top of the limit above the target."""
    target_bits: int


@kernel
def _fill(
    indptr: Array, targets: Array, probabilities: Array, tables: Tables, begin: int, end: int
) -> None:
    """All the tables of some states, from their `guide_places`."""
    records = tables.records
    limits = tables.limits
    half = np.uint64(8 * records.itemsize // 2)  # of a record, in bits
    for state in range(begin, end):
        first = indptr[state]
        stop = indptr[state + 1]
        total = 0.0
        for entry in range(first, stop):
            total += probabilities[entry]
        running = 0.0
        for entry in range(first, stop):
            running += probabilities[entry]
            # The limit is the largest draw whose uniform number is below running / total. The
            # last threshold, 2**53, wraps to the largest limit of all, so no draw can pass it.
            threshold = np.uint64(np.ceil(running / total * _UNIFORMS))
            limits[entry] = (threshold << np.uint64(_UNUSED_BITS)) - np.uint64(1)
            top = limits[entry] >> (np.uint64(64) - half)
            target = targets[entry]
            records[entry] = (top << half) | np.uint64(target)
            if tables.lines.size:
                bits = np.uint64(tables.target_bits)
                in_line = limits[entry] >> (np.uint64(32) + bits) << bits | np.uint64(target)
                tables.lines[LINE * state + entry - first] = in_line
            if tables.leaps.size:
                onward = indptr[target]
                length = indptr[target + 1] - onward
                transitions = (onward << LENGTH_BITS) + length - 1
                tables.leaps[entry] = (top << half) | np.uint64(transitions)
        offset = np.int64(tables.guide_places[state] >> SHIFT_BITS)
        shift = np.uint64(tables.guide_places[state] & SHIFT_MASK)
        entry = first
        for cell in range(1 << (64 - np.int64(shift))):
            lowest_draw = np.uint64(cell) << shift
            while limits[entry] < lowest_draw:
                entry += 1
            tables.guide[offset + cell] = entry


def _guide_bits(transitions_by_state: Array, transitions: int) -> Array:
    """For each state, the top bits of a draw that choose its guide cell."""
    # Two to four cells an exit, and more while the guide is tiny anyway.
    spare = int(np.clip(np.log2(_TINY_GUIDE_CELLS / transitions), 1, _MOST_SPARE_BITS))
    bits = np.ceil(np.log2(transitions_by_state)).astype(np.int64) + spare
    while (1 << bits).sum() > _MOST_GUIDE_CELLS:
        bits = np.maximum(bits - 1, 1)
    return bits


def _empty_lines(count: int) -> Array:
    """Each begins on a cache line, and no draw passes a place that has no exit."""
    room = np.full(LINE * (count + 1), np.iinfo(np.uint32).max, np.uint32)
    skipped = -room.ctypes.data // room.itemsize % LINE
    return room[skipped : skipped + LINE * count]


def _unfilled(chain: Transitions) -> Tables:
    """Small chains get narrow tables, to stay in cache."""
    transitions = chain.targets.size
    transitions_by_state = np.diff(chain.indptr)
    bits = _guide_bits(transitions_by_state, transitions)
    cells = 1 << bits
    offsets = np.cumsum(cells) - cells
    shifts = 64 - bits
    narrow = transitions <= _MOST_NARROW_TRANSITIONS
    scanned = (
        _MOST_GUIDED_TRANSITIONS < transitions < _MOST_SCANNED_TRANSITIONS
        and transitions_by_state.max() <= 2**LENGTH_BITS
    )
    lined = scanned and transitions_by_state.max() <= LINE and chain.states <= _MOST_LINED_STATES
    return Tables(
        guide_places=((offsets << SHIFT_BITS) + shifts).astype(np.uint32),
        guide=np.empty(cells.sum(), np.uint16 if narrow else np.uint32),
        records=np.empty(transitions, np.uint32 if narrow else np.uint64),
        limits=np.empty(transitions, np.uint64),
        first_transitions=chain.indptr.astype(np.uint32) if scanned else np.empty(0, np.uint32),
        leaps=np.empty(transitions if scanned and not lined else 0, np.uint64),
        lines=_empty_lines(chain.states if lined else 0),
        target_bits=(chain.states - 1).bit_length(),
    )


def tables_for(chain: Transitions) -> Tables:
    """The chain's tables, built on first use."""
    if Tables not in chain.derived:
        tables = _unfilled(chain)
        for begin, end in chain.state_blocks(_TRANSITIONS_AT_ONCE):
            _fill(chain.indptr, chain.targets, chain.probabilities, tables, begin, end)
        chain.derived[Tables] = tables
    return chain.derived[Tables]
