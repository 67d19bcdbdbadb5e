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


def phase_steps(dt: float) -> tuple[int, int]:
    """What a step adds to the phases of the year and of the day, in 2**64ths of a turn."""
    year, day = (round(Fraction(dt) / period * 2**64) % 2**64 for period in (YEAR, DAY))
    return year, day


def phases(begin: np.datetime64 | None, dt: float, row: int) -> tuple[int, int]:
    """At a row of a run. Both are 0 at the start of 1970."""
    since = 0 if begin is None else int(begin.astype("datetime64[us]").astype(np.int64))
    year, day = (
        (since * 2**64 // (period * 10**6) + row * step) % 2**64
        for period, step in zip((YEAR, DAY), phase_steps(dt), strict=True)
    )
    return year, day


def cells(begin: np.datetime64 | None, dt: float, rows: int) -> Array:
    """The cell of the calendar's table at each row."""
    year, day = (
        np.uint64(first) + np.arange(rows, dtype=np.uint64) * np.uint64(step)
        for first, step in zip(phases(begin, dt, 0), phase_steps(dt), strict=True)
    )
    return ((year >> 64 - SEASON_BITS << HOUR_BITS) + (day >> 64 - HOUR_BITS)).astype(np.int64)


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
            return cls(
                False, False, "There is no calendar, as the data have no single run of time stamps."
            )
        rows = np.flatnonzero(seen)
        season, hour = np.divmod(cells(begin, dt, seen.size)[rows], 2**HOUR_BITS)
        months = np.bincount(season * 12 >> SEASON_BITS, minlength=12) * dt * 12 / YEAR
        hours = np.bincount(hour * 8 >> HOUR_BITS, minlength=8) * dt * 8 / DAY
        daily = dt <= DAY / 8 and hours.min() >= 14
        annual = (
            (np.ptp(rows) + 2) * dt >= 360 * DAY and np.sort(months)[1] >= 0.2 and dt <= YEAR / 24
        )
        notes = ["There are no daily terms: they need 14 days with eight steps each."] * (not daily)
        if not annual:
            notes.append("There are no annual terms: they need a year, with data in 11 months.")
        elif rows.size * dt < 1.5 * YEAR:
            notes.append("The annual terms take one year's weather for the climate.")
        return cls(bool(daily), bool(annual), " ".join(notes))

    @property
    def terms(self) -> Array:
        """{1, annual wave} x {1, two daily waves} in each cell, the constant first."""

        def waves(bits: int, count: int) -> Array:
            angle = 2 * np.pi * (np.arange(2**bits) + 0.5) / 2**bits
            harmonics = [f(k * angle) for k in range(1, count + 1) for f in (np.cos, np.sin)]
            return np.column_stack([np.ones(2**bits), *harmonics])

        return np.kron(waves(SEASON_BITS, int(self.annual)), waves(HOUR_BITS, 2 * self.daily))
