"""Turning ragged rows, whose number of fields varies, into columns."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import AmbiguousError
from fastkm.files import cells
from fastkm.files.header import COMMENT
from fastkm.files.table import Batch, Table

EXTRA = "more fields than the header, the rest ignored"
FEWER = "fewer fields than the header, the rest made missing"
"""The two reasons that count rows which are kept. All other reasons count dropped rows."""
_MOST_RAGGED_IN_A_ROW = 50
"""The number of consecutive ragged rows that suggests that the file's columns have changed."""
_HABIT = 0.05
_FEWEST_FOR_A_HABIT = 4
"""The share and number of rows from which their length is the writer's habit, and no damage."""
_ONE_NUMBER = r"^-?(\d+,\d+|\d{1,3},\d{3}\.\d*)$"
"""Two fields that may be one number, with a decimal comma or with grouped digits."""
_QUOTE = ord('"')
_LINE_END = ord("\n")
_NUMBER = f"^({cells.NUMBER})$"
_MISSING = f"^({'|'.join(map(re.escape, sorted(cells.MISSING_WORDS)))})$"


def holds(mask: Any) -> Array:
    """Convert a pyarrow mask to NumPy, with False for null."""
    return mask.fill_null(False).to_numpy(zero_copy_only=False)


def split_rows(text: str, separator: str) -> Any:
    """Split lines into untrimmed fields. Return None unless all quotes enclose whole fields.

    pyarrow's own parser takes only rows of one length, and the csv module is far slower.
    """
    framed = "\n" + text.removesuffix("\n") + "\n"
    content = np.frombuffer(bytearray(framed, "utf-8"), np.uint8)
    is_sign = (content == ord(separator)) | (content == _LINE_END) | (content == _QUOTE)
    places = np.flatnonzero(is_sign).astype(np.int32)
    signs = content[places]
    is_quote = signs == _QUOTE
    is_quoted = np.logical_xor.accumulate(is_quote) | is_quote
    quotes = places[is_quote]
    beside_quotes = content[np.append(quotes[::2] - 1, quotes[1::2] + 1)]
    are_whole = np.isin(beside_quotes, [ord(separator), _LINE_END]).all()
    if not are_whole or _LINE_END in signs[is_quoted]:
        return None
    field_bounds = places[~is_quoted]
    row_bounds = np.flatnonzero(signs[~is_quoted] == _LINE_END)
    # Separators and quotes become spaces, which can stay in the fields, so no text is moved.
    content[field_bounds] = ord(" ")
    content[quotes] = ord(" ")
    buffers = map(pa.py_buffer, (field_bounds, content))
    fields = pa.StringArray.from_buffers(field_bounds.size - 1, *buffers)
    return pa.ListArray.from_arrays(row_bounds, fields)


def _fits(text: Any, pattern: str) -> Array:
    """Match a pattern to each cell. Matching is slow, so only distinct cells are tried."""
    coded = text.dictionary_encode()
    matches = pc.match_substring_regex(coded.dictionary, pattern, ignore_case=True)
    return holds(matches)[coded.indices.to_numpy()]


class _Fields:
    """The trimmed fields of a pyarrow array of rows, to be taken column by column."""

    def __init__(self, rows: Any) -> None:
        self.lengths = pc.list_value_length(rows).to_numpy()
        self._begins = np.cumsum(self.lengths) - self.lengths
        # An empty one at the end stands for all that are absent.
        self._flat = pa.concat_arrays([pc.utf8_trim_whitespace(rows.flatten()), pa.array([""])])
        self._given_before = np.append(0, np.cumsum(pc.binary_length(self._flat).to_numpy() > 0))

    def column(self, k: int, rows: Array, lost: Array | None = None) -> Any:
        places = np.where(self.lengths[rows] > k, self._begins[rows] + k, len(self._flat) - 1)
        return self._flat.take(pa.array(places, mask=lost))

    def any_from(self, k: int) -> Array:
        """Mark the rows that have a non-empty field at position `k` or later."""
        firsts = self._begins + np.minimum(k, self.lengths)
        return self._given_before[self._begins + self.lengths] > self._given_before[firsts]


def _may_have_shifted(fields: _Fields, table: Table, k: int, long: Array, short: Array) -> Array:
    """Mark the ragged rows whose numeric field `k` is not a number, or may be half of one."""
    long_rows = np.flatnonzero(long)
    short_rows = np.flatnonzero(short)
    of_long = fields.column(k, long_rows)
    shifted = np.zeros(long.size, bool)
    shifted[short_rows] = ~_fits(fields.column(k, short_rows), f"{_NUMBER}|{_MISSING}")
    shifted[long_rows] = ~_fits(of_long, _NUMBER)
    if table.syntax.get("sep") == ",":
        pair = pc.binary_join_element_wise(of_long, fields.column(k + 1, long_rows), ",")
        shifted[long_rows] |= _fits(pair, _ONE_NUMBER)
    return shifted


def _ask_about_changed_columns(odd: Array, table: Table) -> None:
    """Refuse many consecutive ragged rows, since any column may then have changed."""
    ends = np.flatnonzero(np.diff(odd, prepend=False, append=False)).reshape(-1, 2)
    if (longest := np.diff(ends).max(initial=0)) >= min(_MOST_RAGGED_IN_A_ROW, max(odd.size, 1)):
        line = table.syntax["header"]
        raise AmbiguousError(
            f"In {table.label}, {longest:,} rows in a row do not have the {len(table.names)} "
            f"fields of {checks.listed(table.names)}. If only the last fields differ, give "
            f"header={line!r} (--header {line}). If not, mend the header, or split the file where "
            "it changes."
        )


def fitted(
    rows: Any, table: Table, columns: Sequence[int], counts: Counter[str], is_sure: bool
) -> Batch:
    """Take some columns of a pyarrow array of lists. A row that does not fit stays, as nulls.

    `is_sure` says that the header's names belong to the first fields of every row.
    """
    width = len(table.names)
    fields = _Fields(rows)
    lengths = fields.lengths
    first = fields.column(0, np.arange(len(rows)))
    comment = np.any([holds(pc.starts_with(first, mark)) for mark in COMMENT], axis=0)
    comment[comment] = ~_fits(first.filter(comment), _MISSING)
    is_filled = fields.any_from(0)
    blank = ~is_filled & (lengths <= 1) & (width > 1)
    long = fields.any_from(width) & ~comment
    short = (lengths < width) & is_filled & ~comment

    # A ragged row is believed only if nothing suggests that its fields have shifted.
    numeric = [k for k, column in enumerate(table.columns) if column.kind == "number"]
    # If no row reaches the last name, nothing shows which field they lack.
    has_a_full_row = lengths.max(initial=0) >= width
    lacking = short & (lengths <= (max(numeric, default=0) if has_a_full_row else width))
    may_be_cut_off = short & np.isin(lengths - 1, numeric)
    is_habit = np.bincount(lengths)[lengths] >= max(_HABIT * len(rows), _FEWEST_FOR_A_HABIT)
    misfit = (lacking | may_be_cut_off) & ~is_habit
    if table.syntax.get("sep") == " ":  # the absent field could be any
        misfit |= lacking
    for k in numeric if long.any() or short.any() else ():
        misfit |= _may_have_shifted(fields, table, k, long, short)
    # A number beyond the last column may have been pushed there. A word was not.
    spilled = np.zeros(len(rows), bool)
    spilled[long] = _fits(fields.column(width, np.flatnonzero(long)), _NUMBER)
    misfit |= spilled & ~is_habit

    counts.update(comment=int(comment.sum()), blank=int(blank.sum()))
    if not is_sure:
        _ask_about_changed_columns(((lacking | spilled) & ~misfit)[~comment & ~blank], table)
    counts.update({EXTRA: int((long & ~misfit).sum()), FEWER: int((lacking & ~misfit).sum())})
    kept = np.flatnonzero(~comment & ~blank)
    return [fields.column(k, kept, lost=misfit[kept]) for k in columns]
