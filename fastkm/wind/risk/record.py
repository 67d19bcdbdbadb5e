"""The preparation of a turbine's record for a risk assessment, and its long outages."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import warn
from fastkm.base.errors import InputError, ResourceError
from fastkm.data.account import Account, noting
from fastkm.data.ranges import Ranges, restrict
from fastkm.data.series import Series
from fastkm.models.steered.calendar import DAY
from fastkm.wind import rated
from fastkm.wind.conventions import (
    POWER,
    SPEED,
    TOP_QUANTILE,
    by_role,
    warn_if_power_has_no_unit,
    with_evident_units,
)
from fastkm.wind.curves import curve_of_normal_rows
from fastkm.wind.inputs import as_turbine
from fastkm.wind.meters import as_power
from fastkm.wind.operation.classes import Operation, classify
from fastkm.wind.risk.realism import HOUR
from fastkm.wind.stretches import count_in, stretches_of

EQUIVALENT_SPEED = "equivalent speed"
"""The name of the speed that stands in for a measured one."""
_CURVE_SCALE = 9.0
_CURVE_SHAPE = 4.2
"""A typical power curve is 1 - exp(-(v / scale)^shape): 1 % at 3 m/s, half at 8.2, 95 % at 11.7."""
_FLAT_ENDS = 0.002
"""The margin at which the power's share is clipped, as the curve is flat there: 2 and 14 m/s."""
_LONG_STOP_DAYS = 3
_NOTABLE_LOSS = 0.01
"""The share of the energy that long stops must cost to be reported as outages."""
_NOTABLE_SILENCE_DAYS = 30
_MOST_NAMED = 5


@dataclass(frozen=True)
class Outage:
    """A stop of days, which a model of the record repeats as often as the record has it.

    Attributes
    ----------
    turbine : str
        The turbine's name. It is empty if there is only one.
    begin : numpy.datetime64 or None
    days : float
    lost : float
        The share of that turbine's energy that it cost.
    """

    turbine: str
    begin: np.datetime64 | None
    days: float
    lost: float


def _with_equivalent_speed(power: Series) -> Series:
    """Add the speed at which a typical turbine gives the same share of its top power.

    It tells the model nothing new. But the spread between years and the match with a long-term
    record are reckoned in speeds, in which they are nearly linear.
    """
    values = power.values[:, 0]
    if not (values > 0).any():
        raise InputError("The power is never above zero.")
    share = np.clip(values / _top_of(values), _FLAT_ENDS, 1 - _FLAT_ENDS)
    speed = _CURVE_SCALE * (-np.log1p(-share)) ** (1 / _CURVE_SHAPE)
    note = "There is no wind speed, so stops cannot be told from calms, and count as lulls."
    return power.replace(
        values=np.column_stack([speed, values]),
        names=[EQUIVALENT_SPEED, *power.names],
        units=["m/s", *power.units],
        account=power.account + noting("no-speed", note),
    )


def _top_of(power: Array) -> float:
    return float(np.quantile(power[power > 0], TOP_QUANTILE))


def prepared(data: Series, ranges: Ranges | None, leave_out: bool) -> Series:
    if isinstance(data, Series) and len(data.names) == 1:
        if leave_out:
            raise InputError("Stops can be left out only if there is a wind speed to show them.")
        series = _with_equivalent_speed(as_power(data, 0))
    else:
        series = as_turbine(data)
    if series.time_unit != "s" or series.dt > HOUR:
        raise InputError(
            "Risk figures need a time step of an hour or less. If the data have no timestamps, "
            "give the step in seconds with dt (--dt)."
        )
    series = restrict(series, by_role(series, ranges)).select([SPEED, POWER])
    # A power alone may be a farm's or a turbine's, so its size does not tell its unit.
    if series.names[SPEED] == EQUIVALENT_SPEED:
        warn_if_power_has_no_unit(series)
    else:
        series = with_evident_units(series)
    return without_stops(series) if leave_out else series


def without_stops(series: Series) -> Series:
    operation = classify(series)
    restricted = operation.stopped | operation.curtailed
    account = series.account + Account(dropped={"stopped or curtailed": int(restricted.sum())})
    return series.replace(
        values=np.where(restricted[:, None], np.nan, series.values), account=account
    )


def operation_of(series: Series) -> Operation | None:
    """Classify a record, unless it has no measured speed."""
    return None if series.names[SPEED] == EQUIVALENT_SPEED else classify(series)


def rated_power_of(series: Series, operation: Operation | None) -> float:
    if operation is None:
        return _top_of(series.values[:, POWER])
    try:
        speed, power = series.values[operation.unrestricted].T
        levelled = rated.on_plateau(curve_of_normal_rows(series, operation), speed)
        return float(np.median(power[levelled]))
    except ResourceError:
        raise
    except InputError:
        top = float(np.nanmax(series.values[:, POWER]))
        if top <= 0:
            raise InputError("The power is never above zero.") from None
        warn(
            "no-plateau",
            f"The power does not level off, so its highest value, {top:g}, stands for the rated "
            "power. If you know that, give it with rated_power (--rated-power).",
        )
        return top


def outages_of(name: str, series: Series, operation: Operation | None) -> list[Outage]:
    """List a turbine's long stops, if together they cost a notable share of its energy."""
    if operation is None:
        return []
    power = series.values[:, POWER]
    shortfall = np.where(operation.stopped, operation.expected - power, 0)
    possible = np.nansum(power) + shortfall.sum()
    # A gap does not end a stop, and is no part of its length.
    stretches = stretches_of(operation.stopped | ~np.isfinite(series.values).all(axis=1))
    days = count_in(operation.stopped, stretches) * series.dt / DAY
    outages = []
    for (first, end), length in zip(stretches, days.tolist(), strict=True):
        if length >= _LONG_STOP_DAYS:
            begin = series[int(first) :].start
            outages.append(
                Outage(name, begin, length, float(shortfall[first:end].sum() / possible))
            )
    return outages if sum(outage.lost for outage in outages) >= _NOTABLE_LOSS else []


def warn_of_silent_ends(park: Mapping[str, Series]) -> None:
    """Name each turbine that begins long after the park, or ends long before it."""
    silent = []
    for name, series in park.items():
        rows = np.flatnonzero(np.isfinite(series.values).all(axis=1))
        for which, missing in ("first", rows[0]), ("last", len(series) - 1 - rows[-1]):
            days = missing * series.dt / DAY
            if days >= _NOTABLE_SILENCE_DAYS:
                silent.append(f"{name} has no data for the {which} {days:,.0f} days")
    if silent and len(park) > 1:
        more = f"; {len(silent):,} such gaps in all" if len(silent) > _MOST_NAMED else ""
        warn(
            "silent-turbines",
            f"{'; '.join(silent[:_MOST_NAMED])}{more}. The park's figures count it as producing "
            "throughout, like the others. If it was not there, leave it out.",
        )
