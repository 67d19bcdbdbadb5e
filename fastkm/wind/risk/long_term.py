"""The long-term correction of a record by a reference wind (measure-correlate-predict)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import in_per_cent, warn
from fastkm.base.errors import InputError
from fastkm.data.account import Account
from fastkm.data.series import Series
from fastkm.data.times import seconds_in
from fastkm.models.steered.alignment import covered_rows, largest_offset, period_of
from fastkm.models.steered.calendar import DAY, YEAR
from fastkm.models.steered.covariate import Covariate, values_at
from fastkm.models.steered.records import Record
from fastkm.wind.risk import doubts
from fastkm.wind.risk.realism import HOUR
from fastkm.wind.risk.shifts import Shift

_FEWEST_YEARS = 3
_ENOUGH_YEARS = 9.5
_NOTABLE_UNCOVERED = 0.02
_LEAST_CORRELATION = 0.5
"""The least daily correlation. Below it, a reference explains under a quarter of the variance."""
_GOOD_CORRELATION = 0.8
_LEAST_OF_A_PERIOD = 0.9
"""Another year's period is compared with the measured one if the reference has this much of it."""
_MOST_COMPARED = 2**16


@dataclass(frozen=True, eq=False)
class LongTerm:
    """The place of the measured period among the years of a long reference.

    Attributes
    ----------
    reference : Series
        The wind speed of the reference.
    offset_hours : float
        The time by which the reference's clock is ahead of the record's.
    correlation : float
        The correlation of the reference with the record, row by row.
    daily_correlation : float
        The correlation of their daily means, with the seasonal cycle removed.
    periods : dict
        The reference's mean speed in the measured period, and in the same period of its other
        years, by the year in which each begins.
    measured_year : int
        The key of the measured period.
    p50_before : float
        The median annual energy without the correction. NaN if the record alone gives none.
    shift : Shift or None
        A step or a trend in the reference as it was given. `reference` is then its steady part.
    """

    reference: Series
    offset_hours: float
    correlation: float
    daily_correlation: float
    periods: dict[int, float]
    measured_year: int
    p50_before: float
    shift: Shift | None = None

    @property
    def windiness(self) -> float:
        """The measured period's mean speed, as a share of the mean over all `periods`."""
        return self.periods[self.measured_year] / float(np.mean(list(self.periods.values())))

    @property
    def is_weak(self) -> bool:
        """Whether the reference is too short, or too unlike the record, to be relied on."""
        return (
            self.daily_correlation < _GOOD_CORRELATION or _years_of(self.reference) < _ENOUGH_YEARS
        )

    @property
    def rank(self) -> int:
        """The rank of the measured period among `periods`, with 1 for the windiest."""
        return sum(mean >= self.periods[self.measured_year] for mean in self.periods.values())


def _years_of(reference: Series) -> float:
    return round(float(np.isfinite(reference.values).sum() * reference.dt / YEAR), 1)


def _check_length(reference: Series) -> None:
    years = _years_of(reference)
    if years < _FEWEST_YEARS:
        raise InputError(
            f"The long-term record has {years:.1f} years of data. It needs {_FEWEST_YEARS}, and "
            "twenty are usual."
        )
    if years < _ENOUGH_YEARS:
        warn(
            "short-reference",
            f"The long-term record has only {years:.0f} years, so its own mean is uncertain. The "
            "figures allow for that. Twenty are usual.",
        )


def _only(series: Series, rows: Array) -> Series:
    lost = int((np.isfinite(series.values).any(axis=1) & ~rows).sum())
    account = series.account + Account(dropped={"outside the long-term record": lost})
    return series.replace(values=np.where(rows[:, None], series.values, np.nan), account=account)


def overlapping(park: Mapping[str, Series], reference: Series) -> dict[str, Series]:
    """The turbines, with gaps where the reference has no value."""
    _check_length(reference)
    first = next(iter(park.values()))
    if first.start is None:
        raise InputError("A long-term record needs a turbine's record with timestamps.")
    reports = np.any([np.isfinite(series.values).all(axis=1) for series in park.values()], axis=0)
    whole = first.replace(values=np.where(reports, 0, np.nan), names=None, units=None)
    covered = covered_rows(Record.of(whole), reference)
    days = covered.sum() * first.dt / DAY
    lost = 1 - covered.sum() / reports.sum()
    if not lost:
        return dict(park)
    overlap = (
        f"The long-term record ({period_of(reference)}) overlaps the turbine's "
        f"({period_of(first)}) on {days:,.0f} days"
    )
    if lost > _NOTABLE_UNCOVERED:
        if not days or doubts.of_record(_only(whole, covered)):
            raise InputError(f"{overlap}. It must cover all of it, or at least a year.")
        warn(
            "reference-overlap",
            f"{overlap}. The other {in_per_cent(lost)} of the turbine's rows are left out.",
        )
    for name, series in park.items():
        if not np.isfinite(series.values[covered]).all(axis=1).any():
            raise InputError(f"{overlap}, and {name!r} has no data on those. Leave it out.")
    return {name: _only(series, covered) for name, series in park.items()}


def check_match(covariate: Covariate) -> None:
    correlation = covariate.weather_correlation
    statement = (
        f"From day to day, the long-term record has a correlation of {correlation:.2f} with the "
        "turbine's."
    )
    if correlation < _LEAST_CORRELATION:
        raise InputError(
            f"{statement} It needs {_LEAST_CORRELATION}. Check that it is of the same place, and "
            "that the dates of both are right."
        )
    if correlation < _GOOD_CORRELATION:
        warn(
            "weak-reference",
            f"{statement} That is poor, so it only partly corrects for how windy the measured "
            "years were, and the ranges stay nearly as wide as without it.",
        )
    if abs(covariate.offset) >= largest_offset(covariate.step):
        raise InputError(
            "The clocks of the long-term record and of the turbine differ by over 14 hours, which "
            "no time zone explains. Check the dates of both."
        )


def long_term_of(record: Series, reference: Series, covariate: Covariate, p50: float) -> LongTerm:
    rows = np.flatnonzero(np.isfinite(record.values).all(axis=1))
    rows = rows[:: rows.size // _MOST_COMPARED + 1]
    times = seconds_in(record.times[0] - reference.start) + rows * record.dt + covariate.offset
    measured_year = int(str(record.times[rows[0]].astype("datetime64[Y]")))
    periods = {}
    for later in range(-covariate.years, covariate.years + 1):
        speeds = values_at(reference, times + round(later * YEAR / DAY) * DAY)
        if not later or np.isfinite(speeds).mean() >= _LEAST_OF_A_PERIOD:
            periods[measured_year + later] = float(np.nanmean(speeds))
    return LongTerm(
        reference=reference,
        offset_hours=covariate.offset / HOUR,
        correlation=covariate.correlation,
        daily_correlation=covariate.weather_correlation,
        periods=periods,
        measured_year=measured_year,
        p50_before=p50,
    )
