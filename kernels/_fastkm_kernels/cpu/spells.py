"""The kernel that counts spells. It makes a bit of each value, and visits only the changes."""

import numpy as np

from _fastkm_kernels.cpu.simd import Memory, Vector, lowest_bit, on_vectors
from _fastkm_kernels.cpu.statistics import are_known
from _fastkm_kernels.jit import kernel, spliced
from _fastkm_kernels.protocol import Array
from _fastkm_kernels.spell_codes import CODES, END_HIDDEN, START_HIDDEN

_WORD = 64


@on_vectors
def _inside_bits(x: Memory, at: Vector, above: Vector, below: Vector) -> Vector:
    values = x[at, _WORD]
    return ((values > above) & (values < below)).as_bits()


@on_vectors
def _known_bits(x: Memory, at: Vector) -> Vector:
    return are_known(x[at, _WORD]).as_bits()


@on_vectors
def _ones(bits: Vector) -> Vector:
    return bits.ones()


@spliced
def _counted(codes: Array) -> Array:
    """The distinct codes, rising, above their counts."""
    highest = 0
    for code in codes:
        highest = max(highest, code)
    counts = np.zeros(highest + 1, np.int32)
    distinct = 0
    for code in codes:
        if not counts[code]:
            distinct += 1
        counts[code] += 1
    table = np.empty((2, distinct), np.int64)
    column = 0
    for code in range(counts.size):
        if counts[code]:
            table[0, column] = code
            table[1, column] = counts[code]
            column += 1
    return table


@kernel
def count_spells(
    x: Array, above: float, below: float, opens: bool, closes: bool
) -> tuple[Array, int, int, int, bool]:
    """Count the spells between two limits, in a piece that may open or close its member.

    The first spell and the last may go on in other pieces. Where there is none at an end of the
    piece, it has one of length 0. Return the codes of the others above their counts, the codes of
    those two, the number of known values, and whether those two are one and the same.
    """
    codes = np.empty(x.size // 2 + 3, np.int64)  # only the start of it is ever touched
    last_word = np.empty(_WORD)
    known_values = 0
    # The end of a member hides as a gap does.
    codes[0] = END_HIDDEN
    listed = 1 if opens else 0
    # Within a member, a spell of no length is taken to be open, which the first row may end.
    was_inside = 0 if opens else 1
    was_known = was_inside
    opening = 0  # the open spell's code, less `CODES` times the row at which it will end
    for at in range(0, x.size, _WORD):
        values = x
        place = at
        spare = max(at + _WORD - x.size, 0)
        if spare:  # the last value fills the word, as it neither begins a spell nor ends one
            for k in range(_WORD):
                last_word[k] = x[min(at + k, x.size - 1)]
            values = last_word
            place = 0
        inside = _inside_bits(values, place, above, below)
        known = _known_bits(values, place)
        known_values += _ones(known << spare)
        follows_a_gap = ~(known << 1 | was_known)
        changes = inside ^ (inside << 1 | was_inside)
        was_inside = inside >> (_WORD - 1) & 1
        was_known = known >> (_WORD - 1) & 1
        while changes:
            bit = lowest_bit(changes)
            changes &= changes - 1
            if inside >> bit & 1:
                opening = START_HIDDEN * (follows_a_gap >> bit & 1) - CODES * (at + bit)
            else:
                codes[listed] = opening + CODES * (at + bit) + END_HIDDEN * (~known >> bit & 1)
                listed += 1
    if was_inside:
        codes[listed] = opening + CODES * x.size + (END_HIDDEN if closes else 0)
        listed += 1
    if closes or not was_inside:
        codes[listed] = START_HIDDEN if closes or not was_known else 0
        listed += 1
    return _counted(codes[1 : listed - 1]), codes[0], codes[listed - 1], known_values, listed == 1
