"""One user for a checkpoint at a time. The system drops the lock if its process dies."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from fastkm.base import storage
from fastkm.base.diagnostics import warn
from fastkm.base.errors import InputError


def _lock(file: BinaryIO, name: str) -> bool:
    """Whether it is locked, or as much so as this system allows."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"Another run is using the checkpoint {name}. Wait for it, stop it, or use another "
            "file."
        ) from None
    except (ImportError, OSError):  # Windows, and some network file systems
        warn(
            "no-lock",
            f"The checkpoint {name} cannot be locked on this system or disk. Make sure yourself "
            "that no other run uses it at the same time.",
        )
        return True
    try:
        return os.path.samestat(os.fstat(file.fileno()), os.stat(file.name))
    except FileNotFoundError:  # its last holder has just removed it, so nobody else would see it
        return False


@contextmanager
def locked(path: storage.FilePath) -> Iterator[None]:
    """The lock is on a file beside the checkpoint, since that itself is replaced at each save."""
    lock_path = f"{os.path.realpath(path)}.lock"
    while True:
        with storage.writing(path):
            file = open(lock_path, "ab")  # noqa: SIM115, as only the opening is to be explained
        with file:
            if _lock(file, os.fspath(path)):
                try:
                    yield
                finally:
                    with suppress(OSError):
                        os.unlink(lock_path)
                return
