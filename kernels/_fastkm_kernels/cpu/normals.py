"""Normal numbers from counters, by tables of the inverse distribution function.

The body is interpolated in the probability u, and the tails in sqrt(-2 ln u), where the function
is nearly straight. No number is off by more than 1e-3, and the largest is about 9.
"""

from functools import cache, reduce
from operator import or_
from typing import Any

import numpy as np
from numpy import uint64

from _fastkm_kernels.cpu.simd import FLOAT32, FLOAT64, Memory, Vector, lowest_bit, on_vectors
from _fastkm_kernels.cpu.steps import mix
from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.protocol import Array

CELL_BITS = 11
"""The top bits of a draw, which choose its cell of the body. The rest are its place in that."""
_PLACE_BITS = 64 - CELL_BITS
TAIL_CELLS = 8
"""The cells at each end that are left to the tails."""
_TAIL_DRAWS = TAIL_CELLS << _PLACE_BITS
TAIL_NODES = 128
"""The nodes in each unit of sqrt(-2 ln u)."""
_TAIL_UNITS = 10
"""The range of the tail's table in sqrt(-2 ln u). The least u is 2**-65, at 9.5 units."""
_LEAST_PROBABILITY = 1e-9
"""A bound that keeps the body's outer nodes finite. They belong to the tails, and are not used."""
_WORD = 64
"""The draws that are interpolated in one go, with a bit for each that lies in a tail."""
_VECTOR = 8
_LOOKED_UP = 16 * _WORD
"""The draws looked up ahead, since a vector cannot load what single stores have just written."""


@cache
def normal_tables() -> tuple[Array, Array]:
    """Values and slopes of the body and the tail, in float32 so that all machines have the same."""
    from scipy.special import ndtri

    probabilities = np.arange(2**CELL_BITS + 1) / 2**CELL_BITS
    body = ndtri(np.clip(probabilities, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))
    places = np.arange(_TAIL_UNITS * TAIL_NODES).clip(1) / TAIL_NODES
    tail = ndtri(np.exp(-0.5 * places**2))
    return (
        np.column_stack([body[:-1], np.diff(body) / 2**64]).astype(np.float32),
        np.column_stack([tail[:-1], np.diff(tail)]).astype(np.float32),
    )


@inline
def normal_of(bits: Any, body: Array, tail: Array) -> Any:
    # The sum wraps the upper tail round to below the lower, so one comparison excludes both.
    if bits + uint64(_TAIL_DRAWS) >= uint64(2 * _TAIL_DRAWS):
        cell = bits >> uint64(_PLACE_BITS)
        share = np.float64(bits << uint64(CELL_BITS))  # of the cell, in 2**64ths
        return body[cell, 0] + share * np.float64(body[cell, 1])
    upper = bits >> uint64(63)  # the upper tail mirrors the lower
    probability = (np.int64(~bits if upper else bits) + 0.5) * 2.0**-64
    place = np.sqrt(-2 * np.log(probability)) * TAIL_NODES
    node = uint64(place)
    value = tail[node, 0] + (place - node) * tail[node, 1]
    return -value if upper else value


@on_vectors
def _look_up(bits: Memory, at: Vector, cells: Memory, entries: Memory) -> None:
    """The value and the slope of each draw's cell, in one load."""
    for i in range(_WORD):
        entries[at + i] = cells[bits[at + i].shifted_down(_PLACE_BITS)]
        entries.keep_apart()


@on_vectors
def _interpolate(bits: Memory, at: Vector, entries: Memory, out: Memory) -> Vector:
    """Interpolate as `normal_of` does in the body. Return a bit for each draw in a tail instead.

    `out` may be `bits`, so the draws are saved in `entries`.
    """
    in_tails = []
    for first in range(0, _WORD, _VECTOR):  # a whole word would not fit the registers
        here = at + first
        draws = bits[here, _VECTOR]
        both = entries[here, _VECTOR].view(FLOAT32, 2 * _VECTOR)
        value, slope = (both.picked(range(k, 2 * _VECTOR, 2)).to(FLOAT64) for k in (0, 1))
        entries[here] = draws
        out[here] = value + (draws << CELL_BITS).unsigned_to_float() * slope
        is_in_a_tail = (draws + _TAIL_DRAWS).shifted_down(_PLACE_BITS) < 2 * TAIL_CELLS
        in_tails.append(is_in_a_tail.as_bits() << first)
    return reduce(or_, in_tails)


@kernel
def normals(counters: Array, gammas: Array, tables: tuple[Array, Array], out: Array) -> None:
    """Fill `out`, which is draws x streams laid flat, and move the streams' `counters` on.

    All the bits are drawn first, into `out` itself. All are then taken to lie in the body, and the
    few others are mended.
    """
    body, tail = tables
    bits = out.view(uint64)
    # Few streams would not fill a vector, so a tile holds the counters of several draws of each.
    streams = counters.size
    draws_in_a_tile = max(_WORD // streams, 1)
    tile = np.empty(draws_in_a_tile * streams, uint64)
    strides = np.empty(tile.size, uint64)
    for i in range(streams):
        for t in range(draws_in_a_tile):
            tile[t * streams + i] = counters[i] + uint64(t + 1) * gammas[i]
            strides[t * streams + i] = uint64(draws_in_a_tile) * gammas[i]
        counters[i] += uint64(out.size // streams) * gammas[i]
    for begin in range(0, out.size, tile.size):
        for i in range(uint64(min(tile.size, out.size - begin))):
            bits[uint64(begin) + i] = mix(tile[i])
            tile[i] += strides[i]
    cells = body.reshape(-1).view(uint64)
    entries = np.empty(_LOOKED_UP, uint64)
    in_words = out.size - out.size % _WORD
    for begin in range(0, in_words, _LOOKED_UP):
        some_bits = bits[begin:]
        values = out[begin:]
        size = min(_LOOKED_UP, in_words - begin)
        for at in range(0, size, _WORD):
            _look_up(some_bits, at, cells, entries)
        for at in range(0, size, _WORD):
            in_tails = _interpolate(some_bits, at, entries, values)
            while in_tails:
                tail_at = uint64(at + lowest_bit(in_tails))
                in_tails &= in_tails - 1
                values[tail_at] = normal_of(entries[tail_at], body, tail)
    for i in range(uint64(in_words), uint64(out.size)):
        out[i] = normal_of(bits[i], body, tail)
