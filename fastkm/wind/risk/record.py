"""A turbine's record, made ready for a risk assessment, and what it can support."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fastkm.base.errors import InputError, warn
from fastkm.data.account import Account
from fastkm.data.ranges import Ranges, restrict
from fastkm.data.series import Series
from fastkm.models.steered.calendar import DAY
from fastkm.wind import rated
from fastkm.wind.conventions import POWER, SPEED, by_role, speed_and_power, with_evident_units
from fastkm.wind.curves import iec_curve
from fastkm.wind.operation import classify
from fastkm.wind.risk.realism import HOUR
from fastkm.wind.stretches import count_in, stretches_of

_LONG_STOP_DAYS = 3
_NOTABLE_LOSS = 0.01
"""Long stops that cost this share of the energy are weighed apart."""
_NOTABLE_SILENCE_DAYS = 30


@dataclass(frozen=True)
class Outage:
    """A stop of days, which a model of the record repeats as often as the record has it.

    Attributes
    ----------
    turbine : str
        Empty for a single one.
    begin : numpy.datetime64 or None
    days : float
    lost : float
        The share of that turbine's energy that it cost.
    """

    turbine: str
    begin: np.datetime64 | None
    days: float
    lost: float


def prepared(series: Series, ranges: Ranges | None, leave_out: bool) -> Series:
    speed_and_power(series)
    if series.time_unit != "s" or series.dt > HOUR:
        raise InputError(
            "Risk figures need a time step of an hour or less. If the data have no time stamps, "
            "give the step in seconds with dt (--dt)."
        )
    series = with_evident_units(restrict(series, by_role(series, ranges)).select([SPEED, POWER]))
    return without_stops(series) if leave_out else series


def without_stops(series: Series) -> Series:
    operation = classify(series)
    gone = operation.stopped | operation.curtailed
    account = series.account + Account(dropped={"stopped or curtailed": int(gone.sum())})
    return series.replace(values=np.where(gone[:, None], np.nan, series.values), account=account)


def rated_power_of(series: Series) -> float:
    try:
        return rated.plateau(iec_curve(series))
    except InputError:
        top = float(np.nanmax(series.values[:, POWER]))
        if top <= 0:
            raise InputError("The power is never above zero.") from None
        warn(
            f"The power does not level off, so its highest value, {top:g}, stands for the rated "
            "power. If you know that, give it with rated_power (--rated-power)."
        )
        return top


def outages_of(name: str, series: Series) -> list[Outage]:
    """Its long stops, if together they cost a notable share of its energy."""
    operation = classify(series)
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
    return outages if sum(own.lost for own in outages) >= _NOTABLE_LOSS else []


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
        warn(
            f"{'; '.join(silent)}. The park's figures count it as producing throughout, like the "
            "others. If it was not there, leave it out."
        )
