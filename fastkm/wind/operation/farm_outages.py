"""Single turbines that stand still within a farm's total.

A large farm lacks a turbine or two on most days. In strong wind that shows as a step below the
plateau. At part load it hides in the weather, and the curve itself is that of the usual lack.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.wind.operation.curtailment import WELL_BELOW, Curtailment
from fastkm.wind.operation.extensions import before_the_top_power
from fastkm.wind.operation.rows import GOOD_WIND, TurbineRows
from fastkm.wind.operation.strong_wind import days_with_mostly, follows_closely, top_and_strong_wind
from fastkm.wind.stretches import near

_ALL_RUNNING = 0.985
"""The share of the top power that a farm of up to sixty turbines reaches only if all run."""
_SLIGHT_OUTAGE = 0.8
"""The share of the power that a slight outage leaves. A deeper one shows at part load too."""
_TOO_SLIGHT_TO_SAG = 0.88
"""Above this share of the top power, the weather hides whether one level lowers part load too."""
_PART_LOAD = (GOOD_WIND, 0.7)
_NEARBY_HOURS = 3
_FEWEST_DAYS = 20
"""On fewer days of strong wind, a large farm may never have had all its turbines running."""
_DAYS_ALIKE = 3
"""The days of strong wind that count as one sample, as gales and outages both last for days."""
_STANDARD_ERRORS = 2


class HiddenLoss(NamedTuple):
    power: Array
    """What each normal row is estimated to lack."""
    margin: float
    """Two standard errors of the whole loss, as a share of the energy."""


def days_short_of_the_top(record: TurbineRows) -> Array:
    """Mark the days that miss the top power in strong wind. They can be the majority."""
    at_the_top, is_strong = top_and_strong_wind(record, _ALL_RUNNING)
    return days_with_mostly(record, ~at_the_top, is_strong) & follows_closely(record)


def _daily_ratios(record: TurbineRows, rows: Array, usual: Array) -> Array:
    """Give each day's power in these rows over the `usual` one, or NaN if they fill no hour."""
    days = record.days.astype(int)
    made, due, counts = (np.bincount(days, np.where(rows, x, 0)) for x in (record.power, usual, 1))
    return made / np.where(counts >= record.rows_per_hour, due, np.nan)


def _part_load_follows(in_strong_wind: Array, at_part_load: Array) -> bool:
    """Whether a day lacks the same share in both winds. Under a limit, the slope would be 0."""
    from scipy.stats import linregress

    days = np.isfinite(in_strong_wind + at_part_load)
    if days.sum() < _FEWEST_DAYS or not np.ptp(in_strong_wind[days]):
        return False
    line = linregress(in_strong_wind[days], at_part_load[days])
    return bool(line.slope > max(1 / 2, _STANDARD_ERRORS * line.stderr))


def hidden_loss(
    record: TurbineRows, expected: Array, normal: Array, limited: Array
) -> HiddenLoss | None:
    """Take the share that slight outages cost in strong wind for their share in all winds.

    The rows under a true limit are marked as `limited`. None means that the total cannot tell.
    """
    at_the_top, is_strong = top_and_strong_wind(record, _ALL_RUNNING)
    if not ((at_the_top & is_strong).any() and follows_closely(record)):
        return None
    due = np.where(is_strong, np.median(record.power[at_the_top & is_strong]), expected)
    # Until it first nears its top power, the farm may have had fewer turbines.
    is_slight = ~limited & ~before_the_top_power(record) & (record.power > _SLIGHT_OUTAGE * due)
    least, most = np.multiply(_PART_LOAD, record.top)
    at_part_load = record.running & (least < expected) & (expected < most) & (normal | is_slight)
    in_strong_wind = _daily_ratios(record, is_strong & is_slight, due)
    if not _part_load_follows(in_strong_wind, _daily_ratios(record, at_part_load, expected)):
        return None
    shares = in_strong_wind[np.isfinite(in_strong_wind)]
    losing = record.running & ~normal & is_slight
    lost = (1 / shares.mean() - 1) * record.power[(normal & record.running) | losing].sum()
    found = (expected - record.power)[losing].clip(0).sum()
    hiding = np.where(normal & record.running & ~is_strong, record.power, 0)
    error = shares.std() * np.sqrt(_DAYS_ALIKE / shares.size)
    return HiddenLoss(hiding * max(lost - found, 0) / hiding.sum(), _STANDARD_ERRORS * error)


def _sags(record: TurbineRows, expected: Array, limit: Curtailment) -> bool:
    """Whether the part load around a level lacks as much. A limit would leave it alone."""
    share = limit.level / record.top
    at_the_level = np.isin(np.arange(expected.size), limit.rows)
    rows = record.running & near(at_the_level, _NEARBY_HOURS * record.rows_per_hour)
    rows &= (expected > GOOD_WIND * record.top) & (expected < WELL_BELOW * limit.level)
    return bool(record.power[rows].sum() < (1 + share) / 2 * expected[rows].sum())


def true_limits(
    record: TurbineRows, expected: Array, levels: Iterable[Curtailment]
) -> list[Curtailment]:
    """Leave out the levels that may be those of fewer turbines."""
    deep = (limit for limit in levels if limit.level < _TOO_SLIGHT_TO_SAG * record.top)
    return [limit for limit in deep if not _sags(record, expected, limit)]
