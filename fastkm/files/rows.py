"""Rows of any length as columns."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from _fastkm_kernels.protocol import Array
from fastkm.files import cells
from fastkm.files.header import COMMENT
from fastkm.files.table import Batch, Table

EXTRA = "more fields than the header, the rest ignored"
FEWER = "fewer fields than the header, the rest made missing"
"""Unlike the other reasons that a table counts, these are of rows that it keeps."""
_HABIT = 0.05
_FEWEST_FOR_A_HABIT = 4
"""A length that this share of the rows have, and so many, is the writer's habit and no damage."""
_ONE_NUMBER = r"^-?(\d+,\d+|\d{1,3},\d{3}\.\d*)$"
"""Two fields that may be one number, with a decimal comma or with grouped digits."""
_MISSING = pa.array(sorted(cells.MISSING_WORDS))


def holds(mask: Any) -> Array:
    return mask.fill_null(False).to_numpy(zero_copy_only=False)


def _is_number(text: Any) -> Array:
    return holds(pc.match_substring_regex(text, f"^({cells.NUMBER})$", ignore_case=True))


def fitted(rows: Any, table: Table, columns: Sequence[int], counts: Counter[str]) -> Batch:
    """Some columns of a pyarrow array of lists. A row that does not fit stays, as nulls."""
    width = len(table.names)
    fields = pc.utf8_trim_whitespace(rows.flatten())
    lengths = pc.list_value_length(rows).to_numpy()
    begins = np.cumsum(lengths) - lengths

    def column(k: int, among: Array) -> Any:
        return fields.take(pa.array((begins + k)[among], mask=(lengths <= k)[among])).fill_null("")

    given = np.flatnonzero(holds(pc.not_equal(fields, "")))
    owners = pc.list_parent_indices(rows).to_numpy()[given]
    filled = np.zeros(len(rows), np.int64)  # each row's length without its trailing empty fields
    np.maximum.at(filled, owners, given - begins[owners] + 1)

    first = pc.utf8_lower(column(0, np.arange(len(rows))))
    comment = holds(pc.match_substring_regex(first, f"^({'|'.join(COMMENT)})"))
    comment &= ~holds(pc.is_in(first, _MISSING))
    blank = (filled == 0) & (lengths <= 1) & (width > 1)
    long = (filled > width) & ~comment
    short = (lengths < width) & (filled > 0) & ~comment

    # A ragged row is believed only if nothing suggests that its fields have shifted.
    numeric = [k for k, kind in enumerate(table.kinds) if kind == "number"]
    lacking = short & (lengths <= max(numeric, default=0))
    is_habit = np.bincount(lengths)[lengths] >= max(_HABIT * len(rows), _FEWEST_FOR_A_HABIT)
    # Between spaces, the absent field could be any.
    misfit = lacking & (~is_habit | (table.separator == " "))
    ragged = np.flatnonzero(long | short)
    for k in numeric:
        text = column(k, ragged)
        misfit[ragged] |= ~_is_number(text) & (
            long[ragged] | ~holds(pc.is_in(pc.utf8_lower(text), _MISSING))
        )
        if table.separator == "," and long.any():
            pair = pc.binary_join_element_wise(text, column(k + 1, ragged), ",")
            misfit[ragged] |= long[ragged] & holds(pc.match_substring_regex(pair, _ONE_NUMBER))
    # A number beyond the last column may have been pushed there. A word was not.
    misfit[long] |= _is_number(column(width, np.flatnonzero(long))) & ~is_habit[long]

    counts.update(comment=int(comment.sum()), blank=int(blank.sum()))
    counts.update({EXTRA: int((long & ~misfit).sum()), FEWER: int((lacking & ~misfit).sum())})
    kept = np.flatnonzero(~comment & ~blank)
    return [pc.if_else(misfit[kept], None, column(k, kept)) for k in columns]
