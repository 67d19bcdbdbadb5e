"""Kernel helpers for a batch of pairs that have weights, or times of their own.

Numba drops the code of each where `weights` or `times` is None.
"""

from typing import Any

import numpy as np
from numpy import uint64

from _fastkm_kernels.jit import inline
from _fastkm_kernels.protocol import Array

NO_FAULT = -1


@inline
def first_bad_weight(weights: Any, begin: int, size: Any, room: Any) -> int:
    """Copy a batch's weights into their `room`, and find one that is negative or infinite."""
    if weights is None:
        return NO_FAULT
    here = weights[begin:]
    faults = 0
    for i in range(size):
        room[i] = here[i]
        faults += (here[i] < 0) | (here[i] == np.inf)
    for row in range(np.int64(size) if faults else 0):
        if here[row] < 0 or here[row] == np.inf:
            return begin + row
    return NO_FAULT


@inline
def first_earlier_time(times: Any, begin: int, size: Any, cuts: Array, first_cut: int) -> int:
    """Find a row whose time is before that of the last row, unless a trajectory begins there."""
    if times is None:
        return NO_FAULT
    here = times[begin:]
    steps = min(size, uint64(here.size - 1))
    falls = 0
    for i in range(steps):
        falls += here[i + uint64(1)] < here[i]
    cut = first_cut
    for row in range(1, np.int64(steps) + 1 if falls else 0):
        if cut < cuts.size and cuts[cut] == begin + row:
            cut += 1
        elif here[row] < here[row - 1]:
            return begin + row
    return NO_FAULT


@inline
def mask_weights(weights: Any, size: Any, spare: Any, cells: Array) -> None:
    """Give the spare cell to each pair whose weight is NaN."""
    if weights is not None:
        for i in range(size):
            cell = cells[i]
            cells[i] = cell if weights[i] == weights[i] else np.uint32(spare)


@inline
def time_pairs(
    times: Any, begin: int, lag: int, longest: float, size: Any, spare: Any, cells: Array, room: Any
) -> None:
    """Write the time that each pair takes. One that takes none, or too long, does not count."""
    if times is not None:
        here = times[begin:]
        later = times[begin + lag :]
        for i in range(size):
            duration = later[i] - here[i]
            room[i] = duration
            cell = cells[i]
            is_step = (duration > 0) & (duration <= longest) & (duration < np.inf)
            cells[i] = cell if is_step else np.uint32(spare)
