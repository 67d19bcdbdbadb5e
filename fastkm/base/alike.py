"""Saying a warning once, though it holds for many members of a park."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

from fastkm.base import checks
from fastkm.base.errors import FastkmWarning, warn

_PARTICULARS = re.compile(r"'[^']*'|-?\d[\d,.:Te+-]*")
"""The names and numbers in which two warnings of one kind differ."""
_MOST_NAMED = 5


class Alike:
    """The warnings of several members, by their kind."""

    def __init__(self) -> None:
        self._kinds: dict[tuple[str, int], dict[str, str]] = {}

    def add(self, member: str, message: str) -> None:
        # One member may have several of a kind, such as of two columns. Each is said.
        for number in count():
            by_member = self._kinds.setdefault((_PARTICULARS.sub("", message), number), {})
            if by_member.setdefault(member, message) == message:
                return

    @contextmanager
    def catching(self, member: str) -> Iterator[None]:
        """Take in fastkm's warnings about a member, and let any others pass."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FastkmWarning)
            yield
        for own in caught:
            if issubclass(own.category, FastkmWarning):
                self.add(member, str(own.message))
            else:
                warnings.warn_explicit(own.message, own.category, own.filename, own.lineno)

    def messages(self) -> list[str]:
        """The first of each kind, with the members that it holds for. A lone one has no name."""
        found = []
        for by_member in self._kinds.values():
            (first, message), *others = by_member.items()
            if others:
                names = checks.listed(by_member, _MOST_NAMED)
                message += f" The same goes for {len(by_member):,} in all: {names}."
            found.append(f"{first}: {message}" if first else message)
        return found

    def warn(self) -> None:
        for message in self.messages():
            warn(message)
