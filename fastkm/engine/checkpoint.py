"""The file from which a long job resumes. It is replaced whole, so a kill cannot spoil it."""

from __future__ import annotations

import hashlib
import json
import os
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, storage
from fastkm.base.errors import InputError
from fastkm.engine.protocols import Cursor, Reducer, Source, Totals

SECONDS = 5.0


def digest(arrays: Iterable[Array]) -> str:
    """A hash of the numbers, whatever their types and byte order."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(str(array.shape).encode())
        hashed.update(np.ascontiguousarray(array, "<f8").data)
    return hashed.hexdigest()[:16]


def seal(progress: storage.Header, arrays: Mapping[str, Array]) -> str:
    if odd := [name for name, x in arrays.items() if np.asarray(x).dtype.kind not in "biufM"]:
        raise InputError(f"its array {odd[0]!r} does not hold real numbers")
    text = np.frombuffer(json.dumps(progress, sort_keys=True).encode(), np.uint8)
    return digest([text, *(np.ravel(arrays[name]) for name in sorted(arrays))])


class Checkpoint:
    """`identity` names each thing that must be the same for a job to be the same.

    As a context, it holds a lock that the system drops if the process dies.
    """

    def __init__(self, path: storage.FilePath, identity: Mapping[str, Any]) -> None:
        self.path, self.identity = path, json.loads(json.dumps(identity))
        self._lock_path, self._next = f"{os.path.realpath(path)}.lock", 0.0

    def __enter__(self) -> Checkpoint:
        storage.check_free(self.path, True)
        while True:
            with storage.writing(self.path):
                self._lock = open(self._lock_path, "ab")
            try:
                import fcntl

                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self._lock.close()
                raise InputError(
                    f"Another run is using the checkpoint {os.fspath(self.path)}. Wait for it, "
                    "stop it, or use another file."
                ) from None
            except (ImportError, OSError):  # a system or a network disk without locks
                return self
            with suppress(FileNotFoundError):  # its last holder may have just removed it
                if os.path.samestat(os.fstat(self._lock.fileno()), os.stat(self._lock_path)):
                    return self
            self._lock.close()

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            os.unlink(self._lock_path)
        self._lock.close()

    def read(
        self, source: Source, reducer: Reducer
    ) -> tuple[Totals, Cursor, frozenset[str]] | None:
        """The saved totals, cursor and backends, or None if there is no file yet."""
        if not os.path.lexists(self.path):
            return None

        def restore(header: storage.Header, arrays: dict[str, Array]) -> Any:
            saved, progress = dict(header["identity"]), header["progress"]
            for what, mine in self.identity.items():
                if saved.get(what) != mine:
                    return f"another {what} ({saved.get(what)}, not {mine})"
            names = (
                checks.one_of(x, "a backend", ("cpu", "gpu")) for x in progress.get("backends", ())
            )
            state = *reducer.restore(progress, arrays, source), frozenset(names)
            if "seal" in header and header["seal"] != seal(progress, arrays):
                raise InputError("its content has changed since it was written")
            return state

        if isinstance(found := storage.load(self.path, "checkpoint", restore), str):
            raise InputError(
                f"The checkpoint {os.fspath(self.path)} is from {found}. Repeat its settings, or "
                "use another file."
            )
        return found

    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    def write(
        self, reducer: Reducer, totals: Totals | None, cursor: Cursor, backends: frozenset[str]
    ) -> None:
        began = time.monotonic()
        progress, arrays = reducer.save(reducer.empty() if totals is None else totals, cursor)
        progress |= {"backends": sorted(backends)}
        header = {"identity": self.identity, "progress": progress, "seal": seal(progress, arrays)}
        storage.save(self.path, "checkpoint", header, arrays)
        # Saving takes at most a twentieth of the time.
        self._next = began + max(SECONDS, 20 * (time.monotonic() - began))
