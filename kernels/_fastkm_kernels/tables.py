"""The tables for inverse-transform sampling of a plain chain, with a guide table.

A transition's limit is its cumulative probability, scaled to 64 bits. A step takes the first
transition of its state whose limit is at least the 64-bit draw. The other tables only find it
sooner: the guide maps the draw's top bits to the first candidate, and a record packs the top of a
candidate's limit with its target, so that one load both decides and moves.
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
"""The low bits of a leap, which hold a number of transitions less one."""
LINE = 16
"""The 32-bit numbers in a cache line."""
_MOST_LINED_STATES = 2**22
"""The most states with `lines`. Their indices leave ten bits of a limit, so few draws tie."""
_MOST_GUIDE_CELLS = 2 ** (32 - SHIFT_BITS)
"""A guide's offset shares 32 bits with its shift."""
_TINY_GUIDE_CELLS = 2**13
_MOST_SPARE_BITS = 5
_MOST_NARROW_TRANSITIONS = 2**16
"""The most transitions for which the index of a transition or a state fits in 16 bits."""
_MOST_GUIDED_TRANSITIONS = 2**20
"""The most transitions that fit the cache. Beyond, a guide is one more wait for memory."""
_MOST_SCANNED_TRANSITIONS = 2 ** (32 - LENGTH_BITS)
"""The most transitions with `leaps`, where an index shares 32 bits with a length."""
_TRANSITIONS_AT_ONCE = 2**22
"""The transitions in one kernel call: few enough that Ctrl-C gets through."""
_UNIFORMS = 2.0**UNIFORM_BITS
_UNUSED_BITS = 64 - UNIFORM_BITS


class Tables(NamedTuple):
    """A chain's sampling tables. Only a chain too large for the cache has leaps or lines."""

    guide_places: Array
    """Each state's offset in the guide, above the shift from a draw to its guide cell."""
    guide: Array
    records: Array
    """Each transition's limit (its top bits) in the upper half, and its target in the lower."""
    limits: Array
    first_transitions: Array
    """Each state's first transition, if the tables exceed the cache and rows are short."""
    leaps: Array
    """Records that lead straight to the next state's transitions, where `first_transitions` is set.

    Each has the top half of the limit, the target's first transition, and the number of the
    target's transitions less one.
    """
    lines: Array
    """One cache line of records for each state, in place of `leaps` if every state's fit in one.

    Each record has the top of the limit above the target.
    """
    target_bits: int


@kernel
def _fill(
    indptr: Array, targets: Array, probabilities: Array, tables: Tables, begin: int, end: int
) -> None:
    """Fill all the tables for some states, given their `guide_places`."""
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
    """Choose for each state how many top bits of a draw select its guide cell."""
    # Two to four cells per transition, and more while the guide is tiny anyway.
    spare = int(np.clip(np.log2(_TINY_GUIDE_CELLS / transitions), 1, _MOST_SPARE_BITS))
    bits = np.ceil(np.log2(transitions_by_state)).astype(np.int64) + spare
    while (1 << bits).sum() > _MOST_GUIDE_CELLS:
        bits = np.maximum(bits - 1, 1)
    return bits


def _empty_lines(count: int) -> Array:
    """Allocate aligned cache lines, filled with a limit that no draw passes."""
    room = np.full(LINE * (count + 1), np.iinfo(np.uint32).max, np.uint32)
    skipped = -room.ctypes.data // room.itemsize % LINE
    return room[skipped : skipped + LINE * count]


def _unfilled(chain: Transitions) -> Tables:
    """Allocate a chain's tables. Small chains get narrow ones, to stay in cache."""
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
        for begin, end in chain.state_ranges(_TRANSITIONS_AT_ONCE):
            _fill(chain.indptr, chain.targets, chain.probabilities, tables, begin, end)
        chain.derived[Tables] = tables
    return chain.derived[Tables]
