"""A measured series that shifts each step of a steered chain. Runs take its years in turn."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from math import ceil
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, storage
from fastkm.base.diagnostics import warn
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
"""Between a covariate's values lie straight lines, and finer cells would add nothing."""
_MOST_CELLS = 2**24
_LEAP_DAYS = 2 * DAY
"""Calendar years may last this much longer than as many mean years, and still count as those."""
_NOTABLE_FILLING = 0.1
_SAME_SEASON = 30 * DAY
_SHARE_OF_ANALOGUES = 0.2
_LARGEST_SHIFT = 2**15 - 1
_DAILY_TERMS = Calendar(daily=True, annual_waves=1)
_ARRAYS = ("quantiles", "daily", "weights", "shifts")


def checked_covariate(data: Any, name: str = "covariate") -> Series:
    """Its first variable, from its first value to its last."""
    record = Record.of(data, [0])
    if record.begin is None:
        raise InputError(f"{name} must be one series with time stamps.")
    known = np.flatnonzero(np.isfinite(record.values[:, 0]))
    if known.size < 2 or not np.ptp(record.values[known]):
        raise InputError(f"{name} has no values that vary.")
    return record.series[int(known[0]) : int(known[-1]) + 1]


def values_at(series: Series, seconds: Array) -> Array:
    """At some times since its first row: on straight lines, or NaN in a long gap and outside."""
    rows = np.flatnonzero(np.isfinite(series.values[:, 0]))
    places = seconds / series.dt
    values = np.interp(places, rows, series.values[rows, 0])
    after = np.clip(np.searchsorted(rows, places), 1, rows.size - 1)
    from_nearest = np.minimum(np.abs(places - rows[after - 1]), np.abs(rows[after] - places))
    is_bridged = (rows[after] - rows[after - 1] <= _LONGEST_BRIDGED) & (places >= 0)
    is_known = (is_bridged & (places <= rows[-1])) | (from_nearest < 1)
    return np.where(is_known, values, np.nan)


def _filled(level: Array, years: int) -> Array:
    """A gap takes the same days of the last year before it that has them, or else the mean."""
    a_year = round(level.size / years)
    for _ in range(years - 1):
        if np.isfinite(level).all():
            break
        level = np.where(np.isnan(level), np.roll(level, a_year), level)
    return np.nan_to_num(level)


@dataclass(frozen=True, eq=False, repr=False)
class Covariate:
    """How a steered chain follows a measured series, and the years of it that runs take.

    Attributes
    ----------
    name, unit : str
    offset : float
        The seconds by which the covariate's clock is ahead of the record's.
    correlation : float
        With the record's level, row by row, at that offset.
    weather_correlation : float
        That of their means over a day, or 24 of the covariate's steps, without the seasons.
    step : float
        In seconds: the longer of the two series' time steps.
    quantiles : ndarray
        The covariate's values, above the chain's levels that they stand for.
    daily : ndarray
        The weights of its own daily cycle, which is left to the calendar.
    weights : ndarray
        Those of its level, of that level's changes, and of its running means.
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
        """The years that a run takes in turn. The last is filled up from the one before."""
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
    """In seconds. Less than a year cannot be taken in turn, so a run must lie within it."""
    if covariate.seconds >= YEAR - _LEAP_DAYS:
        return np.inf
    slack = abs(covariate.offset) + covariate.step
    since_first = seconds_in(begin - covariate.first)
    return 0.0 if since_first < -slack else covariate.seconds + slack - since_first


class Laid:
    """A covariate's series as the chain's level, in equal cells of whole years."""

    def __init__(self, covariate: Covariate, series: Series, begin: np.datetime64, dt: float):
        """The middles of the cells are in step with rows that lie `dt` apart from `begin` on."""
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

    def own_daily_cycle(self) -> Array:
        """A mean year is not whole days, so in later turns that would come at other hours."""
        own = self._level - np.nanmean(self._level)
        if self._cell > DAY / 8:
            return np.zeros_like(self.covariate.daily)
        return calendar.fitted_weights(_DAILY_TERMS.daily_terms, self._calendar_cells, own)

    def features(self, daily: Array) -> Iterator[Array]:
        """The level; and less the level, its neighbours in time and its running means."""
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
        """The cell of each row, as the kernels find it."""
        own = self.covariate
        phases = calendar.phases_along(phase(own, begin), phase_step(own, dt), rows)
        return ((phases >> 32) * np.uint64(self._level.size) >> 32).astype(np.int64)

    def weighted(self, daily: Array, weights: Array) -> Covariate:
        if self.covariate.years > 1 and self.missing > _NOTABLE_FILLING:
            warn(
                "covariate-gaps",
                f"{self.missing:.0%} of the {self.covariate.years} years of the covariate "
                "have no data. Runs take the same days of an earlier year there.",
            )
        total = np.zeros(self._level.size)
        for weight, feature in zip(weights, self.features(daily), strict=True):
            total += weight * feature
        shifts = fixed_point(total, DRAW, _LARGEST_SHIFT).astype(np.int16)
        return replace(self.covariate, daily=daily, weights=weights, shifts=shifts)


def with_series(covariate: Covariate, series: Series, begin: np.datetime64, dt: float) -> Covariate:
    """The same way of following another series of its kind."""
    (unit,) = series.units
    if not same_unit(unit, covariate.unit):
        raise InputError(f"covariate= is in {unit}, but the model's was in {covariate.unit}.")
    laid = Laid(replace(covariate, name=series.names[0]), series, begin, dt)
    return laid.weighted(covariate.daily, covariate.weights)


def contents_of(covariate: Covariate) -> tuple[storage.Header, dict[str, Array]]:
    values = {own.name: getattr(covariate, own.name) for own in fields(covariate)}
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
