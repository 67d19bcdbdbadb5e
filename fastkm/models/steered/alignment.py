"""Setting a covariate beside a record: the offset of its clock, and how closely the two move."""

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
"""In seconds. No time zone is further from UTC."""
_OFFSET_STEP = 1800
"""Time zones differ by half hours, and so do stamps at the start and in the middle of an hour."""
_MOST_COMPARED = 2**16
"""Rows, evenly spaced, on which each offset is tried."""
_STEPS_OF_WEATHER = 24
_QUANTILES = 257


def largest_offset(step: float) -> int:
    """That is tried. Means over a step may bear the stamp of its start, its middle or its end."""
    return _LARGEST_OFFSET + _OFFSET_STEP * int(min(step, calendar.DAY) / 2 // _OFFSET_STEP + 1)


def _correlation(one: Array, other: Array) -> float:
    known = np.isfinite(one + other)
    if known.sum() < 2 or not (np.ptp(one[known]) and np.ptp(other[known])):
        return 0.0
    return float(np.corrcoef(one[known], other[known])[0, 1])


def _chunk_means(values: Array, size: int) -> Array:
    """NaN for a block of which half is missing."""
    chunks = values[: values.size // size * size].reshape(-1, size)
    known = np.isfinite(chunks).sum(axis=1)
    return np.nansum(chunks, axis=1) / np.where(2 * known > size, known, np.nan)


def _times_in(series: Series, record: Record) -> Array:
    """Those of the record's rows, in seconds since the series began."""
    if record.begin is None:
        raise InputError("A covariate needs data that are one series with time stamps.")
    elapsed = np.arange(len(record.values)) * record.labels.dt
    return seconds_in(record.begin - series.start) + elapsed


def period_of(series: Series) -> str:
    first, last = series.times[[0, -1]].astype("datetime64[D]")
    return f"{first} to {last}"


def covered_rows(record: Record, series: Series) -> Array:
    """Which complete rows of a record have a value of the covariate."""
    return record.complete & np.isfinite(values_at(series, _times_in(series, record)))


def within(record: Record, series: Series) -> tuple[Record, int]:
    """A record with gaps where the covariate has no value, and how many rows that costs."""
    covered = covered_rows(record, series)
    if covered.sum() < FEWEST_STEPS:
        raise InputError(
            f"The covariate ({period_of(series)}) overlaps the data ({period_of(record.series)}) "
            f"in {covered.sum():,} rows. It needs {FEWEST_STEPS:,}."
        )
    values = np.where(covered[:, None], record.values, np.nan)
    return replace(record, values=values), int(record.complete.sum() - covered.sum())


def aligned(record: Record, level: Array, cycles: Calendar, series: Series) -> Covariate:
    """As yet without weights. `level` is that of each row of the record, or NaN."""
    dt = record.labels.dt
    step = max(dt, series.dt)
    times = _times_in(series, record)
    cells = calendar.cells(record.begin, dt, level.size)
    terms = cycles.terms

    def weather(values: Array) -> Array:
        """Any two places share days and seasons, so those say nothing of a match."""
        return values - (terms @ calendar.fitted_weights(terms, cells, values))[cells]

    own_weather = weather(level)
    compared = slice(None, None, level.size // _MOST_COMPARED + 1)
    # The smallest offsets come first, so that they win a tie.
    reach = largest_offset(step)
    offsets = sorted(range(-reach, reach + 1, _OFFSET_STEP), key=abs)
    matches = [
        abs(_correlation(own_weather[compared], values_at(series, times[compared] + offset)))
        for offset in offsets
    ]
    offset = offsets[int(np.argmax(matches))]

    shared = np.where(np.isfinite(level), values_at(series, times + offset), np.nan)
    known = np.isfinite(shared)
    shares = np.linspace(0, 1, _QUANTILES)
    quantiles = np.array([np.quantile(own[known], shares) for own in (shared, level)])
    chunk = round(_STEPS_OF_WEATHER * step / dt)
    slow = [_chunk_means(own, chunk) for own in (own_weather, weather(shared))]
    return Covariate(
        name=series.names[0],
        unit=series.units[0],
        offset=float(offset),
        correlation=_correlation(level, shared),
        weather_correlation=_correlation(*slow),
        step=step,
        quantiles=quantiles,
    )
