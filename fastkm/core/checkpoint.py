"""The file from which a long job resumes. It is replaced whole, so a kill cannot spoil it."""

import hashlib
import json
import os
import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.core import storage
from fastkm.core.errors import InputError

SECONDS = 5.0


def digest(arrays: Iterable[Array]) -> str:
    """A hash of the numbers, whatever their types and byte order."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(str(array.shape).encode())
        hashed.update(np.ascontiguousarray(array, "<f8").data)
    return hashed.hexdigest()[:16]


def run_identity(source: Any) -> dict[str, Any]:
    """All that decides the values of a run or an ensemble."""
    matrix = source.chain.matrix
    return {
        "model": digest([matrix.indptr, matrix.indices, matrix.data, source.chain.values]),
        "seed": source.seed,
        "number of members": getattr(source, "members", None),
        "stream": getattr(source, "stream", None),
        "start": source.start,
        "number of steps": source.steps,
    }


class Checkpoint:
    """`identity` names each thing that must be the same for a job to be the same."""

    def __init__(self, path: storage.FilePath, identity: Mapping[str, Any]) -> None:
        self.path, self.identity = path, json.loads(json.dumps(identity))
        self._next = 0.0

    def read(self) -> tuple[storage.Header, dict[str, Array]] | None:
        """The saved progress, or None if there is no file yet."""
        if not os.path.lexists(self.path):
            return None
        saved, progress, arrays = storage.load(
            self.path, "checkpoint", lambda h, arrays: (dict(h["identity"]), h["progress"], arrays)
        )
        for what, mine in self.identity.items():
            if saved.get(what) != mine:
                raise InputError(
                    f"The checkpoint {os.fspath(self.path)} is from another {what} "
                    f"({saved.get(what)}, not {mine}). Repeat its settings, or use another file."
                )
        return progress, arrays

    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    def write(self, progress: storage.Header, arrays: Mapping[str, Array]) -> None:
        began = time.monotonic()
        header = {"identity": self.identity, "progress": progress}
        storage.save(self.path, "checkpoint", header, arrays)
        # Saving takes at most a twentieth of the time.
        self._next = began + max(SECONDS, 20 * (time.monotonic() - began))
