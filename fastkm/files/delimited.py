"""Reading CSV, TSV and other delimited text, which pyarrow parses a chunk at a time."""

import csv
import io
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import compute as pc
from pyarrow import csv as arrow_csv

from fastkm.base import limits
from fastkm.base.errors import InputError
from fastkm.files import cells, codes, dialects
from fastkm.files.header import (
    COMMENT,
    Header,
    filled,
    find_header,
    is_comment,
    is_names,
    padded,
    usual_width,
)
from fastkm.files.options import Options
from fastkm.files.rows import fitted, split_rows
from fastkm.files.streams import find_encoding, open_text
from fastkm.files.table import Batch, Table, on_threads

CHUNK_CHARACTERS = 2**23
"""The number of characters that are parsed at a time."""
_NONE = "\x1f"  # as the separator of a file with one column
_SEPARATORS = ("\t", ";", "|", ",", " ", _NONE)
_ROW = pa.list_(pa.string())
_HEAD_LINES = 1000
"""The number of first lines that are searched for the header."""
_TRIAL_LINES = 25
"""The number of lines, at the end of those, on which each separator is tried."""
_NEAR_THE_BEST = 0.9
"""A separator stays a candidate with this share of the best score."""
_MOST_HEADER_CELL_LINES = 5
_MOST_HEADER_ROWS = 5
_MOST_LINES_TO_CLOSE_A_QUOTE = 20
"""The most lines that are added to a chunk that ends inside a quoted cell."""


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
    """Return the rows and the line at which each begins. A header cell may span a few lines."""
    if not any(line.count('"') % 2 for line in lines):
        whole = list(_split(lines, separator, label))
        if len(whole) == len(lines):
            return whole, list(range(len(lines)))
    rows = []
    starts = []
    at = 0
    lengths = range(1, _MOST_HEADER_CELL_LINES + 1)
    while at < len(lines):
        length = next((n for n in lengths if "".join(lines[at : at + n]).count('"') % 2 == 0), 1)
        parsed = list(_split(lines[at : at + length], separator, label))
        if len(parsed) > 1:
            length = 1
            parsed = list(_split(lines[at : at + 1], separator, label))
        rows.append([" ".join(cell.split("\n")) for cell in parsed[0]])
        starts.append(at)
        at += length
    return rows, starts


def _digits_explained(lines: Sequence[str], separator: str, label: str) -> int:
    """Score a separator by the digits that it leaves in cells that are numbers or dates."""
    rows = _records(lines, separator, label)[0]
    width = usual_width(rows)
    good = (c for row in rows if len(row) == width for c in row if cells.kind(c) != "text")
    return sum(map(str.isdigit, "".join(good)))


def _syntax(
    lines: list[str], label: str, options: Options
) -> tuple[str, list[list[str]], list[int], Header]:
    """Find the separator, and return it with the rows, their line numbers and the header."""
    tail = [line for line in lines if line.strip()][-_TRIAL_LINES:]
    present = [mark for mark in _SEPARATORS if mark == _NONE or any(mark in line for line in tail)]
    present = [options.sep] if options.sep else present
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
            # A line's number differs from its row's only below a cell that spans several lines.
            given = (
                bisect_left(starts, options.header)
                if isinstance(options.header, int)
                else options.header
            )
            header = find_header(rows, label, given, spaced=separator == " ")
        except InputError as error:
            failure = failure or (error if leading else None)
            continue
        if any(header.names) and (leading or options.header is None):
            return separator, rows, starts, header
        if leading and not fallback:
            fallback = separator, rows, starts, header
    if failure or not fallback:
        raise failure or InputError(f"{label} has no rows of numbers.")
    return fallback


def _fields(text: str, separator: str, label: str) -> Any:
    """Split text into a pyarrow array that holds a list of fields for each row."""
    if separator != " " and (rows := split_rows(text, separator)) is not None:
        return rows
    if '"' in text:
        return pa.array(_records(io.StringIO(text).readlines(), separator, label)[0], _ROW)
    lines = pc.split_pattern(pa.array([text.removesuffix("\n")]), "\n").flatten()
    return pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines))


def _parse(text: str, separator: str, width: int, columns: Sequence[int]) -> Batch | None:
    """Parse a chunk of regular rows quickly. Return None if it needs the slower `fitted`."""
    if text.startswith(COMMENT) or any(m[0] in text and f"\n{m}" in text for m in COMMENT):
        return None
    if separator == " " and any(gap in f"\n{text}\n" for gap in ("  ", "\t", "\n ", " \n")):
        return None
    if '"' in text and (f'{separator} "' in text or text.count('"') % 2):
        return None
    names = [str(k) for k in range(width)]
    content = text.encode()
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(content),
            arrow_csv.ReadOptions(
                column_names=names, block_size=len(content) + 1, use_threads=False
            ),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=width > 1),
            arrow_csv.ConvertOptions(
                include_columns=[names[k] for k in columns],
                column_types=dict.fromkeys(names, pa.string()),
            ),
        )
    except pa.ArrowInvalid:
        return None
    return [
        array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
        for array in table.columns
    ]


def _line(file: io.TextIOWrapper, label: str) -> str:
    if len(line := file.readline(limits.LINE)) == limits.LINE:
        raise InputError(
            f"{label} has a line of over {limits.LINE:,} characters, which is the limit. A table "
            "needs a line for each time step."
        )
    return line


def _text_chunks(file: io.TextIOWrapper, label: str) -> Iterator[str]:
    while text := file.read(CHUNK_CHARACTERS) + _line(file, label):
        quotes = text.count('"') if '"' in text else 0
        for _ in range(_MOST_LINES_TO_CLOSE_A_QUOTE):  # a quoted cell may hold line breaks
            if quotes % 2:
                line = _line(file, label)
                text += line
                quotes += line.count('"')
        yield text.replace("\0", "\ufffd").removeprefix("\ufeff").removesuffix("\x1a")


def _check_encoding(path: Path, encoding: str) -> None:
    """Refuse a file that is not in the encoding that the user gave."""
    try:
        "".encode(encoding)
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Try utf-8 or cp1252.") from None
    lines = 1
    with open_text(path, encoding, "surrogateescape") as file:
        for text in _text_chunks(file, path.name):
            if not text.isascii() and (undecoded := re.search("[\udc80-\udcff]", text)):
                lines += text.count("\n", 0, undecoded.start())
                raise InputError(
                    f"Line {lines:,} of {path.name} is not {encoding}. Give its true encoding "
                    "(--encoding), such as cp1252 or cp1250."
                )
            lines += text.count("\n")


def _refuse_other_columns(text: str, names: Sequence[str], separator: str, label: str) -> None:
    """Refuse a repeated header that moves a column. It may add columns at its end."""
    # One character is found many times faster than a word, and most text lacks the letters.
    if not names[0] or not all(part in text for part in (*names[0], names[0])):
        return
    any_name = "|".join(re.escape(name) for name in names if name)
    for line in re.findall(rf'(?m)^"?(?:{any_name})(?!\w).*', text):
        row = [cell.strip() for cell in next(_split([line], separator, label))]
        has_moved = any(cell in names and [cell] != names[k : k + 1] for k, cell in enumerate(row))
        if is_names(row) and has_moved:
            raise InputError(f"{label} has a second header ({line}). Split the file there.")


def open_delimited(path: Path, options: Options) -> Table:
    label = path.name
    encoding = options.encoding
    if encoding is not None:
        _check_encoding(path, encoding)
    encoding = encoding or find_encoding(path)
    opened = partial(open_text, path, encoding, "replace")
    passed = options.header if isinstance(options.header, int) else 0
    with opened() as file:
        head = "".join(islice(iter(lambda: _line(file, label), ""), _HEAD_LINES + passed))
    lines = io.StringIO(head.removeprefix("\ufeff").replace("\0", "\ufffd")).readlines()
    # Excel's "sep=;" line is blanked and not removed, so that line numbers stay the same.
    if lines and re.fullmatch(r'"?sep=."?[;,\s]*', lines[0], re.IGNORECASE):
        lines[0] = "\n"
    is_open = options.header is None and options.sep in (None, " ")
    if dialect := is_open and dialects.dialect_header(lines):
        separator = " "
        header = dialect
        skipped = header.first
        rows = _fields(dialects.rows_of("".join(lines[skipped:]), header, label), " ", label)
        body = rows.to_pylist()
    else:
        separator, rows, starts, header = _syntax(lines, label, options)
        header = header._replace(
            line=starts[header.line] if isinstance(header.line, int) else header.line
        )
        skipped = starts[header.first]
        body = rows[header.first :]
    width = len(header.names)
    passed_over = "".join(lines[:skipped][:-_MOST_HEADER_ROWS])
    _refuse_other_columns(passed_over, header.names, separator, label)

    def texts() -> Iterator[str]:
        with opened() as file:
            for _ in range(skipped):
                _line(file, label)
            for text in _text_chunks(file, label):
                text = dialects.rows_of(text, header, label) if dialect else text
                _refuse_other_columns(text, header.names, separator, label)
                yield text

    def batches(columns: Sequence[int], counts: Counter[str]) -> Iterator[Batch]:
        def parsed(text: str) -> tuple[str, Batch | None]:
            return text, _parse(text, separator, width, columns)

        for text, batch in on_threads(parsed, texts()):
            if batch is None:
                rows = _fields(text, separator, label)
                yield fitted(rows, table, columns, counts, is_sure=options.header is not None)
                continue
            counts["blank"] += text.count("\n") + (not text.endswith("\n")) - len(batch[0])
            yield batch

    body = [row for row in body if (filled(row) and not is_comment(row)) or len(row) == width == 1]
    whole = [row for row in body if len(row) == width]
    if len(whole) < len(body) / 2:
        whole = [padded(row, width) for row in body]
    if not whole:
        raise InputError(f"{label} has no rows of {width} fields, as its header promises.")
    syntax = {"encoding": encoding, "sep": separator.strip(_NONE) or None, "header": header.line}
    table = Table(label, header.columns(whole), batches, syntax=syntax)
    for name, ends in dialects.circles_in(lines).items():
        for column in table.columns:
            column.circle = ends if column.name == name else column.circle
    if {"WSPD", "DD", "hh"} <= {*table.names}:  # NOAA's buoy data fill their gaps with nines
        table.declared["codes"] = codes.USUAL
    return table
