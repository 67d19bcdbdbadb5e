"""The selected rows of one or several tables. Their columns are loaded as they are needed."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.base.diagnostics import Severity
from fastkm.base.errors import InputError
from fastkm.data.account import Account, noting
from fastkm.data.units import bare_name, same_unit
from fastkm.files import numbers
from fastkm.files.options import Options
from fastkm.files.rows import EXTRA, FEWER, holds
from fastkm.files.table import Table, are_too_many, as_text, on_threads

_BYTES_FOR_A_CELL = 32
"""The memory allowed for a cell's text and for the numbers that are parsed from it."""


def _matches(chunk: Any, value: object) -> Array:
    """Tell which cells hold a value, as text or as the same number."""
    spellings = [str(value).strip()]
    with suppress(ValueError):
        number = float(spellings[0])
        if spellings[0] in (repr(number), f"{number:.0f}"):  # but 01 and 1 may be two names
            spellings += [repr(number), f"{number!r}0", repr(number).removesuffix(".0")]
    return holds(pc.is_in(as_text(chunk), pa.array(spellings)))


class Records:
    """The selected rows of some tables, with columns indexed by position in the first table."""

    def __init__(self, tables: Sequence[Table], options: Options) -> None:
        self.tables = tables
        self.table = tables[0]
        self.options = options
        self.where = {self.table.find(name): x for name, x in (options.where or {}).items()}
        self.account = Account()
        self.sizes: list[int] = []
        """The number of selected rows in each table."""
        self.misfits = 0
        """The number of rows that could not be split into fields. They stay, as nulls."""
        self._chunks: dict[int, list[list[Any]]] = {}

    def _place_in(self, table: Table, k: int) -> int:
        """Find the position in `table` of the first table's column `k`, by name and unit."""
        if table is self.table:
            return k
        wanted = self.table.columns[k]
        places = [n for n, x in enumerate(table.names) if bare_name(x) == bare_name(wanted.name)]
        # A clock may be renamed between two exports. A renamed variable may be another.
        is_renamed = not places and wanted.kind != "number" and k < len(table.names)
        for place in [k] if k in places or is_renamed else places:
            if is_renamed or same_unit(table.columns[place].unit or "-", wanted.unit or "-"):
                return place
        raise InputError(
            f"{self.table.label} has the column {wanted.name!r} in {wanted.unit or 'no unit'}, but "
            f"{table.label} has {checks.listed(table.names)}. Files of one series must match."
        )

    def _load_from(self, table: Table, wanted: list[int]) -> tuple[list[list[Any]], Account, int]:
        """Give the chunks of each column, an account of the rows, and the number of misfits."""
        counts: Counter[str] = Counter()
        chunks: list[list[Any]] = [[] for _ in wanted]
        rows = misfits = 0
        batches = table.batches([self._place_in(table, k) for k in wanted], counts)
        for batch in on_threads(lambda batch: list(map(numbers.trimmed, batch)), batches):
            keep = np.ones(len(batch[0]), bool)
            misfit = holds(batch[0].is_null()) if "header" in table.syntax else ~keep
            for k, value in self.where.items():
                is_match = _matches(batch[wanted.index(k)], value) | misfit
                counts[f"{self.table.names[k]!r} is not {value!r}"] += int((keep & ~is_match).sum())
                keep &= is_match
            rows += int(np.count_nonzero(keep))
            misfits += int(np.count_nonzero(misfit))
            checks.whole(rows, f"The number of rows in {table.label}", 0, limits.TIME_SLOTS)
            needed = _BYTES_FOR_A_CELL * rows * len(wanted)
            limits.check_memory(needed, table.label, "Read fewer columns or rows.")
            for column, array in zip(chunks, batch, strict=True):
                column.append(array if keep.all() else array.filter(keep))
        changed = {why: counts.pop(why, 0) for why in (EXTRA, FEWER)}
        total = rows + counts.total()
        if are_too_many(misfits, total):
            raise InputError(
                f"{misfits:,} of the {total:,} rows of {table.label} do not have "
                f"{len(table.names)} fields like the rest. Look for separators inside cells that "
                "are not quoted, or give the separator with sep (--sep)."
            )
        account = table.account + Account(total, counts, changed)
        if changed[FEWER]:
            text = f"{changed[FEWER]:,} rows of {table.label} have {FEWER}."
            account += noting("short-rows", text, Severity.DOUBTFUL_ROWS)
        return chunks, account, misfits

    def load(self, columns: Iterable[int]) -> None:
        """Read the columns that are still missing. Each call goes through all the files."""
        if not (new := [k for k in dict.fromkeys(columns) if k not in self._chunks]):
            return
        wanted = list(dict.fromkeys([*new, *self.where]))
        chunks, accounts, misfits = zip(
            *(self._load_from(table, wanted) for table in self.tables), strict=True
        )
        self._chunks |= {k: [of_table[n] for of_table in chunks] for n, k in enumerate(wanted)}
        self.sizes = [sum(map(len, of_table[0])) for of_table in chunks]
        self.account = sum(accounts, Account())
        self.misfits = sum(misfits)
        if not sum(self.sizes):
            column = next(iter(self.where))
            held = next(self.table.batches([column], Counter()))[0].unique().to_pylist()
            raise InputError(
                f"No row of {self.table.label} matches {self.options.where}: "
                f"{self.table.names[column]!r} is {checks.listed(held)}."
            )

    def chunks(self, k: int) -> list[Any]:
        self.load([k])
        return [chunk for of_table in self._chunks[k] for chunk in of_table if len(chunk)]

    def values(self, columns: Sequence[int]) -> tuple[list[Array], Account, str]:
        """Parse columns as numbers. Also return an account of bad cells, and the decimal mark."""
        self.load(columns)
        names = [self.table.names[k] for k in columns]
        by_column: list[list[Array]] = [[] for _ in columns]
        account = Account()
        for n, table in enumerate(self.tables):  # each may have its own decimal mark
            chunks = [self._chunks[k][n] for k in columns]
            marks = [self.options.decimal or "."] * len(columns)
            if self.options.decimal is None:
                marks = numbers.decimal_marks(chunks, names, table.syntax.get("sep", ""))
            for by_table, cells, name, mark in zip(by_column, chunks, names, marks, strict=True):
                values, more = numbers.to_numbers(cells, name, mark, self.options.missing)
                by_table.append(values)
                account += more
        joined = [
            np.concatenate(by_table) if by_table[1:] else by_table[0] for by_table in by_column
        ]
        return joined, account, "," if "," in marks else "."

    def numbers(self, k: int) -> Array:
        """Parse a column of the clock as numbers. `missing` is not applied, as 0 may be a time."""
        chunks = self.chunks(k)
        name = self.table.names[k]
        mark = self.options.decimal or numbers.decimal_marks([chunks], [name], "")[0]
        return numbers.to_numbers(chunks, name, mark)[0]
