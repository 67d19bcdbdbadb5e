"""Finding the names, the units and the first row of data among the top rows of a sheet."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from fastkm.base.errors import InputError
from fastkm.data.units import bare_unit, is_unit
from fastkm.files import cells
from fastkm.files.table import commonest_kind

Row = Sequence[str]
COMMENT = ("#", "//", "%", "```")
_VALUES = ("number", "stamp", "date", "clock")
_WIDTH_ROWS = 60
_KIND_ROWS = 40
"""The table's width and its columns' kinds are judged from this many last rows."""
_NAME_ROWS = 3
"""A row of units or statistics needs names within this many rows above it."""
_SOME_ROWS = 0.05
_SOME_UNITS = 1 / 4
"""Over this share of known units make a row of units, under a better row of names."""
_SENTENCE = re.compile(
    r".+\b(the|by|of|from|with|for|and|is|are|was|not)\b.*|.*[a-z]{3}:( .*)?|[^.]*[a-z]{3}\."
)
_SENTENCE_CASE = re.compile(r"[A-Z][a-z]+( [a-z]+)+")
_NAME_WORDS = re.compile(
    r"(?i)\b(time\w*|date\w*|year|epoch|step|frame|wind|speed|power|temp\w*|pos\w*|vel\w*|energy"
    r"|[tuvxy])\b"
)


class Header(NamedTuple):
    names: list[str]
    units: list[str]
    first: int
    """The position of the first row of data."""
    above: int
    """The rows that are neither blank, names nor units, and were passed over."""


def filled(row: Row) -> int:
    """A row's length without its trailing empty cells."""
    return next((k + 1 for k in reversed(range(len(row))) if row[k].strip()), 0)


def is_comment(row: Row) -> bool:
    return bool(row) and row[0].lstrip().startswith(COMMENT) and cells.kind(row[0]) != "missing"


def is_names(row: Row) -> bool:
    kinds = Counter(map(cells.kind, row))
    return kinds["text"] > 1 and kinds.keys() <= {"text", "missing"} and not is_comment(row)


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest length among the last rows that hold a value."""
    tail = [row for row in rows if filled(row) and not is_comment(row)][-_WIDTH_ROWS:]
    valued = [row for row in tail if any(cells.kind(cell) in _VALUES for cell in row)]
    return Counter(map(len, reversed(valued or tail))).most_common(1)[0][0] if tail else 0


def _first_data_row(rows: Sequence[Row], width: int, label: str) -> tuple[int, list[str]]:
    body = [row for row in rows if len(row) == width and not is_comment(row)]
    body = [row for row in body[-_KIND_ROWS:] if any(cells.kind(cell) in _VALUES for cell in row)]
    kinds = [commonest_kind(column) for column in zip(*body, strict=True)]
    valued = [k for k, kind in enumerate(kinds) if kind in _VALUES]
    dated = [k for k in valued if kinds[k] in ("stamp", "date")]
    for position, row in enumerate(rows if valued else []):
        if len(row) > valued[-1] and not is_comment(row):
            found = Counter(cells.kind(row[k]) for k in valued)
            values = sum(found[kind] for kind in _VALUES)
            stamped = not dated or any(cells.kind(row[k]) in ("stamp", "date") for k in dated)
            # Facts about the site may stand as a small table above the names.
            following = rows[position + 1] if position + 1 < len(rows) else []
            is_preamble = len(following) > valued[-1] > 0 and is_names(following)
            if values > found["text"] and stamped and not is_preamble:
                return position, kinds
    raise InputError(
        f"{label} has no rows of numbers{'' if any(map(filled, rows)) else ': it is empty'}."
    )


def _mostly(row: Row, test: Callable[[str], bool]) -> bool:
    given = [cell for cell in row if cell.strip()]
    return 2 * sum(map(test, given)) > len(given)


def _spread(row: Row) -> list[str]:
    """Merged cells leave their text in the first column that they span."""
    spread: list[str] = []
    for cell in row:
        spread.append(cell or (spread[-1] if spread else ""))
    return spread


def _aligned(names: list[str], kinds: list[str], rows: Sequence[Row]) -> list[str]:
    """Names that are one short, for a reason that the data show."""
    for k in range(len(kinds) - 1):
        if kinds[k : k + 2] == ["date", "clock"]:
            return [*names[: k + 1], "time of day", *names[k + 1 :]]
    numbered = [row[0].strip() for row in rows[:3]] == ["1", "2", "3"]
    return ["", *names] if numbered else names


def _is_units(row: Row, over: Row) -> bool:
    """Mostly known units; or some, under a row that is better at naming the columns."""
    given = [cell for cell in row if cell]
    names = [cell for cell in over if cell]
    better = len(set(names)) == len(names) == len(row) > len(set(given))
    if _mostly(row, is_unit):
        return True
    return better and sum(map(is_unit, given)) > _SOME_UNITS * len(row)


def _qualified(names: list[str], rows: Sequence[Row]) -> list[str]:
    """Names that occur twice, told apart by the cells below them."""
    return [
        " ".join([name, *below]).strip() if names.count(name) > 1 else name
        for name, *below in zip(names, *rows, strict=True)
    ]


def _is_prose(words: Row, above: Iterable[Row]) -> bool:
    """A comment can have as many words as the table has columns, by chance."""
    text = " ".join(words)
    if _SENTENCE.fullmatch(text):
        return not _NAME_WORDS.match(text)
    if not _SENTENCE_CASE.fullmatch(text) or _NAME_WORDS.search(text):
        return False
    is_participle = words[0].endswith("ed")
    return is_participle or any(_SENTENCE.fullmatch(" ".join(row)) for row in above)


def padded(row: Row, width: int) -> list[str]:
    return [*row, *[""] * width][:width]


def _named_width(rows: Sequence[Row], first: int, width: int) -> tuple[int, int] | None:
    """The row of names and its width, if that is to hold for ragged rows in place of their usual.

    It is if some rows have that width, or all fall short of it.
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


def _is_broken_data(row: Row, kinds: Sequence[str]) -> bool:
    """Mostly values, or a number in each column of numbers, though its time stamp may be none."""
    own = list(map(cells.kind, row))
    if "number" not in own:
        return False
    in_place = all(own[k] == "number" for k, kind in enumerate(kinds) if kind == "number")
    if in_place and not _NAME_WORDS.search(" ".join(row)):
        return True
    return _mostly(row, lambda cell: cells.kind(cell) in (*_VALUES, "missing"))


def _under_groups(groups: Row, names: Row) -> list[str]:
    """Such as "Wind max", from two rows of a header whose upper one has merged cells."""
    return [f"{group} {name}".strip() for group, name in zip(_spread(groups), names, strict=True)]


def find_header(rows: Sequence[Row], label: str, spaced: bool = False) -> Header:
    """`spaced` rows were split at spaces, so their names may have been split too."""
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

    # Upwards from the data, through what may lie between, to the names.
    while above:
        at, row = above.pop()
        if commented := is_comment(row):
            row = [row[0].lstrip("#/%` ").strip('"'), *row[1:]]
            row = row[1:] if not row[0] and len(row) > width else row
        if filled(row) == needed - 1 >= len(row) and not commented:
            row = _aligned(row, kinds, rows[first:])
        fits = needed <= len(row) and filled(row) <= width and 2 * sum(map(bool, row)) >= needed
        nearby = above[-_NAME_ROWS:]
        under_names = any(sum(map(bool, other)) >= max(1, needed / 2) for _, other in nearby)
        under_names = under_names and (width > 1 or row[0][:1] in "([" or "/" in row[0])
        if commented and spaced:
            is_one_short = not row[0] and at < data - 1  # with its # counted as a name
            fits = fits and not is_one_short and not _is_prose(row, (own for _, own in above))
        if under_names and len(row) == width and _is_broken_data(row, kinds):
            first = at  # so that it is counted with the rest
            broken.insert(0, row)
        elif under_names and not statistics and _mostly(row, cells.is_statistic):
            statistics = padded(row, width)
        elif under_names and not units and _is_units(row, above[-1][1]):
            units = [bare_unit(cell).strip("-") for cell in padded(row, width)]
        elif fits:
            names = padded(row, width)
            break
        elif sum(map(bool, row)) > 1 and not commented and not under_names:
            raise InputError(
                f"In {label}, line {at + 1} has {filled(row)} names, but the rows below have "
                f"{needed} fields. If the decimal mark is also the separator, export it anew."
            )
        elif not (commented or under_names):
            above.append((at, row))
            break

    # Names that occur twice are told apart by the rows below them, or else by the one above.
    if broken and _qualified(names, broken) != names and not re.search(r"\d", broken[-1][0]):
        names = _qualified(_spread(names), broken)
        first = data
    elif statistics and len(set(names)) < width:
        names = _under_groups(names, statistics)
    elif above and len({*filter(None, names)}) < sum(map(bool, names)) and filled(above[-1][1]) > 1:
        names = _under_groups(padded(above.pop()[1], width), names)
    return Header(names, padded(units, width), first, len(above))
