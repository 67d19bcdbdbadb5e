"""A turbine's record, made ready for a risk assessment, and what it can support."""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import stats
from fastkm.base.errors import InputError, warn
from fastkm.data.account import Account
from fastkm.data.ranges import Ranges, restrict
from fastkm.data.series import Series
from fastkm.models.steered.calendar import DAY, YEAR
from fastkm.models.steered.model import SteeredChain
from fastkm.stats.summary import result_of
from fastkm.wind import rated
from fastkm.wind.conventions import POWER, SPEED, by_role, speed_and_power, with_evident_units
from fastkm.wind.curves import iec_curve
from fastkm.wind.operation import classify
from fastkm.wind.risk.realism import HOUR, Check, steps_in

_LEAST_OF_A_YEAR = 0.75
_NEARLY_WHOLE = 0.7
_LEAST_IN_WHOLE_DAYS = 0.5
"""The share of the rows that must lie in nearly whole days, for a memory of days to be fitted."""
_MOST_LEFT_OUT = 0.05
_LARGEST_MISS = 0.05
"""Of the mean power."""


def prepared(series: Series, ranges: Ranges | None, leave_out: bool) -> Series:
    speed_and_power(series)
    if series.time_unit != "s" or series.dt > HOUR:
        raise InputError(
            "Risk figures need a time step of an hour or less. If the data have no time stamps, "
            "give the step in seconds with dt (--dt)."
        )
    series = with_evident_units(restrict(series, by_role(series, ranges)).select([SPEED, POWER]))
    if not leave_out:
        return series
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


def _daily_coverage(known: Array, dt: float) -> Array:
    """The share of each day's rows that are known."""
    day = min(steps_in(24, dt), known.size)
    return result_of(known, stats.Windows(0, day)).means


def doubt(series: Series, chain: SteeredChain, mean: Check) -> str:
    """Why the record cannot support annual figures, or nothing if it can."""
    known = np.isfinite(series.values).all(axis=1)
    seconds = known.sum() * series.dt
    if not chain.account.annual or seconds < _LEAST_OF_A_YEAR * YEAR:
        dates = ", without dates" if series.start is None else ""
        return (
            f"The record has {seconds / DAY:.0f} days of data{dates}. Annual figures need a dated "
            "year, three quarters full, with data in 11 months."
        )
    days = _daily_coverage(np.asarray(known), series.dt)
    in_whole_days = days[days >= _NEARLY_WHOLE].sum() / days.sum()
    if in_whole_days < _LEAST_IN_WHOLE_DAYS:
        return (
            f"The record is too broken: only {in_whole_days:.0%} of its rows lie in nearly whole "
            "days."
        )
    left_out = chain.account.rows_left_out / known.sum()
    power = mean.median / mean.measured
    if left_out > _MOST_LEFT_OUT or abs(power - 1) > _LARGEST_MISS:
        return (
            f"The record is too broken: the chain holds {1 - left_out:.0%} of its rows, and gives "
            f"{power:.0%} of its mean power."
        )
    return ""
