"""The record of the rows that reading dropped or changed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from fastkm.base.diagnostics import Diagnosed, Diagnostic, Severity


def _added(first: Mapping[str, int], second: Mapping[str, int]) -> dict[str, int]:
    """Add two counts by reason, and leave out the reasons that apply to no row."""
    both = {why: first.get(why, 0) + second.get(why, 0) for why in {**first, **second}}
    return {why: int(count) for why, count in both.items() if count}


@dataclass(frozen=True)
class Account(Diagnosed):
    """A record of what reading did to the input. The series holds all `rows` not `dropped`.

    Attributes
    ----------
    rows : int
    dropped : dict
        Rows left out, by reason.
    changed : dict
        Rows kept but altered, by reason.
    diagnostics : tuple of Diagnostic
        How the input was understood, and what deserves a look.
    """

    rows: int = 0
    dropped: Mapping[str, int] = field(default_factory=dict)
    changed: Mapping[str, int] = field(default_factory=dict)
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        """The texts of the diagnostics that only say how the input was understood."""
        return tuple(
            diagnostic.text
            for diagnostic in self.diagnostics
            if diagnostic.severity == Severity.NOTE
        )

    def __add__(self, later: Account) -> Account:
        return Account(
            rows=self.rows + later.rows,
            dropped=_added(self.dropped, later.dropped),
            changed=_added(self.changed, later.changed),
            diagnostics=tuple(dict.fromkeys(self.diagnostics + later.diagnostics)),
        )

    def __str__(self) -> str:
        return "\n".join(
            [
                f"{self.rows:,} rows read",
                *(f"{count:,} dropped: {why}" for why, count in self.dropped.items()),
                *(f"{count:,} changed: {why}" for why, count in self.changed.items()),
                *self.notes,
            ]
        )


def noting(code: str, text: str, severity: Severity = Severity.NOTE) -> Account:
    """Make an account of one diagnostic, to add to another."""
    return Account(diagnostics=(Diagnostic(code, severity, text),))
