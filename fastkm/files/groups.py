"""Tables that hold several series: selecting one, and noticing when none was selected."""

import re
import shlex
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError, warn
from fastkm.data.trajectories import names_trajectories
from fastkm.files.numbers import trimmed
from fastkm.files.table import Batch, Table, as_text

_MACHINE = (
    r"(wind)?(turb(ine?a?)?|wtg|wt|wea|wka|anlagen?|eolienne|aerogenerador|aerogeneratore|asset)"
)
_LABEL = r"(name|id|no|nr|num|number|nummer|code|nom|nombre|serial)"
MOST_GROUPS = 2000
"""A column with more distinct values does not tell series apart."""
_STRAY_ROWS = 3
_STRAY_SHARE = 0.1
"""A label with no more rows than these, and than this share of the fullest one's, is no series."""
_TOTALS = ("total", "sum", "summe", "gesamt", "totale", "totaal")
_TURN_SHARE = 0.8
"""Labels that take turns change in over this share of the rows."""
_MOST_SEQUELS = 2
"""Each of them is followed by no more others than this, on average."""
_RISES_FOR_A_FALL = 1.5
"""Or, where some miss their turn, they rise this many times as often as they fall."""
_MOST_MERGED = 1.5
"""Spellings are one label unless together they have this many times the rows of the fullest."""


class Labels(NamedTuple):
    """Which series each row belongs to."""

    names: list[str]
    codes: Array
    """The position of each row's label among the names; -1 for a row of no series."""
    warnings: tuple[str, ...]

    def rows(self) -> dict[str, Array]:
        ends = np.cumsum(np.bincount(self.codes + 1, minlength=len(self.names) + 1))
        parts = np.split(np.argsort(self.codes, kind="stable"), ends[:-1])
        return dict(zip(self.names, parts[1:], strict=True))


def labels(chunks: Sequence[Any], column: str, keeps_short: bool = False) -> Labels:
    """A slip of the letter case is mended, and a stray such as "Total" belongs to no series."""
    coded = pa.concat_arrays(
        [trimmed(as_text(own)).fill_null("") for own in chunks]
    ).dictionary_encode()
    texts = coded.dictionary.to_pylist()
    sizes = dict(zip(texts, np.bincount(coded.indices.to_numpy()).tolist(), strict=True))
    fullest = max(sizes.values(), default=0)
    spellings = defaultdict(list)
    for text in sorted(sizes.keys() - {"", column}, key=lambda own: (-sizes[own], own)):
        spellings[text.casefold()].append(text)
    meant: dict[str, str] = {}
    for usual, *others in spellings.values():
        size = sum(sizes[text] for text in (usual, *others))
        may_be_short = keeps_short or names_trajectories(column)
        is_total = usual.casefold() in _TOTALS and len(spellings) > 1
        if not is_total and (may_be_short or size > min(_STRAY_ROWS, _STRAY_SHARE * fullest)):
            merged = size <= _MOST_MERGED * fullest
            meant |= {text: usual if merged else text for text in (usual, *others)}
    warnings = [
        f"In {column!r}, {text!r} was taken for {meant[text]!r} in {sizes[text]:,} of the rows."
        if text in meant
        else f"Rows left out, as {text!r} in {column!r} is no series: {sizes[text]:,}."
        for text in texts
        if meant.get(text) != text and text not in ("", column)
    ]
    places = {name: k for k, name in enumerate(sorted(set(meant.values())))}
    codes = np.array([places.get(meant.get(text, ""), -1) for text in texts], np.int64)
    return Labels(list(places), codes[coded.indices.to_numpy()], tuple(warnings))


def labels_in(tables: Sequence[Table], name: str, keeps_short: bool = False) -> Labels:
    batches = (own for table in tables for own in table.batches([table.find(name)], Counter()))
    return labels([batch[0] for batch in batches], name, keeps_short)


def could_part(name: str, values: Any) -> bool:
    """A track may as well be a heading. Trajectories come one by one, or else take turns."""
    if not names_trajectories(name):
        return True
    distinct, codes = np.unique(values, return_inverse=True)
    rises = np.count_nonzero(np.diff(codes) > 0)
    falls = np.count_nonzero(np.diff(codes) < 0)
    sequels = np.unique(codes[:-1] * distinct.size + codes[1:]).size
    has_an_order = sequels <= _MOST_SEQUELS * distinct.size or rises > _RISES_FOR_A_FALL * falls
    in_turn = rises + falls > _TURN_SHARE * (codes.size - 1) and has_an_order
    return bool(rises + falls < distinct.size or in_turn)


def id_columns(table: Table) -> list[int]:
    """The columns whose names say that they tell machines or trajectories apart."""
    names = (unicodedata.normalize("NFKD", name).lower() for name in table.names)
    pattern = rf"{_LABEL}?{_MACHINE}{_LABEL}?|(unit|device|stations?|machine){_LABEL}"
    found = []
    for k, name in enumerate(names):
        values = set(table.preview[k])
        # WT may as well be a water temperature.
        is_machine = re.fullmatch(pattern, re.sub("[^a-z]", "", name)) and (
            table.kinds[k] != "number" or len(values) <= len(table.preview[k]) / 2
        )
        is_track = names_trajectories(name) and could_part(name, table.preview[k])
        if (is_machine or is_track) and not has_fractions(table, k):
            found.append(k)
    return found


def has_fractions(table: Table, column: int) -> bool:
    numbers = table.preview[column] if table.kinds[column] == "number" else ()
    return any(re.search(r"[.,]\d*[1-9]\d*$", text) for text in numbers)


def matches(chunk: Any, value: object) -> Any:
    """Which cells hold a value, as text or as the same number."""
    text = as_text(chunk)
    spellings = [str(value).strip()]
    with suppress(ValueError):
        number = float(spellings[0])
        if spellings[0] in (repr(number), f"{number:.0f}"):  # but 01 and 1 may be two names
            spellings += [repr(number), f"{number!r}0", repr(number).removesuffix(".0")]
    return pc.is_in(text, pa.array(spellings))


class SeveralSeriesError(InputError):
    column: str


def several(name: str, values: Sequence[str]) -> InputError:
    error = SeveralSeriesError(
        f"The data hold several series, by {name!r}: {checks.listed(values)}. Choose one with "
        f"--where {shlex.quote(f'{name}={values[0]}')} (in Python, "
        f"where={{{name!r}: {values[0]!r}}}), or, where a command has it, take them all with --by "
        f"{shlex.quote(name)}."
    )
    error.column = name
    return error


def split(table: Table, column: int, keeps_short: bool) -> dict[str, Table]:
    """A table for each value of a column. Each of the other columns is read once for all."""
    found = labels_in([table], table.names[column], keeps_short)
    checks.whole(
        len(found.names), f"The number of values in {table.names[column]!r}", 1, MOST_GROUPS
    )
    notes = []
    if unnamed := (found.codes < 0).sum():
        notes.append(f"Rows of {table.label} that name no {table.names[column]!r}: {unnamed:,}.")
    loaded = {column: pa.array(found.names).take(found.codes.clip(0))}

    def batches(rows: Any, columns: Sequence[int], _: Counter[str]) -> Iterator[Batch]:
        if new := [k for k in columns if k not in loaded]:
            chunks = zip(*table.batches(new, Counter()), strict=True)
            loaded.update(zip(new, map(pa.concat_arrays, chunks), strict=True))
        yield [loaded[k].take(rows) for k in columns]

    parts = {name: copy(table) for name in found.names}
    for name, rows in found.rows().items():
        parts[name].batches = partial(batches, rows)
        parts[name].notes = [*table.notes, *notes, *found.warnings]
    for message in found.warnings:
        warn(message)
    return parts
