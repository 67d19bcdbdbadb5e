"""Reasons why a record, or its model, cannot support annual figures.

Each `of_...` function returns the reason as a sentence, or an empty string if there is none.
"""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import stats
from fastkm.base.diagnostics import in_per_cent
from fastkm.data.series import Series
from fastkm.models.steered.calendar import DAY, YEAR, why_not_annual
from fastkm.models.steered.model import SteeredAccount
from fastkm.stats.summary import result_of
from fastkm.wind.conventions import POWER, SPEED, energy_scale
from fastkm.wind.risk.outlook import Outlook
from fastkm.wind.risk.realism import Check, steps_in
from fastkm.wind.risk.record import EQUIVALENT_SPEED

_LEAST_OF_A_YEAR = 0.75
_NEARLY_WHOLE = 0.7
_LEAST_IN_WHOLE_DAYS = 0.5
"""The share of the rows that must lie in nearly whole days, for a memory of days to be fitted."""
_MOST_LEFT_OUT = 0.05
_LARGEST_MISS = 0.05
"""The largest relative difference allowed between the simulated and the measured mean power."""
_STANDARD_ERRORS = 3
"""The standard errors of a simulated mean that are allowed on top of that difference."""
_MONTHS = 12
_YEARS_FOR_OUTAGES = 3
_MONTHS_AT_THE_CEILING = 4
_STEADY_CEILING = 0.98


def _daily_coverage(known: Array, dt: float) -> Array:
    """The share of each day's rows that are known."""
    day = min(steps_in(24, dt), known.size)
    return result_of(known, stats.Windows(0, day)).means


def of_record(series: Series) -> str:
    """Object if the record covers too little of a year, or has too few whole days."""
    known = np.asarray(np.isfinite(series.values).all(axis=1))
    if reason := why_not_annual(series.start, series.dt, known):
        return f"Annual figures need seasons, but {reason}."
    seconds = known.sum() * series.dt
    if seconds < _LEAST_OF_A_YEAR * YEAR:
        return (
            f"The record has {seconds / DAY:.0f} days of data, and annual figures need "
            f"{np.ceil(_LEAST_OF_A_YEAR * YEAR / DAY):.0f}."
        )
    days = _daily_coverage(known, series.dt)
    in_whole_days = days[days >= _NEARLY_WHOLE].sum() / days.sum()
    if in_whole_days < _LEAST_IN_WHOLE_DAYS:
        return (
            f"The record is too broken: only {in_per_cent(in_whole_days)} of its rows lie in "
            "nearly whole days."
        )
    return ""


def of_rare_figures(series: Series) -> str:
    """Object if the record cannot support the ranges of months and the rare lulls.

    For a farm these depend on how many of its turbines are out, which changes from year to year.
    Without a wind speed, that shows only in a ceiling of the power that does not stay the same.
    """
    power = series.values[:, POWER]
    known = np.isfinite(power)
    is_long = round(known.sum() * series.dt / YEAR) >= _YEARS_FOR_OUTAGES
    if series.names[SPEED] != EQUIVALENT_SPEED or series.start is None or is_long:
        return ""
    _, firsts = np.unique(series.times[known].astype("datetime64[M]"), return_index=True)
    highest = np.sort(np.maximum.reduceat(power[known], firsts))[-_MONTHS_AT_THE_CEILING:]
    if highest[0] >= _STEADY_CEILING * highest[-1]:
        return ""
    return (
        "The power has no steady ceiling, as when some of a farm's turbines are out, and there is "
        f"no wind speed to show that. These figures then need {_YEARS_FOR_OUTAGES} years without "
        "a step."
    )


def of_model(account: SteeredAccount, checks: list[Check]) -> str:
    """Object if the model has no seasons, leaves out many rows, or fails most checks."""
    if not account.annual:
        return " ".join(account.notes)
    left_out = account.rows_left_out / account.complete_rows
    if left_out > _MOST_LEFT_OUT:
        return (
            f"The chain holds only {in_per_cent(1 - left_out)} of the rows. The others are out of "
            "range, or not connected to the rest."
        )
    failed = sum(check.failed for check in checks)
    passed = sum(check.passed for check in checks)
    if failed > passed:
        return f"The model is unlike the record: it fails {failed} of {failed + passed} checks."
    return ""


def of_mean(mean: Check) -> str:
    """Object if the synthetic records miss the measured mean power."""
    if mean.failed and abs(mean.median - mean.measured) > _LARGEST_MISS * abs(mean.measured):
        return _contradicted(mean.median / mean.measured)
    return ""


def _contradicted(share: float) -> str:
    return f"The record contradicts the model, which gives {in_per_cent(share)} of its mean power."


def of_years(series: Series, outlook: Outlook) -> str:
    """Object if the simulated years miss the measured energy, in the months that were measured.

    A long run may settle elsewhere than one of the record's length.
    """
    assert outlook.months is not None
    power = series.values[:, POWER]
    known = np.isfinite(power)
    month_of_row = series.times[known].astype("datetime64[M]")
    next_month = month_of_row + np.timedelta64(1, "M")
    days = next_month.astype("datetime64[D]") - month_of_row.astype("datetime64[D]")
    share_of_its_month = series.dt / (days.astype(np.int64) * DAY)
    times_measured = np.bincount(month_of_row.astype(int) % _MONTHS, share_of_its_month, _MONTHS)
    simulated = outlook.months @ times_measured
    measured = power[known].sum() * energy_scale(series)[0]
    allowed = (
        _LARGEST_MISS * abs(measured) + _STANDARD_ERRORS * simulated.std() / simulated.size**0.5
    )
    is_contradicted = abs(simulated.mean() - measured) > allowed
    return _contradicted(simulated.mean() / measured) if is_contradicted else ""
