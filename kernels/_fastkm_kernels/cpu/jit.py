"""How every kernel is compiled."""

from collections.abc import Callable
from contextlib import suppress
from secrets import randbits
from typing import Any

from numba import njit


def kernel(function: Callable[..., Any]) -> Any:
    """Compile without the GIL, and cache the result if there is anywhere to write it."""
    try:
        compiled = njit(nogil=True, error_model="numpy", cache=True)(function)
    except RuntimeError:
        return njit(nogil=True, error_model="numpy")(function)
    # Numba numbers a function's cache files without a lock, so two processes on a cold cache
    # can file one signature's machine code under another's. Unique names rule that out.
    with suppress(AttributeError):
        files = compiled._cache._cache_file
        numbered = files._data_name
        files._data_name = lambda _: numbered(randbits(48))
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a piece of a kernel. It may not allocate, so it counts no array references."""
    return njit(
        error_model="numpy",
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,
    )(function)
