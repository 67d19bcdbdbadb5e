"""Telling a turbine's normal operation from stops and curtailment.

A stop is idle power in a wind that should give more. Curtailment is power that holds one level
while the wind should give more. What the wind should give is learnt from the other rows.

Either needs evidence beyond the record's own scatter. A distant mast shows wind in many a true
calm, and smooth model output holds every level for a while.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.series import Series
from fastkm.wind.conventions import (
    NO_BIN,
    SECONDS_PER_HOUR,
    TOP_QUANTILE,
    speed_and_power,
    speed_bins,
)
from fastkm.wind.inputs import as_turbine
from fastkm.wind.stretches import count_in, covered, near, steady, stretches_of

# Shares of the turbine's top power.
_IDLE = 0.01  # up to this, the turbine gives no power
_SOME_WIND = 0.05  # a wind that should give this is no calm
_GOOD_WIND = 0.15  # in a wind that should give this, an idle row is a stop
_LIGHT_WIND = 1.5 * _GOOD_WIND  # in a wind that should give less, power is steady by itself
_FLAT = 0.01  # power that varies by less holds a level
_FULL_LOAD = 0.9  # a level above this may be the rated power
_FULL_LOAD_SPREAD = 2 * _FLAT  # a level this close to that one is the same
_SHORTFALL_LIMITS = (0.05, _GOOD_WIND)  # of how far under the expected power is short of it
_TOLERANCE_LIMITS = (0.002, 1.5 * _FLAT)  # of how far from a level is still at it

_BARELY_RUNNING = 0.04  # the speeds at which it gives less show where it starts

_MEDIAN = 0.5
_ONE_SIGMA_BELOW = 0.16
"""The quantile that lies a standard deviation under the median of a normal law."""
_SIGMAS = 3
"""The standard deviations beyond which a difference is not taken for scatter."""
_CALM_SIGMAS = 2
"""Fewer will do for a calm, as its true speed lies below that at which the turbine starts."""

_FEWEST_IN_BIN = 3
"""The rows that an IEC bin needs to say what its wind should give."""
_MOST_ROWS = 10**6
"""What the wind should give is learnt from so many evenly spaced rows, as they must be sorted."""
_FEWEST_IN_A_ROW = 3
"""The rows that a held level or a standstill takes at least, however long the step."""
_USUAL_ROWS_PER_HOUR = 6
"""A series without a clock is taken to hold ten-minute means."""
_LEVEL_CLEARANCE = 1.5
"""In widths of a cluster: values this close to a level cannot form another."""
_HOURS_IN_FORCE = 12
"""A limit is in force for so long before and after a row that shows it."""
_RECURRING = 5
"""A limit that is seen in so many separate stretches needs less evidence in the others."""
_ROUNDS = 3
"""At most, of the search for curtailment."""
_FLAT_BY_CHANCE = 0.03
"""A window is long enough if, at a typical partial load, a smaller share of the rows is flat."""
_LONGEST_WINDOW_HOURS = 12
_LOAD_BANDS = 20
"""Partial load is cut into so many. A limit lies in one, so their median does not feel it."""
_WINDOWS_IN_A_PLATEAU = 4
"""Chance does not hold a level for so long."""
_NEIGHBOURS = 6
_CROWDED = 0.75
_PILE = 4
"""A limit has this many times the rows of that quantile of so many levels on either side."""
_RARE = 0.02
"""The calm hours of standstills this rare move a curve by less than its sampling error."""


@dataclass(frozen=True, eq=False)
class Curtailment:
    """One level at which a turbine's power was held.

    Attributes
    ----------
    level : float
        In the unit of the power.
    rows : ndarray
        The numbers of the rows at that level.
    periods : ndarray
        The first and last row of each period in which the limit was in force, periods x 2.
    """

    level: float
    rows: Array = field(repr=False)
    periods: Array = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Operation:
    """The operating state of each row. A row without speed or power has none.

    Attributes
    ----------
    normal, stopped, curtailed : ndarray of bool
        A standstill is `stopped` for all its length, calm hours included.
    stops : ndarray of bool
        The stopped rows in a good wind: one that should give 15 % of the top power.
    unrestricted : ndarray of bool
        The rows on which curves rest: normal ones that no limit could have cut off. If standstills
        fill under 2 % of the time, their calm hours stay in.
    expected : ndarray
        The median power of normal operation at each row's speed.
    curtailments : tuple of Curtailment
        By falling number of rows.
    """

    normal: Array
    stopped: Array
    curtailed: Array
    stops: Array
    unrestricted: Array
    expected: Array
    curtailments: tuple[Curtailment, ...]

    def __repr__(self) -> str:
        return (
            f"<Operation: {self.normal.sum():,} rows normal, {self.stopped.sum():,} stopped, "
            f"{self.curtailed.sum():,} curtailed>"
        )


def complete_rows(operation: Operation) -> Array:
    """The mask of the rows that have a speed and a power, and so a state."""
    return operation.normal | operation.stopped | operation.curtailed


class _Record:
    """A turbine's rows, and what can be said of each before the curtailment is known."""

    def __init__(self, series: Series) -> None:
        speed, power = speed_and_power(series)
        self.complete = np.isfinite(speed) & np.isfinite(power)
        self.speed = speed
        self.power = np.where(self.complete, power, np.nan)
        self.bins = speed_bins(series)
        top = float(np.quantile(power[self.complete], TOP_QUANTILE, method="lower"))
        self.top = max(top, 1e-300)  # positive, even if the turbine never runs

        self.rows_per_hour = _USUAL_ROWS_PER_HOUR
        if series.time_unit == "s":
            self.rows_per_hour = max(1, round(SECONDS_PER_HOUR / series.dt))
        # Half an hour, made odd so that it has a middle row.
        self.window = max(_FEWEST_IN_A_ROW, self.rows_per_hour // 2) | 1

        self.idle = self.power <= _IDLE * self.top
        self.running = (self.power > _IDLE * self.top) & (self.bins != NO_BIN)
        self.flat = self.running & steady(self.power, self.window, _FLAT * self.top)
        longest = _LONGEST_WINDOW_HOURS * self.rows_per_hour
        while self._flat_by_chance() > _FLAT_BY_CHANCE and self.window < longest:
            self.window = math.ceil(1.5 * self.window) | 1
            self.flat = self.running & steady(self.power, self.window, _FLAT * self.top)
        long_window = _WINDOWS_IN_A_PLATEAU * self.window | 1
        self.plateaus = self.running & steady(self.power, long_window, _FLAT * self.top)

    def _flat_by_chance(self) -> float:
        bands: dict[str, Any] = {
            "bins": _LOAD_BANDS,
            "range": (_SOME_WIND * self.top, _FULL_LOAD * self.top),
        }
        rows, _ = np.histogram(self.power[self.running], **bands)
        flat, _ = np.histogram(self.power[self.flat], **bands)
        return float(np.median(flat / np.maximum(rows, 1)))

    def beyond_calm(self) -> Array:
        """The rows whose speed is too high for a calm, given its scatter at the start."""
        starting = self.speed[self.running & (self.power <= _BARELY_RUNNING * self.top)]
        if starting.size < _FEWEST_IN_BIN:
            return self.complete
        low, typical = np.quantile(starting, [_ONE_SIGMA_BELOW, _MEDIAN])
        # The lower side gives the scatter, as rows that are partly stopped lie on the upper one.
        return self.speed > typical + _CALM_SIGMAS * (typical - low)

    def quantile_curve(self, mask: Array, q: float) -> Array:
        """The q-quantile of some rows' power at every row's speed, made to rise with the speed."""
        rows = np.flatnonzero(mask)
        rows = rows[:: rows.size // _MOST_ROWS + 1]
        rows = rows[np.lexsort((self.power[rows], self.bins[rows]))]  # by bin, then by power
        _, first, counts = np.unique(self.bins[rows], return_index=True, return_counts=True)
        filled = counts >= _FEWEST_IN_BIN
        if filled.sum() < 2:
            return np.zeros(self.speed.size)
        speeds = np.add.reduceat(self.speed[rows], first) / counts
        ranks = np.rint(q * (counts - 1)).astype(int)
        powers = self.power[rows[first + ranks]]
        rising = np.maximum.accumulate(powers[filled])
        return np.interp(self.speed, speeds[filled], rising, left=0.0)

    def levels(self, mask: Array) -> list[float]:
        """The powers around which two windows' worth of these rows cluster, fullest first."""
        width = _FLAT * self.top
        rest = np.sort(self.power[mask])
        levels = []
        while rest.size:
            # For each value, how many lie from it up to one width above it.
            sizes = np.searchsorted(rest, rest + width, side="right") - np.arange(rest.size)
            fullest = int(np.argmax(sizes))
            if sizes[fullest] < 2 * self.window:
                break
            level = float(np.median(rest[fullest : fullest + sizes[fullest]]))
            levels.append(level)
            rest = rest[np.abs(rest - level) > _LEVEL_CLEARANCE * width]
        return levels

    def stands_out(self, level: float, mask: Array) -> bool:
        """Whether these rows pile up at a level. Chance spreads them over its neighbours too."""
        width = _FLAT * self.top
        offsets = np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
        edges = level + (np.append(offsets, _NEIGHBOURS + 1) - 0.5) * width
        counts, _ = np.histogram(self.power[mask], edges)
        # A limit may spill into the next band, and idle power is in no band.
        others = counts[(np.abs(offsets) > 1) & (edges[:-1] > _IDLE * self.top)]
        return bool(counts[_NEIGHBOURS] > _PILE * np.quantile(others, _CROWDED))

    def clip(self, power: Array, shares: tuple[float, float]) -> Array:
        """A power, kept between two shares of the top."""
        low, high = shares
        return np.clip(power, low * self.top, high * self.top)


def _periods(rows: Array, stretches: Array) -> Array:
    """The first and the last of these rows in each stretch that has any."""
    stretch_of_row = np.searchsorted(stretches[:, 0], rows, "right")
    first = np.flatnonzero(np.diff(stretch_of_row, prepend=-1))
    last_rows = np.append(rows[first[1:] - 1], rows[-1:])
    return np.column_stack([rows[first], last_rows])


def _curtailment(
    record: _Record, level: float, short: Array, stands_out: bool
) -> tuple[Curtailment, Array]:
    """The rows at a level, and those at which its limit may be in force.

    It is in force for half a day around rows that show it, unless the power exceeds it sooner.
    `short` marks the rows that give less than their wind should. If the level does not stand out
    among its neighbours, only a long plateau shows it.
    """
    power = record.power
    distance = np.abs(power - level)
    held_short = (record.flat if stands_out else record.plateaus) & short
    scatter = power[held_short & (distance <= _FLAT * record.top)].std()
    tolerance = record.clip(_SIGMAS * scatter, _TOLERANCE_LIMITS)
    at_level = distance <= tolerance

    exceeded = power > level + 2 * tolerance
    stretches = stretches_of(~exceeded)  # a gap does not end one
    shown = count_in(at_level & held_short, stretches) > 0
    evident = at_level & short
    # If it recurs, a shortfall alone is evidence, and so is holding alone.
    if stands_out and shown.sum() >= _RECURRING:
        evident |= steady(np.where(at_level, power, np.nan), _FEWEST_IN_A_ROW, np.inf)
        shown = count_in(evident, stretches) > 0
    stretches = stretches[shown]

    inside = covered(stretches, power.size)
    in_force = inside & near(evident & inside, _HOURS_IN_FORCE * record.rows_per_hour)
    rows = np.flatnonzero(at_level & in_force)
    return Curtailment(level, rows, _periods(rows, stretches)), in_force


def _suspects(record: _Record) -> Array:
    """The rows that hold a level below full load. Any of them may be curtailed."""
    highest = max(record.levels(record.flat), default=0.0)
    ceiling = np.inf
    if highest > _FULL_LOAD * record.top:
        ceiling = highest - _FULL_LOAD_SPREAD * record.top
    return record.flat & (record.power > _SOME_WIND * record.top) & (record.power < ceiling)


class _Limits(NamedTuple):
    curtailments: list[Curtailment]
    curtailed: Array
    cut_off: Array
    """The curtailed rows, and those in a wind at which a limit in force could bite."""


def _limits_against(record: _Record, standard: Array) -> _Limits:
    """The limits that show, if the rows marked as `standard` say what the wind should give."""
    typical = record.quantile_curve(standard, _MEDIAN)
    low = record.quantile_curve(standard, _ONE_SIGMA_BELOW)
    high = 3 * typical - 2 * low  # two standard deviations above the median
    margin = record.clip(_SIGMAS * (typical - low), _SHORTFALL_LIMITS)
    short = (typical - record.power > margin) & (typical > _LIGHT_WIND * record.top)

    curtailments = []
    curtailed = np.zeros(record.power.size, bool)
    could_bite = np.zeros(record.power.size, bool)
    held_short = record.flat & short
    for level in record.levels(held_short):
        stands_out = record.stands_out(level, held_short)
        on_a_plateau = (
            record.plateaus & short & (np.abs(record.power - level) <= _FLAT * record.top)
        )
        # Every turbine lingers where it barely runs.
        if level <= _BARELY_RUNNING * record.top or not (stands_out or on_a_plateau.any()):
            continue
        curtailment, in_force = _curtailment(record, level, short, stands_out)
        if curtailment.rows.size:
            curtailments.append(curtailment)
        curtailed[curtailment.rows] = True
        could_bite |= in_force & (high > level)
    curtailments.sort(key=lambda each: -each.rows.size)
    return _Limits(curtailments, curtailed, cut_off=curtailed | could_bite)


def _limits(record: _Record) -> _Limits:
    """Curtailed rows must not set the standard, so each round cleans it for the next."""
    cut_off = _suspects(record)
    for _ in range(_ROUNDS):
        limits = _limits_against(record, standard=record.running & ~cut_off)
        if not limits.curtailments:
            break
        cut_off = limits.cut_off
    return limits


def _standstills(record: _Record, expected: Array) -> Array:
    """The rows of the idle stretches that hold an hour of some wind. A gap does not end one."""
    stretches = stretches_of(record.idle | ~record.complete)
    idle_in_wind = record.idle & record.beyond_calm() & (expected > _SOME_WIND * record.top)
    lasting = count_in(idle_in_wind, stretches) >= max(record.rows_per_hour, _FEWEST_IN_A_ROW)
    return record.idle & covered(stretches[lasting], record.power.size)


def classify(series: Series) -> Operation:
    """Find which rows of a turbine are normal, stopped or curtailed.

    Parameters
    ----------
    series : Series or DataFrame
        Speed, power and optionally direction.

    Returns
    -------
    Operation

    Notes
    -----
    A limit is found if the power holds it for half an hour (three rows at least) in a wind that
    should give 5 % of the top power more; or for longer, if the record is so smooth that any level
    holds that long. A limit that follows the wind, or that never lifts, is
    not seen.
    """
    record = _Record(as_turbine(series))
    curtailments, curtailed, cut_off = _limits(record)

    # Until the stops are known, only rows with power can say what the wind should give.
    when_running = record.quantile_curve(record.running & ~cut_off, _MEDIAN)
    stops = record.idle & record.beyond_calm() & (when_running > _GOOD_WIND * record.top)
    stopped = stops | _standstills(record, when_running)
    normal = record.complete & ~stopped & ~curtailed

    rarely_stopped = stopped[record.complete].mean() < _RARE
    left_out = stops if rarely_stopped else stopped
    return Operation(
        normal=normal,
        stopped=stopped,
        curtailed=curtailed,
        stops=stops,
        unrestricted=record.complete & ~cut_off & ~left_out,
        expected=record.quantile_curve(normal & ~cut_off & (record.bins != NO_BIN), _MEDIAN),
        curtailments=tuple(curtailments),
    )


def find_stops(series: Series) -> Array:
    """The rows without power in a good wind.

    Parameters
    ----------
    series : Series or DataFrame
        Speed, power and optionally direction.

    Returns
    -------
    ndarray of bool
        `classify(series).stops`.
    """
    return classify(series).stops
