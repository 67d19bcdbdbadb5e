"""The size of a cache line, to which the kernels' tables and segments are fitted."""

import math
from collections.abc import Callable

from _fastkm_kernels.protocol import Array

LINE_BYTES = 64
INT32S_IN_A_LINE = LINE_BYTES // 4
DOUBLES_IN_A_LINE = LINE_BYTES // 8


def in_odd_lines(states: int) -> int:
    """The most int32 states, up to this many, that fill an odd number of cache lines.

    Lanes that write so far apart stay out of each other's cache sets.
    """
    return states - (states - INT32S_IN_A_LINE) % (2 * INT32S_IN_A_LINE)


def aligned(allocate: Callable[[int], Array], shape: tuple[int, ...]) -> Array:
    """Allocate doubles that start on a cache line, so that no cell's vector straddles two."""
    size = math.prod(shape)
    raw = allocate(size + DOUBLES_IN_A_LINE)
    skip = (-raw.ctypes.data % LINE_BYTES) // raw.itemsize
    return raw[skip : skip + size].reshape(shape)
