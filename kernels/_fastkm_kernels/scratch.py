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

    def array(self, name: str, shape: tuple[int, ...], dtype: Any) -> Array:
        """Unset values, which last until this thread asks for that name again."""
        size = prod(shape)
        kept = vars(self).get(name)
        if kept is None or kept.size < size or kept.dtype != dtype:
            kept = vars(self)[name] = np.empty(size, dtype)
        return kept[:size].reshape(shape)
