"""Saying a diagnostic once, though it holds for many members of a park."""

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
        for found in diagnostics:
            # One member may have several of a code, such as for two columns. Each is said.
            for number in count():
                by_member = self._groups.setdefault((found.code, number), {})
                if by_member.setdefault(member, found) == found:
                    break

    @contextmanager
    def catching(self, member: str) -> Iterator[None]:
        """Take in the diagnostics that this block makes about a member."""
        with withheld() as found:
            yield
        self.add(member, found)

    def diagnostics(self) -> list[Diagnostic]:
        """Give the first of each group, with the members that it holds for."""
        merged = []
        for by_member in self._groups.values():
            (first, found), *others = by_member.items()
            text = f"{first}: {found}" if first else found.text  # a lone member has no name
            if others:
                names = checks.listed(by_member, _MOST_NAMED)
                text += f" The same goes for {len(by_member):,} in all: {names}."
            merged.append(replace(found, text=text))
        return merged
