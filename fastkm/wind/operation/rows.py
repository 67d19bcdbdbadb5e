"""A turbine's rows, with the masks and quantile curves from which they are classified.

A loss needs evidence beyond the record's own scatter. A distant mast shows wind in many a true
calm, and smooth model output holds every level for a while.
"""

import math
from copy import copy
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.series import Series
from fastkm.wind.conventions import (
    NO_BIN,
    SECONDS_PER_DAY,
    SECONDS_PER_HOUR,
    TOP_QUANTILE,
    bins_of,
    speed_and_power,
    speed_step,
)
from fastkm.wind.stretches import steady

# Shares of the turbine's top power.
IDLE = 0.01  # up to this, the turbine gives no power
BARELY_RUNNING = 0.04  # the speeds at which it gives less show where it starts
SOME_WIND = 0.05  # a wind that should give this is no calm
GOOD_WIND = 0.15  # in a wind that should give this, an idle row is a stop
FLAT = 0.01  # power that varies by less holds a level
FULL_LOAD = 0.9  # a level above this may be the rated power

# Quantiles of a normal distribution.
ONE_SIGMA_BELOW = 0.16
MEDIAN = 0.5
ONE_SIGMA_ABOVE = 0.84
SIGMAS = 3
"""The standard deviations beyond which a difference is not taken for scatter."""
_CALM_SIGMAS = 2
"""The standard deviations that rule out a calm. Fewer suffice, as a calm lies below cut-in."""

HOURS_PER_DAY = 24
DAYS_PER_YEAR = 365.25

_ROUNDING = 1e-6
"""Keeps a row that begins on the hour from being rounded into the hour before."""
_FEWEST_IN_BIN = 3
"""The rows that an IEC bin needs to give an expected power."""
_MOST_ROWS = 10**6
"""The most rows, evenly spaced, from which the expected power is estimated. They must be sorted."""
FEWEST_IN_A_ROW = 3
"""The rows that a held level or a standstill takes at least, however long the step."""
_USUAL_ROWS_PER_HOUR = 6
"""A series without a clock is taken to hold ten-minute means."""
_MOST_ACCIDENTALLY_FLAT = 0.03
"""The share of partial-load rows that may be flat by accident. The window grows until it is met."""
_LONGEST_WINDOW_HOURS = 12
_LOAD_BANDS = 20
"""The number of power bands in partial load. A limit fills one, and hardly moves their median."""
_WINDOWS_IN_A_PLATEAU = 4
"""The length of a plateau, in windows. Power does not hold a level so long by accident."""


class TurbineRows:
    """A turbine's rows, with those that are idle, that run, and that hold a level."""

    def __init__(self, series: Series) -> None:
        speed, power = speed_and_power(series)
        self.complete = np.isfinite(speed) & np.isfinite(power)
        self.speed = speed
        self.power = np.where(self.complete, power, np.nan)
        self.step = speed_step(series)
        self.bins = bins_of(speed, power, self.step)
        top = float(np.quantile(power[self.complete], TOP_QUANTILE, method="lower"))
        self.top = max(top, 1e-300)  # positive, even if the turbine never runs

        self._sort()

        self.rows_per_hour = _USUAL_ROWS_PER_HOUR
        rows_per_day = HOURS_PER_DAY * float(_USUAL_ROWS_PER_HOUR)
        if series.time_unit == "s":
            self.rows_per_hour = max(1, round(SECONDS_PER_HOUR / series.dt))
            rows_per_day = SECONDS_PER_DAY / series.dt
        self.days = np.arange(speed.size) / rows_per_day  # since the first row
        # Half an hour, made odd so that it has a middle row.
        self.window = max(FEWEST_IN_A_ROW, self.rows_per_hour // 2) | 1

        self.idle = self.power <= IDLE * self.top
        self.running = (self.power > IDLE * self.top) & (self.bins != NO_BIN)
        self.flat = self.running & steady(self.power, self.window, FLAT * self.top)
        longest = _LONGEST_WINDOW_HOURS * self.rows_per_hour
        while self._accidentally_flat() > _MOST_ACCIDENTALLY_FLAT and self.window < longest:
            self.window = math.ceil(1.5 * self.window) | 1
            self.flat = self.running & steady(self.power, self.window, FLAT * self.top)
        long_window = _WINDOWS_IN_A_PLATEAU * self.window | 1
        self.plateaus = self.running & steady(self.power, long_window, FLAT * self.top)

    def _sort(self) -> None:
        rows = np.flatnonzero(self.complete)
        rows = rows[:: rows.size // _MOST_ROWS + 1]
        self._in_order = rows[np.lexsort((self.power[rows], self.bins[rows]))]  # by bin, then power

    def periods(self, per_hour: int) -> Array:
        """Give the number of the hour, or of the part of an hour, in which each row begins."""
        return (self.days * HOURS_PER_DAY * per_hour + _ROUNDING).astype(int)

    def with_speed(self, speed: Array) -> "TurbineRows":
        other = copy(self)
        other.speed = speed
        other.bins = bins_of(speed, self.power, self.step)
        other._sort()
        return other

    def with_power(self, power: Array) -> "TurbineRows":
        other = copy(self)
        other.power = power
        other._sort()
        return other

    def _accidentally_flat(self) -> float:
        """Return the share of flat rows in the median band of partial load."""
        bands: dict[str, Any] = {
            "bins": _LOAD_BANDS,
            "range": (SOME_WIND * self.top, FULL_LOAD * self.top),
        }
        rows, _ = np.histogram(self.power[self.running], **bands)
        flat, _ = np.histogram(self.power[self.flat], **bands)
        return float(np.median(flat / np.maximum(rows, 1)))

    def beyond_calm(self) -> Array:
        """Mark the rows whose speed is too high for a calm, given the scatter at cut-in."""
        starting = self.speed[self.running & (self.power <= BARELY_RUNNING * self.top)]
        if starting.size < _FEWEST_IN_BIN:
            return self.complete
        low, typical = np.quantile(starting, [ONE_SIGMA_BELOW, MEDIAN])
        # The lower side gives the scatter, as rows that are partly stopped lie on the upper one.
        return self.speed > typical + _CALM_SIGMAS * (typical - low)

    def quantile_curve(self, mask: Array, q: float) -> Array:
        """Give the q-quantile of some rows' power at every row's speed."""
        return np.interp(self.speed, *self.quantile_points(mask, q), left=0.0)

    def quantile_points(self, mask: Array, q: float) -> tuple[Array, Array]:
        """Return each bin's mean speed and q-quantile of the power, made non-decreasing."""
        rows = self._in_order[mask[self._in_order]]
        _, first, counts = np.unique(self.bins[rows], return_index=True, return_counts=True)
        filled = counts >= _FEWEST_IN_BIN
        if filled.sum() < 2:
            return np.zeros(1), np.zeros(1)
        speeds = np.add.reduceat(self.speed[rows], first) / counts
        ranks = np.rint(q * (counts - 1)).astype(int)
        powers = self.power[rows[first + ranks]][filled]
        # The fullest bin is the surest. In a calm, one day of an iced anemometer can fill a bin.
        downwards = powers[counts[filled].argmax() :: -1]
        np.minimum.accumulate(downwards, out=downwards)
        return speeds[filled], np.maximum.accumulate(powers)

    def clip(self, power: Array | float, shares: tuple[float, float]) -> Array:
        """Clip a power between two shares of the top power."""
        low, high = shares
        return np.clip(power, low * self.top, high * self.top)
