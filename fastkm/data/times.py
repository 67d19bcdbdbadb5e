"""Converting and selecting times. Timestamps are whole microseconds, and time steps seconds."""

import re
from datetime import UTC, datetime
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError

SECOND = 1e6
"""One second in microseconds."""
OUTSIDE_THE_PERIOD = "outside the chosen period"
_ROUNDING = 1e-12
"""An elapsed time within this share of an end of a period is taken to be at that end."""


def duration(seconds: float) -> np.timedelta64:
    """Convert seconds to a duration, rounded to the microsecond as `Series.times` is."""
    if float(seconds).is_integer():  # exactly, also beyond the 285 years that a float can count
        return np.timedelta64(int(seconds) * int(SECOND), "us")
    return np.timedelta64(round(seconds * SECOND), "us")


def seconds_in(elapsed: Any) -> float:
    return float(elapsed / np.timedelta64(1, "us") / SECOND)


def as_elapsed(times: Any) -> tuple[Array, Any, str]:
    """Convert times to numbers. Also return the date that they count from, if any, and the unit."""
    if getattr(getattr(times, "dtype", None), "tz", None):  # pandas, with a zone
        times = np.asarray(times, "M8[us]")
    array = np.asanyarray(times)
    if array.dtype.kind == "M":
        timestamps = array.astype("M8[us]")
        origin = np.fmin.reduce(timestamps, axis=None)
        return (timestamps - origin) / np.timedelta64(1, "s"), origin, "s"
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "s"), None, "s"
    if array.dtype.kind not in checks.REAL_KINDS:
        raise InputError(f"times must be numbers, dates or durations, not {array.dtype}.")
    return array, None, "time unit"


def _checked_elapsed(time: Any) -> float:
    try:
        return checks.finite(float(time), "A time")
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot read the time {time!r}. The series has no dates, so give a number: the time "
            "since its first row."
        ) from None


def _checked_date(time: Any) -> np.datetime64:
    """Parse a date at the precision to which it is written, such as years for "2014"."""
    text = str(time).strip()
    try:
        if checks.has_offset(text):
            text = str(datetime.fromisoformat(text).astimezone(UTC).replace(tzinfo=None))
        if not re.match(r"\d{4}(-|$)", text):  # NumPy would take 20140309 for a year
            raise ValueError
        return np.datetime64(text)
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot read the time {text!r}. Write it as 2014, 2014-03, 2014-03-09 or "
            "2014-03-09T12:00."
        ) from None


def in_period(times: Array, since: Any, until: Any) -> Array:
    """Mark the dates or elapsed times of a period, both ends included. A date counts in full."""
    are_dates = times.dtype.kind == "M"
    inside = np.ones(times.size, bool)
    if since is not None:
        inside &= times >= (
            _checked_date(since)
            if are_dates
            else _checked_elapsed(since) - _ROUNDING * abs(float(since))
        )
    if until is not None and are_dates:
        end = _checked_date(until)
        inside &= times.astype(end.dtype) <= end  # in the end's own unit, such as years for 2014
    elif until is not None:
        inside &= times <= _checked_elapsed(until) + _ROUNDING * abs(float(until))
    if not inside.any():
        first, last = np.array([times.min(), times.max()]).astype("M8[s]" if are_dates else float)
        raise InputError(
            f"No row lies between {since or 'the start'} and {until or 'the end'}. The series "
            f"runs from {first} to {last}."
        )
    return inside
