"""Finding the columns that could hold the time, from their names, types and first cells."""

import re
from collections.abc import Sequence
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from fastkm.data.timegrid import STEP_TOLERANCE
from fastkm.data.units import split_brackets, unit_of
from fastkm.files.numeric_dates import from_digits
from fastkm.files.table import Column

_SUFFIX = "(utc|local|unix|epoch|[munpf]?s|sec|seconds|min|minutes|h|hours|d|days)?"
_TIME = re.compile(
    r"(pc|utc|local|unix|epoch|elapsed)*(times?|date|datetime|dateandtime|timestamp|tmstamp|unix"
    r"|zeit|datum|datumzeit|zeitstempel|horodatage|dateheure|fecha|fechahora|data(e?h?ora)|tijd"
    rf"|czas|positiont){_SUFFIX}"
)
_PERHAPS_TIME = re.compile(rf"(t|epoch|temps|tiempo|tempo|tid|years?|days?|hours|seconds){_SUFFIX}")
"""Names that may mean the time, but may also mean a measured quantity."""
_COUNTER = re.compile(r"(time|md)?steps?|(frames?|slice)(no?|id|index|number)?|iter(ation)?")
_AGE = re.compile(r"(?i)(?<![a-z])(age|ago|bp|b2k|(?-i:ka|Ma)|kyr)(?![a-z])|(?-i:[a-z]BP)")
_RESET_INDEX = "index"
"""The name of the column that pandas' `reset_index` makes of a frame's row numbers."""
_TIME_OF_STORING = re.compile(r"creat|insert|updat|upload|receiv|modif|issue|export|ingest")
"""Words for a timestamp that tells when a row was stored, and not when it was measured."""
_DAY = "day|dd|dy|tag|jour|dia|giorno|dag|dayofmonth|dayno|daynumber"
_CALENDAR = {
    "year": ("year|yyyy|yy|yr|jahr|annee|an|ano|anno|jaar", 0, 9999),
    "month": ("month|mm|mo|mon|monat|mois|mes|mese|maand", 1, 12),
    "day": (_DAY, 1, 31),
    "day of the year": (f"{_DAY}|doy|dayofyear|yday|jday|julian|julianday|jd", 1, 366),
    "day number": (f"{_DAY}|jday|julian|julianday|jd", 0, 10**7),
}
"""The names of each part of a date, and its least and greatest value."""
_DATES = (
    ("year", "month", "day"),
    ("year", "day of the year"),
    ("month", "day"),
    ("day of the year",),
    ("day number",),
    ("year", "month"),
)
PARTS_OF_A_DAY = {
    3600.0: r"hour\w*|hh(mm)?|hr(mi?n)?|h|he|stunde|heure|hora|ora|uur|time|(uhr)?zeit",
    60.0: "minutes?|mm|mn|mi|min|minuto",
    1.0: "seconds?|ss|sec|sekunde",
}
"""The column names for hours, minutes and seconds, by the unit's length in seconds."""
_POSSIBLE_SHARE = 0.9
RUNNING_SHARE = 0.7
"""A column runs like a clock if over this share of its steps go one way, or are the usual one."""
FEWEST_ROWS = 20
"""The fewest rows that count as evidence. In fewer, a column may rise evenly by accident."""


class Hint(IntEnum):
    """The reasons why a column may be the clock, in the order in which they are tried."""

    NAME = auto()
    TIME_OF_DAY = auto()
    AGE = auto()
    COUNTER = auto()
    EVEN = auto()
    INDEX = auto()
    SPELLING = auto()


class Candidates(NamedTuple):
    """The positions of the columns that may hold the time, by the strength of the evidence."""

    sure: list[int]
    """The columns that hold dates, or whose name can only mean the time."""
    calendar: dict[str, int]
    """The columns that hold the parts of a date, by "year", "month" and "day"."""
    finer: list[int]
    """The columns that may give the time within a day."""
    hinted: list[tuple[Hint, int]]

    def dating(self) -> list[int]:
        """List the columns that cannot be anything but a date or a time."""
        return [*self.sure, *(self.calendar.values() if len(self.calendar) > 1 else ())]

    def columns(self) -> list[int]:
        finer = self.finer if self.sure or self.calendar else []
        return [*self.sure, *self.calendar.values(), *finer, *(k for _, k in self.hinted)]


def letters(column: Column) -> str:
    """Reduce a column's name to its letters, without its unit or the path of its group."""
    return re.sub(r"^.*/(?=t$|times?$)|[^a-z]", "", split_brackets(column.name)[0].lower())


def is_counter(column: Column) -> bool:
    return column.kind == "number" and bool(_COUNTER.fullmatch(letters(column)))


def is_called_a_clock(column: Column) -> bool:
    return column.name == "t" or bool(_TIME.fullmatch(letters(column))) or is_counter(column)


def is_age(column: Column) -> bool:
    """Tell whether a column's name says that it counts back from the present."""
    return bool(_AGE.search(column.name))


def is_half_of_a_day(column: Column) -> bool:
    return column.kind == "text" and column.preview[0].strip().lower() in ("am", "pm")


def is_dated(column: Column) -> bool:
    if column.kind != "number":
        return column.kind in ("timestamp", "date")
    # Eight digits are a date only under such a name, as they may as well be a serial number.
    fewest_digits = 8 if re.search("dat|mmdd", letters(column)) else 10
    is_long = len(column.preview[-1].strip().removesuffix(".0")) in range(fewest_digits, 15)
    return is_long and from_digits(column.numbers) is not None


def size_of_part(column: Column) -> float | None:
    """Return the seconds in one unit of an hour, minute or second column, if that is known."""
    if unit := unit_of(column.unit, "time"):
        return unit.size
    named = (size for size, names in PARTS_OF_A_DAY.items() if re.fullmatch(names, letters(column)))
    return next(named, None)


def calendar_in(columns: Sequence[Column], free: Sequence[int]) -> dict[str, int]:
    """Find the most complete date that the `free` columns make, by their names and values."""
    column_of: dict[str, int] = {}
    for k in free:
        for role, (names, least, most) in _CALENDAR.items():
            if re.fullmatch(names, letters(columns[k])):
                values = columns[k].numbers
                is_possible = (values % 1 == 0) & (values >= least) & (values <= most)
                if is_possible.sum() > _POSSIBLE_SHARE * values.size:
                    column_of.setdefault(role, k)
    roles = next((roles for roles in _DATES if column_of.keys() >= {*roles}), ())
    return {role.split()[0]: column_of[role] for role in roles}


def _is_sure(column: Column) -> bool:
    if column.is_index and (column.kind == "duration" or letters(column) == "t"):
        return True
    return is_dated(column) or (column.kind != "missing" and bool(_TIME.fullmatch(letters(column))))


def may_divide_a_day(column: Column) -> bool:
    is_named = any(re.fullmatch(names, letters(column)) for names in PARTS_OF_A_DAY.values())
    is_number = column.kind in ("number", "duration")
    return (is_number and is_named) or column.kind == "clock" or is_half_of_a_day(column)


def _moves_evenly(column: Column) -> bool:
    moves = np.diff(column.numbers)
    moves = moves[moves != 0]  # interleaved series repeat each time
    if len(column.preview) < FEWEST_ROWS or moves.size < FEWEST_ROWS / 2:
        return False
    return np.isclose(moves, np.median(moves), rtol=STEP_TOLERANCE, atol=0).mean() > RUNNING_SHARE


def _hint(column: Column) -> Hint | None:
    if column.kind == "clock":
        return Hint.TIME_OF_DAY
    if column.kind == "text":
        timestamps = {x for x in column.preview if re.search(r"\d:\d\d|(19|20)\d\d\D+\d", x)}
        return (
            Hint.SPELLING if len(timestamps) > max(FEWEST_ROWS, len(column.preview)) / 2 else None
        )
    if column.kind not in ("number", "duration"):
        return None
    if is_age(column):
        return Hint.AGE
    is_temperature = split_brackets(column.name)[0] == "T" and not unit_of(column.unit, "time")
    if column.kind == "duration" or (
        _PERHAPS_TIME.fullmatch(letters(column)) and not is_temperature
    ):
        return Hint.NAME
    if is_counter(column):
        return Hint.COUNTER
    if column.is_index or (column.name == _RESET_INDEX and not (column.numbers % 1).any()):
        return Hint.INDEX
    if not _moves_evenly(column):
        return None
    return Hint.NAME if unit_of(column.unit, "time") else Hint.EVEN


def find_candidates(columns: Sequence[Column], free: Sequence[int]) -> Candidates:
    sure = [k for k in free if _is_sure(columns[k])]
    sure.sort(key=lambda k: "utc" not in letters(columns[k]))  # UTC has no summer time
    sure = [k for k in sure if not _TIME_OF_STORING.search(letters(columns[k]))] or sure
    declared = [k for k in sure if columns[k].is_index]
    calendar = {} if declared else calendar_in(columns, free)
    if len(calendar) == 1 and any(is_dated(columns[k]) for k in sure):
        calendar = {}
    finer = [k for k in free if k not in calendar.values() and may_divide_a_day(columns[k])]
    hints = ((_hint(columns[k]), k) for k in ([] if sure else free))
    return Candidates(declared or sure, calendar, finer, sorted(x for x in hints if x[0]))  # type: ignore[misc]
