"""Working memory that a thread reuses from one chunk of a job to the next."""

import threading
from math import prod
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array


class Scratch(threading.local):
    """Named arrays, separate for each thread. All of them are freed with the scratch.

    The allocator hands a few MB back to the system when they are freed, and getting them again
    costs as much as a pass of a kernel over them.
    """

    def array(self, name: str, shape: tuple[int, ...], dtype: Any) -> Array:
        """Return an uninitialised array, valid until this thread asks for that name again."""
        size = prod(shape)
        buffer = vars(self).get(name)
        if buffer is None or buffer.size < size or buffer.dtype != dtype:
            buffer = vars(self)[name] = np.empty(size, dtype)
        return buffer[:size].reshape(shape)
