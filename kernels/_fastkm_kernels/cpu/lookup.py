"""Kernels that look up the values of states."""

import numpy as np
from numpy import uint64

from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import Array


@kernel
def decode(
    states: Array, table: Array, columns: tuple[int, ...], out: Array, first: int, width: int
) -> None:
    """Copy each state's values from `table` into `out`, which is flat and `width` wide, at `first`.

    Only the length of `columns` is used: it makes the number of values a constant.
    """
    for i in range(uint64(states.size)):
        source = uint64(np.uint32(states[i])) * uint64(len(columns))
        at = i * uint64(width) + uint64(first)
        for k in range(len(columns)):
            out[at + uint64(k)] = table[source + uint64(k)]


@kernel
def add_decoded(states: Array, table: Array, out: Array) -> None:
    """Add each state's one value to `out`."""
    for i in range(uint64(states.size)):
        out[i] += table[uint64(np.uint32(states[i]))]
