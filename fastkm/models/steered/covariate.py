"""A measured series that shifts each step of a steered chain. Runs cycle through its years.

With a long reference such as a reanalysis, this is a form of measure-correlate-predict.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from math import ceil
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, storage
from fastkm.base.diagnostics import in_per_cent, warn
from fastkm.base.errors import InputError
from fastkm.data.series import Series
from fastkm.data.times import duration, seconds_in
from fastkm.data.units import same_unit
from fastkm.models.steered import calendar
from fastkm.models.steered.calendar import DAY, YEAR, Calendar
from fastkm.models.steered.records import Record
from fastkm.models.steered.tracks import DRAW, fixed_point

# These three are in the covariate's `step`.
_NEIGHBOURS = (-2, -1, 1, 2)
_MEMORIES = (3, 48)
_LONGEST_BRIDGED = 6
FEATURES = 1 + len(_NEIGHBOURS) + len(_MEMORIES)

_CELLS_IN_A_STEP = 6
"""The cells in one step of a covariate. It is interpolated linearly, so more would add nothing."""
_MOST_CELLS = 2**24
_LEAP_DAYS = 2 * DAY
"""The time by which calendar years may differ from as many mean years, and still count as those."""
_NOTABLE_FILLING = 0.1
_SAME_SEASON = 30 * DAY
_SHARE_OF_ANALOGUES = 0.2
_LARGEST_SHIFT = 2**15 - 1
_DAILY_TERMS = Calendar(daily=True, annual_waves=1)
_ARRAYS = ("quantiles", "daily", "weights", "shifts")


def checked_covariate(data: Any, name: str = "covariate") -> Series:
    """Return the first variable of some data, trimmed to the span in which it has values."""
    record = Record.of(data, [0])
    if record.begin is None:
        raise InputError(f"{name} must be one series with timestamps.")
    known = np.flatnonzero(np.isfinite(record.values[:, 0]))
    if known.size < 2 or not np.ptp(record.values[known]):
        raise InputError(f"{name} has no values that vary.")
    return record.series[int(known[0]) : int(known[-1]) + 1]


def values_at(series: Series, seconds: Array) -> Array:
    """Interpolate a series linearly at `seconds` since its start; NaN in long gaps and outside."""
    rows = np.flatnonzero(np.isfinite(series.values[:, 0]))
    places = seconds / series.dt
    values = np.interp(places, rows, series.values[rows, 0])
    after = np.clip(np.searchsorted(rows, places), 1, rows.size - 1)
    from_nearest = np.minimum(np.abs(places - rows[after - 1]), np.abs(rows[after] - places))
    is_bridged = (rows[after] - rows[after - 1] <= _LONGEST_BRIDGED) & (places >= 0)
    is_known = (is_bridged & (places <= rows[-1])) | (from_nearest < 1)
    return np.where(is_known, values, np.nan)


def _filled(level: Array, years: int) -> Array:
    """Fill gaps from the same days of the latest earlier year with data, or else with the mean."""
    a_year = round(level.size / years)
    for _ in range(years - 1):
        if np.isfinite(level).all():
            break
        level = np.where(np.isnan(level), np.roll(level, a_year), level)
    return np.nan_to_num(level)


@dataclass(frozen=True, eq=False, repr=False)
class Covariate:
    """The fitted link from a measured series to a steered chain, and the years that runs use.

    Attributes
    ----------
    name, unit : str
    offset : float
        The seconds by which the covariate's clock is ahead of the record's.
    correlation : float
        The correlation with the record's level, row by row, at that offset.
    weather_correlation : float
        The correlation of their means over 24 steps, with daily and annual cycles removed.
    step : float
        The longer of the two series' time steps, in seconds.
    quantiles : ndarray
        The quantile mapping: a row of the covariate's values, and a row of the matching levels.
    daily : ndarray
        The weights of its own daily cycle, which is left to the calendar.
    weights : ndarray
        The regression weights of its level, of that level's changes, and of its running means.
    first : numpy.datetime64
        When its years begin, on the record's clock.
    seconds : float
        How long it was measured.
    shifts : ndarray
        What it adds to the shift, in equal cells of its `years`.
    """

    name: str
    unit: str
    offset: float
    correlation: float
    weather_correlation: float
    step: float
    quantiles: Array
    daily: Array = field(default_factory=lambda: np.zeros(_DAILY_TERMS.daily_terms.shape[1]))
    weights: Array = field(default_factory=lambda: np.zeros(FEATURES))
    first: np.datetime64 = field(default_factory=lambda: np.datetime64(0, "us"))
    seconds: float = YEAR
    shifts: Array = field(default_factory=lambda: np.zeros(1, np.int16))

    @property
    def years(self) -> int:
        """The number of years that a run cycles through. The last is filled from the one before."""
        return max(ceil((self.seconds - _LEAP_DAYS) / YEAR), 1)

    def __repr__(self) -> str:
        return (
            f"<Covariate {self.name!r} of {self.seconds / YEAR:.1f} years: offset "
            f"{self.offset:+g} s, correlation {self.correlation:.2f}>"
        )


def phase(covariate: Covariate, time: np.datetime64 | None) -> int:
    return calendar.phase(time, covariate.years * YEAR, covariate.first)


def phase_step(covariate: Covariate, dt: float) -> int:
    return calendar.phase_step(dt, covariate.years * YEAR)


def analogues(covariate: Covariate, begin: np.datetime64, rank: float) -> Array:
    """Find the times in a covariate that resemble the present, as additions to its phase.

    They lie in the same season of any of its years, and the covariate's shift has about the given
    `rank` (from 0 to 1) there. A forecast that begins at one of them has weather that goes on
    from the measured level, where one from any time would leap to another.
    """
    if covariate.seconds < YEAR - _LEAP_DAYS:
        raise InputError(
            "The members of a forecast draw their weather from the covariate's years, and it has "
            "less than one. Give the covariate for the time ahead, with covariate=."
        )
    in_season = np.arange(-_SAME_SEASON, _SAME_SEASON, covariate.step) / YEAR
    turns = (np.arange(covariate.years)[:, None] + in_season).ravel() / covariate.years
    places = (turns + phase(covariate, begin) / 2**64) % 1
    shifts = covariate.shifts[(places * covariate.shifts.size).astype(int) % covariate.shifts.size]
    distances = np.abs(shifts - np.quantile(covariate.shifts, rank))
    nearest = np.argsort(distances, kind="stable")[: ceil(_SHARE_OF_ANALOGUES * turns.size)]
    # The kernels find a cell from the upper 32 bits of a phase.
    return (turns[nearest] % 1 * 2**32).astype(np.uint64) << np.uint64(32)


def longest_run(covariate: Covariate, begin: np.datetime64) -> float:
    """Return the longest run from `begin`, in seconds. A covariate under a year cannot repeat."""
    if covariate.seconds >= YEAR - _LEAP_DAYS:
        return np.inf
    slack = abs(covariate.offset) + covariate.step
    since_first = seconds_in(begin - covariate.first)
    return 0.0 if since_first < -slack else covariate.seconds + slack - since_first


class GriddedCovariate:
    """A covariate's series, mapped to the chain's level on a regular grid over whole years."""

    def __init__(self, covariate: Covariate, series: Series, begin: np.datetime64, dt: float):
        """Lay out the grid with its cell centres on rows that are `dt` apart from `begin`."""
        seconds = len(series) * series.dt
        years = replace(covariate, seconds=seconds).years
        cell = max(dt, covariate.step / _CELLS_IN_A_STEP, years * YEAR / _MOST_CELLS)
        count = round(years * YEAR / cell)
        begin_in_series = seconds_in(begin - series.start) + covariate.offset
        first_middle = begin_in_series % cell
        middle = begin + duration(first_middle - begin_in_series)
        values = values_at(series, first_middle + cell * np.arange(count))

        self.covariate = replace(covariate, first=middle - duration(cell / 2), seconds=seconds)
        self._cell = cell
        self._calendar_cells = calendar.cells(middle, cell, count)
        self._level = np.interp(values, *covariate.quantiles)

    @property
    def missing(self) -> float:
        """The share of the years that has to be filled."""
        return float(np.isnan(self._level).mean())

    def daily_cycle(self) -> Array:
        """Fit the covariate's daily cycle, so that it can be removed.

        A mean year is not a whole number of days, so that cycle would come at other hours each time
        the years repeat.
        """
        anomaly = self._level - np.nanmean(self._level)
        if self._cell > DAY / 8:
            return np.zeros_like(self.covariate.daily)
        return calendar.fitted_weights(_DAILY_TERMS.daily_terms, self._calendar_cells, anomaly)

    def features(self, daily: Array) -> Iterator[Array]:
        """Yield the level, then its neighbours in time and moving averages, less the level."""
        from scipy.signal import lfilter

        # Sums along a row are the same on every processor, which those of BLAS are not.
        cycle = (_DAILY_TERMS.daily_terms * daily).sum(axis=1)
        level = _filled(self._level - cycle[self._calendar_cells], self.covariate.years)
        cells_in_a_step = max(round(self.covariate.step / self._cell), 1)
        yield level
        for steps in _NEIGHBOURS:
            yield np.roll(level, -steps * cells_in_a_step) - level
        for steps in _MEMORIES:
            rate = 1 / (steps * cells_in_a_step)
            yield lfilter([rate], [1, rate - 1], level - level[0]) + level[0] - level

    def cells(self, begin: np.datetime64, dt: float, rows: int) -> Array:
        """Return the cell of each row, computed as the kernels do."""
        covariate = self.covariate
        phases = calendar.phases_along(phase(covariate, begin), phase_step(covariate, dt), rows)
        return ((phases >> 32) * np.uint64(self._level.size) >> 32).astype(np.int64)

    def weighted(self, daily: Array, weights: Array) -> Covariate:
        if self.covariate.years > 1 and self.missing > _NOTABLE_FILLING:
            warn(
                "covariate-gaps",
                f"{in_per_cent(self.missing)} of the {self.covariate.years} years of the covariate "
                "have no data. Runs take the same days of an earlier year there.",
            )
        total = np.zeros(self._level.size)
        for weight, feature in zip(weights, self.features(daily), strict=True):
            total += weight * feature
        shifts = fixed_point(total, DRAW, _LARGEST_SHIFT).astype(np.int16)
        return replace(self.covariate, daily=daily, weights=weights, shifts=shifts)


def with_series(covariate: Covariate, series: Series, begin: np.datetime64, dt: float) -> Covariate:
    """Apply a covariate's fitted mapping and weights to another series of the same quantity."""
    (unit,) = series.units
    if not same_unit(unit, covariate.unit):
        raise InputError(f"covariate= is in {unit}, but the model's was in {covariate.unit}.")
    gridded = GriddedCovariate(replace(covariate, name=series.names[0]), series, begin, dt)
    return gridded.weighted(covariate.daily, covariate.weights)


def contents_of(covariate: Covariate) -> tuple[storage.Header, dict[str, Array]]:
    values = {entry.name: getattr(covariate, entry.name) for entry in fields(covariate)}
    arrays = {name: values.pop(name) for name in _ARRAYS}
    return values | {"first": str(covariate.first)}, arrays


def stored_covariate(header: storage.Header, arrays: Mapping[str, Array]) -> Covariate:
    shifts = storage.stored(arrays, "shifts", "i", (-1,))
    checks.whole(shifts.size, "the covariate's cells", 1, _MOST_CELLS)
    return Covariate(
        name=checks.text(header["name"], "name"),
        unit=checks.text(header["unit"], "unit"),
        offset=checks.finite(header["offset"], "offset"),
        correlation=checks.finite(header["correlation"], "correlation"),
        weather_correlation=checks.finite(header["weather_correlation"], "correlation"),
        step=checks.positive(header["step"], "step"),
        quantiles=storage.stored(arrays, "quantiles", "f", (2, -1)),
        daily=storage.stored(arrays, "daily", "f", _DAILY_TERMS.daily_terms.shape[1:]),
        weights=storage.stored(arrays, "weights", "f", (FEATURES,)),
        first=checks.timestamp(header["first"], "first"),
        seconds=checks.positive(header["seconds"], "seconds"),
        shifts=shifts.astype(np.int16),
    )
