"""CSV text that a spreadsheet shows as it is."""

import csv
import io
import math
from collections.abc import Iterable, Sequence

_FORMULA_STARTS = ("=", "+", "-", "@")


def _cell(value: object) -> object:
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"
    if isinstance(value, float) and math.isnan(value):
        return ""
    return value


def _needs_quotes(cell: object) -> bool:
    """Tell whether a cell holds a semicolon or a tab, at which a spreadsheet might split it."""
    return isinstance(cell, str) and (";" in cell or "\t" in cell)


def csv_bytes(rows: Iterable[Sequence[object]]) -> bytes:
    """Encode rows as CSV, with NaN as an empty cell and an apostrophe before formula-like text."""
    out = io.StringIO()
    plain = csv.writer(out, quoting=csv.QUOTE_MINIMAL, lineterminator="\n")
    quoting = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for row in rows:
        writer = quoting if any(map(_needs_quotes, row)) else plain
        writer.writerow(map(_cell, row))
    text = out.getvalue()
    # Without a byte order mark, Excel does not take a file for UTF-8.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace")
