"""Telling a turbine's normal operation from stops and curtailment.

A stop is idle power in a wind that should give more. Curtailment is power that holds one level
while the wind should give more. What the wind should give is learnt from the other rows.
"""

from dataclasses import dataclass, field

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.series import Series
from fastkm.wind.conventions import speed_and_power, speed_bins

# Shares of the turbine's top power.
_IDLE = 0.01
_GOOD_WIND = 0.15
_SOME_WIND = 0.05
_FLAT = 0.01
_SHORTFALL = 0.05

_FEWEST_IN_BIN = 3
_RECURRING = 5
_RARE = 0.02
_MOST_ROWS = 10**6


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


def _reference(speed: Array, power: Array, bins: Array, rows: Array, q: float) -> Array:
    """The q-quantile of some rows' power at every row's speed, made to rise with the speed."""
    chosen = np.flatnonzero(rows)
    chosen = chosen[:: chosen.size // _MOST_ROWS + 1]
    chosen = chosen[np.lexsort((power[chosen], bins[chosen]))]
    _, first, counts = np.unique(bins[chosen], return_index=True, return_counts=True)
    if (filled := counts >= _FEWEST_IN_BIN).sum() < 2:
        return np.zeros(speed.size)
    centres = (np.add.reduceat(speed[chosen], first) / counts)[filled]
    levels = power[chosen[first + np.rint(q * (counts - 1)).astype(int)]][filled]
    return np.interp(speed, centres, np.maximum.accumulate(levels), left=0.0)


def _runs(mask: Array) -> Array:
    """Where each run of True begins, and where it has ended."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _covered(runs: Array, size: int) -> Array:
    marks = np.bincount(runs[:, 0], minlength=size + 1) - np.bincount(
        runs[:, 1], minlength=size + 1
    )
    return np.cumsum(marks[:-1]) > 0


def _count_in(mask: Array, runs: Array) -> Array:
    return np.diff(np.concatenate([[0], np.cumsum(mask)])[runs])[:, 0]


def _flat(power: Array, window: int, tolerance: float) -> Array:
    """Rows in some window of known values that differ by less than the tolerance."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    known = np.isfinite(power)
    high = maximum_filter1d(np.where(known, power, np.inf), window, mode="constant", cval=np.inf)
    low = minimum_filter1d(np.where(known, power, 0), window)
    return maximum_filter1d(high - low < tolerance, window)


def _levels(power: Array, width: float, fewest: int) -> list[float]:
    """The values around which at least `fewest` of these cluster, fullest first."""
    rest, found = np.sort(power), []
    while rest.size:
        reach = np.searchsorted(rest, rest + width, side="right") - np.arange(rest.size)
        if reach[best := int(np.argmax(reach))] < fewest:
            break
        found.append(float(np.median(rest[best : best + reach[best]])))
        rest = rest[np.abs(rest - found[-1]) > 1.5 * width]
    return found


def _near(rows: Array, reach: int, size: int) -> Array:
    return _covered(np.clip(rows[:, None] + np.array([-reach, reach + 1]), 0, size), size)


def _curtailment(
    level: float, power: Array, flat: Array, short: Array, top: float, hour: int
) -> tuple[Curtailment, Array]:
    """The rows at a level, and those at which its limit may be in force.

    It is in force for half a day around rows that show it, unless the power exceeds it sooner.
    """
    close = np.abs(power - level) <= _FLAT * top
    tolerance = np.clip(3 * power[flat & short & close].std(), 0.002 * top, 1.5 * _FLAT * top)
    at_level = np.abs(power - level) <= tolerance
    stretches = _runs(~(power > level + 2 * tolerance))
    shown = _count_in(at_level & flat & short, stretches) > 0
    evident = at_level & short
    if shown.sum() >= _RECURRING:  # then a shortfall alone is evidence, and so is holding alone
        evident |= _flat(np.where(at_level, power, np.nan), 3, np.inf)
        shown = _count_in(evident, stretches) > 0
    stretches = stretches[shown]
    inside = _covered(stretches, power.size)
    in_force = inside & _near(np.flatnonzero(evident & inside), 12 * hour, power.size)
    rows = np.flatnonzero(at_level & in_force)
    first = np.flatnonzero(np.diff(np.searchsorted(stretches[:, 0], rows, "right"), prepend=-1))
    periods = np.column_stack([rows[first], np.append(rows[first[1:] - 1], rows[-1:])])
    return Curtailment(level, rows, periods), in_force


def classify(series: Series) -> Operation:
    """Find which rows of a turbine are normal, stopped or curtailed.

    Parameters
    ----------
    series : Series
        Speed, power and optionally direction.

    Returns
    -------
    Operation

    Notes
    -----
    A limit is found if the power holds it for half an hour (three rows at least) in a wind that
    should give 5 % of the top power more. A limit that follows the wind, or that never lifts, is
    not seen.
    """
    speed, power = speed_and_power(series)
    known, bins = np.isfinite(speed) & np.isfinite(power), speed_bins(series)
    power = np.where(known, power, np.nan)
    top = max(float(np.quantile(power[known], 0.999, method="lower")), 1e-300)
    hour = max(1, round(3600 / series.dt)) if series.time_unit == "s" else 6
    window = max(3, hour // 2) | 1
    idle, running = power <= _IDLE * top, (power > _IDLE * top) & (bins > 0)
    flat = running & _flat(power, window, _FLAT * top)

    # Whatever holds a level below the highest one may be curtailed, so it sets no standard.
    highest = max(_levels(power[flat], _FLAT * top, 2 * window), default=0.0)
    ceiling = highest - 2 * _FLAT * top if highest > 0.9 * top else np.inf
    cut_off = flat & (power > _SOME_WIND * top) & (power < ceiling)
    for _ in range(3):  # each round's curtailment cleans the standard for the next
        typical, low = (_reference(speed, power, bins, running & ~cut_off, q) for q in (0.5, 0.16))
        short = typical - power > np.clip(3 * (typical - low), _SHORTFALL * top, _GOOD_WIND * top)
        short &= typical > 1.5 * _GOOD_WIND * top  # in a light wind, power is steady by itself
        curtailments, (curtailed, cut_off) = [], np.zeros((2, power.size), bool)
        for level in _levels(power[flat & short], _FLAT * top, 2 * window):
            each, in_force = _curtailment(level, power, flat, short, top, hour)
            curtailments += [each] * bool(each.rows.size)
            curtailed[each.rows] = True
            cut_off |= curtailed | (in_force & (3 * typical - 2 * low > level))
        if not curtailments:
            break
    curtailments.sort(key=lambda each: -each.rows.size)

    expected = _reference(speed, power, bins, running & ~cut_off, 0.5)
    stops, standstills = idle & (expected > _GOOD_WIND * top), _runs(idle | ~known)
    lasting = _count_in(idle & (expected > _SOME_WIND * top), standstills) >= max(hour, 3)
    stopped = stops | (idle & _covered(standstills[lasting], power.size))
    normal = known & ~stopped & ~curtailed
    # The calm hours of a few standstills move a curve by less than its sampling error.
    unrestricted = known & ~cut_off & ~(stops if stopped[known].mean() < _RARE else stopped)
    expected = _reference(speed, power, bins, normal & ~cut_off & (bins > 0), 0.5)
    return Operation(normal, stopped, curtailed, stops, unrestricted, expected, tuple(curtailments))


def find_stops(series: Series) -> Array:
    """The rows without power in a good wind.

    Parameters
    ----------
    series : Series
        Speed, power and optionally direction.

    Returns
    -------
    ndarray of bool
        `classify(series).stops`.
    """
    return classify(series).stops
