"""Aligning a covariate with a record: the offset of its clock, and the correlation of the two."""

from dataclasses import replace

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.data.series import Series
from fastkm.data.times import seconds_in
from fastkm.models.steered import calendar
from fastkm.models.steered.calendar import Calendar
from fastkm.models.steered.covariate import Covariate, values_at
from fastkm.models.steered.records import Record
from fastkm.models.steered.table import FEWEST_STEPS

_LARGEST_OFFSET = 14 * 3600
"""The largest clock offset, in seconds. No time zone is further from UTC."""
_OFFSET_STEP = 1800
"""The spacing of the offsets that are tried. Time zones and mid-hour timestamps need half hours."""
_MOST_COMPARED = 2**16
"""The most rows, evenly spaced, on which each offset is tried."""
_STEPS_OF_WEATHER = 24
_QUANTILES = 257


def largest_offset(step: float) -> int:
    """Return the largest offset to try. A mean may be dated at its step's start, middle or end."""
    return _LARGEST_OFFSET + _OFFSET_STEP * int(min(step, calendar.DAY) / 2 // _OFFSET_STEP + 1)


def _correlation(one: Array, other: Array) -> float:
    known = np.isfinite(one + other)
    if known.sum() < 2 or not (np.ptp(one[known]) and np.ptp(other[known])):
        return 0.0
    return float(np.corrcoef(one[known], other[known])[0, 1])


def _window_means(values: Array, size: int) -> Array:
    """Average over windows of `size` values, with NaN where half or more are missing."""
    windows = values[: values.size // size * size].reshape(-1, size)
    known = np.isfinite(windows).sum(axis=1)
    return np.nansum(windows, axis=1) / np.where(2 * known > size, known, np.nan)


def _times_in(series: Series, record: Record) -> Array:
    """Return the times of the record's rows, in seconds since the series began."""
    if record.begin is None:
        raise InputError("A covariate needs data that are one series with timestamps.")
    elapsed = np.arange(len(record.values)) * record.labels.dt
    return seconds_in(record.begin - series.start) + elapsed


def period_of(series: Series) -> str:
    first, last = series.times_at([0, -1]).astype("datetime64[D]")
    return f"{first} to {last}"


def covered_rows(record: Record, series: Series) -> Array:
    """Return a mask of the record's complete rows at which the covariate has a value."""
    return record.complete & np.isfinite(values_at(series, _times_in(series, record)))


def within(record: Record, series: Series) -> tuple[Record, int]:
    """Return the record with gaps where the covariate has no value, and the number of rows lost."""
    covered = covered_rows(record, series)
    if covered.sum() < FEWEST_STEPS:
        raise InputError(
            f"The covariate ({period_of(series)}) overlaps the data ({period_of(record.series)}) "
            f"in {covered.sum():,} rows. It needs {FEWEST_STEPS:,}."
        )
    values = np.where(covered[:, None], record.values, np.nan)
    return replace(record, values=values), int(record.complete.sum() - covered.sum())


def aligned(record: Record, level: Array, cycles: Calendar, series: Series) -> Covariate:
    """Find a covariate's clock offset, and its quantile mapping onto the chain's level.

    `level` has a value or NaN for each row of the record. The result has no weights yet.
    """
    dt = record.labels.dt
    step = max(dt, series.dt)
    times = _times_in(series, record)
    cells = calendar.cells(record.begin, dt, level.size)
    terms = cycles.terms

    def weather(values: Array) -> Array:
        """Remove the daily and annual cycles. Any two places share those, so they show no match."""
        return values - (terms @ calendar.fitted_weights(terms, cells, values))[cells]

    record_weather = weather(level)
    compared = slice(None, None, level.size // _MOST_COMPARED + 1)
    # The smallest offsets come first, so that they win a tie.
    largest = largest_offset(step)
    offsets = sorted(range(-largest, largest + 1, _OFFSET_STEP), key=abs)
    matches = [
        abs(_correlation(record_weather[compared], values_at(series, times[compared] + offset)))
        for offset in offsets
    ]
    offset = offsets[int(np.argmax(matches))]

    shared = np.where(np.isfinite(level), values_at(series, times + offset), np.nan)
    known = np.isfinite(shared)
    shares = np.linspace(0, 1, _QUANTILES)
    quantiles = np.array([np.quantile(values[known], shares) for values in (shared, level)])
    window = round(_STEPS_OF_WEATHER * step / dt)
    slow = [_window_means(values, window) for values in (record_weather, weather(shared))]
    return Covariate(
        name=series.names[0],
        unit=series.units[0],
        offset=float(offset),
        correlation=_correlation(level, shared),
        weather_correlation=_correlation(*slow),
        step=step,
        quantiles=quantiles,
    )
