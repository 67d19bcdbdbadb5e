"""CSV, TSV and their relatives. pyarrow parses; Python takes over for a block with odd rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import pyarrow as pa
from pyarrow import csv as arrow_csv

from fastkm.base import limits
from fastkm.base.errors import InputError
from fastkm.files import cells, dialects
from fastkm.files.header import COMMENT, Header, Row, filled, find_header, is_comment, usual_width
from fastkm.files.streams import find_encoding, open_text
from fastkm.files.table import PREVIEW_ROWS, Batch, Table

BLOCK = 2**23
"""The characters that are parsed at a time."""
_NONE = "\x1f"  # as the separator of a file with one column
_SEPARATORS = {
    "\t": "tabs",
    ";": "semicolons",
    "|": "bars",
    ",": "commas",
    " ": "spaces",
    _NONE: "",
}
_HEAD_LINES = 1000
"""The header is looked for in these."""
_TRIAL_LINES = 25
"""Each separator is tried on this many last ones of them."""
_NEAR_THE_BEST = 0.9
"""A separator stays a candidate with this share of the best score."""
_MOST_HEADER_CELL_LINES = 5
_MOST_LINES_TO_CLOSE_A_QUOTE = 20
"""By which a block is made longer."""


def _split(lines: Iterable[str], separator: str, label: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    try:
        yield from csv.reader(lines, delimiter=separator, skipinitialspace=True)
    except csv.Error as error:
        raise InputError(
            f"Cannot parse {label}: {error}. Look for a quote that is not closed."
        ) from None


def _records(lines: Sequence[str], separator: str, label: str) -> tuple[list[list[str]], list[int]]:
    """The rows, and the line at which each begins. Only a header cell may span a few lines."""
    rows = []
    starts = []
    at = 0
    lengths = range(1, _MOST_HEADER_CELL_LINES + 1)
    while at < len(lines):
        length = next((n for n in lengths if "".join(lines[at : at + n]).count('"') % 2 == 0), 1)
        found = list(_split(lines[at : at + length], separator, label))
        if len(found) > 1:
            length = 1
            found = list(_split(lines[at : at + 1], separator, label))
        rows.append([" ".join(cell.split("\n")) for cell in found[0]])
        starts.append(at)
        at += length
    return rows, starts


def _digits_explained(lines: Sequence[str], separator: str, label: str) -> int:
    """The right separator leaves the most digits in cells that are numbers or dates."""
    rows = _records(lines, separator, label)[0]
    width = usual_width(rows)
    good = (c for row in rows if len(row) == width for c in row if cells.kind(c) != "text")
    return sum(map(str.isdigit, "".join(good)))


def _layout(lines: list[str], label: str) -> tuple[str, list[list[str]], list[int], Header]:
    tail = [line for line in lines if line.strip()][-_TRIAL_LINES:]
    present = [mark for mark in _SEPARATORS if mark == _NONE or any(mark in line for line in tail)]
    scores = {mark: _digits_explained(tail, mark, label) for mark in present}
    # A usual separator that also splits a header wins, even if a space would explain more digits.
    usual = max((score for mark, score in scores.items() if mark not in (" ", _NONE)), default=0)
    fallback = None
    failure = None
    for separator, score in scores.items():
        leading = score >= _NEAR_THE_BEST * max(scores.values())
        if not leading and (separator in (" ", _NONE) or score < _NEAR_THE_BEST * usual):
            continue
        rows, starts = _records(lines, separator, label)
        try:
            header = find_header(rows, label)
        except InputError as error:
            failure = failure or (error if leading else None)
            continue
        if any(header.names):
            return separator, rows, starts, header
        if leading and not fallback:
            fallback = separator, rows, starts, header
    if failure or not fallback:
        raise failure or InputError(f"{label} has no rows of numbers.")
    return fallback


def fitted(
    rows: Iterable[Row], width: int, columns: Sequence[int], left_out: Counter[str]
) -> Batch:
    """Rows as arrays. One that does not fit stays as nulls, so that it still makes a gap."""
    kept: list[list[str | None]] = []
    for row in rows:
        if is_comment(row) or (width > 1 and len(row) <= 1 and not filled(row)):
            left_out["comment" if filled(row) else "blank"] += 1
        elif filled(row) <= width <= len(row) or not filled(row):
            kept.append([row[k] if k < len(row) else "" for k in columns])
        else:
            kept.append([None] * len(columns))
    return [pa.array([row[k] for row in kept], pa.string()) for k in range(len(columns))]


def _parse(text: str, separator: str, width: int, columns: Sequence[int]) -> Batch | None:
    """A block of regular rows, or None if it needs a closer look."""
    if text.startswith(COMMENT) or any(m[0] in text and f"\n{m}" in text for m in COMMENT):
        return None
    if '"' in text and (separator == " " or f'{separator} "' in text or text.count('"') % 2):
        return None
    if separator == " ":
        text = "\n".join("\t".join(line.split()) for line in text.split("\n"))
        separator = "\t"
    names = [str(k) for k in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(text.encode()),
            arrow_csv.ReadOptions(column_names=names, block_size=8 * BLOCK, use_threads=False),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=width > 1),
            arrow_csv.ConvertOptions(
                include_columns=[names[k] for k in columns],
                column_types=dict.fromkeys(names, pa.string()),
            ),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def _line(file: io.TextIOWrapper, label: str) -> str:
    if len(line := file.readline(limits.LINE)) == limits.LINE:
        raise InputError(
            f"{label} has a line of over {limits.LINE:,} characters, which is the limit. A table "
            "needs a line for each time step."
        )
    return line


def _blocks(file: io.TextIOWrapper, label: str) -> Iterator[str]:
    while text := file.read(BLOCK) + _line(file, label):
        for _ in range(
            _MOST_LINES_TO_CLOSE_A_QUOTE
        ):  # to the end of a quoted cell with line breaks in it
            if '"' in text and text.count('"') % 2:
                text += _line(file, label)
        yield text.replace("\0", "\ufffd").removesuffix("\x1a")


def open_delimited(path: Path, encoding: str | None) -> Table:
    label = path.name
    encoding = find_encoding(path, encoding)
    with open_text(path, encoding) as file:
        lines = [
            line.replace("\0", "\ufffd")
            for line in islice(iter(lambda: _line(file, label), ""), _HEAD_LINES)
        ]
    if lines and re.fullmatch(r'"?sep=."?[;,\s]*', lines[0], re.IGNORECASE):
        lines[0] = "\n"
    if dialect := dialects.dialect_header(lines):
        rows = [[] if line.lstrip().startswith("#") else line.split() for line in lines]
        separator = " "
        starts = list(range(len(lines)))
        header = dialect
    else:
        separator, rows, starts, header = _layout(lines, label)
    width = len(header.names)

    def batches(columns: Sequence[int], left_out: Counter[str]) -> Iterator[Batch]:
        with open_text(path, encoding) as file:
            for _ in range(starts[header.first]):
                _line(file, label)
            for text in _blocks(file, label):
                if dialect:
                    dialects.check_restarts(text, header.names, label)
                if (batch := _parse(text, separator, width, columns)) is None:
                    records = _records(io.StringIO(text).readlines(), separator, label)[0]
                    yield fitted(records, width, columns, left_out)
                    continue
                line_count = text.count("\n")
                if not text.endswith("\n"):
                    line_count += 1
                left_out["blank"] += line_count - len(batch[0])
                yield batch

    body = [row for row in rows[header.first :] if len(row) == width][:PREVIEW_ROWS]
    if not body:
        raise InputError(f"{label} has no rows of {width} fields, as its header promises.")
    notes = header_notes(header, label)
    if separator not in (",", _NONE) or encoding != "utf-8":
        notes.insert(
            0, f"{label} is {encoding} text, separated by {_SEPARATORS[separator] or 'lines'}."
        )
    preview = list(zip(*body, strict=True))
    circles = dialects.circles_in(lines)
    return Table(label, header.names, header.units, preview, batches, notes, separator, circles)


def header_notes(header: Header, label: str) -> list[str]:
    notes = []
    if not any(header.names):
        notes.append(f"{label} has no header, so its columns are x0, x1 and so on.")
    if header.above:
        notes.append(f"Lines passed over above the table in {label}: {header.above}.")
    return notes
