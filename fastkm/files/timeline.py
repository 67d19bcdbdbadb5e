"""From the columns that tell the time to a time for each row, and on to a grid."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.data.account import Account
from fastkm.data.series import Series
from fastkm.data.timegrid import NO_TIME, elapsed_ticks, elapsed_unit, to_grid
from fastkm.files import numbers, stamps
from fastkm.files.options import Options
from fastkm.files.stamps import DAY, DAY_SECONDS
from fastkm.files.table import Table, are_too_many, as_text

_LAST_HHMM = 2400
"""Larger digits include the seconds, and so do those that are padded to be longer."""
_SUNDAY = 3
"""Counted from 1 January 1970, a Thursday."""
_SMALL_HOURS = DAY // 6
_AGE = re.compile(r"(^|[^a-z])(age|ago|bp|b2k|[km]a|kyr)([^a-z]|$)", re.IGNORECASE)
_WITHOUT_HOURS = re.compile(r"[(\[]mm?:ss", re.IGNORECASE)
_LEAP_YEAR = 2000
Parts = dict[str, int]
"""Columns by role: "time" or "counter" alone, or a day and a time of day. The day is a "date", a
"day" number, or a "day" with "month", "year" or both. The time of day is a "clock", perhaps with
its "half" of the day; "hhmm" digits; or "hour", "minute" and "second"."""
Columns = Mapping[str, Sequence[Any]]
"""The chunks of each column, by its role."""


class Timeline(NamedTuple):
    """Each row's time: in microseconds if `tick` is None, and else in millionths of a tick."""

    times: Array
    tick: float | None
    unit: str
    account: Account
    is_counter: bool
    """Whether it counts steps or frames, which says nothing of the time between two rows."""


def is_age(name: str) -> bool:
    """Whether a column's name says that it counts backwards from the present."""
    return bool(_AGE.search(re.sub(r"(?<=[a-z])(?=[A-Z]{2})", " ", name)))


def _as_numbers(chunks: Sequence[Any], name: str) -> Array:
    return numbers.to_numbers(chunks, name, numbers.decimal_marks([chunks], [name], "")[0])[0]


def _clock_seconds(chunks: Sequence[Any]) -> Array:
    return np.concatenate([stamps.clock_seconds(as_text(chunk)) for chunk in chunks])


def _side_by_side(left: Sequence[Any], right: Sequence[Any]) -> list[Any]:
    """The chunks of two columns as those of one text."""
    pairs = zip(map(as_text, left), map(as_text, right), strict=True)
    return [pc.binary_join_element_wise(*pair, " ") for pair in pairs]


def _from_one(
    table: Table, column: int, chunks: Sequence[Any], date_order: str | None
) -> stamps.Stamps | Array:
    name = table.names[column]
    kind = table.kinds[column]
    if kind == "number":
        values = _as_numbers(chunks, name)
        if column in table.durations or is_age(name):
            return values
        return stamps.from_numbers(values, name, table.units[column]) or values
    if kind == "clock":
        if _WITHOUT_HOURS.search(name):
            chunks = [pc.binary_join_element_wise("0", as_text(chunk), ":") for chunk in chunks]
        seconds = _clock_seconds(chunks)
        seconds[np.isfinite(seconds)] = np.unwrap(seconds[np.isfinite(seconds)], period=DAY_SECONDS)
        return seconds
    if len({chunk.type for chunk in chunks}) > 1 or not pa.types.is_timestamp(chunks[0].type):
        chunks = list(map(as_text, chunks))
    return stamps.from_text(chunks, name, date_order)


def _without_years(month: Array, day: Array, seconds: Array) -> Array:
    """Seconds, up to 0. There is a leap day only where the table has one."""
    moves = np.sign(np.diff(100 * month + day))
    direction = -1 if np.nansum(moves) < 0 else 1
    is_new_year = direction * np.diff(month, prepend=month[0]) < -6  # from late in a year to early
    years = direction * np.cumsum(is_new_year)
    leap_years = years[(month == 2) & (day == 29)]
    year = years + (_LEAP_YEAR - leap_years[0] if leap_years.size else _LEAP_YEAR + 1)
    times = stamps.from_calendar(year, month, day, seconds)
    return np.where(times == NO_TIME, np.nan, (times - times.max()) / stamps.SECOND)


def _from_several(
    table: Table, parts: Parts, columns: Columns, date_order: str | None
) -> stamps.Stamps | Array:
    def number(role: str) -> Any:
        return _as_numbers(columns[role], table.names[parts[role]]) if role in parts else 0.0

    if "half" in parts:
        columns = {**columns, "clock": _side_by_side(columns["clock"], columns["half"])}
    if "date" in parts and "clock" in parts and table.kinds[parts["date"]] != "number":
        midnight = r"[ T]00:00:00[.0]*$"
        dates = [pc.replace_substring_regex(as_text(day), midnight, "") for day in columns["date"]]
        joined = _side_by_side(dates, columns["clock"])  # since the clock may carry an offset
        return stamps.from_text(joined, table.names[parts["date"]], date_order)
    seconds = 3600 * number("hour") + 60 * number("minute") + number("second")
    if "clock" in parts:
        seconds = _clock_seconds(columns["clock"])
    elif "hhmm" in parts:
        digits = number("hhmm")
        is_padded = re.fullmatch(r"\d{6}", table.preview[parts["hhmm"]][0].strip())
        has_seconds = is_padded or np.nanmedian(digits) > _LAST_HHMM
        seconds = stamps.digit_seconds(digits if has_seconds else 100 * digits)
    if "date" in parts:
        days = _from_one(table, parts["date"], columns["date"], date_order)
        if not isinstance(days, stamps.Stamps):
            return days * DAY_SECONDS + seconds
        return days._replace(times=stamps.later(days.times, seconds))
    if "month" in parts and "year" not in parts:
        return _without_years(number("month"), number("day"), seconds)
    if "year" not in parts:
        return number("day") * DAY_SECONDS + seconds
    year = number("year")
    day = number("day")
    year += np.where(year < stamps.CENTURY_PIVOT, 2000, np.where(year < 100, 1900, 0))
    if "month" in parts:
        times = stamps.from_calendar(year, number("month"), day, seconds)
    else:
        seconds = np.where((day >= 1) & (day <= 366), (day - 1) * DAY_SECONDS + seconds, np.nan)
        times = stamps.from_calendar(year, np.ones(year.size), np.ones(year.size), seconds)
    return stamps.Stamps(times, np.zeros(year.size, bool))


def row_times(
    table: Table, parts: Parts, columns: Columns, date_order: str | None
) -> stamps.Stamps | Array:
    """Dates, or else plain numbers."""
    if "counter" in parts:
        return _as_numbers(columns["counter"], table.names[parts["counter"]])
    if "time" in parts:
        return _from_one(table, parts["time"], columns["time"], date_order)
    return _from_several(table, parts, columns, date_order)


def _clock_change(times: Array) -> bool:
    """Whether a Sunday's small hours come twice."""
    ordered = np.sort(times[times != NO_TIME])
    twice = ordered[1:][np.diff(ordered) == 0]
    on_sunday_night = (twice // DAY % 7 == _SUNDAY) & (twice % DAY <= _SMALL_HOURS)
    return bool(twice.size and on_sunday_night.mean() > 0.5)


def read_times(
    table: Table, parts: Parts, columns: Columns, filled: Array, options: Options
) -> Timeline:
    """The time of each row. Those that are `filled` with values should have one."""
    name = " and ".join(repr(table.names[k]) for k in parts.values())
    first = next(iter(parts))
    read = row_times(table, parts, columns, options.date_order)
    timezone = options.timezone
    backwards = options.backwards
    notes = [f"Time: {name}."]
    warnings = []
    unit = "s"
    tick = None
    if isinstance(read, stamps.Stamps):
        if backwards:
            raise InputError(f"{name} holds dates, which cannot run backwards (--backwards).")
        times = read.times if timezone is None else stamps.in_utc(read, timezone)
        if read.note:
            notes.append(read.note)
        zoned = read.zoned[read.times != NO_TIME]
        if timezone is None and not zoned.all() and (zoned.any() or _clock_change(times)):
            cause = (
                "Only some time stamps have an offset"
                if zoned.any()
                else "The clock seems to go back an hour"
            )
            warnings.append(f"{cause}. If the stamps are local time, give timezone (--timezone).")
    else:
        in_seconds = len(parts) > 1 or table.kinds[parts[first]] == "clock"
        unit, size = elapsed_unit("s" if in_seconds else table.units[parts[first]])
        times, tick = elapsed_ticks(-read if backwards else read)
        tick *= size
        if backwards:
            notes.append("It counts backwards, so its highest value comes first.")
        elif is_age(table.names[parts[first]]):
            warnings.append(
                f"{name} is called an age, but was read as a time that runs forwards. If it "
                "counts back from the present, give backwards (--backwards)."
            )

    lost = (times == NO_TIME) & filled
    if are_too_many(lost.sum(), lost.size):
        cell = pa.chunked_array(columns[first]).slice(int(np.argmax(lost)), 1)
        raise InputError(
            f"{lost.sum():,} of {lost.size:,} time stamps in {name} cannot be read, such as "
            f"{as_text(cell)[0].as_py()!r}. Name another column with time (--time), or use 'none' "
            "there and give dt (--dt)."
        )
    if first == "counter":
        notes = [f"The rows are placed by {name}, and taken to be {options.spacing} apart."]
    account = Account(notes=tuple(notes), warnings=tuple(warnings))
    return Timeline(times, tick, unit, account, is_counter=first == "counter")


def on_grid(series: Series, line: Timeline, dt: float | None, usual: float | None = None) -> Series:
    """The rows of `series`, placed by their times. `usual` is their step in ticks, if known."""
    tick = line.tick or 1.0
    step = usual if dt is None or line.is_counter else dt / tick
    values, start, step, account = to_grid(line.times, series.values, step, line.tick)
    return series.replace(
        values=values,
        start=start if line.tick is None else None,
        dt=dt if line.is_counter else step * tick,
        time_unit=None if line.is_counter else line.unit,
        account=series.account + line.account + account,
    )
