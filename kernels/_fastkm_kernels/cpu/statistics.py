"""Kernels of the streamed statistics. Each sees one variable, in which NaN and inf are gaps."""

import numpy as np
from numpy import uint64

from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import Array

# The kinds of stretch.
OUTSIDE = 0
GAP = 1
INSIDE = 2

# A single sum waits for itself at every value, so several go side by side, which vectorises. How
# many decides how they round.
_SUMS_ABREAST = 16
_PRODUCTS_ABREAST = 512
_SHORTEST_ABREAST = 128
"""A shorter segment does not repay clearing its sums and adding them up."""


@kernel
def stretches(x: Array, above: float, below: float) -> tuple[Array, Array]:
    """The length and kind of each stretch that is inside the limits, outside them, or a gap."""
    kinds = np.empty(x.size, np.uint8)
    for i in range(uint64(x.size)):
        kind = INSIDE if (x[i] > above) & (x[i] < below) else OUTSIDE
        kinds[i] = kind if abs(x[i]) < np.inf else GAP
    begins = np.empty(x.size + 1, np.int32)
    found = uint64(1)
    begins[0] = 0
    for i in range(uint64(1), uint64(x.size)):  # no branch, as changes come at random
        begins[found] = i
        found += uint64(kinds[i] != kinds[i - uint64(1)])
    begins[found] = x.size
    return np.diff(begins[: np.int64(found) + 1]), kinds[begins[:found]]


@kernel
def segment_sums(x: Array, bounds: Array) -> Array:
    """The number of known values between each two bounds, and their sum."""
    out = np.zeros((bounds.size - 1, 2))
    sums = np.empty(_SUMS_ABREAST)
    counts = np.empty(_SUMS_ABREAST)
    for number in range(len(out)):
        part = x[bounds[number] : bounds[number + 1]]
        total = 0.0
        known = 0.0
        whole = part.size - part.size % _SUMS_ABREAST if part.size >= _SHORTEST_ABREAST else 0
        if whole:
            sums[:] = 0.0
            counts[:] = 0.0
            for begin in range(uint64(0), uint64(whole), uint64(_SUMS_ABREAST)):
                for i in range(uint64(sums.size)):
                    value = part[begin + i]
                    sums[i] += value if abs(value) < np.inf else 0.0
                    counts[i] += 1.0 if abs(value) < np.inf else 0.0
            total = sums.sum()
            known = counts.sum()
        for value in part[whole:]:
            total += value if abs(value) < np.inf else 0.0
            known += abs(value) < np.inf  # without a branch
        out[number, 0] = known
        out[number, 1] = total
    return out


@kernel
def shortfalls(x: Array, bounds: Array, demand: float) -> Array:
    """Between each two bounds: the known values, and the sum of demand - x over all rows, over
    the worst first ones, over the worst last ones, and over the worst stretch."""
    out = np.zeros((bounds.size - 1, 5))
    for number in range(len(out)):
        # The worst stretch is the largest rise of the running total from an earlier low.
        gaps = 0
        total = 0.0
        highest = 0.0
        lowest = 0.0
        worst = 0.0
        for i in range(uint64(bounds[number]), uint64(bounds[number + 1])):
            if abs(x[i]) < np.inf:
                total += demand - x[i]
                highest = total if total > highest else highest
                lowest = total if total < lowest else lowest
                worst = total - lowest if total - lowest > worst else worst
            else:
                gaps += 1
        out[number, 0] = bounds[number + 1] - bounds[number] - gaps
        out[number, 1] = total
        out[number, 2] = highest
        out[number, 3] = total - lowest
        out[number, 4] = worst
    return out


@kernel
def lagged_products(early: Array, late: Array, lags: Array) -> Array:
    """For each lag, the sum of early[i] * late[i + lag]."""
    out = np.zeros(lags.size)
    sums = np.empty(_PRODUCTS_ABREAST)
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
