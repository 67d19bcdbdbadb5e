"""Working memory that a thread uses again from one piece of a job to the next."""

import threading
from math import prod
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array


class Scratch(threading.local):
    """Each thread has its own arrays. All of them are freed with the scratch.

    The allocator hands a few MB back to the system when they are freed, and getting them again
    costs as much as a pass of a kernel over them.
    """

    def __init__(self) -> None:
        self._kept: dict[str, Array] = {}

    def array(self, name: str, shape: tuple[int, ...], dtype: Any) -> Array:
        """Unset values, which last until this thread asks for that name again."""
        size = prod(shape)
        kept = self._kept.get(name)
        if kept is None or kept.size < size or kept.dtype != dtype:
            kept = self._kept[name] = np.empty(size, dtype)
        return kept[:size].reshape(shape)
