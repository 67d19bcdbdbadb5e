"""The error and the warning that fastkm raises."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent.parent)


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
