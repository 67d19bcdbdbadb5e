"""How every kernel is compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from secrets import randbits
from typing import Any

from numba import njit


@cache
def _sources() -> str:
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _harden(store: Any) -> None:
    """Mend three faults of Numba's cache, through its private names."""
    files, load, save = store._cache_file, store.load_overload, store.save_overload
    # It watches only a kernel's own file, and not those that it inlines.
    files._source_stamp = _sources()
    # It numbers a function's files without a lock, so two processes on a cold cache can file one
    # signature's machine code under another's.
    numbered = files._data_name
    files._data_name = lambda _: numbered(randbits(48))

    # It lets a damaged file or a full disk stop the program.
    def load_or_forget(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except Exception:
            with suppress(OSError):
                store.flush()
            return None

    def save_if_possible(*arguments: Any) -> None:
        with suppress(Exception):
            save(*arguments)

    store.load_overload, store.save_overload = load_or_forget, save_if_possible


def kernel(function: Callable[..., Any]) -> Any:
    """Compile without the GIL, and cache the result if there is anywhere to write it."""
    try:
        compiled = njit(nogil=True, error_model="numpy", cache=True)(function)
        _harden(compiled._cache)
    except (RuntimeError, AttributeError):
        return njit(nogil=True, error_model="numpy")(function)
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
