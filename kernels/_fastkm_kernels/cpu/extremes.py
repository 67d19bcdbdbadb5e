"""The kernel that finds the range of each column."""

import numpy as np
from numpy import float64, uint64

from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import Array

_ROWS_VECTORIZED = 64


@kernel
def finite_extremes(samples: Array, width: int) -> tuple[Array, Array]:
    """Finite minima and maxima of flat samples, as some rows x `width` that are yet to be reduced.

    A single minimum would wait for itself at every value. Many side by side vectorize.
    """
    side = _ROWS_VECTORIZED * width
    lo = np.full(side, np.inf)
    hi = np.full(side, -np.inf)
    for begin in range(0, samples.size, side):
        here = samples[begin : begin + side]
        for i in range(uint64(here.size)):
            x = float64(here[i])
            low = lo[i]
            high = hi[i]
            lo[i] = x if (x < low) & (x > -np.inf) else low
            hi[i] = x if (x > high) & (x < np.inf) else high
    return lo, hi
