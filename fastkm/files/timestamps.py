"""Parsing timestamps into int64 microseconds since 1970.

pyarrow casts ISO timestamps. Any other is cut into its date and its time of day, which are
normalized and parsed by pandas. Even a long record has few distinct dates and times of day, so
every format can be tried.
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
"""The formats of a date from `_bare_date`, which has spaces between its parts and M1 to M12 for
the name of a month."""
_CLOCK_FORMATS = ("%Y %j %H %M %z", "%Y %j %I %M%p %z")
"""The formats of a time of day from `_bare_clock`, with 24 hours or with 12."""
DAY_SECONDS = 86400
SECOND = 10**6
DAY = DAY_SECONDS * SECOND
_LONGEST_MINUTE = 61
"""The seconds in a minute that has a leap second."""
_MOST_TYPING_ERRORS = 3
_DATES_FOR_A_TYPING_ERROR = 200
"""An order of day and month stays a candidate with one more impossible date than the best order
for this many dates, up to `_MOST_TYPING_ERRORS`."""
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
"""The number of first rows on which the fast cast of ISO timestamps is tried."""
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1}
_ZONES |= {"cest": 2, "mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7}
_ZONES |= {"mdt": -6, "pst": -8, "pdt": -7, "msk": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11}
"""The UTC offsets in hours. CST and IST are absent, as each stands for several zones."""
_NO_ZONES = ("", "uhr", "h", "hrs", "lt", "lst")


class Timestamps(NamedTuple):
    times: Array
    zoned: Array
    """A mask of the times that had a UTC offset, and so are now in UTC."""
    date_order: str | None = None
    """The order of day and month, if there was a choice."""


def _bare_date(text: str) -> str:
    """Normalize a date, such as "So., 14. März 2021" to "14 M3 2021"."""
    plain = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    parts: list[str] = []
    for word in re.findall(r"\d+|[a-z]+", plain):
        months = (month for month, names in _MONTHS.items() if word.startswith(names))
        parts += [word] if word.isdigit() else months
    return " ".join(parts[-3:])  # a weekday may be spelt like a month


def _bare_zone(text: str) -> str:
    """Normalize a zone, such as "gmt+1" or "cet" to "+0100". No zone gives "+0000"."""
    if offset := re.search(r"([+-])(\d{1,2}?)(?::?(\d\d))?$", text):
        return f"{offset[1]}{offset[2]:0>2}{offset[3] or '00'}"
    if text in _NO_ZONES:
        return "+0000"
    return f"{_ZONES[text]:+03}00" if text in _ZONES else "unknown"


def _bare_clock(text: str) -> str:
    """Write a time as on 1 January 1970, such as "9|05|p.m.|cet" as "1970 1 9 05pm +0100"."""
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
    """Parse each text whose time is not yet `known` with the first format that fits it."""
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
    """Extract the named groups of the first pattern that fits each cell, or null if none does.

    A pattern costs microseconds a cell. But cells that differ only in their digits have their
    groups in the same places, so one of them is matched, and the others are sliced.
    """
    text = pa.concat_arrays([pc.utf8_lower(text).fill_null("")]).cast(pa.binary())
    validity, offsets, content = text.buffers()
    zeroed = pa.py_buffer(content.to_pybytes().translate(_DIGITS_TO_ZERO))
    shapes = pa.Array.from_buffers(text.type, len(text), [validity, offsets, zeroed])
    codes = shapes.dictionary_encode().indices.to_numpy()
    order = np.argsort(codes, kind="stable")
    groups: dict[str, list[Any]] = {name: [] for name in re.compile(patterns[0]).groupindex}
    for rows in np.split(order, np.cumsum(np.bincount(codes))[:-1]):
        alike = text.take(rows)
        cell = alike[0].as_py().decode()
        match = next(filter(None, (re.fullmatch(pattern, cell) for pattern in patterns)), None)
        for name, slices in groups.items():
            ends = [len(cell[:end].encode()) for end in match.span(name)] if match else []
            slices.append(pc.binary_slice(alike, *ends) if ends else pa.nulls(rows.size, text.type))
    back = np.argsort(order, kind="stable")
    joined = {name: pa.concat_arrays(slices).cast(pa.string()) for name, slices in groups.items()}
    return {name: slices.take(back) for name, slices in joined.items()} if codes.any() else joined


def _distinct(parts: dict[str, Any], *names: str) -> tuple[list[str], Array]:
    """Join some parts with "|". Return the distinct texts, and each row's index into them."""
    joined = pc.binary_join_element_wise(*(parts[name].fill_null("") for name in names), "|")
    coded = joined.dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


def _time_of_day(parts: dict[str, Any], are_intervals: bool) -> tuple[Array, Array]:
    """Return the seconds since midnight, in UTC where a zone is given, and a mask of those."""
    if are_intervals:
        parts["zone"] = pa.nulls(len(parts["zone"]), pa.string())
    clocks, rows = _distinct(parts, "hour", "minute", "half", "zone")
    times = _parsed([*map(_bare_clock, clocks)], _CLOCK_FORMATS)
    has_zone = np.array([clock.split("|")[-1].strip() not in _NO_ZONES for clock in clocks])
    minutes = np.where(times == NO_TIME, np.nan, times / SECOND)
    # With their fractions, seconds may all differ. They are plain numbers, which is faster.
    texts, second_rows = _distinct(parts, "second")
    seconds = np.array([float(text.replace(",", ".").replace(":", ".") or 0) for text in texts])
    seconds[seconds >= _LONGEST_MINUTE] = np.nan
    has_hour = parts["hour"].is_valid().to_numpy(zero_copy_only=False)
    return np.where(has_hour, minutes[rows] + seconds[second_rows], np.nan), has_zone[rows]


def clock_seconds(chunks: Sequence[Any]) -> tuple[Array, Array]:
    """Give times of day in seconds, and which of them had an offset."""
    coded = pa.concat_arrays(chunks).fill_null("").dictionary_encode()
    texts, rows = coded.dictionary, coded.indices.to_numpy()
    seconds, has_zone = _time_of_day(_cut(texts, [cells.CLOCK]), _are_intervals(texts))
    return seconds[rows], has_zone[rows]


def from_calendar(year: Array, month: Array, day: Array, seconds: Array | float) -> Array:
    """Convert year, month, day and seconds to times, with `NO_TIME` for an impossible date."""
    possible = (month <= 12) & (day <= 31) & (day >= 1)
    digits, rows = np.unique(
        np.where(possible, 1e4 * year + 100 * month + day, 0), return_inverse=True
    )
    days = _parsed([f"{number:08.0f}" for number in digits], ["%Y%m%d"])
    return later(days[rows], seconds + np.zeros(rows.size))


def _are_intervals(chunk: Any) -> bool:
    """Tell intervals such as 00:00-01:00 from times with offsets, of which a place has only two."""
    texts = chunk[:_TRIAL_ROWS].drop_null().to_pylist()
    ends = {end for text in texts for end in re.findall(r":\d\d ?-(\d\d:\d\d)$", text)}
    return len(ends) > 2


def _readings(chunk: Any) -> tuple[dict[str, Array], Array]:
    """Return the times under each order of day, month and year, and which had an offset."""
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
    return {order: later(midnights[rows], seconds) for order, midnights in days.items()}, has_zone


def _irregularity(times: Array, are_daily: bool) -> int:
    """Count the steps that are more than 12 hours longer than the usual one."""
    gaps = np.diff(np.sort(times[times != NO_TIME]))
    gaps = gaps[gaps > 0]
    usual = DAY if are_daily or not gaps.size else np.median(gaps)
    return int((gaps > usual + DAY // 2).sum())


def from_text(
    chunks: Sequence[Any], name: str, date_order: str | None, are_daily: bool = False
) -> Timestamps:
    """Parse a column of timestamps, and infer the order of day and month from all of it.

    The order under which most dates exist is taken, and among those the one with the fewest jumps.
    """
    parts, zoned = zip(*on_threads(_readings, chunks), strict=True)
    # ISO timestamps give the same array under every order.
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
    """Add seconds to times. The result is `NO_TIME` where either is missing or out of range."""
    known = (times != NO_TIME) & (np.abs(seconds) < FARTHEST_TIME / SECOND)
    shift = np.rint(np.where(known, seconds, 0) * SECOND).astype(np.int64)
    return np.where(known, times + shift, NO_TIME)


def from_format(texts: Any, form: str) -> Timestamps:
    """Parse timestamps whose format the user has given, in the codes of `strptime`."""
    coded = texts.fill_null("").dictionary_encode()
    with reading(f"times as {form!r}"):
        read = pd.to_datetime(coded.dictionary.to_pylist(), format=form, errors="coerce", utc=True)
    times = read.as_unit("us").asi8[coded.indices.to_numpy()]
    return Timestamps(times, np.full(times.size, "%z" in form.lower()))
