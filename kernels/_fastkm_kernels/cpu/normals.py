"""Normal numbers from counters, by tables of the inverse distribution function.

The body is interpolated in the probability u, and the tails in sqrt(-2 ln u), where the function
is nearly straight. No number is off by more than 1e-3, and the largest is about 9.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy import uint64

from _fastkm_kernels.cpu.steps import mix
from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.protocol import Array

_BITS, _TAIL_CELLS, _TAIL_NODES = 11, 8, 128
_REST = 64 - _BITS


@cache
def normal_tables() -> tuple[Array, Array]:
    """Values and slopes of the body and the tail, in float32 so that all machines have the same."""
    from scipy.special import ndtri

    body = ndtri(np.clip(np.arange(2**_BITS + 1) / 2**_BITS, 1e-9, 1 - 1e-9))
    tail = ndtri(np.exp(-0.5 * (np.arange(10 * _TAIL_NODES).clip(1) / _TAIL_NODES) ** 2))
    return (
        np.column_stack([body[:-1], np.diff(body) / 2**_REST]).astype(np.float32),
        np.column_stack([tail[:-1], np.diff(tail)]).astype(np.float32),
    )


@inline
def normal_of(bits: Any, body: Array, tail: Array) -> Any:
    if bits + uint64(_TAIL_CELLS << _REST) >= uint64(2 * _TAIL_CELLS << _REST):
        cell, share = bits >> uint64(_REST), np.int64(bits & uint64(2**_REST - 1))
        return body[cell, 0] + share * np.float64(body[cell, 1])
    upper = bits >> uint64(63)
    chance = (np.int64(~bits if upper else bits) + 0.5) * 2.0**-64
    place = np.sqrt(-2 * np.log(chance)) * _TAIL_NODES
    node = uint64(place)
    value = tail[node, 0] + (place - node) * tail[node, 1]
    return -value if upper else value


@kernel
def normals(counters: Array, gammas: Array, tables: tuple[Array, Array], out: Array) -> None:
    """Fill `out`, which is draws x streams laid flat, and move the streams' `counters` on."""
    (body, tail), lanes = tables, uint64(counters.size)
    bits, each = out.view(uint64), uint64(out.size) // lanes
    if lanes == 1:
        for t in range(each):
            bits[t] = mix(counters[0] + (t + uint64(1)) * gammas[0])
        counters[0] += each * gammas[0]
    for t in range(each if lanes > 1 else uint64(0)):
        for i in range(lanes):
            counters[i] += gammas[i]
            bits[t * lanes + i] = mix(counters[i])
    for at in range(uint64(out.size)):
        out[at] = normal_of(bits[at], body, tail)
