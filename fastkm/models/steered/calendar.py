"""The phases of the day and of the year, which steer a chain."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from _fastkm_kernels.protocol import Array
from _fastkm_kernels.steering import HOUR_BITS, SEASON_BITS

DAY = 86_400
YEAR = 31_556_952
"""The mean year of the Gregorian calendar, in seconds. Seasons keep their dates for ever."""
CELLS = 2 ** (SEASON_BITS + HOUR_BITS)

_TURN = 2**64
"""A phase is a 64-bit integer, which wraps as the day or the year does."""
_DAILY_WAVES = 2
_PARTS_OF_A_DAY = 8
_DAYS_FOR_DAILY_TERMS = 14
"""Each part of the day must have been measured on so many."""
_MONTHS = 12
_DAYS_FOR_ANNUAL_TERMS = 360
_LEAST_OF_A_MONTH = 0.2
"""All months but one must have so much data."""
_FEWEST_STEPS_IN_A_YEAR = 24
_YEARS_OF_A_CLIMATE = 1.5


def phase_steps(dt: float) -> tuple[int, int]:
    """What a step adds to the phases of the year and of the day."""
    year, day = (round(Fraction(dt) / period * _TURN) % _TURN for period in (YEAR, DAY))
    return year, day


def phases(begin: np.datetime64 | None) -> tuple[int, int]:
    """Those of the year and of the day. Both are 0 at the start of 1970."""
    microseconds = 0 if begin is None else int(begin.astype("datetime64[us]").astype(np.int64))
    year, day = (microseconds * _TURN // (period * 10**6) % _TURN for period in (YEAR, DAY))
    return year, day


def cells(begin: np.datetime64 | None, dt: float, rows: int) -> Array:
    """The cell of the calendar's table at each row: the top bits of the two phases."""
    numbers = np.arange(rows, dtype=np.uint64)
    year, day = (
        np.uint64(first) + numbers * np.uint64(step)
        for first, step in zip(phases(begin), phase_steps(dt), strict=True)
    )
    season = year >> (64 - SEASON_BITS)
    hour = day >> (64 - HOUR_BITS)
    return ((season << HOUR_BITS) + hour).astype(np.int64)


def _waves(bits: int, count: int) -> Array:
    """Columns of 1, and of the cosine and sine of some harmonics, in the middle of each cell."""
    angle = 2 * np.pi * (np.arange(2**bits) + 0.5) / 2**bits
    harmonics = [wave(k * angle) for k in range(1, count + 1) for wave in (np.cos, np.sin)]
    return np.column_stack([np.ones(2**bits), *harmonics])


def _times_measured(phase: Array, bits: int, parts: int, dt: float, period: int) -> Array:
    """How often each of some equal parts of a cycle was measured, from the cell of each step."""
    return np.bincount((phase * parts) >> bits, minlength=parts) * dt * parts / period


@dataclass(frozen=True)
class Calendar:
    """Which cycles a record can support, and why not the others."""

    daily: bool
    annual: bool
    note: str

    @classmethod
    def of(cls, begin: np.datetime64 | None, dt: float, seen: Array) -> "Calendar":
        """`seen` marks the steps that were measured."""
        if begin is None:
            note = "There is no calendar, as the data have no single run of time stamps."
            return cls(daily=False, annual=False, note=note)
        rows = np.flatnonzero(seen)
        season, hour = np.divmod(cells(begin, dt, seen.size)[rows], 2**HOUR_BITS)
        by_hour = _times_measured(hour, HOUR_BITS, _PARTS_OF_A_DAY, dt, DAY)
        by_month = _times_measured(season, SEASON_BITS, _MONTHS, dt, YEAR)
        first_to_last = (np.ptp(rows) + 2) * dt  # n steps touch n + 1 rows
        daily = dt <= DAY / _PARTS_OF_A_DAY and by_hour.min() >= _DAYS_FOR_DAILY_TERMS
        annual = (
            first_to_last >= _DAYS_FOR_ANNUAL_TERMS * DAY
            and np.sort(by_month)[1] >= _LEAST_OF_A_MONTH
            and dt <= YEAR / _FEWEST_STEPS_IN_A_YEAR
        )
        notes = []
        if not daily:
            notes.append("There are no daily terms: they need 14 days with eight steps each.")
        if not annual:
            notes.append("There are no annual terms: they need a year, with data in 11 months.")
        elif rows.size * dt < _YEARS_OF_A_CLIMATE * YEAR:
            notes.append("The annual terms take one year's weather for the climate.")
        return cls(bool(daily), bool(annual), " ".join(notes))

    @property
    def terms(self) -> Array:
        """{1, annual wave} x {1, two daily waves} in each cell, the constant first."""
        of_year = _waves(SEASON_BITS, 1 if self.annual else 0)
        of_day = _waves(HOUR_BITS, _DAILY_WAVES if self.daily else 0)
        return np.kron(of_year, of_day)
