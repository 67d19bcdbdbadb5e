"""Diagnostics: the notes and warnings that a result keeps about its data and its reliability."""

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
    """The severity of a diagnostic. Any above `NOTE` is also issued as a `FastkmWarning`.

    Attributes
    ----------
    NOTE
        A remark on how the input was understood.
    MINOR
        The result stands, but deserves a look.
    LIMITED
        An interval is too narrow, or the answer holds in fewer cases than it seems to.
    DOUBTFUL_ROWS
        Some rows may be wrong.
    MAJOR
        An answer is missing or biased.
    CRITICAL
        The numbers may describe a different quantity altogether.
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
        return tuple(diagnostic.text for diagnostic in above_notes(self.diagnostics))


_collector: ContextVar[list[Diagnostic] | None] = ContextVar("collector", default=None)
"""The list that collects diagnostics in place of warnings, if there is one.

Unlike the state of the `warnings` module it is per thread, so concurrent analyses do not collect
each other's diagnostics.
"""


def in_per_cent(share: float, decimals: int = 0) -> str:
    """Write a share with a space before its sign, as the pages do."""
    return f"{100 * share:.{decimals}f} %"


def note(code: str, text: str) -> Diagnostic:
    return Diagnostic(code, Severity.NOTE, text)


def above_notes(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    return tuple(diagnostic for diagnostic in diagnostics if diagnostic.severity > Severity.NOTE)


def has(diagnostics: Iterable[Diagnostic], code: str) -> bool:
    return any(diagnostic.code == code for diagnostic in diagnostics)


def gravest_first(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    return sorted(dict.fromkeys(diagnostics), key=lambda diagnostic: -diagnostic.severity)


def _level_of_the_user() -> int:
    """Return the `stacklevel` of the user's code: the first frame outside fastkm and contextlib."""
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
    for diagnostic in dict.fromkeys(above_notes(diagnostics)):
        if collector is None:
            warnings.warn(diagnostic.text, FastkmWarning, stacklevel=_level_of_the_user())
        else:
            collector.append(diagnostic)


def warn(code: str, text: str, severity: Severity = Severity.MINOR) -> None:
    announce([Diagnostic(code, severity, text)])


@contextmanager
def withheld() -> Iterator[list[Diagnostic]]:
    """Yield a list that collects the diagnostics raised inside `with`. No warning is issued."""
    raised: list[Diagnostic] = []
    token = _collector.set(raised)
    try:
        yield raised
    finally:
        _collector.reset(token)


@contextmanager
def collected(earlier: Iterable[Diagnostic] = ()) -> Iterator[list[Diagnostic]]:
    """Yield a list that ends up with the `earlier` warnings, then those raised inside `with`.

    Each new diagnostic is announced once, on leaving the `with` statement.
    """
    with withheld() as raised:
        yield raised
    announce(raised)
    raised[:] = dict.fromkeys([*above_notes(earlier), *raised])
