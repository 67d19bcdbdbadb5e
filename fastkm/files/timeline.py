"""Computing the time of each row from the columns that make up the clock."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.data.timegrid import NO_TIME, elapsed_ticks, elapsed_unit, usual_step
from fastkm.data.units import split_brackets, unit_of
from fastkm.files import candidates, numeric_dates, timestamps
from fastkm.files.options import ELAPSED
from fastkm.files.records import Records
from fastkm.files.table import Column, as_text
from fastkm.files.timestamps import DAY_SECONDS, SECOND

COUNTED = "step"
"""The unit of a clock that only counts frames or steps, and says nothing of their length."""
_CENTURY_PIVOT = 69
"""A year of two digits is in the 2000s if it is below this, as in POSIX."""
_LEAP_YEAR = 2000
_LAST_HHMM = 2400
"""The largest time of day in the form hhmm. Larger or padded numbers are read as hhmmss."""
_HOUR = 3600
_NOON = 12 * _HOUR
_USUAL_INTERVAL_SHARE = 0.1
"""The share of the commonest interval's rows that an interval number needs to count. The 49th
and 50th half hour of the day on which the clock goes back have far less."""


@dataclass(frozen=True)
class TableClock:
    """A time for each row, and the columns that tell it."""

    columns: tuple[int, ...]
    name: str
    """The columns' names, as the option `time` would give them."""
    times: Array
    """The times in millionths of a tick, with `NO_TIME` for a row that has none."""
    tick: float | None = None
    """The length of a tick in `unit`. None means dates, which count seconds since 1970."""
    unit: str = "s"
    zoned: Array | None = None
    """A mask of the dates that had a UTC offset, and so are now in UTC."""
    time_format: str | None = None
    date_order: str | None = None
    is_turned: bool = False
    """Whether its column counts against the time, as an age does."""
    numbers: Array | None = None
    """An elapsed time as it was written, in `unit`. Unlike `times`, it is not rounded."""

    @property
    def is_counter(self) -> bool:
        return self.unit == COUNTED and self.time_format is None

    def exact(self) -> Array:
        """Give the time of each row, as a date or as a number."""
        if self.tick is None:
            return self.times.view("M8[us]")
        return self.times / SECOND * self.tick if self.numbers is None else self.numbers

    def turned(self) -> "TableClock":
        times = np.where(self.times == NO_TIME, NO_TIME, -self.times)
        numbers = None if self.numbers is None else -self.numbers
        return replace(self, times=times, numbers=numbers, is_turned=True)


def _clock(records: Records, columns: Iterable[int], *fields: Any, **more: Any) -> TableClock:
    kept = tuple(columns)
    return TableClock(kept, ",".join(records.table.names[k] for k in kept), *fields, **more)


def _dated(
    records: Records, columns: Iterable[int], read: timestamps.Timestamps, form: str | None
) -> TableClock:
    return _clock(records, columns, read.times, None, "s", read.zoned, form, read.date_order)


def _elapsed(records: Records, k: int, values: Array, unit: str, size: float = 1.0) -> TableClock:
    times, tick = elapsed_ticks(values)
    return _clock(
        records, [k], times, tick * size, unit, time_format=ELAPSED, numbers=values * size
    )


def of_counter(records: Records, k: int) -> TableClock:
    return replace(_elapsed(records, k, records.numbers(k), COUNTED), time_format=None)


def _time_unit_of(column: Column) -> str:
    """Give the unit of a clock's column, as in "time (hr)", "time_ms" or "seconds"."""
    name, in_brackets = split_brackets(column.name)
    last_word = re.split(r"[\W_]+", name)[-1]
    return column.unit or in_brackets or (last_word if unit_of(last_word, "time") else "")


def of_format(records: Records, columns: Sequence[int]) -> TableClock:
    form = str(records.options.time_format)
    texts = [pa.concat_arrays(list(map(as_text, records.chunks(k)))) for k in columns]
    return _dated(
        records,
        columns,
        timestamps.from_format(pc.binary_join_element_wise(*texts, " "), form),
        form,
    )


def of_column(records: Records, k: int) -> TableClock:
    """Read a column that tells the time by itself."""
    column = records.table.columns[k]
    chunks = records.chunks(k)
    if column.kind in ("number", "duration"):
        values = records.numbers(k)
        unit = _time_unit_of(column)
        # A frame from `to_pandas` keeps the unit that its series had.
        if column.kind == "number" and unit == records.table.declared.get("time_unit"):
            return _elapsed(records, k, values, unit)
        is_elapsed = column.kind == "duration" or candidates.is_age(column)
        given = ELAPSED if is_elapsed else records.options.time_format
        dates, form = numeric_dates.as_dates(values, column.name, unit, given)
        if dates is None:
            return _elapsed(records, k, values, *elapsed_unit(unit))
        return _dated(records, [k], dates, form or None)
    if len({chunk.type for chunk in chunks}) > 1 or not pa.types.is_timestamp(chunks[0].type):
        chunks = list(map(as_text, chunks))
    if column.kind == "date":  # a date repeats all day, so each is parsed once
        coded = pa.concat_arrays(chunks).fill_null("").dictionary_encode()
        rows = coded.indices.to_numpy()
        # With a time of day beside them, dates follow day by day.
        finer = filter(candidates.may_divide_a_day, records.table.columns)
        are_daily = any(len(set(x.preview)) > 1 for x in finer) and rows.size > rows.max() + 1
        order = records.options.date_order
        days = timestamps.from_text([coded.dictionary], column.name, order, are_daily)
        return _dated(
            records, [k], days._replace(times=days.times[rows], zoned=days.zoned[rows]), None
        )
    if column.kind != "clock":
        dates = timestamps.from_text(chunks, column.name, records.options.date_order)
        return _dated(records, [k], dates, None)
    if re.search(r"(?i)[(\[]mm?:ss", column.name):
        chunks = [pc.binary_join_element_wise("0", chunk, ":") for chunk in chunks]
    seconds = timestamps.clock_seconds(chunks)[0]
    # A clock without a date passes midnight.
    seconds[np.isfinite(seconds)] = np.unwrap(seconds[np.isfinite(seconds)], period=DAY_SECONDS)
    return replace(_elapsed(records, k, seconds, "s"), time_format=None)


def _made_up_years(month: Array, day: Array) -> Array:
    """Invent years for dates without one. A leap year is used only if 29 February occurs."""
    direction = -1 if np.nansum(np.sign(np.diff(100 * month + day))) < 0 else 1
    is_new_year = direction * np.diff(month, prepend=month[0]) < -6  # from late in a year to early
    years = direction * np.cumsum(is_new_year)
    leap_years = years[(month == 2) & (day == 29)]
    return years + (_LEAP_YEAR - leap_years[0] if leap_years.size else _LEAP_YEAR + 1)


def of_calendar(records: Records, parts: dict[str, int]) -> TableClock:
    """Read a "year", a "month" and a "day", or some of them. Days without a month may pass 31."""
    values = {role: records.numbers(k) for role, k in parts.items()}
    if "day" not in parts:  # months differ in length, so they are not converted to seconds
        times, tick = elapsed_ticks(12 * values["year"] + values["month"])
        return _clock(records, parts.values(), times, tick, "month")
    day = values["day"]
    if len(parts) == 1:
        times = timestamps.later(np.zeros(day.size, np.int64), day * DAY_SECONDS)
        return _clock(records, parts.values(), times, 1.0)
    if "year" not in parts:
        times = timestamps.from_calendar(
            _made_up_years(values["month"], day), values["month"], day, 0
        )
        return _clock(records, parts.values(), times, 1.0)
    year = values["year"]
    year += np.where(year < _CENTURY_PIVOT, 2000, np.where(year < 100, 1900, 0))
    if "month" in parts:
        times = timestamps.from_calendar(year, values["month"], day, 0)
    else:
        seconds = np.where((day >= 1) & (day <= 366), (day - 1) * DAY_SECONDS, np.nan)
        times = timestamps.from_calendar(year, np.ones(day.size), np.ones(day.size), seconds)
    return _clock(records, parts.values(), times)


def _seconds_in_a_part(column: Column, values: Array, period: float) -> Array:
    """Turn numbers that divide each `period` into seconds."""
    size = candidates.size_of_part(column)
    known = values[np.isfinite(values)]
    is_of_a_day = period >= DAY_SECONDS
    if (
        is_of_a_day
        and size in (None, _HOUR)
        and known.max(initial=0) >= 100
        and (known % 100 < 60).all()
    ):
        has_seconds = len(column.preview[0].strip()) == len("hhmmss") or known.max() > _LAST_HHMM
        return numeric_dates.digit_seconds(values if has_seconds else 100 * values)
    if candidates.is_called_a_clock(column) and not column.unit and (known % 1).any():
        raise InputError(f"{column.name!r} has no unit. If it is the whole clock, name it alone.")
    if size is None:
        numbers, counts = np.unique(known, return_counts=True)
        usual = numbers[counts >= _USUAL_INTERVAL_SHARE * counts.max()]
        if usual[0] in (0, 1) and usual.size > 1 and (np.diff(usual) == 1).all():
            return (values - usual[0]) * period / usual.size
        size = _HOUR if is_of_a_day else 60 if period > 60 else 1
    return values * size


def refined(clock: TableClock, records: Records, k: int) -> TableClock:
    """Add a column that divides a clock's steps: a time of day, an hour, or an interval."""
    column = records.table.columns[k]
    zoned = clock.zoned
    if column.kind == "clock":
        seconds, zoned = timestamps.clock_seconds(list(map(as_text, records.chunks(k))))
    elif candidates.is_half_of_a_day(column):
        half = pc.utf8_lower(pa.concat_arrays(records.chunks(k))).to_numpy(zero_copy_only=False)
        # Twelve o'clock begins its half of the day.
        of_day = clock.times % timestamps.DAY / SECOND
        seconds = np.select([half == "am", half == "pm"], [0, _NOON], np.nan)
        seconds -= of_day // _NOON * _NOON
    elif column.kind in ("number", "duration") and clock.unit == "s":
        period = usual_step(clock.times) * (clock.tick or 1) / SECOND or DAY_SECONDS
        seconds = _seconds_in_a_part(column, records.numbers(k), min(period, DAY_SECONDS))
    else:
        raise InputError(f"{column.name!r} is no part of a day. Name others with time (--time).")
    # An offset, or the midnight that ends a day, takes a time of day somewhat beyond the day.
    seconds[np.abs(seconds) > 2 * DAY_SECONDS] = np.nan
    times = timestamps.later(clock.times, seconds / (clock.tick or 1))
    name = f"{clock.name},{column.name}"
    return replace(
        clock, columns=(*clock.columns, k), name=name, times=times, zoned=zoned, numbers=None
    )
