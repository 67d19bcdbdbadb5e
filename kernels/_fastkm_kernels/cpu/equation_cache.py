"""The machine code of users' Langevin equations, kept on disk from one program to the next.

An entry is named by a digest of all that its code was made from, so no entry can be stale. Whatever
cannot be digested is not cached. Like jit.py, this rests on private names of Numba.
"""

import importlib
import io
import itertools
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from secrets import randbits, token_hex
from typing import Any, TypeVar

import numba
import numpy as np
import scipy
from numba import cloudpickle
from numba.core import bytecode, caching, compiler, environment, imputils
from numba.core.runtime import rtsys
from numba.core.typing.templates import builtin_registry
from numba.misc.appdirs import AppDirs

from _fastkm_kernels.jit import sources_digest

Value = TypeVar("Value")

MOST_BYTES = 2**26
"""The size of the cache: some five hundred equations. The least recently used are removed."""
_SUFFIX = ".fastkm-code"
_DIGEST_BYTES = sha256().digest_size
_NUMBER_BITS = 60


def _folder() -> Path | None:
    """Return the folder, which FASTKM_CACHE_DIR may name. If that is empty, nothing is cached."""
    named = os.environ.get("FASTKM_CACHE_DIR", AppDirs("fastkm", False).user_cache_dir)
    return Path(named) if named else None


@cache
def has_unique_symbols() -> bool:
    """Make Numba number its functions from a random start, and tell whether that was possible.

    It counts from 1 in each process. So a helper function that was edited between two programs
    could get the same symbol in both, and the linker would take whichever it had met first.
    """
    if not isinstance(getattr(bytecode.FunctionIdentity, "_unique_ids", None), itertools.count):
        return False
    bytecode.FunctionIdentity._unique_ids = itertools.count(randbits(_NUMBER_BITS))
    return True


def _is_numba_extended() -> bool:
    """Tell whether another package has taught Numba a function, whose code is in no digest."""
    templates = *builtin_registry.functions, *builtin_registry.attributes
    lessons = [x._overload_func for x in templates if hasattr(x, "_overload_func")]
    lessons += [implementation for implementation, *_ in imputils.builtin_registry.functions]
    files = {getattr(getattr(x, "__code__", None), "co_filename", "") for x in lessons}
    homes = str(Path(numba.__file__).parent) + os.sep, str(Path(__file__).parent) + os.sep
    return not all(file.startswith(homes) for file in files)


def _path(key: Any) -> Path | None:
    folder = _folder()
    if folder is None or not has_unique_symbols() or _is_numba_extended():
        return None
    versions = sys.version, numba.__version__, np.__version__, scipy.__version__, sources_digest()
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    return folder / (sha256(repr([key, versions, settings]).encode()).hexdigest() + _SUFFIX)


def _read(key: Any) -> Any:
    """Give what was written under a key, or None if that is missing or damaged."""
    path = _path(key)
    if path is None:
        return None
    with suppress(OSError):
        content = path.read_bytes()
        checksum, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if checksum == sha256(payload).digest():
            with suppress(OSError):  # a cache that is read-only serves too
                path.touch()
            return pickle.loads(payload)
    return None


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        """Hide each function's module. Numba would import it, and so might run a user's script."""
        if isinstance(value, environment.Environment):
            return environment._rebuild_env, (__name__, value.consts, value.env_name)
        return super().reducer_override(value)


def _write(key: Any, value: Any) -> None:
    path = _path(key)
    if path is None:
        return
    written = io.BytesIO()
    _Pickler(written).dump(value)
    payload = written.getvalue()
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    unfinished = path.with_stem(token_hex())
    unfinished.write_bytes(sha256(payload).digest() + payload)
    unfinished.replace(path)
    entries = [(entry, entry.stat()) for entry in path.parent.glob(f"*{_SUFFIX}")]
    total = 0
    for entry, status in sorted(entries, key=lambda pair: -pair[1].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            entry.unlink()


def remembered(key: Any, make: Callable[[], Value]) -> Value:
    """Give the value that an earlier program made for this key, or else make it."""
    value = _read(key)
    if value is None:
        value = make()
        with suppress(OSError):
            _write(key, value)
    return value


class _Entries(caching.NullCache):  # type: ignore[misc]
    """The cache that a function consults before it compiles. A failure only costs compile time."""

    def __init__(self, key: Any) -> None:
        self._key = key

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            if payload := _read([self._key, str(sig), target_context.codegen().magic_tuple()]):
                rtsys.initialize(target_context)
                importlib.import_module("numba.cpython.hashing")  # it defines symbols for sets
                return compiler.CompileResult._rebuild(target_context, *payload)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            # Such code holds addresses of this process: those of large arrays, or of C functions.
            if not (data.lifted or data.library.has_dynamic_globals):
                _write([self._key, str(sig), data.codegen.magic_tuple()], data._reduce())


def keep_on_disk(compiled: Any, key: Any) -> None:
    """Let a function under `njit` be cached. The `key` must stand for all that decides its code."""
    has_unique_symbols()
    compiled._cache = _Entries(key)
