"""The class of each of a turbine's rows: normal, or one of the kinds of loss."""

from dataclasses import dataclass, replace

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.series import Series
from fastkm.wind.conventions import NO_BIN, plant_of
from fastkm.wind.inputs import as_turbine
from fastkm.wind.operation.anemometer import Anemometer
from fastkm.wind.operation.curtailment import Curtailment, find_limits
from fastkm.wind.operation.deratings import sized_deratings
from fastkm.wind.operation.extensions import (
    fits_a_lower_rating,
    fits_a_smaller_plant,
    largest_extension,
)
from fastkm.wind.operation.farm_outages import days_short_of_the_top, hidden_loss, true_limits
from fastkm.wind.operation.rows import GOOD_WIND, MEDIAN, TurbineRows
from fastkm.wind.operation.set_points import lasting_set_point
from fastkm.wind.operation.stops import in_storms, standstills
from fastkm.wind.operation.strong_wind import fits_a_falling_curve
from fastkm.wind.operation.underperformance import find_shortfalls

STATES = {
    "normal": "normal",
    "stopped": "stopped",
    "curtailed": "curtailed",
    "underperforming": "underperforming",
    "cut_out": "cut out in a storm",
}
"""The attribute of each state, and its name on a page."""
_DAYS_FOR_A_CURVE = 90
"""The time in which the wind usually covers a whole power curve."""
_RARE = 0.02
"""The share of stopped rows below which their calm hours stay in the curves. They then move a curve
by less than its sampling error."""


@dataclass(frozen=True, eq=False, repr=False)
class Operation:
    """The operating state of each row. A row without speed or power has none.

    Attributes
    ----------
    normal, stopped, curtailed, underperforming, cut_out : ndarray of bool
        Each row with a state is in exactly one of these. A standstill is `stopped` for all its
        length, calm hours included. `curtailed` rows hold a fixed limit. `underperforming` ones run
        below the curve, as under ice, a derating or a set point that moves. `cut_out` ones
        lack power because of a storm, which is no fault of the turbine.
    stops : ndarray of bool
        The stopped rows in a good wind: one that should give 15 % of the top power.
    unconfirmed : ndarray of bool
        The underperforming or curtailed rows that may have lost nothing. An anemometer can feign a
        spell with no clear loss at full load, and the weather a derating of under 12 % that meets
        no full load. Until the top power is first reached, the plant may also have been smaller.
        A curve may also fall by design, in winds that never give more.
    unrestricted : ndarray of bool
        The rows used for power curves: normal ones that no limit could have cut off, and that lie
        in no period of underperformance. If standstills fill under 2 % of the time, their calm
        hours stay in.
    expected : ndarray
        The median power of normal operation at each row's speed, in its season. In a derating,
        which is sized as a whole, it is the row's own power plus its share of that loss.
    curtailments : tuple of Curtailment
        The power limits that were detected, those with the most rows first.
    level : ndarray
        The power at equal wind as a multiple of the usual one, where a step in it counts as no
        loss, and 1 elsewhere. Most are rises, or falls of months that spare the top power.
    resolution : float
        The share of the power that a derating must take to be told from the weather in most cases.
        It is 15 % with an anemometer on the nacelle, and more if the record is short or if the
        speed follows the power loosely.
    is_never_free : bool
        Whether a set point holds the power down in most strong wind, even on the best days. The
        rated power may then never show, and the loss is a lower bound.
    hidden_loss : ndarray
        The power that each normal row of a farm's total is estimated to lack, because single
        turbines stand still. It is inferred from strong wind, where they show, and is otherwise 0.
    hidden_loss_margin : float
        Two standard errors of that loss, as a share of the energy. It is 0 for a turbine, and
        infinite for a total that cannot show it, as with under 20 days of strong wind.
    extensions : tuple of int
        The rows at which a farm seems to have gained turbines. The stretches between them are
        classified apart, and only one of them has `unrestricted` rows.
    """

    normal: Array
    stopped: Array
    curtailed: Array
    underperforming: Array
    cut_out: Array
    stops: Array
    unconfirmed: Array
    unrestricted: Array
    expected: Array
    curtailments: tuple[Curtailment, ...]
    level: Array
    resolution: float
    is_never_free: bool
    hidden_loss: Array
    hidden_loss_margin: float
    extensions: tuple[int, ...] = ()

    def __repr__(self) -> str:
        counts = (f"{getattr(self, state).sum():,} {name}" for state, name in STATES.items())
        return f"<Operation: rows {', '.join(counts)}>"


def complete_rows(operation: Operation) -> Array:
    """Mark the rows that have a speed and a power, and so a state."""
    return np.any([getattr(operation, state) for state in STATES], axis=0)


def _side_by_side(series: Series, record: TurbineRows, cut: int) -> Operation:
    """Classify a farm before and after the row `cut`, at which turbines may have been added."""
    before, after = classify(series[:cut]), classify(series[cut:])
    joined = {
        name: np.concatenate([getattr(before, name), getattr(after, name)])
        for name in (
            *STATES,
            "stops",
            "unconfirmed",
            "unrestricted",
            "expected",
            "level",
            "hidden_loss",
        )
    }
    # A curve describes one farm: the later one, unless its record is both short and the shorter.
    days_after = record.days[-1] - record.days[cut]
    is_later = days_after > min(record.days[cut], _DAYS_FOR_A_CURVE)
    joined["unrestricted"] &= (np.arange(len(series)) >= cut) == is_later
    moved = (replace(x, rows=x.rows + cut, periods=x.periods + cut) for x in after.curtailments)
    curtailments = sorted([*before.curtailments, *moved], key=lambda limit: -limit.rows.size)
    return Operation(
        **joined,
        curtailments=tuple(curtailments),
        resolution=(after if is_later else before).resolution,
        is_never_free=(after if is_later else before).is_never_free,
        hidden_loss_margin=max(before.hidden_loss_margin, after.hidden_loss_margin),
        extensions=(*before.extensions, cut, *(cut + row for row in after.extensions)),
    )


def _with_slight_outages(record: TurbineRows, operation: Operation) -> Operation:
    """Add what a farm's stopped turbines cost, and take none of their steps for a limit."""
    limits = true_limits(record, operation.expected, operation.curtailments)
    curtailed = np.zeros_like(operation.curtailed)
    for limit in limits:
        curtailed[limit.rows] = True
    hidden = hidden_loss(record, operation.expected, operation.normal, curtailed)
    if hidden is None:
        return replace(operation, hidden_loss_margin=np.inf)
    return replace(
        operation,
        curtailed=curtailed,
        underperforming=operation.underperforming | (operation.curtailed & ~curtailed),
        curtailments=tuple(limits),
        hidden_loss=hidden.power,
        hidden_loss_margin=hidden.margin,
    )


def classify(series: Series) -> Operation:
    """Find which rows of a turbine are normal, stopped, curtailed, underperforming or cut out.

    Parameters
    ----------
    series : Series or DataFrame
        Speed, power and optionally direction.

    Returns
    -------
    Operation

    Notes
    -----
    The expected power is estimated from the record itself. So a loss that lasts from the start for
    most of the record, or that comes on slowly, is not seen in full.
    """
    series = as_turbine(series)
    record = TurbineRows(series)
    may_be_a_farm = plant_of(series) != "turbine"
    if may_be_a_farm and (cut := largest_extension(record)):
        return _side_by_side(series, record, cut)
    curtailments, curtailed, restricted = find_limits(record)
    set_point = lasting_set_point(record)
    # No curve may use the restricted rows. Each search adds those in which it suspects a loss.
    restricted = restricted | set_point.restricted
    if may_be_a_farm:
        restricted |= days_short_of_the_top(record)
    shortfalls = find_shortfalls(record, curtailed, restricted)
    steps = shortfalls.steps
    underperforming, corrected = shortfalls.underperforming, shortfalls.corrected
    restricted = restricted | shortfalls.suspect | shortfalls.recurring

    # Until the stops are known, only rows with power can give the expected power.
    when_running = record.quantile_curve(record.running & ~restricted, MEDIAN)
    stops = record.idle & record.beyond_calm() & (when_running > GOOD_WIND * record.top)
    stopped = stops | standstills(record, when_running)
    cut_out = in_storms(record, when_running, stopped, underperforming)
    normal = record.complete & ~stopped & ~curtailed & ~underperforming

    expected = corrected.quantile_curve(normal & ~restricted & (record.bins != NO_BIN), MEDIAN)
    producing = normal & record.running
    derated, expected = sized_deratings(
        steps.depths, corrected.power, expected, producing, underperforming
    )
    only_recurring = shortfalls.recurring & normal & ~derated
    expected[only_recurring] = corrected.power[only_recurring]
    derated |= only_recurring

    losing = (underperforming & ~cut_out) | derated
    # A recurring derating has had its own checks, and is restored in the corrected power.
    anemometer = Anemometer(corrected, producing & ~restricted)
    check = anemometer.cross_check(losing & ~shortfalls.recurring)
    losing &= ~check.cleared
    unconfirmed = check.unconfirmed | shortfalls.slight | fits_a_smaller_plant(record, expected)
    unconfirmed |= fits_a_falling_curve(record, expected)
    uncounted = np.where(steps.depths > 0, 0, steps.of_power) + steps.of_speed

    rarely_stopped = stopped[record.complete].mean() < _RARE
    left_out = stops if rarely_stopped else stopped
    operation = Operation(
        normal=(normal & ~derated) | check.cleared,
        stopped=stopped & ~cut_out,
        curtailed=curtailed,
        underperforming=losing,
        cut_out=cut_out,
        stops=stops & ~cut_out,
        unconfirmed=(losing & unconfirmed) | (curtailed & fits_a_lower_rating(record)),
        unrestricted=record.complete & ~restricted & ~left_out,
        expected=expected,
        curtailments=tuple(curtailments),
        level=np.exp(np.where(check.levels < 0, np.minimum(check.levels, uncounted), uncounted)),
        resolution=shortfalls.resolution,
        is_never_free=set_point.is_never_free,
        hidden_loss=np.zeros(len(series)),
        hidden_loss_margin=0.0,
    )
    return _with_slight_outages(record, operation) if may_be_a_farm else operation
