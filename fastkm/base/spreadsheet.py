"""CSV text that a spreadsheet shows as it is."""

import csv
import io
import math
from collections.abc import Iterable, Sequence


def _cell(value: object) -> object:
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if isinstance(value, float) and math.isnan(value) else value


def csv_bytes(rows: Iterable[Sequence[object]]) -> bytes:
    """NaN becomes an empty cell. Text that would run as a formula gets a leading apostrophe."""
    out = io.StringIO()
    # A spreadsheet set to semicolons would start a new cell inside unquoted text.
    plain, quoted = (
        csv.writer(out, quoting=how, lineterminator="\n") for how in (0, csv.QUOTE_NONNUMERIC)
    )
    for row in rows:
        risky = any(isinstance(cell, str) and {";", "\t"} & set(cell) for cell in row)
        (quoted if risky else plain).writerow(map(_cell, row))
    text = out.getvalue()
    return text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace")
