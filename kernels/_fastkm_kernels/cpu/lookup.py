"""Kernels that look up the values and the texts of states."""

from typing import Any

import numpy as np
from numpy import uint64

from _fastkm_kernels.cpu.cache_lines import LINE_BYTES
from _fastkm_kernels.cpu.simd import Memory, Vector, on_vectors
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


@on_vectors
def _copy_line(out: Memory, to: Vector, text: Memory, at: Vector) -> None:
    out[to] = text[at, LINE_BYTES]


@kernel
def _copy_texts(states: Array, text: Array, offsets: Array, out: Array) -> int:
    size = 0
    for i in range(uint64(states.size)):
        state = uint64(np.uint32(states[i]))
        length = offsets[state + uint64(1)] - offsets[state]
        for done in range(0, length, LINE_BYTES):
            _copy_line(out, size + done, text, offsets[state] + done)
        size += length
    return size


class StateTexts:
    """A text for each state, from the bytes of all of them and the offset at which each begins.

    Whole cache lines are copied, as a copy of varying length branches unpredictably. The next text
    overwrites the excess, and both buffers have room for the last one's.
    """

    def __init__(self, text: Any, offsets: Array) -> None:
        self._text = np.pad(np.frombuffer(text, np.uint8), (0, LINE_BYTES))
        self._offsets = offsets
        self._longest = int(np.diff(offsets).max())

    def joined(self, states: Array) -> Array:
        out = np.empty(states.size * self._longest + LINE_BYTES, np.uint8)
        return out[: _copy_texts(states, self._text, self._offsets, out)]
