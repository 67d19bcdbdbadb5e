"""The phases of the day and of the year, which steer a chain."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from _fastkm_kernels.protocol import Array
from _fastkm_kernels.steering import HOUR_BITS, SEASON_BITS

DAY = 86_400
YEAR = 31_556_952
"""The mean year of the Gregorian calendar, in seconds. Seasons keep their dates for ever."""
SEASONS = 2**SEASON_BITS
HOURS = 2**HOUR_BITS
CELLS = SEASONS * HOURS

_TURN = 2**64
"""A phase is a 64-bit integer, which wraps as the day or the year does."""
_DAILY_WAVES = 2
_PARTS_OF_A_DAY = 8
_DAYS_FOR_DAILY_TERMS = 14
"""The fewest days on which each part of the day must have been measured."""
_MONTHS = 12
_DAYS_FOR_ANNUAL_TERMS = 330
"""The fewest days from a record's first step to its last."""
_LEAST_OF_A_MONTH = 0.2
"""The least share of a month's data that all months but one must have."""
_FEWEST_STEPS_IN_A_YEAR = 24

MOST_ANNUAL_WAVES = 6
_WEATHER_WAVES = 30
"""The highest harmonic of the year that is used to estimate the noise floor from weather."""
_STANDING_OUT = 6 / np.log(2)
"""The power, in medians, of a significant harmonic. Noise exceeds it with probability e^-6."""
_GAPS_IN_A_WAVE = 4
"""The shortest period of a harmonic, as a multiple of the longest season without data."""
_SINGULAR = 1e-6
"""The relative singular value below which a combination of terms gets no weight."""


def phase_step(dt: float, period: int) -> int:
    """Return what one step adds to the phase of a cycle. `dt` and `period` are in seconds."""
    return round(Fraction(dt) / period * _TURN) % _TURN


def phase(time: np.datetime64 | None, period: int, zero: np.datetime64 | None = None) -> int:
    """Return the phase at `time` of a cycle that begins at `zero`, or else at the start of 1970."""
    since = _microseconds(time) - _microseconds(zero)
    return since * _TURN // (period * 10**6) % _TURN


def _microseconds(time: np.datetime64 | None) -> int:
    return 0 if time is None else int(time.astype("datetime64[us]").astype(np.int64))


def phases_along(first: int, step: int, rows: int) -> Array:
    return np.uint64(first) + np.arange(rows, dtype=np.uint64) * np.uint64(step)


def cells(begin: np.datetime64 | None, dt: float, rows: int) -> Array:
    """Return each row's cell in the calendar's table, from the top bits of the two phases."""
    year, day = (
        phases_along(phase(begin, period), phase_step(dt, period), rows) for period in (YEAR, DAY)
    )
    season = year >> (64 - SEASON_BITS)
    hour = day >> (64 - HOUR_BITS)
    return ((season << HOUR_BITS) + hour).astype(np.int64)


def _waves(bits: int, count: int) -> Array:
    """Return a Fourier basis at the middle of each cell: 1, then cos and sin of each harmonic."""
    angle = 2 * np.pi * (np.arange(2**bits) + 0.5) / 2**bits
    harmonics = [wave(k * angle) for k in range(1, count + 1) for wave in (np.cos, np.sin)]
    return np.column_stack([np.ones(2**bits), *harmonics])


def _times_measured(cell: Array, bits: int, parts: int, dt: float, period: int) -> Array:
    """Return how often each of some equal parts of a cycle was measured, given each step's cell."""
    return np.bincount((cell * parts) >> bits, minlength=parts) * dt * parts / period


def _longest_unmeasured(season: Array) -> int:
    """Return the longest run of consecutive seasons without a step, wrapping around the year."""
    measured = np.unique(season)
    return int(np.diff(measured, append=measured[0] + SEASONS).max()) - 1


def _annual_waves(season: Array, level: Array, dt: float) -> int:
    """Count the annual harmonics, up to the last significant one in the level's periodogram."""
    if dt > YEAR / (2 * _WEATHER_WAVES):  # too coarse to show the weather's waves
        return 1
    by_season = np.bincount(season, level - level.mean(), SEASONS)
    power = np.abs(np.fft.rfft(by_season)[1 : _WEATHER_WAVES + 1]) ** 2
    stands_out = power[:MOST_ANNUAL_WAVES] > _STANDING_OUT * np.median(power[MOST_ANNUAL_WAVES:])
    shown = 1 + np.flatnonzero(stands_out).max(initial=0)
    # A wave that fits into a gap could do anything there.
    supported = SEASONS // max(_GAPS_IN_A_WAVE * _longest_unmeasured(season), 1)
    return int(max(min(shown, supported), 1))


def why_not_annual(begin: np.datetime64 | None, dt: float, seen: Array) -> str:
    """Say why a record with these rows cannot have annual terms, or return "" if it can."""
    if begin is None:
        return "the record has no dates"
    rows = np.flatnonzero(seen)
    season = cells(begin, dt, seen.size)[rows] // HOURS
    days = (np.ptp(rows) + 1) * dt / DAY
    by_month = _times_measured(season, SEASON_BITS, _MONTHS, dt, YEAR)
    months = int((by_month >= _LEAST_OF_A_MONTH).sum())
    if days < _DAYS_FOR_ANNUAL_TERMS:
        return f"the record spans {days:.0f} days, and they need {_DAYS_FOR_ANNUAL_TERMS}"
    if dt > YEAR / _FEWEST_STEPS_IN_A_YEAR:
        return f"they need {_FEWEST_STEPS_IN_A_YEAR} steps in a year"
    if months < _MONTHS - 1:
        return f"{months} months of the year have six days of data, and they need {_MONTHS - 1}"
    return ""


@dataclass(frozen=True)
class Calendar:
    """The daily and annual cycles that a record supports, with notes on those that it does not."""

    daily: bool
    annual_waves: int
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, begin: np.datetime64 | None, dt: float, level: Array) -> "Calendar":
        """Choose the cycles for a record. `level` is that after each step, or NaN in a gap."""
        if begin is None:
            note = "There is no calendar, as the data have no single run of timestamps."
            return cls(daily=False, annual_waves=0, notes=(note,))
        rows = np.flatnonzero(np.isfinite(level))
        season, hour = np.divmod(cells(begin, dt, level.size)[rows], HOURS)
        by_hour = _times_measured(hour, HOUR_BITS, _PARTS_OF_A_DAY, dt, DAY)
        daily = bool(dt <= DAY / _PARTS_OF_A_DAY and by_hour.min() >= _DAYS_FOR_DAILY_TERMS)
        notes = []
        if not daily:
            notes.append("There are no daily terms: they need 14 days with eight steps each.")
        if reason := why_not_annual(begin, dt, np.isfinite(level)):
            notes.append(f"There are no annual terms: {reason}.")
            return cls(daily, annual_waves=0, notes=tuple(notes))
        return cls(daily, _annual_waves(season, level[rows], dt), tuple(notes))

    @property
    def slow_terms(self) -> Array:
        """The constant and the annual waves, in each season."""
        return _waves(SEASON_BITS, self.annual_waves)

    @property
    def daily_terms(self) -> Array:
        """The products of {1, the first annual harmonic} with two daily harmonics, in each cell."""
        of_year = _waves(SEASON_BITS, min(self.annual_waves, 1))
        of_day = _waves(HOUR_BITS, _DAILY_WAVES if self.daily else 0)[:, 1:]
        return np.kron(of_year, of_day)

    @property
    def terms(self) -> Array:
        """The slow terms and then the daily ones, in each cell."""
        return np.hstack([self.slow_terms.repeat(HOURS, axis=0), self.daily_terms])


def fitted_weights(terms: Array, cells: Array, values: Array) -> Array:
    """Fit the weights of some calendar terms to the finite values, by least squares."""
    known = np.isfinite(values)
    visits = np.bincount(cells[known], minlength=CELLS)
    return projection(terms, visits) @ np.bincount(cells[known], values[known], CELLS)


def projection(terms: Array, visits: Array) -> Array:
    """Return the matrix that maps sums of values by cell to the weights of a least-squares fit."""
    return np.linalg.pinv((terms.T * visits) @ terms, _SINGULAR) @ terms.T
