"""The random numbers: SplitMix64 (Steele, Lea and Flood, 2014), addressed by counter.

Saved models depend on every bit of this file's output. It must never change.
"""

from hashlib import sha256

import numpy as np

from _fastkm_kernels.protocol import ALTERNATING_BITS, FEWEST_BIT_CHANGES, Array, Key

FIRST_MULTIPLIER = 0xBF58476D1CE4E5B9
SECOND_MULTIPLIER = 0x94D049BB133111EB
UNIFORM_BITS = 53
"""The top bits of a draw that make its uniform number: all that a float64 holds."""

_FEWEST_IN_BULK = 2**11
"""The fewest streams for the kernel. A fit or a risk report has fewer, and need not compile it."""
_STREAMS_IN_BULK = 10**18
"""The limit on stream numbers in the kernel, which holds them as int64."""
_LONGEST_PREFIX = 36
"""The longest prefix that, with a stream's digits, fits the 55 bytes of one SHA-256 block."""


def key_for(seed: int, stream: int) -> Key:
    """Hash a seed and a stream to an origin and an increment of their own.

    With one increment for all, every stream would be a shift of the same sequence.
    """
    digest = sha256(f"fastkm:{seed}:{stream}".encode()).digest()
    gamma = int.from_bytes(digest[8:16], "little") | 1
    if (gamma ^ (gamma >> 1)).bit_count() < FEWEST_BIT_CHANGES:
        gamma ^= ALTERNATING_BITS
    return Key(int.from_bytes(digest[:8], "little"), gamma)


def draw(key: Key, step: int) -> int:
    """Return the 64 random bits of a step. The top 53, over 2**53, are its uniform number."""
    z = key.counter(step)
    z = (z ^ (z >> 30)) * FIRST_MULTIPLIER % 2**64
    z = (z ^ (z >> 27)) * SECOND_MULTIPLIER % 2**64
    return z ^ (z >> 31)


def uniform(key: Key, step: int) -> float:
    return (draw(key, step) >> (64 - UNIFORM_BITS)) / 2**UNIFORM_BITS


def _repays_bulk(prefix: bytes, streams: range) -> bool:
    """Tell whether there are many streams, and the kernel can hash them: it has no minus sign."""
    if len(streams) < _FEWEST_IN_BULK or len(prefix) > _LONGEST_PREFIX:
        return False
    return all(0 <= end < _STREAMS_IN_BULK for end in (streams[0], streams[-1]))


def keys_for(seed: int, streams: range) -> Array:
    """The key of each stream, as streams x (origin, increment)."""
    prefix = f"fastkm:{seed}:".encode()
    if _repays_bulk(prefix, streams):
        from _fastkm_kernels.cpu.keys import stream_keys

        text = np.frombuffer(prefix, np.uint8)
        return stream_keys(text, streams.start, streams.step, len(streams))
    return np.array([key_for(seed, stream) for stream in streams], np.uint64)


def counters(keys: Array, step: int) -> Array:
    return keys[:, 0] + np.uint64(step % 2**64) * keys[:, 1]


def draws(keys: Array, step: int) -> Array:
    """Return the `draw` of one step for each of the keys."""
    z = counters(keys, step)
    z = (z ^ (z >> 30)) * np.uint64(FIRST_MULTIPLIER)
    z = (z ^ (z >> 27)) * np.uint64(SECOND_MULTIPLIER)
    return z ^ (z >> 31)


def uniforms(keys: Array, step: int) -> Array:
    return (draws(keys, step) >> (64 - UNIFORM_BITS)) / 2**UNIFORM_BITS
