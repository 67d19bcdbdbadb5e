"""How every kernel is compiled.

Numba's cache has four faults, which are mended here through its private names. Those may move in
any release. A cache that is half mended could serve stale machine code, so if one name has moved,
kernels are not cached at all.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from operator import attrgetter
from pathlib import Path
from secrets import randbits
from typing import Any

from numba import njit
from numba.core import cpu
from numba.core.runtime import rtsys

from _fastkm_kernels.compiling import about_to_compile

_PATCHED: dict[str, list[str] | None] = {
    "_cache.flush": [],
    "_cache.load_overload": ["sig", "target_context"],
    "_cache._load_overload": ["sig", "target_context"],
    "_cache.save_overload": ["sig", "data"],
    "_cache._cache_file._data_name": ["number"],
    "_cache._cache_file._source_stamp": None,
}
"""The attributes that `_mend` calls or replaces, with the parameters of each method."""
_FILE_NUMBER_BITS = 48
"""The bits of a random file number: enough that two processes never draw the same."""


@cache
def sources_digest() -> str:
    """A digest of every Python file of the kernels."""
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _is_in_place(compiled: Any, name: str, parameters: list[str] | None) -> bool:
    try:
        attribute = attrgetter(name)(compiled)
        return parameters is None or list(inspect.signature(attribute).parameters) == parameters
    except (AttributeError, TypeError, ValueError):  # absent, or no longer a method
        return False


def moved_names(compiled: Any) -> list[str]:
    """The patched names that a function with `cache=True` lacks, or has in another form."""
    return [name for name, form in _PATCHED.items() if not _is_in_place(compiled, name, form)]


def _mend(store: Any) -> None:
    files = store._cache_file
    # Numba watches only a kernel's own file, and not those that it inlines.
    files._source_stamp = sources_digest()

    # It numbers a function's files without a lock, so two processes on a cold cache can file one
    # signature's machine code under another's.
    numbered = files._data_name
    files._data_name = lambda number: numbered(randbits(_FILE_NUMBER_BITS))

    # It lets a damaged file or a full disk stop the program. And it imports the whole compiler
    # before it loads anything, although machine code needs only the runtime.
    load = store._load_overload
    save = store.save_overload

    def load_or_forget(sig: Any, target_context: Any) -> Any:
        compiled = None
        try:
            rtsys.initialize(target_context)
            compiled = load(sig, target_context)
        except Exception:
            with suppress(OSError):
                store.flush()
        if compiled is None:
            about_to_compile()
        return compiled

    def save_if_possible(sig: Any, data: Any) -> None:
        with suppress(Exception):
            save(sig, data)

    store.load_overload = load_or_forget
    store.save_overload = save_if_possible


def kernel(function: Callable[..., Any]) -> Any:
    """Compile without the GIL, and cache the result where that can be done safely."""
    with suppress(RuntimeError, AttributeError):  # nowhere to write; a name that cannot be set
        cached = njit(nogil=True, error_model="numpy", cache=True, no_cfunc_wrapper=True)(function)
        if not moved_names(cached):
            _mend(cached._cache)
            return cached
    return njit(nogil=True, error_model="numpy")(function)


def without_references() -> dict[str, bool]:
    """Numba's private option to count no references to arrays, if it still has it."""
    has_option = hasattr(getattr(cpu, "CPUTargetOptions", None), "_nrt")
    return {"_nrt": False} if has_option else {}


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper of a kernel. It may not allocate, so it need not count references."""
    return njit(
        error_model="numpy",
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        **without_references(),
    )(function)


def spliced(function: Callable[..., Any]) -> Any:
    """Splice a large helper into one kernel. Unlike with `inline`, it is not compiled alone."""
    return njit(error_model="numpy", inline="always")(function)
