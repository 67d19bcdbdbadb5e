"""The exceptions and the warning that fastkm raises."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class AmbiguousError(InputError):
    """The data can be read in several ways. The message names each, with its option."""


class ResourceError(InputError):
    """Memory, a disk or a cluster has failed. That says nothing about what the data support."""


class FastkmWarning(UserWarning):
    """The result stands, but deserves a look."""


@contextmanager
def naming(member: object) -> Iterator[None]:
    """Prefix any `InputError` with a member's name. A lone member is named "" and needs none."""
    try:
        yield
    except InputError as error:
        prefix = "" if member == "" else f"{member!r}: "
        error.args = (f"{prefix}{error}",)
        raise


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Turn the errors that file libraries raise for a damaged file into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(f"Cannot read {path}: {cause.rstrip('.')}.") from None
