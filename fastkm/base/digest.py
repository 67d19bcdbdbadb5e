"""A hash of numbers. Saved seals and checkpoints hold it, so it must never change."""

import hashlib
from collections.abc import Iterable

from _fastkm_kernels.protocol import Array

_DIGITS = 16
_VALUES_AT_ONCE = 2**20
"""So that a large array is never copied whole, and Ctrl-C is heard."""


def digest(arrays: Iterable[Array]) -> str:
    """A hash of the shapes and the numbers, whatever their types and byte order."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(str(array.shape).encode())
        flat = array.ravel()
        for first in range(0, flat.size, _VALUES_AT_ONCE):
            hashed.update(flat[first : first + _VALUES_AT_ONCE].astype("<f8").data)
    return hashed.hexdigest()[:_DIGITS]
