"""A table whose header is known, and whose columns load only when asked for."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array
from _fastkm_kernels.quotas import usable_cores
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.account import Account
from fastkm.data.units import bare_name, split_unit
from fastkm.files import cells

PREVIEW_ROWS = 300
"""A table's syntax is judged from this many first rows."""
LISTED_COLUMNS = 40
"""The most columns that a message lists."""
_STRAY_SHARE = 0.05
_FORGIVEN = 3
Batch = list[Any]
"""A chunk of rows, as one pyarrow array per column. A row of nulls could not be split."""
_MOST_THREADS = 4
"""The most parsing threads. The one thread that decodes the text cannot keep more busy."""


def are_too_many(bad: int, total: int) -> bool:
    """Tell whether the bad rows or cells exceed 5 % of all, and are over three or a majority."""
    return bad > _STRAY_SHARE * total and (bad > _FORGIVEN or 2 * bad > total)


def as_text(array: Any) -> Any:
    try:
        return array.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.array([None if x is None else str(x) for x in array.to_pylist()], pa.string())


@dataclass
class Column:
    name: str
    unit: str
    """The unit from a row of units or from metadata, or else from the name."""
    preview: Sequence[str]
    """The first cells, as text."""
    kind: str = ""
    """The commonest `cells.kind` of its cells, or "duration" if the column's type says so."""
    is_index: bool = False
    """Whether the table says that it labels the rows, as the index of a frame does."""
    is_variable: bool = True
    """Whether it is a variable by default, if it holds numbers. Text in a store is not."""
    circle: tuple[float, float] | None = None
    """The limits of its period, if the table declares it periodic."""

    def __post_init__(self) -> None:
        self.name = self.name.strip()
        self.unit = self.unit or split_unit(self.name)[1]
        self.kind = self.kind or cells.commonest_kind(self.preview)

    @cached_property
    def numbers(self) -> Array:
        """The numbers among the first cells."""
        texts = (text.strip().replace(",", ".") for text in self.preview)
        return np.array([float(text) for text in texts if cells.PLAIN_NUMBER.fullmatch(text)])


@dataclass
class Table:
    label: str
    columns: list[Column]
    batches: Callable[[Sequence[int], Counter[str]], Iterator[Batch]]
    """A function that yields the given columns, and counts dropped or mended rows by reason."""
    account: Account = field(default_factory=Account)
    declared: dict[str, Any] = field(default_factory=dict)
    """The metadata of its format: a time step, roles, or its missing-value codes."""
    syntax: dict[str, Any] = field(default_factory=dict)
    """The fields of its `Layout` that were decided in opening it."""

    def __post_init__(self) -> None:
        has_names = any(column.name for column in self.columns)
        for k, column in enumerate(self.columns):
            if not column.name:
                column.name = f"x{k}"
                # pandas and R write their row labels so.
                column.is_index |= has_names and k == 0 and not (column.numbers % 1).any()
            column.is_variable &= not column.is_index
        self.names = [column.name for column in self.columns]

    @contextmanager
    def naming_its_encoding(self) -> Iterator[None]:
        """Add a guessed encoding to any error's message, as a wrong guess garbles the names."""
        try:
            yield
        except InputError as error:
            encoding = self.syntax.get("encoding", "utf")
            if encoding.startswith("utf") and "\N{REPLACEMENT CHARACTER}" not in str(error):
                raise
            advice = f"It was read as {encoding}. If it is in another, give encoding (--encoding)."
            error.args = (f"{error} {advice}",)
            raise

    def has(self, name: str) -> bool:
        return name.casefold() in map(bare_name, self.names)

    def find(self, name: str | int) -> int:
        """Find the column of this name or position. Case and unit matter only to break a tie."""
        if not isinstance(name, str):
            return checks.whole(name, "A column's position", 0, len(self.names) - 1)
        for spelt in str, str.casefold, bare_name:
            wanted = name.strip() if spelt is str else name.strip().casefold()
            matches = [k for k, other in enumerate(self.names) if spelt(other) == wanted]
            if len(matches) == 1:
                return matches[0]
            if matches:
                raise InputError(
                    f"{self.label} has {len(matches)} columns called {name!r}. Give the position "
                    f"of one, counted from 0: {checks.listed(matches)}."
                )
        if name.isdecimal() and int(name) < len(self.names):
            return int(name)
        listed = checks.listed(self.names, LISTED_COLUMNS)
        raise InputError(f"{self.label} has no column {name!r}. It has {listed}.")

    def find_all(self, given: str | int | Sequence[str | int]) -> list[int]:
        """Find several columns, which may also be given as one text with commas."""
        if isinstance(given, str) and given not in self.names:
            given = given.split(",")
        return [self.find(name) for name in ([given] if isinstance(given, str | int) else given)]


class Shared:
    """A table that is cut into parts, one for each turbine. Each column is read once for all."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._loaded: dict[int, Any] = {}

    def load(self, columns: Sequence[int]) -> Batch:
        if new := [k for k in dict.fromkeys(columns) if k not in self._loaded]:
            chunks = zip(*self.table.batches(new, Counter()), strict=True)
            self._loaded.update(zip(new, map(pa.concat_arrays, chunks), strict=True))
        return [self._loaded[k] for k in columns]

    def part(self, columns: Sequence[int], rows: Array | None = None) -> Table:
        def batches(wanted: Sequence[int], _: Counter[str]) -> Iterator[Batch]:
            arrays = self.load([columns[k] for k in wanted])
            yield arrays if rows is None else [array.take(rows) for array in arrays]

        kept = [self.table.columns[k] for k in columns]
        return replace(self.table, columns=kept, batches=batches)


def on_threads(work: Callable[[Any], Any], chunks: Iterable[Any]) -> Iterator[Any]:
    """Map the chunks of a file in order. pyarrow works on them without the GIL."""
    return ordered_map(work, chunks, min(usable_cores(), _MOST_THREADS))
