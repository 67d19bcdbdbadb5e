"""Kernels of the streamed statistics. Each sees one variable, in which NaN and inf are gaps."""

from functools import reduce
from operator import add

import numpy as np
from numpy import uint64

from _fastkm_kernels.cpu.simd import Memory, Vector, on_vectors, transposed
from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import Array

# A single sum waits for itself at every value, so several go side by side, in the lanes of a
# vector. How many decides how they round.
_LANES = 8
_PRODUCTS_VECTORIZED = 512
_WORD = 64
"""The values that are looked at in one go."""

# What is known of the shortfall over some rows. The worst stretch is the largest rise of the
# running total from an earlier low.
_KNOWN, _TOTAL, _HIGHEST, _LOWEST, _WORST = range(5)


def are_known(x: Vector) -> Vector:
    return x - x <= 0  # for NaN and inf that is NaN


@on_vectors
def _add_word(x: Memory, at: Vector, sums: Memory) -> Vector:
    """Add a word's known values to the lanes of `sums`, and return how many they are."""
    parts = [x[at + first, _LANES] for first in range(0, _WORD, _LANES)]
    known = [are_known(part).where(part, 0) for part in parts]
    sums[0] = sums[0, _LANES] + reduce(add, known)
    return are_known(x[at, _WORD]).as_bits().ones()


@kernel
def segment_sums(x: Array, bounds: Array) -> Array:
    """The number of known values between each two bounds, and their sum."""
    out = np.empty((bounds.size - 1, 2))
    sums = np.zeros(_LANES)
    for number in range(len(out)):
        begin = bounds[number]
        end = bounds[number + 1]
        rest = end - (end - begin) % _WORD
        total = 0.0
        known = 0
        for at in range(begin, rest, _WORD):
            known += _add_word(x, at, sums)
        for lane in range(_LANES if rest > begin else 0):
            total += sums[lane]
            sums[lane] = 0.0
        for i in range(uint64(rest), uint64(end)):
            total += x[i] if abs(x[i]) < np.inf else 0.0
            known += abs(x[i]) < np.inf  # without a branch
        out[number, 0] = known
        out[number, 1] = total
    return out


@kernel
def sums_by_row(x: Array, lengths: Array) -> Array:
    """Give the number of known values in each row of some members, and their sum."""
    out = np.zeros((lengths.max(), 2))
    begin = uint64(0)
    for length in lengths:
        for row in range(uint64(length)):
            is_known = abs(x[begin + row]) < np.inf
            out[row, 0] += is_known
            out[row, 1] += x[begin + row] if is_known else 0.0
        begin += uint64(length)
    return out


@on_vectors
def _draw_on_strands(
    x: Memory, at: Vector, length: Vector, demand: Vector, strands: Memory
) -> None:
    """Add a few rows to the shortfalls of strands that lie `length` apart, one to a lane."""
    known, total, highest, lowest, worst = (strands[k * _LANES, _LANES] for k in range(_WORST + 1))
    for values in transposed([x[at + length * lane, _LANES] for lane in range(_LANES)]):
        is_known = are_known(values)
        known = is_known.where(known + 1, known)
        total = total + is_known.where(demand - values, 0)
        highest = highest.at_least(total)
        lowest = lowest.at_most(total)
        worst = worst.at_least(total - lowest)
    for k, vector in enumerate((known, total, highest, lowest, worst)):
        strands[k * _LANES] = vector


@kernel
def shortfalls(x: Array, bounds: Array, demand: float) -> Array:
    """Summarize the shortfall, demand - x, between each two bounds.

    A row of the result has the number of known values, and the sum over all rows, over the worst
    first ones, over the worst last ones, and over the worst stretch anywhere.
    """
    out = np.empty((bounds.size - 1, _WORST + 1))
    for number in range(len(out)):
        begin = bounds[number]
        length = (bounds[number + 1] - begin) // _WORD * _LANES
        known = total = highest = lowest = worst = 0.0
        if length:
            strands = np.zeros((_WORST + 1, _LANES))
            for at in range(begin, begin + length, _LANES):
                _draw_on_strands(x, at, length, demand, strands)
            for lane in range(_LANES):
                top = total + strands[_HIGHEST, lane]
                worst = max(worst, strands[_WORST, lane], top - lowest)
                highest = max(highest, top)
                lowest = min(lowest, total + strands[_LOWEST, lane])
                total += strands[_TOTAL, lane]
                known += strands[_KNOWN, lane]
        for i in range(uint64(begin + _LANES * length), uint64(bounds[number + 1])):
            if abs(x[i]) < np.inf:
                known += 1
                total += demand - x[i]
                highest = max(highest, total)
                lowest = min(lowest, total)
                worst = max(worst, total - lowest)
        out[number, 0] = known
        out[number, 1] = total
        out[number, 2] = highest
        out[number, 3] = total - lowest
        out[number, 4] = worst
    return out


@kernel
def bounded_sums(x: Array, bound: float) -> Array:
    """Give running sums from -`bound`. Each is brought within ±`bound` before the next value."""
    out = np.empty(x.size)
    total = -bound
    for i in range(uint64(x.size)):
        total = max(-bound, min(total, bound)) + x[i]
        out[i] = total
    return out


@kernel
def lagged_products(early: Array, late: Array, lags: Array) -> Array:
    """For each lag, the sum of early[i] * late[i + lag]."""
    out = np.zeros(lags.size)
    sums = np.empty(_PRODUCTS_VECTORIZED)
    for number in range(lags.size):
        size = min(early.size, late.size - lags[number])
        sums[:] = 0.0
        for begin in range(0, size, sums.size):
            here = early[begin:]
            later = late[begin + lags[number] :]
            for i in range(uint64(min(sums.size, size - begin))):
                sums[i] += here[i] * later[i]
        out[number] = sums.sum()
    return out
