"""`draws.key_for` for many streams at once, since a short member takes less time than its hash."""

import numpy as np
from numpy import uint32, uint64

from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.protocol import Array


def _root_bits(prime: int, degree: int) -> int:
    """The first 32 bits of a root's fraction, from which SHA-256 takes its constants."""
    return int(prime ** (1 / degree) % 1 * 2**32)


_PRIMES = [n for n in range(2, 312) if all(n % d for d in range(2, n))]
_INITIAL = np.array([_root_bits(prime, 2) for prime in _PRIMES[:8]], uint32)
_ROUNDS = np.array([_root_bits(prime, 3) for prime in _PRIMES], uint32)
_SIDE = 64


@inline
def _turned(x: uint32, bits: int) -> uint32:
    return uint32(uint32(x >> uint32(bits)) | uint32(x << uint32(32 - bits)))


@kernel
def stream_keys(prefix: Array, first: int, step: int, count: int) -> Array:
    """Origin and increment for the texts `prefix` + number, of 55 bytes at most (FIPS 180-4)."""
    out, text = np.empty((count, 2), uint64), np.empty(64, np.uint8)
    # Round r reads the working variables from rows r to r + 3 of `a` and `e`, and adds a row.
    w, a, e = (
        np.zeros((64, _SIDE), uint32),
        np.empty((68, _SIDE), uint32),
        np.empty((68, _SIDE), uint32),
    )
    for begin in range(0, count, _SIDE):
        for i in range(min(_SIDE, count - begin)):
            number, end = first + (begin + i) * step, prefix.size + 1
            while end - prefix.size < 19 and number >= 10 ** (end - prefix.size):
                end += 1
            for at in range(64):
                text[at] = prefix[at] if at < prefix.size else 0x80 * (at == end)
            for at in range(end - 1, prefix.size - 1, -1):
                text[at], number = 48 + number % 10, number // 10
            for k in range(14):
                w[k, i] = (
                    text[4 * k] << 24
                    | text[4 * k + 1] << 16
                    | text[4 * k + 2] << 8
                    | text[4 * k + 3]
                )
            w[15, i] = 8 * end
        for r in range(16, 64):
            for i in range(_SIDE):
                x, y = w[r - 15, i], w[r - 2, i]
                mixed = (_turned(x, 7) ^ _turned(x, 18) ^ x >> 3) + (
                    _turned(y, 17) ^ _turned(y, 19) ^ y >> 10
                )
                w[r, i] = w[r - 16, i] + w[r - 7, i] + mixed
        for k in range(4):
            a[3 - k, :], e[3 - k, :] = _INITIAL[k], _INITIAL[4 + k]
        for r in range(64):
            for i in range(_SIDE):
                x, y = a[r + 3, i], e[r + 3, i]
                choice = (y & e[r + 2, i]) ^ (~y & e[r + 1, i])
                one = (
                    e[r, i]
                    + (_turned(y, 6) ^ _turned(y, 11) ^ _turned(y, 25))
                    + choice
                    + _ROUNDS[r]
                    + w[r, i]
                )
                majority = (x & a[r + 2, i]) ^ (x & a[r + 1, i]) ^ (a[r + 2, i] & a[r + 1, i])
                e[r + 4, i] = a[r, i] + one
                a[r + 4, i] = one + (_turned(x, 2) ^ _turned(x, 13) ^ _turned(x, 22)) + majority
        for i in range(min(_SIDE, count - begin)):
            origin = gamma = uint64(0)
            for byte in range(8):
                k, shift = byte // 4, uint64(24 - 8 * (byte % 4))
                origin |= (uint64(a[67 - k, i] + _INITIAL[k]) >> shift & uint64(255)) << uint64(
                    8 * byte
                )
                gamma |= (uint64(a[65 - k, i] + _INITIAL[2 + k]) >> shift & uint64(255)) << uint64(
                    8 * byte
                )
            gamma |= uint64(1)
            changes, rest = np.int64(0), gamma ^ (gamma >> uint64(1))
            for bit in range(64):
                changes += np.int64(rest >> uint64(bit) & uint64(1))
            out[begin + i, 0] = origin
            out[begin + i, 1] = gamma ^ uint64(0xAAAAAAAAAAAAAAAA) if changes < 24 else gamma
    return out
