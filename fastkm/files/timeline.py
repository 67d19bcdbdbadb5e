"""From the columns that tell the time to a time for each row, and on to a grid."""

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
from fastkm.files import clocks, numbers, stamps
from fastkm.files.formats import as_text
from fastkm.files.stamps import DAY, DAY_SECONDS
from fastkm.files.table import Table

_MOST_UNREADABLE = 0.05
_UNREADABLE_FORGIVEN = 3
_STAMPS_FOR_A_FORGIVEN_ONE = 4
"""Stamps that cannot be read may be 5 % of all; or three, if that is at most one in four."""
_LONGEST_ELAPSED = 1e8
"""A column with a unit and a median up to this is an elapsed time. Unix times are larger."""
_LAST_HHMM = 2400
"""Larger digits include the seconds."""
_SUNDAY = 3
"""Counted from 1 January 1970, a Thursday."""
_SMALL_HOURS = DAY // 6
Columns = Mapping[str, Sequence[Any]]
"""The chunks of each column, by its role."""


class Timeline(NamedTuple):
    """Each row's time: in microseconds if `tick` is None, and else in millionths of a tick."""

    times: Array
    tick: float | None
    unit: str
    account: Account


def _as_numbers(chunks: Sequence[Any], name: str) -> Array:
    return numbers.to_numbers(chunks, name, numbers.decimal_marks([chunks], [name], "")[0])[0]


def _clock_seconds(chunks: Sequence[Any]) -> Array:
    return np.concatenate([stamps.clock_seconds(as_text(chunk)) for chunk in chunks])


def _from_one(
    table: Table, column: int, chunks: Sequence[Any], date_order: str | None
) -> stamps.Stamps | Array:
    name = table.names[column]
    kind = table.kinds[column]
    if kind == "number":
        values = _as_numbers(chunks, name)
        is_elapsed = table.units[column] and np.nanmedian(values) <= _LONGEST_ELAPSED
        if is_elapsed or clocks.is_age(name):
            return values
        return stamps.from_numbers(values, name) or values
    if kind == "clock":
        seconds = _clock_seconds(chunks)
        seconds[np.isfinite(seconds)] = np.unwrap(seconds[np.isfinite(seconds)], period=DAY_SECONDS)
        return seconds
    if len({chunk.type for chunk in chunks}) > 1 or not pa.types.is_timestamp(chunks[0].type):
        chunks = list(map(as_text, chunks))
    return stamps.from_text(chunks, name, date_order)


def _from_several(
    table: Table, parts: clocks.Parts, columns: Columns, date_order: str | None
) -> stamps.Stamps | Array:
    def number(role: str) -> Any:
        return _as_numbers(columns[role], table.names[parts[role]]) if role in parts else 0.0

    if "date" in parts and "clock" in parts and table.kinds[parts["date"]] != "number":
        joined = [  # as one text, since the clock may carry an offset
            pc.binary_join_element_wise(
                pc.replace_substring_regex(as_text(day), r"[ T]00:00:00[.0]*$", ""),
                as_text(clock),
                " ",
            )
            for day, clock in zip(columns["date"], columns["clock"], strict=True)
        ]
        return stamps.from_text(joined, table.names[parts["date"]], date_order)
    seconds = 3600 * number("hour") + 60 * number("minute") + number("second")
    if "clock" in parts:
        seconds = _clock_seconds(columns["clock"])
    elif "hhmm" in parts:
        digits = number("hhmm")
        seconds = stamps.digit_seconds(
            digits if np.nanmedian(digits) > _LAST_HHMM else 100 * digits
        )
    if "date" in parts:
        days = _from_one(table, parts["date"], columns["date"], date_order)
        if not isinstance(days, stamps.Stamps):
            return days * DAY_SECONDS + seconds
        return days._replace(times=stamps.later(days.times, seconds))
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


def _clock_change(times: Array) -> bool:
    """Whether a Sunday's small hours come twice."""
    ordered = np.sort(times[times != NO_TIME])
    twice = ordered[1:][np.diff(ordered) == 0]
    on_sunday_night = (twice // DAY % 7 == _SUNDAY) & (twice % DAY <= _SMALL_HOURS)
    return bool(twice.size and on_sunday_night.mean() > 0.5)


def read_times(
    table: Table,
    parts: clocks.Parts,
    columns: Columns,
    filled: Array,
    date_order: str | None,
    timezone: str | None,
    backwards: bool,
) -> Timeline:
    """The time of each row. Those that are `filled` with values should have one."""
    name = " and ".join(repr(table.names[k]) for k in parts.values())
    first = next(iter(parts))
    if "time" in parts:
        read = _from_one(table, parts["time"], columns["time"], date_order)
    else:
        read = _from_several(table, parts, columns, date_order)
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
        in_seconds = first != "time" or table.kinds[parts["time"]] == "clock"
        unit, size = elapsed_unit("s" if in_seconds else table.units[parts["time"]])
        times, tick = elapsed_ticks(-read if backwards else read)
        tick *= size
        if backwards:
            notes.append("It counts backwards, so its highest value comes first.")
        elif clocks.is_age(table.names[parts[first]]):
            warnings.append(
                f"{name} is called an age, but was read as a time that runs forwards. If it "
                "counts back from the present, give backwards (--backwards)."
            )

    lost = (times == NO_TIME) & filled
    forgiven = min(_UNREADABLE_FORGIVEN, lost.size // _STAMPS_FOR_A_FORGIVEN_ONE)
    if lost.sum() > max(_MOST_UNREADABLE * lost.size, forgiven):
        cell = pa.chunked_array(columns[first]).slice(int(np.argmax(lost)), 1)
        raise InputError(
            f"{lost.sum():,} of {lost.size:,} time stamps in {name} cannot be read, such as "
            f"{as_text(cell)[0].as_py()!r}. Name another column with time (--time), or use 'none' "
            "there and give dt (--dt)."
        )
    return Timeline(times, tick, unit, Account(notes=tuple(notes), warnings=tuple(warnings)))


def on_grid(series: Series, line: Timeline, dt: float | None) -> Series:
    """The rows of `series`, placed by their times."""
    tick = line.tick or 1.0
    values, start, step, account = to_grid(line.times, series.values, dt and dt / tick, line.tick)
    return series.replace(
        values=values,
        start=start if line.tick is None else None,
        dt=step * tick,
        time_unit=line.unit,
        account=series.account + line.account + account,
    )
