"""Finding the names, the units and the first row of data among the top rows of a sheet."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fastkm.base.errors import InputError
from fastkm.data.units import bare_unit, is_unit
from fastkm.files import cells
from fastkm.files.options import NONE
from fastkm.files.table import PREVIEW_ROWS, Column

Row = Sequence[str]
COMMENT = ("#", "//", "%", "```")
_VALUES = ("number", "timestamp", "date", "clock")
_WIDTH_ROWS = 60
_KIND_ROWS = 40
"""The numbers of last rows from which the table's width and its columns' kinds are judged."""
_NAME_ROWS = 3
"""A row of units or statistics needs names within this many rows above it."""
_SOME_ROWS = 0.05
_SOME_UNITS = 1 / 4
"""The share of known units that makes a row of units, if a better row of names is above it."""
_PROSE = re.compile(
    r".+\b(the|by|of|from|with|for|and|is|are|was|not)\b.*|.*[a-z]{3}:( .*)?|[^.]*[a-z]{3}\."
    r"|[A-Z][a-z]{2,}[^e]ed( [a-z]+)+|(.* )?[-+]?[\d.]+( .*)?"
)
"""A comment that reads as a sentence or holds a number. It is no row of names, even if it
happens to have as many words as the table has columns."""
_STATISTIC = re.compile(r"(?i)avg|average|mean|smp|std|stdev|sd|min|max|tot|sum|wvc|count")
_NAME_WORDS = re.compile(
    r"(?i)\b(time\w*|date\w*|year|epoch|step|frame|wind|speed|power|temp\w*|pos\w*|vel\w*|energy"
    r"|[tuvxy])\b"
)


class Header(NamedTuple):
    names: list[str]
    units: list[str]
    first: int
    """The position of the first row of data."""
    line: int | str
    """The position of the names, or "none"."""

    def columns(self, body: Sequence[Row]) -> list[Column]:
        previews = zip(*body[:PREVIEW_ROWS], strict=True)
        return list(map(Column, self.names, self.units, previews))


def filled(row: Row) -> int:
    """Return a row's length without its trailing empty cells."""
    return next((k + 1 for k in reversed(range(len(row))) if row[k].strip()), 0)


def is_comment(row: Row) -> bool:
    return bool(row) and row[0].lstrip().startswith(COMMENT) and cells.kind(row[0]) != "missing"


def is_names(row: Row) -> bool:
    kinds = Counter(map(cells.kind, row))
    return kinds["text"] > 1 and kinds.keys() <= {"text", "missing"} and not is_comment(row)


def usual_width(rows: Sequence[Row]) -> int:
    """Return the commonest length among the last rows that hold a value."""
    tail = [row for row in rows if filled(row) and not is_comment(row)][-_WIDTH_ROWS:]
    valued = [row for row in tail if any(cells.kind(cell) in _VALUES for cell in row)]
    return Counter(map(len, reversed(valued or tail))).most_common(1)[0][0] if tail else 0


def _first_data_row(rows: Sequence[Row], width: int, label: str) -> tuple[int, list[str]]:
    """Return the position of the first row of data, and the kind of each column."""
    body = [row for row in rows if len(row) == width and not is_comment(row)]
    body = [row for row in body[-_KIND_ROWS:] if any(cells.kind(cell) in _VALUES for cell in row)]
    kinds = [cells.commonest_kind(column) for column in zip(*body, strict=True)]
    valued = [k for k, kind in enumerate(kinds) if kind in _VALUES]
    dated = [k for k in valued if kinds[k] in ("timestamp", "date")]
    for position, row in enumerate(rows if valued else []):
        if len(row) > valued[-1] and not is_comment(row):
            kind_counts = Counter(cells.kind(row[k]) for k in valued)
            values = sum(kind_counts[kind] for kind in _VALUES)
            timestamped = not dated or any(
                cells.kind(row[k]) in ("timestamp", "date") for k in dated
            )
            # Facts about the site may stand as a small table above the names.
            following = rows[position + 1] if position + 1 < len(rows) else []
            is_preamble = len(following) > valued[-1] > 0 and is_names(following)
            if values > kind_counts["text"] and timestamped and not is_preamble:
                return position, kinds
    raise InputError(
        f"{label} has no rows of numbers{'' if any(map(filled, rows)) else ': it is empty'}."
    )


def _mostly(row: Row, test: Callable[[str], object]) -> bool:
    given = [cell for cell in row if cell.strip()]
    return 2 * sum(bool(test(cell)) for cell in given) > len(given)


def _spread(row: Row) -> list[str]:
    """Repeat the text of merged cells, which is stored only in the first column they span."""
    spread: list[str] = []
    for cell in row:
        spread.append(cell or (spread[-1] if spread else ""))
    return spread


def _aligned(names: list[str], kinds: list[str], rows: Sequence[Row]) -> list[str]:
    """Add a missing name, if the data show a separate time of day or unnamed row numbers."""
    for k in range(len(kinds) - 1):
        if kinds[k : k + 2] == ["date", "clock"]:
            return [*names[: k + 1], "time of day", *names[k + 1 :]]
    numbered = [row[0].strip() for row in rows[:3]] == ["1", "2", "3"]
    return ["", *names] if numbered else names


def _is_units(row: Row, over: Row) -> bool:
    """Tell whether a row is mostly units, or has some and stands under a better row of names."""
    given = [cell for cell in row if cell]
    names = [cell for cell in over if cell]
    better = len(set(names)) == len(names) == len(row) > len(set(given))
    if _mostly(row, is_unit):
        return True
    return better and sum(map(is_unit, given)) > _SOME_UNITS * len(row)


def _qualified(names: list[str], rows: Sequence[Row]) -> list[str]:
    """Tell names that occur twice apart by appending the cells below them."""
    return [
        " ".join([name, *below]).strip() if names.count(name) > 1 else name
        for name, *below in zip(names, *rows, strict=True)
    ]


def padded(row: Row, width: int) -> list[str]:
    return [*row, *[""] * width][:width]


def _named_width(rows: Sequence[Row], first: int, width: int) -> tuple[int, int] | None:
    """Return the position and width of the row of names, if ragged rows should take that width.

    They should if some of them have it, or if all fall short of it.
    """
    for at in reversed(range(first)):
        row = rows[at]
        if filled(row) and all(cells.kind(cell) in ("text", "missing") for cell in row):
            below = rows[at + 1 :]
            some_fit = sum(len(other) == len(row) for other in below) > _SOME_ROWS * len(below)
            differs = len(row) not in (1, width) and not is_comment(row)
            is_remark = at > 0 and len(rows[at - 1]) == width and is_names(rows[at - 1])
            all_short = sum(map(bool, row)) > width > 1 and not is_remark
            return (at, len(row)) if differs and (some_fit or all_short) else None
    return None


def _is_broken_data(row: Row) -> bool:
    """Tell whether a row is data with a bad timestamp, and not names such as "time, 80"."""
    return "number" in map(cells.kind, row) and not _NAME_WORDS.search(" ".join(row))


def _under_groups(groups: Row, names: Row) -> list[str]:
    """Join two header rows, the upper with merged cells, into names such as "Wind max"."""
    return [f"{group} {name}".strip() for group, name in zip(_spread(groups), names, strict=True)]


def _uncommented(row: Row, width: int) -> list[str]:
    bare = [row[0].lstrip("#/%` ").strip('"'), *row[1:]]
    return bare[1:] if not bare[0] and len(bare) > width else bare


def _given_header(rows: Sequence[Row], label: str, line: int | str) -> Header:
    """Take the names from the line that the user gave, and any units from below it."""
    width = usual_width(rows)
    if isinstance(line, str):
        return Header([""] * width, [""] * width, _first_data_row(rows, width, label)[0], NONE)
    if line >= len(rows) - 1 or not filled(rows[line]):
        raise InputError(
            f"{label} has no names with rows below them in line {line}, counted from 0."
        )
    names = [cell.strip() for cell in rows[line]]
    names = _uncommented(names, width) if is_comment(names) else names
    units = [""] * len(names)
    first = line + 1
    for row in rows[first : first + _NAME_ROWS]:
        if _mostly(row, is_unit) and not any(units):
            units = _units_in(row, len(names))
        elif not _mostly(row, _STATISTIC.fullmatch):
            break
        first += 1
    return Header(names, units, min(first, len(rows) - 1), line)


def _units_in(row: Row, width: int) -> list[str]:
    return [bare_unit(cell).strip("-") for cell in padded(row, width)]


def find_header(
    rows: Sequence[Row], label: str, given: int | str | None, spaced: bool = False
) -> Header:
    """Find the names, the units and the first row of data.

    `spaced` says that the rows were split at spaces, so a name may have been split too.
    """
    if given is not None:
        return _given_header(rows, label, given)
    width = usual_width(rows)
    data, kinds = _first_data_row(rows, width, label)
    if not spaced and (named := _named_width(rows, data, width)):
        at, width = named
        rows = [*rows[: at + 1], *(padded(row, width) for row in rows[at + 1 :])]
        data, kinds = _first_data_row(rows, width, label)
    needed = max(k + 1 for k, kind in enumerate(kinds) if kind != "missing")
    above = [
        (at, [cell.strip() for cell in row]) for at, row in enumerate(rows[:data]) if filled(row)
    ]
    names = [""] * width
    units: list[str] = []
    statistics: list[str] = []
    broken: list[Row] = []
    first = data
    line: int | str = NONE

    # Go up from the data, past any units, statistics and damaged rows, to the names.
    while above:
        at, row = above.pop()
        if commented := is_comment(row):
            row = _uncommented(row, width)
        if filled(row) == needed - 1 >= len(row) and not commented:
            row = _aligned(row, kinds, rows[first:])
        fits = needed <= len(row) and filled(row) <= width and 2 * sum(map(bool, row)) >= needed
        nearby = above[-_NAME_ROWS:]
        under_names = any(sum(map(bool, other)) >= max(1, needed / 2) for _, other in nearby)
        under_names = under_names and (width > 1 or row[0][:1] in "([" or "/" in row[0])
        if commented and spaced:
            is_one_short = not row[0] and at < data - 1  # with its # counted as a name
            is_prose = _PROSE.fullmatch(" ".join(row)) and not _NAME_WORDS.fullmatch(row[0])
            fits = fits and not is_one_short and not is_prose
        if under_names and len(row) == width and not commented and _is_broken_data(row):
            first = at  # so that it is counted with the rest
            broken.insert(0, row)
        elif under_names and not statistics and _mostly(row, _STATISTIC.fullmatch):
            statistics = padded(row, width)
        elif under_names and not units and _is_units(row, above[-1][1]):
            units = _units_in(row, width)
        elif fits:
            names = padded(row, width)
            line = at
            break
        elif sum(map(bool, row)) > 1 and not commented and not under_names:
            raise InputError(
                f"In {label}, line {at + 1} has {filled(row)} names, but the rows below have "
                f"{needed} fields. If the decimal mark is also the separator, export it anew. "
                "To go without the names, give header='none' (--header none)."
            )
        elif not (commented or under_names):
            break

    # Names that occur twice are told apart by the rows below them, or else by the one above.
    if broken and _qualified(names, broken) != names and not re.search(r"\d", broken[-1][0]):
        names = _qualified(_spread(names), broken)
        first = data
    elif statistics and len(set(names)) < width:
        names = _under_groups(names, statistics)
    elif above and len({*filter(None, names)}) < sum(map(bool, names)) and filled(above[-1][1]) > 1:
        names = _under_groups(padded(above.pop()[1], width), names)
    return Header(names, padded(units if any(names) else [], width), first, line)
