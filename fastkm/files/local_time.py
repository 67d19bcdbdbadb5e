"""Converting timestamps in local time, whose clock goes back an hour each autumn, to UTC."""

import zoneinfo
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import AmbiguousError, InputError
from fastkm.data.timegrid import NO_TIME, clashes, timestamp, usual_step
from fastkm.files.timeline import TableClock
from fastkm.files.timestamps import DAY

_HOUR = DAY // 24
_SUNDAY = 3
"""The day number of a Sunday modulo 7, counted from Thursday, 1 January 1970."""
_SMALL_HOURS = 4 * _HOUR
_FARTHEST = 2**52
"""The microseconds from 1970, about 140 years, beyond which no time zone is applied."""
_ADVICE = (
    "If they are local time, name their zone, as in timezone='Europe/Paris' (--timezone "
    "Europe/Paris). If not, give timezone='UTC' (--timezone UTC)."
)


def in_utc(clock: TableClock, timezone: str | None) -> TableClock:
    """Convert local times. The hour that autumn repeats is told apart by the order of the rows."""
    zoned = np.zeros(clock.times.size, bool) if clock.zoned is None else clock.zoned
    if timezone is None:
        if zoned.any() and not zoned[clock.times != NO_TIME].all():
            raise AmbiguousError(f"Some timestamps in {clock.name!r} have no offset. {_ADVICE}")
        return clock
    try:
        zone = zoneinfo.ZoneInfo(timezone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"{timezone!r} is not a time zone. Use a name such as Europe/Paris."
        ) from None
    times = clock.times.copy()
    local = np.flatnonzero(~zoned & (times > -_FARTHEST) & (times < _FARTHEST))
    if local.size > 1 and np.median(np.diff(times[local])) < 0:
        local = local[::-1]
    index = pd.DatetimeIndex(times[local].astype("datetime64[us]"))
    is_twice = index.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
    summer = np.ones(local.size, bool)
    days = times[local] // DAY
    for day in np.unique(days[is_twice]):
        rows = np.flatnonzero(is_twice & (days == day))
        # Summer time lasts until the clock first fails to move on.
        steps = np.diff(times[local[rows]], prepend=times[local[rows[0]]] - 1)
        summer[rows] = np.cumsum(steps < 0) == 0 if (steps < 0).any() else steps != 0
    times[local] = index.tz_localize(zone, ambiguous=summer, nonexistent="NaT").as_unit("us").asi8
    return replace(clock, times=times)


def ask_about_autumn(clock: TableClock, members: Array | None, values: Sequence[Array]) -> None:
    """Ask for a time zone if just one hour of a Sunday night repeats, as when summer time ends."""
    if clock.zoned is not None and clock.zoned.any():
        return
    twice = np.unique(clashes(clock.times, members, values)[1])
    rows_in_an_hour = _HOUR / usual_step(clock.times) if twice.size else 0
    for day, rows in zip(*np.unique_counts(twice // DAY), strict=True):
        times = twice[twice // DAY == day]
        is_at_night = day % 7 == _SUNDAY and (times % DAY <= _SMALL_HOURS).all()
        if is_at_night and rows_in_an_hour / 2 <= rows <= rows_in_an_hour:
            raise AmbiguousError(
                f"The timestamps go back an hour to {timestamp(times[0])}. {_ADVICE}"
            )
