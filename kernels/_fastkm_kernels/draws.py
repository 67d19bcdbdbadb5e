"""The random numbers: SplitMix64 (Steele, Lea and Flood, 2014), addressed by counter.

Saved models depend on every bit of this file's output. It must never change.
"""

from hashlib import sha256

import numpy as np

from _fastkm_kernels.protocol import Array, Key

FIRST_MULTIPLIER = 0xBF58476D1CE4E5B9
SECOND_MULTIPLIER = 0x94D049BB133111EB


def key_for(seed: int, stream: int) -> Key:
    """Hash a seed and a stream to an origin and an increment of their own.

    With one increment for all, every stream would be a shift of the same sequence.
    """
    digest = sha256(f"fastkm:{seed}:{stream}".encode()).digest()
    gamma = int.from_bytes(digest[8:16], "little") | 1
    if (gamma ^ (gamma >> 1)).bit_count() < 24:  # SplitMix's guard against regular increments
        gamma ^= 0xAAAAAAAAAAAAAAAA
    return Key(int.from_bytes(digest[:8], "little"), gamma)


def draw(key: Key, step: int) -> int:
    """The 64 bits for a step. The top 53, over 2**53, are its uniform number."""
    z = key.counter(step)
    z = (z ^ (z >> 30)) * FIRST_MULTIPLIER % 2**64
    z = (z ^ (z >> 27)) * SECOND_MULTIPLIER % 2**64
    return z ^ (z >> 31)


def keys_for(seed: int, streams: range) -> Array:
    """The key of each stream, as a row of origin and increment."""
    prefix = f"fastkm:{seed}:".encode()
    if len(streams) < 2**7 or len(prefix) > 36 or streams.stop > 10**18:
        return np.array([key_for(seed, stream) for stream in streams], np.uint64)

    from _fastkm_kernels.cpu.keys import stream_keys

    return stream_keys(np.frombuffer(prefix, np.uint8), streams.start, len(streams))


def counters(keys: Array, step: int) -> Array:
    return keys[:, 0] + np.uint64(step % 2**64) * keys[:, 1]


def draws(keys: Array, step: int) -> Array:
    """`draw`, for each row of keys."""
    z = counters(keys, step)
    z = (z ^ (z >> 30)) * np.uint64(FIRST_MULTIPLIER)
    z = (z ^ (z >> 27)) * np.uint64(SECOND_MULTIPLIER)
    return z ^ (z >> 31)


def uniforms(keys: Array, step: int) -> Array:
    return (draws(keys, step) >> 11) / 2**53
