"""Which columns of a table tell the time, and the grid that they put its rows on."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from _fastkm_kernels.protocol import Array
from fastkm.core.errors import InputError
from fastkm.core.series import Account, Series
from fastkm.core.timegrid import NO_TIME, to_grid
from fastkm.files import cells, numbers, stamps
from fastkm.files.formats import as_text
from fastkm.files.table import Table

_TIME_NAME = re.compile(
    r"(pc|utc|local|unix|epoch)*(t|ts|time|date|datetime|dateandtime|timestamp|tmstamp|epoch|unix"
    r"|zeit|datum|datumzeit|zeitstempel|temps|horodatage|dateheure|tiempo|fecha|fechahora|tempo"
    r"|data(e?h?ora)|tijd|tid|czas)(utc|local|unix|epoch|m?s|sec|seconds)?"
)
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0, "d": 86400.0}
_MOST_UNREADABLE = 0.05


def _letters(name: str) -> str:
    return re.sub(r"[^a-z]", "", cells.split_unit(name)[0].lower())


def time_columns(table: Table, given: str | Sequence[str] | None) -> list[int]:
    """One column; a date and a time of day; year, month, day and so on; or none."""
    if given == "none" and "none" not in table.names:
        return []
    kinds, letters = table.kinds, [_letters(name) for name in table.names]
    if given is not None:
        several = isinstance(given, str) and "," in given and given not in table.names
        names = (
            str(given).split(",") if several else [given] if isinstance(given, str | int) else given
        )
        found = [table.find(name) for name in names]
    else:
        dated = [k for k, kind in enumerate(kinds) if kind in ("stamp", "date")]
        # The column that changes most is the rows' own time, and UTC knows no clock changes.
        dated.sort(key=lambda k: (-len(set(table.preview[k])), "utc" not in table.names[k].lower()))
        named = [k for k, name in enumerate(letters) if _TIME_NAME.fullmatch(name)]
        named = [
            k for k in named if letters[k] not in ("t", "ts") or _runs_one_way(table.preview[k])
        ]
        calendar = [letters.index(unit) for unit in _CALENDAR if unit in letters]
        if (
            not dated
            and len(calendar) >= 3
            and [letters[k] for k in calendar] == list(_CALENDAR[: len(calendar)])
        ):
            return calendar
        found = (dated or named or [k for k, kind in enumerate(kinds) if kind == "clock"])[:1]
    if len(found) == 1 and _is_whole_days(table, found[0]):
        clocks = [k for k, kind in enumerate(kinds) if kind == "clock"]
        found += sorted(clocks, key=lambda k: abs(k - found[0] - 0.5))[:1]
    return found


def _runs_one_way(texts: Sequence[str]) -> bool:
    """Unlike a temperature that is also called T."""
    try:
        steps = np.diff([float(text.replace(",", ".")) for text in texts if text.strip()])
    except ValueError:
        return False
    return bool(steps.size and max((steps > 0).mean(), (steps < 0).mean()) > 0.95)


def _is_whole_days(table: Table, column: int) -> bool:
    texts = (text for text in table.preview[column] if cells.kind(text) == "stamp")
    return table.kinds[column] in ("date", "stamp") and all(
        re.search(r"00:00:00[.0]*$", t) for t in texts
    )


def _as_numbers(chunks: Sequence[Any], name: str) -> Array:
    return numbers.to_numbers(chunks, name, numbers.decimal_marks([chunks], [name], "")[0])[0]


def _stamps(
    table: Table, found: Sequence[int], columns: Sequence[Sequence[Any]], date_order: str | None
) -> stamps.Stamps | Array:
    """Time stamps, or else plain numbers that count time."""
    name, kind, chunks = table.names[found[0]], table.kinds[found[0]], columns[0]
    if len(columns) > 2:
        year, month, day, *clock = (_as_numbers(part, name) for part in columns)
        seconds = sum((x * size for x, size in zip(clock, (3600, 60, 1), strict=False)), 0 * year)
        return stamps.Stamps(
            stamps.from_calendar(year, month, day, seconds), np.zeros(year.size, bool)
        )
    if len(columns) == 2:
        days = (
            pc.replace_substring_regex(as_text(day), r"[ T]00:00:00[.0]*$", "") for day in chunks
        )
        clocks = map(as_text, columns[1])
        chunks = [
            pc.binary_join_element_wise(*pair, " ") for pair in zip(days, clocks, strict=True)
        ]
    elif kind == "number":
        values = _as_numbers(chunks, name)
        return (
            (not table.units[found[0]] or np.nanmedian(values) > 1e8)
            and stamps.from_numbers(values, name)
        ) or values
    elif kind == "clock":
        seconds = np.concatenate([stamps.clock_seconds(as_text(chunk)) for chunk in chunks])
        seconds[np.isfinite(seconds)] = np.unwrap(seconds[np.isfinite(seconds)], period=86400)
        return seconds
    if len({chunk.type for chunk in chunks}) > 1 or not pa.types.is_timestamp(chunks[0].type):
        chunks = list(map(as_text, chunks))
    return stamps.from_text(chunks, name, date_order)


def _clock_change(times: Array) -> bool:
    """Whether a Sunday's small hours come twice."""
    ordered = np.sort(times[times != NO_TIME])
    twice = ordered[1:][np.diff(ordered) == 0]
    return bool(
        twice.size
        and ((twice // stamps.DAY % 7 == 3) & (twice % stamps.DAY <= stamps.DAY // 6)).mean() > 0.5
    )


def on_grid(
    series: Series,
    table: Table,
    found: Sequence[int],
    columns: Sequence[Sequence[Any]],
    dt: float | None,
    date_order: str | None,
    timezone: str | None,
) -> Series:
    """The rows of `series`, placed by their time columns."""
    name = " and ".join(repr(table.names[k]) for k in found)
    read, notes, warnings = _stamps(table, found, columns, date_order), [f"Time: {name}."], []
    unit, size, tick = "s", 1.0, 1.0
    if isinstance(read, stamps.Stamps):
        times = read.times if timezone is None else stamps.in_utc(read, timezone)
        notes += [read.note] * bool(read.note)
        zoned = read.zoned[read.times != NO_TIME]
        if timezone is None and not zoned.all() and (zoned.any() or _clock_change(times)):
            cause = (
                "Only some time stamps have an offset"
                if zoned.any()
                else "The clock seems to go back an hour"
            )
            warnings.append(f"{cause}. If the stamps are local time, give timezone (--timezone).")
    else:
        given = "s" if table.kinds[found[0]] == "clock" else table.units[found[0]].lower()
        unit, size = ("s", _SECONDS[given]) if given in _SECONDS else (given or "time unit", 1.0)
        steps = np.diff(np.unique(read[np.isfinite(read)]))
        tick = 10 ** np.floor(np.log10(np.median(steps))) if steps.size else 1.0
        ticks = read / tick * 1e6
        times = np.where(
            abs(ticks) < 2**62,
            np.rint(np.nan_to_num(ticks).clip(-(2**62), 2**62)).astype(np.int64),
            NO_TIME,
        )

    lost = (times == NO_TIME) & np.isfinite(series.values).any(axis=1)
    if lost.sum() > max(_MOST_UNREADABLE * lost.size, min(3, lost.size // 4)):
        example = as_text(pa.chunked_array(columns[0]).slice(int(np.argmax(lost)), 1))[0].as_py()
        raise InputError(
            f"{lost.sum():,} of {lost.size:,} time stamps in {name} cannot be read, such as "
            f"{example!r}. Name another column with time (--time), or use 'none' there and give "
            "dt (--dt)."
        )
    dated = isinstance(read, stamps.Stamps)
    values, start, step, account = to_grid(
        times, series.values, dt and dt / size / tick, None if dated else tick
    )
    account = series.account + Account(notes=tuple(notes), warnings=tuple(warnings)) + account
    return series.replace(
        values=values,
        start=start if dated else None,
        dt=step * tick * size,
        time_unit=unit,
        account=account,
    )
