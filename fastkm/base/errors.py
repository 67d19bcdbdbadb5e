"""The error and the warning that fastkm raises."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class FastkmWarning(UserWarning):
    """The result stands, but deserves a look."""


def warn(message: str) -> None:
    """Warn at the first line outside fastkm, which is the one the user can change."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FastkmWarning, stacklevel=level)


@contextmanager
def noting_warnings(earlier: tuple[str, ...]) -> Iterator[list[str]]:
    """Yield a list that ends up with `earlier` and fastkm's warnings, each of them raised once."""
    noted = list(earlier)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FastkmWarning)
        yield noted
    for message, category in {str(item.message): item.category for item in caught}.items():
        warnings.warn(message, category, stacklevel=4)
        noted += [message] * (category is FastkmWarning)


@contextmanager
def naming(member: object) -> Iterator[None]:
    """Say which of several an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{member!r}: {error}" if member != "" else str(error)) from None
