"""Tables that hold several series: selecting one, and noticing when none was selected."""

import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.files.formats import as_text
from fastkm.files.numbers import trimmed
from fastkm.files.table import Batch, Table

_MACHINE = (
    r"(wind)?(turb(ine?a?)?|wtg|wt|wea|wka|anlagen?|eolienne|aerogenerador|aerogeneratore|asset)"
)
_LABEL = r"(name|id|no|nr|num|number|nummer|code|nom|nombre|serial)"
MOST_GROUPS = 2000
"""A column with more distinct values does not tell series apart."""


def id_columns(table: Table) -> list[int]:
    """The columns whose names say that they tell machines apart."""
    names = (unicodedata.normalize("NFKD", name).lower() for name in table.names)
    pattern = rf"{_LABEL}?{_MACHINE}{_LABEL}?|(unit|device|stations?|machine){_LABEL}"
    named = [k for k, name in enumerate(names) if re.fullmatch(pattern, re.sub("[^a-z]", "", name))]

    def is_measured(k: int) -> bool:  # WT may as well be a water temperature
        values = set(table.preview[k])
        return table.kinds[k] == "number" and (
            len(values) > len(table.preview[k]) / 2
            or any(re.search(r"[.,]\d*[1-9]\d*$", x) for x in values)
        )

    return [k for k in named if not is_measured(k)]


def matches(chunk: Any, value: object) -> Any:
    """Which cells hold a value, as text or as the same number."""
    text = as_text(chunk)
    spellings = [str(value).strip()]
    with suppress(ValueError):
        number = float(spellings[0])
        if spellings[0] in (repr(number), f"{number:.0f}"):  # but 01 and 1 may be two names
            spellings += [
                repr(number),
                f"{number:.17e}",
                *([f"{number:.0f}"] if number.is_integer() else []),
            ]
    return pc.is_in(text, pa.array(spellings))


def distinct(chunks: Iterable[Any]) -> list[str]:
    """The values of a column, in order; it stops early if there are too many to be groups."""
    seen: set[str] = set()
    for chunk in chunks:
        seen.update(filter(None, pc.unique(trimmed(as_text(chunk))).to_pylist()))
        if len(seen) > MOST_GROUPS:
            break
    return sorted(seen)


def values_of(tables: Sequence[Table], name: str) -> list[str]:
    chunks = (
        batch[0] for table in tables for batch in table.batches([table.find(name)], Counter())
    )
    return [value for value in distinct(chunks) if value != name]


class SeveralSeriesError(InputError):
    column: str


def several(name: str, values: Sequence[str]) -> InputError:
    error = SeveralSeriesError(
        f"The data hold several series, by {name!r}: {checks.listed(values)}. Choose one with "
        f"--where {shlex.quote(f'{name}={values[0]}')} (in Python, "
        f"where={{{name!r}: {values[0]!r}}}), or analyse each with --by {shlex.quote(name)}."
    )
    error.column = name
    return error


def split(table: Table, column: int) -> dict[str, Table]:
    """A table for each value of a column. Each of the other columns is read once for all."""
    text = pa.concat_arrays(
        [trimmed(as_text(batch[0])).fill_null("") for batch in table.batches([column], Counter())]
    ).dictionary_encode()
    names = text.dictionary.to_pylist()
    codes = text.indices.to_numpy()
    checks.whole(len(names), f"The number of values in {table.names[column]!r}", 1, MOST_GROUPS)
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    found = dict(zip(names, rows, strict=True))
    unnamed = sum(len(found.pop(name, ())) for name in ("", table.names[column]))
    notes = []
    if unnamed:
        notes.append(f"Rows of {table.label} that name no {table.names[column]!r}: {unnamed:,}.")
    loaded: dict[int, Any] = {}

    def batches(rows: Any, columns: Sequence[int], _: Counter[str]) -> Iterator[Batch]:
        if new := [k for k in columns if k not in loaded]:
            chunks = zip(*table.batches(new, Counter()), strict=True)
            loaded.update(zip(new, map(pa.concat_arrays, chunks), strict=True))
        yield [loaded[k].take(rows) for k in columns]

    parts = {name: copy(table) for name in sorted(found)}
    for name, part in parts.items():
        part.batches = partial(batches, found[name])
        part.notes = table.notes + notes
    return parts
