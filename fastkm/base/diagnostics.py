"""What fastkm noticed on the way to a result, as values that travel with that result."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

from fastkm.base.errors import FastkmWarning

_PACKAGE = str(Path(__file__).parents[1])


class Severity(IntEnum):
    """How much a diagnostic matters. Every one above `NOTE` is also a `FastkmWarning`.

    Attributes
    ----------
    NOTE
        It says how the input was understood.
    MINOR
        The result stands, but deserves a look.
    LIMITED
        An interval is too narrow, or the answer holds for less than it seems to.
    DOUBTFUL_ROWS
        Some rows may be wrong.
    MAJOR
        An answer is missing, or is off.
    CRITICAL
        The numbers may be of something else altogether.
    """

    NOTE = 0
    MINOR = 1
    LIMITED = 2
    DOUBTFUL_ROWS = 3
    MAJOR = 4
    CRITICAL = 5


@dataclass(frozen=True)
class Diagnostic:
    """One thing that fastkm noticed about some data or a result.

    Attributes
    ----------
    code : str
        The kind of finding, such as "stuck-sensor". Programs should test this, and not the text.
    severity : Severity
    text : str
        The finding in words.
    """

    code: str
    severity: Severity
    text: str

    def __str__(self) -> str:
        return self.text


class Diagnosed:
    """A result that carries diagnostics, and shows their texts."""

    diagnostics: tuple[Diagnostic, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The texts of the diagnostics that were also given as warnings."""
        return tuple(found.text for found in above_notes(self.diagnostics))


_collector: ContextVar[list[Diagnostic] | None] = ContextVar("collector", default=None)
"""Where diagnostics go in place of a warning. Unlike the state of `warnings`, each thread has its
own, so analyses that run side by side cannot take each other's."""


def note(code: str, text: str) -> Diagnostic:
    return Diagnostic(code, Severity.NOTE, text)


def above_notes(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    return tuple(found for found in diagnostics if found.severity > Severity.NOTE)


def has(diagnostics: Iterable[Diagnostic], code: str) -> bool:
    return any(found.code == code for found in diagnostics)


def gravest_first(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    return sorted(dict.fromkeys(diagnostics), key=lambda found: -found.severity)


def _level_of_the_user() -> int:
    """The stack level, from the caller, of the first line that is neither ours nor contextlib's."""
    frame = sys._getframe(1)
    level = 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame = frame.f_back
        level += 1
    return level


def announce(diagnostics: Iterable[Diagnostic]) -> None:
    """Hand each diagnostic to the analysis that is collecting them, or else warn the user."""
    collector = _collector.get()
    for found in dict.fromkeys(above_notes(diagnostics)):
        if collector is None:
            warnings.warn(found.text, FastkmWarning, stacklevel=_level_of_the_user())
        else:
            collector.append(found)


def warn(code: str, text: str, severity: Severity = Severity.MINOR) -> None:
    announce([Diagnostic(code, severity, text)])


@contextmanager
def withheld() -> Iterator[list[Diagnostic]]:
    """Yield a list that takes the diagnostics of this block. The user hears of none."""
    found: list[Diagnostic] = []
    token = _collector.set(found)
    try:
        yield found
    finally:
        _collector.reset(token)


@contextmanager
def collected(earlier: Iterable[Diagnostic] = ()) -> Iterator[list[Diagnostic]]:
    """Yield a list that ends up with the `earlier` warnings, and then those of this block.

    The user hears of each new one once, when the block ends.
    """
    with withheld() as found:
        yield found
    announce(found)
    found[:] = dict.fromkeys([*above_notes(earlier), *found])
