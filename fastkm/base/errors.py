"""The error and the warning that fastkm raises."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])
_CALLER_OF_THE_BLOCK = 4
"""The stack level above `noting_warnings`, contextlib and the function with the `with`."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class FastkmWarning(UserWarning):
    """The result stands, but deserves a look."""


class PartitionWarning(FastkmWarning):
    """A chain's cells do not suit its data. A comparison of partitions shows that in figures."""


def warn(message: str, category: type[FastkmWarning] = FastkmWarning) -> None:
    """Warn at the first line outside fastkm, which is the one the user can change."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def noting_warnings(earlier: tuple[str, ...]) -> Iterator[list[str]]:
    """Yield a list that ends up with `earlier` and fastkm's warnings, each of them raised once."""
    noted = list(earlier)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FastkmWarning)
        yield noted
    distinct = {str(warning.message): warning.category for warning in caught}
    for message, category in distinct.items():
        warnings.warn(message, category, stacklevel=_CALLER_OF_THE_BLOCK)
        if issubclass(category, FastkmWarning):
            noted.append(message)


@contextmanager
def naming(member: object) -> Iterator[None]:
    """Say which of several an error is about. The only one has the name "", and needs none."""
    try:
        yield
    except InputError as error:
        prefix = "" if member == "" else f"{member!r}: "
        error.args = (f"{prefix}{error}",)
        raise


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Each library has its own errors for a damaged file. They all become an `InputError`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(f"Cannot read {path}: {cause.rstrip('.')}.") from None
