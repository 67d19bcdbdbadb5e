"""Keys for many streams at once, since a short member takes less time than its hash in Python.

The keys are those of `draws.key_for`. This is SHA-256 (FIPS 180-4) for texts of one block, with the
names of that standard.
"""

import numpy as np
from numpy import uint32, uint64

from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.protocol import ALTERNATING_BITS, FEWEST_BIT_CHANGES, Array


def _root_bits(prime: int, degree: int) -> int:
    """The first 32 bits of a root's fraction, from which SHA-256 takes its constants."""
    return int(prime ** (1 / degree) % 1 * 2**32)


_ROUNDS = 64
_PRIMES = [n for n in range(2, 312) if all(n % d for d in range(2, n))]
"""The first 64 primes."""
_INITIAL = np.array([_root_bits(prime, 2) for prime in _PRIMES[:8]], uint32)
_ROUND_CONSTANTS = np.array([_root_bits(prime, 3) for prime in _PRIMES], uint32)
_BLOCK_BYTES = 64
_BLOCK_WORDS = 16
_TEXT_WORDS = 14
"""The block's last two words are the text's length in bits."""
_END_OF_TEXT = 0x80
_DIGIT_ZERO = ord("0")
_MOST_DIGITS = 19
"""The most decimal digits of an int64."""
_LANES = 64


@inline
def _rotated(x: uint32, bits: int) -> uint32:
    """Rotate to the right."""
    return uint32(uint32(x >> uint32(bits)) | uint32(x << uint32(32 - bits)))


@kernel
def stream_keys(prefix: Array, first: int, step: int, count: int) -> Array:
    """Origin and increment for the texts `prefix` + number, of 55 bytes at most.

    One hash is serial, so `_LANES` go side by side, in inner loops that vectorize. The working
    variables are not moved along: a, b, c and d are the last four values of a, and e to h those of
    e. So round r reads entries r to r + 3 of `a` and `e`, and writes entry r + 4.
    """
    out = np.empty((count, 2), uint64)
    text = np.empty(_BLOCK_BYTES, np.uint8)
    w = np.zeros((_ROUNDS, _LANES), uint32)
    a = np.empty((_ROUNDS + 4, _LANES), uint32)
    e = np.empty((_ROUNDS + 4, _LANES), uint32)
    for begin in range(0, count, _LANES):
        # Write each text, pad it, and read it as big-endian words.
        for i in range(min(_LANES, count - begin)):
            number = first + (begin + i) * step
            end = prefix.size + 1
            while end - prefix.size < _MOST_DIGITS and number >= 10 ** (end - prefix.size):
                end += 1
            for at in range(_BLOCK_BYTES):
                padding = _END_OF_TEXT if at == end else 0
                text[at] = prefix[at] if at < prefix.size else padding
            for at in range(end - 1, prefix.size - 1, -1):
                text[at] = _DIGIT_ZERO + number % 10
                number = number // 10
            for k in range(_TEXT_WORDS):
                high = text[4 * k] << 24 | text[4 * k + 1] << 16
                w[k, i] = high | text[4 * k + 2] << 8 | text[4 * k + 3]
            w[_BLOCK_WORDS - 1, i] = 8 * end

        # The message schedule.
        for r in range(_BLOCK_WORDS, _ROUNDS):
            for i in range(_LANES):
                x = w[r - 15, i]
                y = w[r - 2, i]
                sigma0 = _rotated(x, 7) ^ _rotated(x, 18) ^ x >> 3
                sigma1 = _rotated(y, 17) ^ _rotated(y, 19) ^ y >> 10
                w[r, i] = w[r - 16, i] + w[r - 7, i] + (sigma0 + sigma1)

        # The rounds.
        for k in range(4):
            a[3 - k, :] = _INITIAL[k]
            e[3 - k, :] = _INITIAL[4 + k]
        for r in range(_ROUNDS):
            for i in range(_LANES):
                x = a[r + 3, i]
                y = e[r + 3, i]
                choice = (y & e[r + 2, i]) ^ (~y & e[r + 1, i])
                big_sigma1 = _rotated(y, 6) ^ _rotated(y, 11) ^ _rotated(y, 25)
                t1 = e[r, i] + big_sigma1 + choice + _ROUND_CONSTANTS[r] + w[r, i]
                majority = (x & a[r + 2, i]) ^ (x & a[r + 1, i]) ^ (a[r + 2, i] & a[r + 1, i])
                e[r + 4, i] = a[r, i] + t1
                big_sigma0 = _rotated(x, 2) ^ _rotated(x, 13) ^ _rotated(x, 22)
                a[r + 4, i] = t1 + big_sigma0 + majority

        # The digest's words are big-endian. Its first 16 bytes make two little-endian numbers.
        for i in range(min(_LANES, count - begin)):
            origin = uint64(0)
            gamma = uint64(0)
            for byte in range(8):
                k = byte // 4
                shift = uint64(24 - 8 * (byte % 4))
                of_origin = uint64(a[_ROUNDS + 3 - k, i] + _INITIAL[k])
                origin |= (of_origin >> shift & uint64(0xFF)) << uint64(8 * byte)
                of_gamma = uint64(a[_ROUNDS + 1 - k, i] + _INITIAL[2 + k])
                gamma |= (of_gamma >> shift & uint64(0xFF)) << uint64(8 * byte)
            gamma |= uint64(1)
            changed = gamma ^ (gamma >> uint64(1))
            changes = np.int64(0)
            for bit in range(64):
                changes += np.int64(changed >> uint64(bit) & uint64(1))
            if changes < FEWEST_BIT_CHANGES:
                gamma ^= uint64(ALTERNATING_BITS)
            out[begin + i, 0] = origin
            out[begin + i, 1] = gamma
    return out
