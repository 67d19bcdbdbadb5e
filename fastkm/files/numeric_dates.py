"""Dates that are written as plain numbers: digits run together, Unix time, or spreadsheet days."""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.timegrid import FARTHEST_TIME, NO_TIME
from fastkm.data.units import unit_of
from fastkm.files.options import ELAPSED, SPREADSHEET, UNIX
from fastkm.files.timestamps import DAY, DAY_SECONDS, SECOND, Timestamps, from_calendar

_DIGIT_YEARS = range(1900, 2200)
_DIGIT_DATE_SHARE = 0.95
"""The share of numbers that must be valid dates, if their median begins with such a year."""
_UNIX_TIMES = 3e8, 5e9
"""The range of plausible Unix times in seconds: 1979 to 2128."""
_UNIX_SIZES = 1.0, 1e-3, 1e-6, 1e-9
_SPREADSHEET_1970 = 25569
_SPREADSHEET_2100 = 73051
"""The spreadsheet day numbers with which 1970 and 2100 begin."""
_LOGGER_SECONDS = np.outer([1, 60], [1, 2, 5, 10, 15, 20, 30, 60])
_LOGGER_TOLERANCE = 0.01
"""The relative tolerance for a logger's interval. Such intervals identify spreadsheet days, as
no simulation would step by those fractions of a day."""
_COARSE_STEP_SECONDS = 30
"""Spreadsheet days with longer steps are rounded to seconds, and others to milliseconds."""
_EARLY_QUANTILE = 0.02


def digit_seconds(clock: Array) -> Array:
    """Convert digits such as 134500 to seconds since midnight, or NaN if they are no time."""
    hour, minute, second = clock // 10**4, clock // 100 % 100, clock % 100
    return np.where((hour <= 24) & (minute < 60), 3600 * hour + 60 * minute + second, np.nan)


def from_digits(values: Array) -> Array | None:
    """Convert digits such as 20140110 or 201401100010 to times, if nearly all are dates."""
    known = values[np.isfinite(values)]
    middle = np.median(known) if known.size and not (known % 1).any() else 0
    for digits in 0, 2, 4, 6:
        if int(middle) // 10 ** (4 + digits) in _DIGIT_YEARS:
            date, clock = np.divmod(values * 10 ** (6 - digits), 10**6)
            parts = date // 10**4, date // 100 % 100, date % 100, digit_seconds(clock)
            times = from_calendar(*parts)
            if (times != NO_TIME).sum() >= _DIGIT_DATE_SHARE * known.size:
                return times
    return None


def _rounded(values: Array, microseconds: int, is_utc: bool) -> Timestamps:
    sane = np.abs(values * microseconds) < FARTHEST_TIME
    whole = np.rint(np.where(sane, values, 0)).astype(np.int64)
    return Timestamps(np.where(sane, whole * microseconds, NO_TIME), np.full(values.size, is_utc))


def as_dates(
    values: Array, name: str, unit: str, form: str | None
) -> tuple[Timestamps | None, str]:
    """Read numbers as dates if they are dates, and return their `time_format` too.

    A given `form` is obeyed, and a unit overrides a guess. For example, 5e8 in milliseconds is
    six days, and no Unix time in seconds.
    """
    known = values[np.isfinite(values)]
    if form == ELAPSED or not known.size:
        return None, ELAPSED
    declared = unit_of(unit, "time")
    if not (declared or form) and (times := from_digits(values)) is not None:
        return Timestamps(times, np.zeros(values.size, bool)), ""
    # An elapsed time passes through every range, so the early values must fit too.
    early, middle = np.quantile(known, [_EARLY_QUANTILE, 0.5])
    sizes = [declared.size] if declared else _UNIX_SIZES
    first, last = _UNIX_TIMES
    fitting = [
        size for size in sizes if size <= 1 and first <= early * size <= middle * size < last
    ]
    if form == UNIX or (fitting and not form):
        return _rounded(values * ((fitting or sizes)[0] * SECOND), 1, is_utc=True), UNIX
    could_be_days = not declared and early > _SPREADSHEET_1970 and middle < _SPREADSHEET_2100
    if not (could_be_days or form):
        return None, ELAPSED
    steps = np.diff(np.unique(known))
    step = DAY_SECONDS * (np.median(steps) if steps.size else 1)
    is_logged = np.isclose(step, _LOGGER_SECONDS, rtol=_LOGGER_TOLERANCE).any()
    if form == SPREADSHEET or is_logged or "dat" in name.lower():
        tick = SECOND if step > _COARSE_STEP_SECONDS else SECOND // 1000
        return _rounded((values - _SPREADSHEET_1970) * (DAY / tick), tick, False), SPREADSHEET
    return None, ELAPSED
