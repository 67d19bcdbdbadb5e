"""Curtailment: power that holds one level, while the wind should give more."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.operation.rows import (
    BARELY_RUNNING,
    FEWEST_IN_A_ROW,
    FLAT,
    FULL_LOAD,
    GOOD_WIND,
    IDLE,
    MEDIAN,
    ONE_SIGMA_BELOW,
    SIGMAS,
    SOME_WIND,
    Rows,
)
from fastkm.wind.stretches import count_in, covered, near, steady, stretches_of

# Shares of the turbine's top power.
_LIGHT_WIND = 1.5 * GOOD_WIND  # in a wind that should give less, power is steady by itself
_FULL_LOAD_SPREAD = 2 * FLAT  # a level this close to that one is the same
_SHORTFALL_LIMITS = (0.05, GOOD_WIND)  # of how far under the expected power is short of it
_TOLERANCE_LIMITS = (0.002, 1.5 * FLAT)  # of how far from a level is still at it

_LEVEL_CLEARANCE = 1.5
"""In widths of a cluster: values this close to a level cannot form another."""
_HOURS_IN_FORCE = 12
"""A limit is in force for so long before and after a row that shows it."""
_RECURRING = 5
"""A limit that is seen in so many separate stretches needs less evidence in the others."""
_ROUNDS = 3
"""At most, of the search for curtailment."""
_NEIGHBOURS = 6
_CROWDED = 0.75
_PILE = 4
"""A limit has this many times the rows of that quantile of so many levels on either side."""
_HOURS_OF_A_SAG = 48
_SAGGING = (0.75, 0.9)
"""Under some such share of the expected power, a row sags."""
_WELL_BELOW = 0.7
"""Under this share of a limit, not even the gusts within a row reach it."""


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


def _levels(record: Rows, mask: Array) -> list[float]:
    """The powers around which two windows' worth of these rows cluster, fullest first."""
    width = FLAT * record.top
    rest = np.sort(record.power[mask])
    levels = []
    while rest.size:
        # For each value, how many lie from it up to one width above it.
        sizes = np.searchsorted(rest, rest + width, side="right") - np.arange(rest.size)
        fullest = int(np.argmax(sizes))
        if sizes[fullest] < 2 * record.window:
            break
        level = float(np.median(rest[fullest : fullest + sizes[fullest]]))
        levels.append(level)
        rest = rest[np.abs(rest - level) > _LEVEL_CLEARANCE * width]
    return levels


def _stands_out(record: Rows, level: float, mask: Array) -> bool:
    """Whether these rows pile up at a level. Chance spreads them over its neighbours too."""
    width = FLAT * record.top
    offsets = np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    edges = level + (np.append(offsets, _NEIGHBOURS + 1) - 0.5) * width
    counts, _ = np.histogram(record.power[mask], edges)
    # A limit may spill into the next band, and idle power is in no band.
    others = counts[(np.abs(offsets) > 1) & (edges[:-1] > IDLE * record.top)]
    return bool(counts[_NEIGHBOURS] > _PILE * np.quantile(others, _CROWDED))


def _periods(rows: Array, stretches: Array) -> Array:
    """The first and the last of these rows in each stretch that has any."""
    stretch_of_row = np.searchsorted(stretches[:, 0], rows, "right")
    first = np.flatnonzero(np.diff(stretch_of_row, prepend=-1))
    last_rows = np.append(rows[first[1:] - 1], rows[-1:])
    return np.column_stack([rows[first], last_rows])


def _sags(record: Rows, level: float, typical: Array) -> Array:
    """Mark the times at which the power falls short well below a level too.

    A limit leaves that power alone. Ice or a derating lowers the whole curve, and only looks like
    a limit in a steady wind or at full load.
    """
    from scipy.ndimage import uniform_filter1d

    below = record.running & (typical > SOME_WIND * record.top)
    below &= record.power < _WELL_BELOW * level
    halfway_to_the_level = (1 + level / record.top) / 2
    sagging = record.power < typical * np.clip(halfway_to_the_level, *_SAGGING)
    votes = np.where(below, np.where(sagging, 1.0, -1.0), 0.0)
    window = 2 * _HOURS_OF_A_SAG * record.rows_per_hour
    return uniform_filter1d(votes, window) * window > record.rows_per_hour


def _curtailment(
    record: Rows, level: float, short: Array, stands_out: bool
) -> tuple[Curtailment, Array]:
    """The rows at a level, and those at which its limit may be in force.

    It is in force for half a day around rows that show it, unless the power exceeds it sooner.
    `short` marks the rows that give less than their wind should. If the level does not stand out
    among its neighbours, only a long plateau shows it.
    """
    power = record.power
    distance = np.abs(power - level)
    held_short = (record.flat if stands_out else record.plateaus) & short
    showing = power[held_short & (distance <= FLAT * record.top)]
    scatter = showing.std() if showing.size else 0.0
    tolerance = record.clip(SIGMAS * scatter, _TOLERANCE_LIMITS)
    at_level = distance <= tolerance

    exceeded = power > level + 2 * tolerance
    stretches = stretches_of(~exceeded)  # a gap does not end one
    shown = count_in(at_level & held_short, stretches) > 0
    evident = at_level & short
    # If it recurs, a shortfall alone is evidence, and so is holding alone.
    if stands_out and shown.sum() >= _RECURRING:
        evident |= steady(np.where(at_level, power, np.nan), FEWEST_IN_A_ROW, np.inf)
        shown = count_in(evident, stretches) > 0
    stretches = stretches[shown]

    inside = covered(stretches, power.size)
    in_force = inside & near(evident & inside, _HOURS_IN_FORCE * record.rows_per_hour)
    rows = np.flatnonzero(at_level & in_force)
    return Curtailment(level, rows, _periods(rows, stretches)), in_force


def _suspects(record: Rows) -> Array:
    """The rows that hold a level below full load. Any of them may be curtailed."""
    highest = max(_levels(record, record.flat), default=0.0)
    ceiling = np.inf
    if highest > FULL_LOAD * record.top:
        ceiling = highest - _FULL_LOAD_SPREAD * record.top
    return record.flat & (record.power > SOME_WIND * record.top) & (record.power < ceiling)


class Limits(NamedTuple):
    curtailments: list[Curtailment]
    curtailed: Array
    cut_off: Array
    """The curtailed rows, and those in a wind at which a limit in force could bite."""


def _limits_against(record: Rows, standard: Array) -> Limits:
    """The limits that show, if the rows marked as `standard` say what the wind should give."""
    typical = record.quantile_curve(standard, MEDIAN)
    low = record.quantile_curve(standard, ONE_SIGMA_BELOW)
    high = 3 * typical - 2 * low  # two standard deviations above the median
    margin = record.clip(SIGMAS * (typical - low), _SHORTFALL_LIMITS)
    short = (typical - record.power > margin) & (typical > _LIGHT_WIND * record.top)

    curtailments = []
    curtailed = np.zeros(record.power.size, bool)
    could_bite = np.zeros(record.power.size, bool)
    held_short = record.flat & short
    for level in _levels(record, held_short):
        stands_out = _stands_out(record, level, held_short)
        on_a_plateau = record.plateaus & short & (np.abs(record.power - level) <= FLAT * record.top)
        # Every turbine lingers where it barely runs.
        if level <= BARELY_RUNNING * record.top or not (stands_out or on_a_plateau.any()):
            continue
        curtailment, in_force = _curtailment(
            record, level, short & ~_sags(record, level, typical), stands_out
        )
        if curtailment.rows.size:
            curtailments.append(curtailment)
        curtailed[curtailment.rows] = True
        could_bite |= in_force & (high > level)
    curtailments.sort(key=lambda each: -each.rows.size)
    return Limits(curtailments, curtailed, cut_off=curtailed | could_bite)


def find_limits(record: Rows) -> Limits:
    """Curtailed rows must not set the standard, so each round cleans it for the next."""
    cut_off = _suspects(record)
    for _ in range(_ROUNDS):
        limits = _limits_against(record, standard=record.running & ~cut_off)
        if not limits.curtailments:
            break
        cut_off = limits.cut_off
    return limits
