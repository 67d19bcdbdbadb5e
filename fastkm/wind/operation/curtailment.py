"""Curtailment: power that is held at one level, while the wind could give more."""

from dataclasses import dataclass, field, replace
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
    TurbineRows,
)
from fastkm.wind.stretches import count_in, covered, near, steady, stretches_of

# Shares of the turbine's top power.
_LIGHT_WIND = 1.5 * GOOD_WIND  # in a wind that should give less, power is steady by itself
_FULL_LOAD_SPREAD = 2 * FLAT  # a level this close to full load is full load
_LOOSE_TRACKING = 3 * FLAT  # the distance from a limit at which its rows may lie
_SHORTFALL_LIMITS = (0.05, GOOD_WIND)  # bounds on the deficit that counts as a shortfall
_TOLERANCE_LIMITS = (0.002, 1.5 * FLAT)  # bounds on the distance that counts as at a level

_LEVEL_CLEARANCE = 1.5
"""The distance from a level, in cluster widths, within which no other level can form."""
_FLAT_IF_TRACKED_WELL = 0.5
"""The share of the rows at a limit that are flat, unless the power follows it loosely."""
_HOURS_IN_FORCE = 12
"""The time for which a limit counts as in force before and after a row that shows it."""
_RECURRING = 5
"""The number of separate stretches that must show a limit for the others to need less evidence."""
_ROUNDS = 3
"""The most iterations of the search for curtailment."""
_NEIGHBOURS = 6
_CROWDED = 0.75
_PILE = 4
"""The factor by which the rows at a limit must exceed the `_CROWDED` quantile of the counts in the
`_NEIGHBOURS` power bands on either side."""
_HOURS_OF_A_SAG = 48
_SAGGING = (0.75, 0.9)
"""The bounds on the share of the expected power under which a row counts as sagging."""
WELL_BELOW = 0.7
"""The share of a limit under which not even the gusts within a row reach it."""


@dataclass(frozen=True, eq=False)
class Curtailment:
    """One level at which a turbine's power was held.

    Attributes
    ----------
    level : float
        The limit, in the unit of the power.
    rows : ndarray
        The numbers of the rows at that level.
    periods : ndarray
        The first and last row of each period in which the limit was in force, periods x 2.
    """

    level: float
    rows: Array = field(repr=False)
    periods: Array = field(repr=False)


def _levels(record: TurbineRows, mask: Array) -> list[float]:
    """Find the powers at which at least two windows of the marked rows cluster, fullest first."""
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


def _stands_out(record: TurbineRows, level: float, mask: Array) -> bool:
    """Tell whether the marked rows pile up at a level. Scatter would fill nearby levels too."""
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


def _sags(record: TurbineRows, level: float, typical: Array) -> Array:
    """Mark the times at which the power falls short well below a level too.

    A limit leaves that power alone. Ice or a derating lowers the whole curve, and only looks like
    a limit in a steady wind or at full load.
    """
    from scipy.ndimage import uniform_filter1d

    below = record.running & (typical > SOME_WIND * record.top)
    below &= record.power < WELL_BELOW * level
    halfway_to_the_level = (1 + level / record.top) / 2
    sagging = record.power < typical * np.clip(halfway_to_the_level, *_SAGGING)
    votes = np.where(below, np.where(sagging, 1.0, -1.0), 0.0)
    window = 2 * _HOURS_OF_A_SAG * record.rows_per_hour
    return uniform_filter1d(votes, window) * window > record.rows_per_hour


def _curtailment(
    record: TurbineRows, level: float, short: Array, stands_out: bool
) -> tuple[Curtailment, Array]:
    """Return the curtailment at a level, and a mask of the rows where it may be in force.

    A limit is in force for half a day around rows that show it, unless the power exceeds it sooner.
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


def _suspects(record: TurbineRows) -> Array:
    """The rows that hold a level below full load. Any of them may be curtailed."""
    highest = max(_levels(record, record.flat), default=0.0)
    ceiling = np.inf
    if highest > FULL_LOAD * record.top:
        ceiling = highest - _FULL_LOAD_SPREAD * record.top
    is_between = (record.power > SOME_WIND * record.top) & (record.power < ceiling)
    suspects = record.flat & is_between
    # A limit that is tracked loosely makes only a few of its rows flat.
    for level in _levels(record, suspects):
        distance = abs(record.power - level) / record.top
        is_loose = record.flat[distance < FLAT].mean() < _FLAT_IF_TRACKED_WELL
        beside = abs(distance - _LOOSE_TRACKING - FLAT) < FLAT / 2  # as wide as the level's band
        if is_loose and (distance < FLAT).sum() > _PILE * beside.sum():
            suspects |= is_between & (distance < _LOOSE_TRACKING)
    return suspects


class Limits(NamedTuple):
    curtailments: list[Curtailment]
    curtailed: Array
    restricted: Array
    """The curtailed rows, and those in a wind at which a limit in force could cap the power."""


def _limits_against(record: TurbineRows, baseline: Array) -> Limits:
    """Detect the limits, with the expected power estimated from the `baseline` rows."""
    typical = record.quantile_curve(baseline, MEDIAN)
    low = record.quantile_curve(baseline, ONE_SIGMA_BELOW)
    high = 3 * typical - 2 * low  # two standard deviations above the median
    margin = record.clip(SIGMAS * (typical - low), _SHORTFALL_LIMITS)
    short = (typical - record.power > margin) & (typical > _LIGHT_WIND * record.top)

    curtailments = []
    curtailed = np.zeros(record.power.size, bool)
    could_bind = np.zeros(record.power.size, bool)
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
        # Close levels overlap, and a row's loss must count once.
        curtailment = replace(curtailment, rows=curtailment.rows[~curtailed[curtailment.rows]])
        if curtailment.rows.size:
            curtailments.append(curtailment)
        curtailed[curtailment.rows] = True
        could_bind |= in_force & (high > level)
    curtailments.sort(key=lambda limit: -limit.rows.size)
    return Limits(curtailments, curtailed, restricted=curtailed | could_bind)


def find_limits(record: TurbineRows) -> Limits:
    """Detect curtailment iteratively: each round removes curtailed rows from the next baseline."""
    restricted = _suspects(record)
    for _ in range(_ROUNDS):
        limits = _limits_against(record, baseline=record.running & ~restricted)
        if not limits.curtailments:
            break
        restricted = limits.restricted
    return limits
