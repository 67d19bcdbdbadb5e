"""What happened to the rows of a series on their way in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field


def _added(first: Mapping[str, int], second: Mapping[str, int]) -> dict[str, int]:
    """Two counts by reason as one, without the reasons that apply to no row."""
    both = {why: first.get(why, 0) + second.get(why, 0) for why in {**first, **second}}
    return {why: int(count) for why, count in both.items() if count}


def _each_once(texts: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(texts))


@dataclass(frozen=True)
class Account:
    """What reading did to the input. `rows` less all that were `dropped` are in the series.

    Attributes
    ----------
    rows : int
    dropped : dict
        Rows left out, by reason.
    changed : dict
        Rows kept but altered, by reason.
    notes : tuple of str
        How the input was understood.
    warnings : tuple of str
    """

    rows: int = 0
    dropped: Mapping[str, int] = field(default_factory=dict)
    changed: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __add__(self, later: Account) -> Account:
        return Account(
            rows=self.rows + later.rows,
            dropped=_added(self.dropped, later.dropped),
            changed=_added(self.changed, later.changed),
            notes=_each_once(self.notes + later.notes),
            warnings=_each_once(self.warnings + later.warnings),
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
