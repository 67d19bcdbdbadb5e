"""Grouping of diagnostics, so that one shared by many turbines of a park is reported once."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count

from fastkm.base import checks
from fastkm.base.diagnostics import Diagnostic, withheld

_MOST_NAMED = 5


class Alike:
    """The diagnostics of several members, grouped by their code."""

    def __init__(self) -> None:
        self._groups: dict[tuple[str, int], dict[str, Diagnostic]] = {}

    def add(self, member: str, diagnostics: Iterable[Diagnostic]) -> None:
        for diagnostic in diagnostics:
            # One member may have the same code twice, such as for two columns. Both are reported.
            for number in count():
                by_member = self._groups.setdefault((diagnostic.code, number), {})
                if by_member.setdefault(member, diagnostic) == diagnostic:
                    break

    @contextmanager
    def catching(self, member: str) -> Iterator[None]:
        """Collect the diagnostics raised inside the `with` statement, under a member's name."""
        with withheld() as raised:
            yield
        self.add(member, raised)

    def diagnostics(self) -> list[Diagnostic]:
        """Return the first diagnostic of each group, naming the members that it holds for."""
        merged = []
        for by_member in self._groups.values():
            (first, diagnostic), *others = by_member.items()
            # A lone member has no name.
            text = f"{first}: {diagnostic}" if first else diagnostic.text
            if others:
                names = checks.listed(by_member, _MOST_NAMED)
                text += f" A caution of this kind holds for {len(by_member):,} of them: {names}."
            merged.append(replace(diagnostic, text=text))
        return merged
