"""The hash of arrays that seals and checkpoints store. Its values must never change."""

import hashlib
from collections.abc import Iterable

from _fastkm_kernels.protocol import Array

_DIGITS = 16
_VALUES_AT_ONCE = 2**20
"""The values hashed per call, so that no large array is copied whole and Ctrl-C works promptly."""


def digest(arrays: Iterable[Array]) -> str:
    """Hash the shapes and values of some arrays, independently of their dtypes and byte order."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(str(array.shape).encode())
        flat = array.ravel()
        for first in range(0, flat.size, _VALUES_AT_ONCE):
            hashed.update(flat[first : first + _VALUES_AT_ONCE].astype("<f8").data)
    return hashed.hexdigest()[:_DIGITS]
