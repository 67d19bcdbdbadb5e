"""Time stamps as int64 microseconds.

ISO stamps are cast by pyarrow. Any other is cut into its date and its time of day, which are spelt
plainly and parsed by pandas. A long record has few distinct ones, so every format can be tried.
"""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute as pc

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import AmbiguousError, reading
from fastkm.data.timegrid import FARTHEST_TIME, NO_TIME, timestamp
from fastkm.files import cells
from fastkm.files.options import DATE_ORDERS
from fastkm.files.table import on_threads

_CLEAR_FORMATS = ("%Y %m %d", "%Y%m%d", "%d M%m %Y", "M%m %d %Y", "%Y M%m %d", "M%m %d %y")
_FORMATS = {
    "dmy": ("%d %m %Y", "%d %m %y", "%d M%m %y"),
    "mdy": ("%m %d %Y", "%m %d %y", "%d M%m %y"),
    "ymd": ("%y %m %d", "%y M%m %d"),
}
"""Of a date whose separators have become spaces, and whose month's name has become M1 to M12."""
_CLOCK_FORMATS = ("%Y %j %H %M %z", "%Y %j %I %M%p %z")
"""Of a time of day as `_bare_clock` spells it, with 24 hours or with 12."""
DAY_SECONDS = 86400
SECOND = 10**6
DAY = DAY_SECONDS * SECOND
_LONGEST_MINUTE = 61
"""In seconds, with a leap second."""
_MOST_TYPING_ERRORS = 3
_DATES_FOR_A_TYPING_ERROR = 200
"""An order of day and month stays a candidate with so many more impossible dates than the best."""
_MONTHS = {
    "M1": ("jan", "ene", "gen", "sty"),
    "M2": ("feb", "fev", "lut"),
    "M3": ("mar", "mrz", "maa", "mrt"),
    "M4": ("apr", "avr", "abr", "kwi"),
    "M5": ("may", "mai", "mag", "mei", "maj"),
    "M6": ("jun", "juin", "giu", "cze"),
    "M7": ("jul", "juil", "lug", "lip"),
    "M8": ("aug", "aou", "ago", "sie"),
    "M9": ("sep", "set", "wrz"),
    "M10": ("oct", "okt", "ott", "out", "paz"),
    "M11": ("nov", "lis"),
    "M12": ("dec", "dez", "dic", "des", "gru"),
}
_TRIAL_ROWS = 1000
"""On which the way for ISO stamps is tried."""
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1}
_ZONES |= {"cest": 2, "mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7}
_ZONES |= {"mdt": -6, "pst": -8, "pdt": -7, "msk": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11}
"""In hours. CST and IST are absent, as each stands for several zones."""
_NO_ZONES = ("", "uhr", "h", "hrs", "lt", "lst")


class Timestamps(NamedTuple):
    times: Array
    zoned: Array
    """Which had an offset, and so are in UTC."""
    date_order: str | None = None
    """The order of day and month, if there was a choice."""


def _bare_date(text: str) -> str:
    """Such as "14 M3 2021" for "So., 14. März 2021"."""
    plain = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    parts: list[str] = []
    for word in re.findall(r"\d+|[a-z]+", plain):
        months = (month for month, names in _MONTHS.items() if word.startswith(names))
        parts += [word] if word.isdigit() else months
    return " ".join(parts[-3:])  # a weekday may be spelt like a month


def _bare_zone(text: str) -> str:
    """Such as "+0100" for "gmt+1" or "cet". A time without one is left as it is."""
    if found := re.search(r"([+-])(\d{1,2}?)(?::?(\d\d))?$", text):
        return f"{found[1]}{found[2]:0>2}{found[3] or '00'}"
    if text in _NO_ZONES:
        return "+0000"
    return f"{_ZONES[text]:+03}00" if text in _ZONES else "unknown"


def _bare_clock(text: str) -> str:
    """Such as "1970 1 9 05pm +0100" for "9|05|p.m.|cet": that time on the first day of 1970."""
    hour, minute, half, zone = text.split("|")
    day = 1
    if hour == "24" and not minute.strip("0"):  # the midnight that ends a day
        day = 2
        hour = "0"
    if half:
        half = f"{half[0]}m"
        hour = hour if hour.strip("0") else "12"  # some clocks write 12:30 AM as 0:30 AM
    return f"1970 {day} {hour or 0} {minute or 0}{half} {_bare_zone(zone.strip())}"


def _parsed(texts: Sequence[str], formats: Sequence[str], known: Array | None = None) -> Array:
    """The times that are `known`, and each other text under the first format that fits it."""
    times = np.full(len(texts), NO_TIME) if known is None else known.copy()
    has_month_name = np.array(["M" in text for text in texts])
    for form in formats:
        # A format that fails costs as much as one that fits.
        unread = np.flatnonzero((times == NO_TIME) & (has_month_name == ("M%m" in form)))
        read = pd.to_datetime(
            np.array(texts, object)[unread], format=form, errors="coerce", utc=True
        )
        times[unread] = read.as_unit("us").asi8
    return times


def _cut(text: Any, patterns: Sequence[str]) -> dict[str, Any]:
    """The named groups of the first pattern that fits each cell; null where none does.

    A pattern costs microseconds a cell. But cells that differ only in their digits have their
    groups in the same places, so one of them is matched, and the others are sliced.
    """
    text = pa.concat_arrays([pc.utf8_lower(text).fill_null("")]).cast(pa.binary())
    validity, offsets, content = text.buffers()
    zeroed = pa.py_buffer(content.to_pybytes().translate(_DIGITS_TO_ZERO))
    shapes = pa.Array.from_buffers(text.type, len(text), [validity, offsets, zeroed])
    codes = shapes.dictionary_encode().indices.to_numpy()
    order = np.argsort(codes, kind="stable")
    pieces: dict[str, list[Any]] = {name: [] for name in re.compile(patterns[0]).groupindex}
    for rows in np.split(order, np.cumsum(np.bincount(codes))[:-1]):
        alike = text.take(rows)
        cell = alike[0].as_py().decode()
        found = next(filter(None, (re.fullmatch(pattern, cell) for pattern in patterns)), None)
        for name, own in pieces.items():
            ends = [len(cell[:end].encode()) for end in found.span(name)] if found else []
            own.append(pc.binary_slice(alike, *ends) if ends else pa.nulls(rows.size, text.type))
    back = np.argsort(order, kind="stable")
    joined = {name: pa.concat_arrays(own).cast(pa.string()) for name, own in pieces.items()}
    return {name: own.take(back) for name, own in joined.items()} if codes.any() else joined


def _distinct(parts: dict[str, Any], *names: str) -> tuple[list[str], Array]:
    """The distinct texts that some parts make, with bars between, and which is each row's."""
    joined = pc.binary_join_element_wise(*(parts[name].fill_null("") for name in names), "|")
    coded = joined.dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


def _time_of_day(parts: dict[str, Any], are_intervals: bool) -> tuple[Array, Array]:
    """Give the seconds, which are in UTC where there is a zone, and where there is one."""
    if are_intervals:
        parts["zone"] = pa.nulls(len(parts["zone"]), pa.string())
    clocks, rows = _distinct(parts, "hour", "minute", "half", "zone")
    times = _parsed([*map(_bare_clock, clocks)], _CLOCK_FORMATS)
    has_zone = np.array([clock.split("|")[-1].strip() not in _NO_ZONES for clock in clocks])
    minutes = np.where(times == NO_TIME, np.nan, times / SECOND)
    # With their fractions, seconds may all differ. They are plain numbers, which is faster.
    texts, own = _distinct(parts, "second")
    seconds = np.array([float(text.replace(",", ".").replace(":", ".") or 0) for text in texts])
    seconds[seconds >= _LONGEST_MINUTE] = np.nan
    is_found = parts["hour"].is_valid().to_numpy(zero_copy_only=False)
    return np.where(is_found, minutes[rows] + seconds[own], np.nan), has_zone[rows]


def clock_seconds(chunks: Sequence[Any]) -> tuple[Array, Array]:
    """Give times of day in seconds, and which of them had an offset."""
    coded = pa.concat_arrays(chunks).fill_null("").dictionary_encode()
    texts, rows = coded.dictionary, coded.indices.to_numpy()
    seconds, has_zone = _time_of_day(_cut(texts, [cells.CLOCK]), _are_intervals(texts))
    return seconds[rows], has_zone[rows]


def from_calendar(year: Array, month: Array, day: Array, seconds: Array | float) -> Array:
    """NO_TIME where there is no such date."""
    possible = (month <= 12) & (day <= 31) & (day >= 1)
    digits, rows = np.unique(
        np.where(possible, 1e4 * year + 100 * month + day, 0), return_inverse=True
    )
    days = _parsed([f"{number:08.0f}" for number in digits], ["%Y%m%d"])
    return later(days[rows], seconds + np.zeros(rows.size))


def _are_intervals(chunk: Any) -> bool:
    """Such as 00:00-01:00. They pass for times with offsets, but a place has only two of those."""
    texts = chunk[:_TRIAL_ROWS].drop_null().to_pylist()
    ends = {end for text in texts for end in re.findall(r":\d\d ?-(\d\d:\d\d)$", text)}
    return len(ends) > 2


def _readings(chunk: Any) -> tuple[dict[str, Array], Array]:
    """The times under each order of day, month and year, and which of them had an offset."""
    is_text = pa.types.is_string(chunk.type)
    are_intervals = is_text and _are_intervals(chunk)
    for zone in () if are_intervals else (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            array = chunk
            if is_text:
                chunk[:_TRIAL_ROWS].cast(pa.timestamp("us", zone))  # each row that fails is slow
                array = chunk.cast(pa.timestamp("us", zone))
            times = array.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
            return dict.fromkeys(DATE_ORDERS, times), np.full(times.size, bool(array.type.tz))
    parts = _cut(chunk, cells.TIMESTAMPS)
    seconds, has_zone = _time_of_day(parts, are_intervals)
    texts, rows = _distinct(parts, "date", "rest")
    dates = list(map(_bare_date, texts))
    clear = _parsed(dates, _CLEAR_FORMATS)
    days = {order: _parsed(dates, formats, clear) for order, formats in _FORMATS.items()}
    return {order: later(own[rows], seconds) for order, own in days.items()}, has_zone


def _irregularity(times: Array, are_daily: bool) -> int:
    """The steps that are more than 12 hours longer than the usual one."""
    gaps = np.diff(np.sort(times[times != NO_TIME]))
    gaps = gaps[gaps > 0]
    usual = DAY if are_daily or not gaps.size else np.median(gaps)
    return int((gaps > usual + DAY // 2).sum())


def from_text(
    chunks: Sequence[Any], name: str, date_order: str | None, are_daily: bool = False
) -> Timestamps:
    """The order of day and month follows from the whole column: the reading under which most
    dates exist, and of those the one with the fewest jumps."""
    parts, zoned = zip(*on_threads(_readings, chunks), strict=True)
    if all(part["dmy"] is part["mdy"] for part in parts):
        return Timestamps(np.concatenate([part["dmy"] for part in parts]), np.concatenate(zoned))
    readings: dict[str, Array] = {}
    for order in [date_order] if date_order else DATE_ORDERS:
        times = np.concatenate([part[order] for part in parts])
        if not any(np.array_equal(times, other) for other in readings.values()):
            readings[order] = times
    invalid = {order: int((times == NO_TIME).sum()) for order, times in readings.items()}
    slack = min(_MOST_TYPING_ERRORS, times.size // _DATES_FOR_A_TYPING_ERROR)
    faults = {
        order: _irregularity(readings[order], are_daily) + n
        for order, n in invalid.items()
        if n <= min(invalid.values()) + slack
    }
    best = [order for order, count in faults.items() if count == min(faults.values())]
    if len(best) > 1:
        at = int(np.argmax(readings[best[0]] != readings[best[1]]))
        options = " or ".join(f"{timestamp(readings[order][at])[:10]} ({order})" for order in best)
        raise AmbiguousError(
            f"The dates in {name!r} are ambiguous: {pa.chunked_array(chunks)[at].as_py()!r} could "
            f"be {options}. Say which with date_order (--date-order)."
        )
    return Timestamps(
        readings[best[0]], np.concatenate(zoned), best[0] if len(readings) > 1 else date_order
    )


def later(times: Array, seconds: Array) -> Array:
    known = (times != NO_TIME) & (np.abs(seconds) < FARTHEST_TIME / SECOND)
    shift = np.rint(np.where(known, seconds, 0) * SECOND).astype(np.int64)
    return np.where(known, times + shift, NO_TIME)


def from_format(texts: Any, form: str) -> Timestamps:
    """Parse stamps whose format the user has given, in the codes of `strptime`."""
    coded = texts.fill_null("").dictionary_encode()
    with reading(f"times as {form!r}"):
        read = pd.to_datetime(coded.dictionary.to_pylist(), format=form, errors="coerce", utc=True)
    times = read.as_unit("us").asi8[coded.indices.to_numpy()]
    return Timestamps(times, np.full(times.size, "%z" in form.lower()))
