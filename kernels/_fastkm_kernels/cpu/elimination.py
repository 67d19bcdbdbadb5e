"""The stationary law of a banded chain by state reduction (Grassmann, Taksar and Heyman, 1985).

It never subtracts, so it stays accurate however slowly the chain mixes. Entry (i, j) of the
matrix is `band[i, j - i + reach]`.
"""

import numpy as np

from _fastkm_kernels.cpu.jit import kernel
from _fastkm_kernels.protocol import Array


@kernel
def eliminate(band: Array, reach: int, first: int, stop: int) -> None:
    """Remove states `first` down to `stop + 1`, rerouting their transitions."""
    for state in range(first, stop, -1):
        low = max(0, state - reach)
        leaving = band[state, low - state + reach : reach]
        total = leaving.sum()
        for i in range(low, state):
            share = band[i, state - i + reach] / total
            band[i, state - i + reach] = share
            if share > 0:
                row = band[i, low - i + reach :]
                for j in range(np.uint64(leaving.size)):
                    row[j] += share * leaving[j]


@kernel
def substitute(band: Array, reach: int) -> Array:
    """The unnormalised law. Weights carry their own exponents, as they can span any range."""
    size = band.shape[0]
    law, exponent = np.ones(size), np.zeros(size, np.int64)
    for state in range(1, size):
        low = max(0, state - reach)
        top, total = exponent[low:state].max(), 0.0
        for i in range(low, state):
            total += law[i] * 2.0 ** float(exponent[i] - top) * band[i, state - i + reach]
        shift = int(np.floor(np.log2(total))) if total > 0 else 0
        law[state], exponent[state] = total / 2.0 ** float(shift), top + shift
    top = exponent.max()
    for state in range(size):
        law[state] *= 2.0 ** float(exponent[state] - top)
    return law
