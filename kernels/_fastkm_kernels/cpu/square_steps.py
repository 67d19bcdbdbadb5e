"""The mean square increment of each variable, without bins.

The kernel of the moments could give it too, but compiling that would add seconds to a first fit.
"""

import numpy as np

from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import KERNEL_ROWS, Array


@kernel
def add_square_steps(
    rows: Array, starts: int, lag: int, cuts: Array, limits: Array, periods: Array, totals: Array
) -> int:
    """Add the squared increments of the pairs that start within `limits`, and count those pairs."""
    pairs = 0
    stop = min(starts, len(rows) - lag)
    counted = np.empty(KERNEL_ROWS, np.bool_)
    # Going through a few rows variable by variable keeps each sum in a register.
    for first in range(0, stop, KERNEL_ROWS):
        size = min(KERNEL_ROWS, stop - first)
        before = rows[first:]
        after = rows[first + lag :]
        counted[:] = True
        for cut in cuts[np.searchsorted(cuts, first + 1) :]:
            if cut - lag >= first + size:
                break
            counted[max(cut - lag - first, 0) : cut - first] = False
        for k in range(periods.size):
            lo, hi = limits[k, 0], limits[k, 1]
            for i in range(size):
                x = before[i, k]
                counted[i] &= (lo <= x) & (x <= hi) & (abs(after[i, k] - x) < np.inf)
        for k, period in enumerate(periods):
            total = 0.0
            for i in range(size):
                step = np.float64(after[i, k]) - np.float64(before[i, k])
                if period:
                    step -= period * np.floor(step / period + 0.5)
                total += step * step if counted[i] else 0.0
            totals[k] += total
        for i in range(size):
            pairs += counted[i]
    return pairs
