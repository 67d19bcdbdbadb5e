"""The mean square increment of each variable, without bins.

The kernel of the moments could give it too, but compiling that would add seconds to a first fit.
"""

import numpy as np
from numpy import float64, uint64

from _fastkm_kernels.cpu.cells import mask_cuts
from _fastkm_kernels.cpu.moments import wrap_increments
from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import KERNEL_ROWS, Array


@kernel
def add_square_steps(
    samples: Array,
    starts: int,
    lag: int,
    cuts: Array,
    limits: Array,
    periods: tuple[float, ...],
    totals: Array,
) -> int:
    """Add the squared increments of the pairs that start within `limits`, and count those pairs.

    `samples` is flat. `totals` is variables x `KERNEL_ROWS`: a single sum would wait for itself at
    every row, while many side by side vectorize.
    """
    width = uint64(len(periods))
    pairs = 0
    stop = min(starts, samples.size // len(periods) - lag)
    counted = np.empty(KERNEL_ROWS, np.bool_)
    steps = np.empty((len(periods), KERNEL_ROWS))
    for first in range(0, stop, KERNEL_ROWS):
        size = min(KERNEL_ROWS, stop - first)
        before = samples[first * len(periods) :]
        after = samples[(first + lag) * len(periods) :]
        counted[:] = True
        mask_cuts(counted, first, size, lag, cuts, np.searchsorted(cuts, first + 1), False)
        for k in range(width):
            lo, hi = limits[k, 0], limits[k, 1]
            for i in range(uint64(size)):
                x = float64(before[i * width + k])
                steps[k, i] = float64(after[i * width + k]) - x
                counted[i] &= (lo <= x) & (x <= hi) & (abs(steps[k, i]) < np.inf)
        for k, period in enumerate(periods):
            wrap_increments(steps[k], uint64(size), (period,))
            for i in range(uint64(size)):
                square = steps[k, i] * steps[k, i]
                totals[k, i] += square if counted[i] else 0.0
        for i in range(uint64(size)):
            pairs += counted[i]
    return pairs
