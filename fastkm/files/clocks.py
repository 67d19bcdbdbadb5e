"""Which columns of a table tell the time.

Names and content suggest candidates. Each is then read in the first rows, and the one that runs
most regularly, and forwards, is the clock.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.data.timegrid import NO_TIME
from fastkm.data.trajectories import names_trajectories
from fastkm.data.units import split_unit
from fastkm.files import cells, stamps
from fastkm.files.table import Table
from fastkm.files.timeline import Parts, is_age, row_times

_COUNTER = re.compile(r"(time|md)?steps?|(frames?|slice)(no?|id|index|number)?|iter(ation)?")
_OF_THE_FILE = re.compile(r"creat|insert|updat|upload|receiv|modif|issue|export|ingest")
"""Such a stamp tells when a row was stored, and not when it was measured."""
_COUNTDOWN = re.compile(r"remain|left|countdown|^eta$")
_TIME_NAME = re.compile(
    r"(pc|utc|local|unix|epoch)*(t|ts|time|date|datetime|dateandtime|timestamp|tmstamp|epoch|unix"
    r"|zeit|datum|datumzeit|zeitstempel|temps|horodatage|dateheure|tiempo|fecha|fechahora|tempo"
    r"|data(e?h?ora)|tijd|tid|czas|positiont)(utc|local|unix|epoch|[mnpf]?s|sec|seconds)?"
)
_LAST_DAY_NUMBER = 10**6
_LAST_DAY_OF_YEAR = 366
_LAST_HHMMSS = 235959
_CALENDAR = {
    "year": ("year|yyyy|yy|yr|jahr|annee|an|ano|anno|jaar", 9999),
    "month": ("month|mm|mo|mon|monat|mois|mes|mese|maand", 12),
    "day": ("day|dd|dy|tag|jour|dia|giorno|dag|dayofmonth|dayno|daynumber", _LAST_DAY_NUMBER),
    "hour": ("hours?|hh|hr|h|stunde|heure|hora|ora|uur", 24),
    "minute": ("minutes?|mm|mn|mi|min|minuto", 59),
    "second": ("seconds?|ss|sec|sekunde", 60),
}
_DAY_OF_YEAR = "doy|dayofyear|yday|jday|julian|julianday|jd"
_ANY_DAY = f"{_CALENDAR['day'][0]}|{_DAY_OF_YEAR}"
_HHMM = "hhmm|hrmn|hrmin|hourminute|hourmin|time|uhrzeit|zeit|heure|hora|hour"
_FEWEST_FOR_A_CLOCK = 20
_FEWEST_STAIRS = 3
_MOST_WARNINGS = 3
_ONE_WAY_SHARE = 0.95
"""Over this share of a time's steps have the same sign."""
_VALID_SHARE = 0.9
"""Over this share of the values in a part of a date are possible ones."""
_STEADY_SHARE = 0.7
_STEADY_TOLERANCE = 0.02
"""A column looks like a clock if over that share of its steps are this near to their median."""
_SHUFFLED_SHARE = 0.3
"""Rows are shuffled if over this share of a clock's moves go each way."""
_SHUFFLED_REGULARITY = 1e-3
"""The most that a clock of shuffled rows scores: less than any in order."""
_GOOD_ENOUGH = 0.3
"""Gaps are usual, so the first candidate with this share of the best regularity is taken."""
_DATE_DIGITS = (8,)
_STAMP_DIGITS = (10, 12, 14)
"""Of 20210314; and of that with the hour, the minute and the second."""


def _letters(name: str) -> str:
    return re.sub(r"\(\w*seconds?\)|[^a-z]", "", split_unit(name)[0].lower())


def _numbers(table: Table, column: int) -> Array:
    """The first values of a column; none if it holds anything but numbers."""
    try:
        texts = (text for text in table.preview[column] if cells.kind(text) != "missing")
        return np.array([float(text.replace(",", ".")) for text in texts])
    except ValueError:
        return np.empty(0)


def _runs_one_way(values: Array) -> bool:
    """Unlike a temperature that is also called T."""
    steps = np.diff(values)
    return bool(steps.size and max((steps > 0).mean(), (steps < 0).mean()) > _ONE_WAY_SHARE)


def _ticks_for_several(values: Array) -> bool:
    """Whether they rise in stairs of one length, as the clock of series that take turns does."""
    steps = np.diff(values)
    lengths = np.diff(np.flatnonzero(steps))
    return bool((steps >= 0).all() and lengths.size >= _FEWEST_STAIRS and np.ptp(lengths) == 0)


def _has_trajectories(table: Table) -> bool:
    """Their clock stands still or starts again with each, and their rows may be in any order."""
    return any(map(names_trajectories, table.names))


def _named(table: Table, pattern: str, most: int, taken: Collection[int]) -> int | None:
    """The first column of such a name whose values are whole, or seconds, and at most `most`."""
    for k, name in enumerate(table.names):
        if k not in taken and re.fullmatch(pattern, _letters(name)):
            values = _numbers(table, k)
            is_whole = (values % 1 == 0) | (pattern == _CALENDAR["second"][0])
            valid = is_whole & (values >= 0) & (values <= most)
            if values.size and valid.mean() > _VALID_SHARE:
                return k
    return None


def _calendar(table: Table, roles: Sequence[str], parts: Parts) -> Parts:
    """`parts`, with as many of these roles as follow one another."""
    parts = dict(parts)
    for role in roles:
        if (found := _named(table, *_CALENDAR[role], parts.values())) is None:
            break
        parts[role] = found
    return parts


def _day(table: Table) -> Parts:
    """The columns of numbers that tell the day, with as much of its date as there is."""
    year = _calendar(table, ["year"], {})
    date = _calendar(table, ["month", "day"], year)
    if "day" in date:
        return date
    day = _named(table, _DAY_OF_YEAR if "month" in date else _ANY_DAY, _LAST_DAY_NUMBER, ())
    if day is None:
        return {}
    return (year if _numbers(table, day).max() <= _LAST_DAY_OF_YEAR else {}) | {"day": day}


def _clocks_beside(table: Table, day: Parts) -> Iterator[Parts]:
    """The day with each column of times of day, the nearest first."""
    clocks = [k for k, kind in enumerate(table.kinds) if kind == "clock"]
    for k in sorted(clocks, key=lambda k: abs(k - max(day.values()) - 0.5)):
        following = table.preview[k + 1] if k + 1 < len(table.names) else [""]
        has_half = following[0].strip().lower() in ("am", "pm")
        yield day | {"clock": k} | ({"half": k + 1} if has_half else {})


def _with_time_of_day(table: Table, day: Parts) -> Parts:
    if nearest := next(_clocks_beside(table, day), None):
        return nearest
    days = list(zip(*(table.preview[k] for k in day.values()), strict=True))
    if "date" in day and len(set(days)) == len(days):  # daily data: "hours" is a measurement
        return day
    digits = _named(table, _HHMM, _LAST_HHMMSS, day.values())
    if digits is not None and table.units[digits] != "s" and _numbers(table, digits).max() > 24:
        return day | {"hhmm": digits}
    return _calendar(table, ("hour", "minute", "second"), day)


def _is_whole_days(table: Table, column: int) -> bool:
    if table.kinds[column] == "number":
        return _is_compact(table, column, _DATE_DIGITS)
    texts = (text for text in table.preview[column] if cells.kind(text) == "stamp")
    return table.kinds[column] in ("date", "stamp") and all(
        re.search(r"00:00:00[.0]*$", t) for t in texts
    )


def _is_compact(table: Table, column: int, lengths: Collection[int]) -> bool:
    """Whether a column holds stamps such as 202103140010."""
    if max(map(len, table.preview[column])) < min(lengths):
        return False
    values = _numbers(table, column)
    if not values.size or (values % 1).any() or len(f"{np.median(values):.0f}") not in lengths:
        return False
    return stamps.from_digits(values) is not None


def _from_one(table: Table, column: int) -> Parts:
    if _is_whole_days(table, column):
        parts = _with_time_of_day(table, {"date": column})
    elif table.kinds[column] == "clock":
        parts = _day(table) | {"clock": column}
    else:
        parts = {}
    return parts if len(parts) > 1 else {"time": column}


def _given(table: Table, given: str | int | Sequence[str]) -> Parts:
    names: Sequence[str | int]
    if isinstance(given, str) and "," in given and given not in table.names:
        names = given.split(",")
    else:
        names = [given] if isinstance(given, str | int) else given
    found = [table.find(name) for name in names]
    if not 1 <= len(found) <= 6:
        raise InputError(f"time must name one to six columns, not {len(found)}.")
    if len(found) == 1:
        return _from_one(table, found[0])
    if len(found) == 2:
        dated = table.kinds[found[0]] != "number" or _is_compact(table, found[0], _DATE_DIGITS)
        roles = ["date" if dated else "day"]
    elif re.fullmatch(_DAY_OF_YEAR, _letters(table.names[found[1]])):
        roles = ["year", "day"]
    elif re.fullmatch(_CALENDAR["month"][0], _letters(table.names[found[0]])):
        roles = ["month", "day"]
    else:
        roles = ["year", "month", "day"]
    if rest := found[len(roles) :]:
        if table.kinds[rest[0]] != "number":
            roles.append("clock")
        elif len(rest) == 1 and _numbers(table, rest[0]).max(initial=0) > 24:
            roles.append("hhmm")
        else:
            roles += ["hour", "minute", "second"]
    return dict(zip(roles, found, strict=False))


def _regularity(times: Array, either_way: bool) -> float:
    """The share of the steps that are the usual one. A time that stands still has none."""
    steps = np.diff(times)
    if min((steps > 0).sum(), (steps < 0).sum()) > _SHUFFLED_SHARE * np.count_nonzero(steps):
        repeats = times.size - np.unique(times).size  # which a date without its hour has most of
        return _SHUFFLED_REGULARITY / (1 + repeats)
    if either_way:
        steps = np.abs(steps)
    if not (steps > 0).any():
        return 0.0
    usual = np.isclose(steps, np.median(steps[steps > 0]), rtol=_STEADY_TOLERANCE, atol=0)
    return float(usual.mean())


class _Merit(NamedTuple):
    """Dates go before times that are called so, and those before any other count.

    A counter is always regular, so it must not win against a time that has gaps.
    """

    is_dated: bool = False
    is_named: bool = False
    regularity: float = 0.0


def _merit(table: Table, parts: Parts) -> _Merit:
    columns = {role: [pa.array([x.strip() for x in table.preview[k]])] for role, k in parts.items()}
    merit = _Merit()
    for order in stamps.DATE_ORDERS:
        with suppress(InputError):
            read = row_times(table, parts, columns, order)
            times = read.times[read.times != NO_TIME] if isinstance(read, stamps.Stamps) else read
            is_dated = isinstance(read, stamps.Stamps)
            is_named = is_dated or len(parts) > 1 or _is_called_time(table, min(parts.values()))
            if regularity := _regularity(times, either_way=is_named):
                merit = max(merit, _Merit(is_dated, is_named, regularity))
    return merit


def _is_called_time(table: Table, column: int, backwards: bool = False) -> bool:
    name = table.names[column]
    letters = _letters(name)
    if split_unit(name)[0] in ("t", "ts"):  # but not T, which may be a temperature
        values = _numbers(table, column)
        is_dated = stamps.from_numbers(values, name, table.units[column]) is not None
        if is_dated or _has_trajectories(table) or _ticks_for_several(values):
            return True
    if letters in ("t", "ts") or (backwards and is_age(name)):
        return _runs_one_way(_numbers(table, column))
    return bool(_TIME_NAME.fullmatch(letters))


def _candidates(table: Table, backwards: bool) -> Iterator[Parts]:
    """In order of preference, among equals."""
    names = list(map(_letters, table.names))
    dated = [k for k, kind in enumerate(table.kinds) if kind in ("stamp", "date")]
    # UTC knows no clock changes.
    for k in sorted(
        dated, key=lambda k: (bool(_OF_THE_FILE.search(names[k])), "utc" not in names[k])
    ):
        yield _from_one(table, k)
        if table.kinds[k] == "date" and "clock" in table.kinds:  # that may be the time of a gust
            yield from _clocks_beside(table, {"date": k})
            yield {"time": k}
    for k, name in enumerate(names):
        called_date = bool(re.search("dat|yyyymmdd", name))
        lengths = _STAMP_DIGITS + (_DATE_DIGITS if called_date else ())
        if (called_date or len(set(table.preview[k])) > 1) and _is_compact(table, k, lengths):
            yield _from_one(table, k)
    day = _day(table)
    if day and (len(parts := _with_time_of_day(table, day)) > len(day) or "year" in day):
        yield parts
    for k, name in enumerate(names):
        is_clock = table.kinds[k] == "clock" and not _COUNTDOWN.search(name)
        if is_clock or _is_called_time(table, k, backwards):
            yield _from_one(table, k)
        elif _COUNTER.fullmatch(name) and not backwards:
            counts = _numbers(table, k)
            # A step may be a length, but a frame is a frame in any order.
            rises = (np.diff(counts) >= 0).sum() > _STEADY_SHARE * counts.size
            is_counter = rises or "frame" in name or _has_trajectories(table)
            if counts.size > 1 and is_counter and not (counts % 1).any():
                yield {"counter": k}


def time_columns(table: Table, given: str | Sequence[str] | None, backwards: bool) -> Parts:
    """The columns that were named, or else the best candidate."""
    if given is not None:
        return {} if given == "none" and "none" not in table.names else _given(table, given)
    candidates = list({str(parts): parts for parts in _candidates(table, backwards)}.values())
    if len(candidates) < 2:
        return candidates[0] if candidates else {}
    merits = [_merit(table, parts) for parts in candidates]
    best = max(merits)
    enough = best._replace(regularity=_GOOD_ENOUGH * best.regularity)
    return next(parts for parts, merit in zip(candidates, merits, strict=True) if merit >= enough)


def telling_the_time(table: Table, timed: Parts) -> list[int]:
    """The clock's columns. Beside a time in numbers, the parts of a date say the same again."""
    is_number = "time" in timed and table.kinds[timed["time"]] == "number"
    day = _day(table) if is_number else {}
    again = _with_time_of_day(table, day) if day else {}
    return [*timed.values(), *(again.values() if len(again) > len(day) else ())]


def overlooked_clocks(table: Table, skip: Collection[int]) -> tuple[str, ...]:
    return tuple(islice(_overlooked(table, skip), _MOST_WARNINGS))


def _overlooked(table: Table, skip: Collection[int]) -> Iterator[str]:
    """Warnings of columns that may tell the time, for a table that is read without."""
    for k, name in enumerate(table.names):
        values = _numbers(table, k)
        texts = table.preview[k]
        if len(texts) < _FEWEST_FOR_A_CLOCK:
            return
        if is_age(name) and _runs_one_way(values) and len(skip) < len(table.names):
            yield (
                f"{name!r} is called an age, so the rows may run backwards in time. If so, give "
                "backwards (--backwards)."
            )
            continue
        steady = _regularity(values, either_way=True) > _STEADY_SHARE
        counting = table.unnamed[k] and not all(table.unnamed) and list(values[:1]) in ([0], [1])
        stamped = table.kinds[k] == "text" and len(set(texts)) > len(texts) / 2
        stamped = stamped and bool(re.search(r"\d:\d\d|(19|20)\d\d\D+\d", texts[len(texts) // 2]))
        if k not in skip and ((steady and not counting) or stamped):
            yield (
                f"{name!r} looks like a clock, but the rows were taken in their order, with no "
                "gaps. Name it with time (--time), or use 'none' there."
            )
