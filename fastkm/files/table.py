"""A table whose header is known, and whose columns load only when asked for."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pyarrow as pa

from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.units import bare_name, split_unit
from fastkm.files import cells

PREVIEW_ROWS = 300
"""A table's layout is judged from this many first rows."""
_KIND_CELLS = 60
"""A column's kind is judged from about this many of them."""
LISTED_COLUMNS = 40
"""The most that a message names."""
_STRAY_SHARE = 0.05
_FORGIVEN = 3
Batch = list[Any]
"""Equally long pyarrow arrays. A row that is null throughout could not be split into fields."""


def are_too_many(bad: int, total: int) -> bool:
    """A few bad rows or cells never sink a table: 5 % of all, or three if as many are good."""
    return bad > _STRAY_SHARE * total and (bad > _FORGIVEN or 2 * bad > total)


def as_text(array: Any) -> Any:
    try:
        return array.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.array([None if x is None else str(x) for x in array.to_pylist()], pa.string())


def commonest_kind(texts: Sequence[str]) -> str:
    kinds = Counter(map(cells.kind, texts))
    del kinds["missing"]
    if kinds["stamp"]:  # some exports write midnight as a bare date
        kinds["stamp"] += kinds.pop("date", 0)
    return kinds.most_common(1)[0][0] if kinds else "missing"


@dataclass
class Table:
    label: str
    names: Sequence[str]
    units: Sequence[str]
    """From a row of units or from metadata. Those in the names are added."""
    preview: Sequence[Sequence[str]]
    """The first cells of each column, as text."""
    batches: Callable[[Sequence[int], Counter[str]], Iterator[Batch]]
    """Yields the given columns, and counts by reason the rows that it leaves out or mends."""
    notes: list[str] = field(default_factory=list)
    separator: str = ""
    circles: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The ends of the columns that the file calls periodic."""
    durations: Sequence[int] = ()
    """The columns whose type says that they are no dates."""
    labels: Sequence[int] = ()
    """Those whose type says that they are no variables, though they may hold digits."""

    def __post_init__(self) -> None:
        self.unnamed = [not name.strip() for name in self.names]
        self.names = [name.strip() or f"x{k}" for k, name in enumerate(self.names)]
        self.units = [
            unit or split_unit(name)[1] for name, unit in zip(self.names, self.units, strict=True)
        ]

    @cached_property
    def kinds(self) -> list[str]:
        """Each column's usual `cells.kind`."""
        filled = ([cell for cell in column if cell] for column in self.preview)
        samples = (column[:: max(1, len(column) // _KIND_CELLS)] for column in filled)
        return [commonest_kind(sample) for sample in samples]

    def has(self, name: str) -> bool:
        return name.casefold() in map(bare_name, self.names)

    def find(self, name: str | int) -> int:
        """The column of this name or position. Case and unit matter only if they must."""
        if not isinstance(name, str):
            return checks.whole(name, "A column's position", 0, len(self.names) - 1)
        wanted = name.strip()
        for found in (
            [k for k, own in enumerate(self.names) if own == wanted],
            [k for k, own in enumerate(self.names) if own.casefold() == wanted.casefold()],
            [k for k, own in enumerate(self.names) if bare_name(own) == wanted.casefold()],
        ):
            if len(found) == 1:
                return found[0]
            if found:
                raise InputError(
                    f"{self.label} has {len(found)} columns called {name!r}. Give the position of "
                    f"one, counted from 0: {checks.listed(found)}."
                )
        if name.isdecimal() and int(name) < len(self.names):
            return int(name)
        listed = checks.listed(self.names, LISTED_COLUMNS)
        raise InputError(f"{self.label} has no column {name!r}. It has {listed}.")
