"""A lock that gives a checkpoint to one process at a time, and is dropped if the process dies."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from fastkm.base import storage
from fastkm.base.diagnostics import warn
from fastkm.base.errors import InputError


@contextmanager
def locked(path: storage.FilePath) -> Iterator[None]:
    """Lock a file beside the checkpoint, because the checkpoint itself is replaced at each save.

    The suffix is not a plain ".lock", which could clash with another program's file (`uv.lock`).
    """
    from filelock import FileLock, Timeout

    lock_path = f"{os.path.realpath(path)}.fastkm-lock"
    with ExitStack() as held:
        try:
            held.enter_context(FileLock(lock_path, timeout=0, thread_local=False))
        except Timeout:
            raise InputError(
                f"Another run is using the checkpoint {os.fspath(path)}. Wait for it, stop it, or "
                "use another file."
            ) from None
        except OSError:  # some network disks have no locks
            warn(
                "no-lock",
                f"The checkpoint {os.fspath(path)} cannot be locked on this disk. Make sure "
                "yourself that no other run uses it at the same time.",
            )
        try:
            yield
        finally:
            with suppress(OSError):
                os.unlink(lock_path)
