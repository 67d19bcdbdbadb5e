"""The energy, lulls, ramps and storage of a turbine or a park, over many synthetic years."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import stats
from fastkm.models.steered.calendar import YEAR
from fastkm.stats.statistic import Statistic
from fastkm.wind.risk.lulls import LullCurve
from fastkm.wind.risk.realism import steps_in

EXCEEDED = {"p50": 0.5, "p75": 0.25, "p90": 0.1, "p99": 0.01}
RAMP_SHARES = (0.99, 0.999)
STORAGE_PERIODS = (2, 10, 100)
MONTH_COVER = 0.9
"""The share of a month that must have been measured for it to have an energy."""
_MONTHS = 12
_FEWEST_RETURNS = 2
"""A return period is given if the years that were simulated hold it this often."""
_ERROR_NODES = 101
_WEATHER_NODES = 2000
"""The numbers of equally likely quantiles by which the error and the weather are convolved."""
_LEAST_WEATHER = 0.1
"""The share of the variance that stays with the weather, however few years were simulated."""


@dataclass(frozen=True)
class Thresholds:
    lull: float
    firm: tuple[float, ...]
    ramp_hours: tuple[float, ...]
    return_periods: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Subject:
    """A turbine or a park. Its power is `factor` times the sum of some columns of a run."""

    columns: Sequence[int]
    factor: float
    measured: Array
    rated: float
    long_term_mean: float | None = None

    @property
    def mean(self) -> float:
        """The mean power, of which a store is to guarantee a share."""
        return self.long_term_mean or float(np.nanmean(self.measured))

    def years(self, dt: float) -> float:
        """Return the number of years of measured data."""
        return float(np.isfinite(self.measured).sum() * dt / YEAR)

    def statistics(self, thresholds: Thresholds, dt: float, dated: bool) -> dict[str, Statistic]:
        """Return the statistics to take of a run. `dated` adds those that need a calendar."""
        power = list(self.columns)
        mean = self.mean / self.factor
        wanted: dict[str, Statistic] = {
            "lulls": stats.Spells(power, below=thresholds.lull * self.rated / self.factor),
            **{f"ramp {h}": stats.Ramps(power, steps_in(h, dt)) for h in thresholds.ramp_hours},
        }
        if dated:
            wanted["months"] = stats.Windows(power, "month", cover=MONTH_COVER)
            for share in thresholds.firm:
                wanted[f"firm {share}"] = stats.Deficit(power, share * mean, window="year")
        return wanted


def _midpoints(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


def with_record_error(energies: Array, error: float) -> dict[str, float]:
    """Return P50 to P99 of the energies, after adding a normal error of this relative size."""
    from scipy.special import ndtri

    shifts = error * energies.mean() * ndtri(_midpoints(_ERROR_NODES))
    spread = np.quantile(energies, _midpoints(_WEATHER_NODES))[:, None] + shifts
    return {name: float(np.quantile(spread, q)) for name, q in EXCEEDED.items()}


@dataclass(frozen=True, eq=False, repr=False)
class Outlook:
    """The risk figures of a turbine, or of a park's total. Durations are in hours, not steps.

    Attributes
    ----------
    rated_power, mean_power : float
        The mean is that of the record, or the long-term mean if a reference was given.
    years : int
        The number of simulated years.
    months : ndarray or None
        The energy of each month, years x 12. None if the record cannot support their ranges.
    annual : ndarray or None
        The energy of each year, with an independent draw of `record_error` in each. None if the
        record cannot support annual figures.
    record_error : float
        The relative standard error of the long-run mean. It allows for the record's finite length,
        and for differences between decades.
    lulls : dict
        The duration of a lull in hours, keyed by its return period in years.
    lull_curve : tuple of ndarray
        Hours, and how many lulls a year last at least so long.
    ramps : dict
        The 99 % and 99.9 % quantiles of the absolute change in power, keyed by its time in hours.
    storage : dict
        The storage needed in each year to guarantee a share of the mean power, keyed by that share.
    coverage : float
        The share of the record's rows in which the power is known.
    has_trend : bool
        Whether the record has a trend. The figures are then for the next year only.
    """

    rated_power: float
    mean_power: float
    years: int
    months: Array | None
    record_error: float
    lulls: dict[float, float]
    lull_curve: tuple[Array, Array]
    ramps: dict[float, Array]
    storage: dict[float, Array]
    coverage: float = 1.0
    has_trend: bool = False
    annual: Array | None = None

    def energy(self, years: int = 1, *, weather_only: bool = False) -> dict[str, float]:
        """Return P50, P75, P90 and P99: the annual energies exceeded with these probabilities.

        Parameters
        ----------
        years : int
            The number of years over which the energy is averaged.
        weather_only : bool
            Whether to take the record's mean as the true one, which narrows the range.

        Returns
        -------
        dict
            Empty if there are no annual figures.
        """
        most_years = 1 if self.has_trend else self.years // _FEWEST_RETURNS
        annual = self.annual
        if annual is None or not 1 <= years <= most_years:
            return {}
        if years == 1 and not weather_only:
            return with_record_error(annual, 0)
        # The simulated years each drew the error anew, but real ones share it. So it is taken out
        # before they are averaged, and put back after.
        mean = annual.mean()
        error_share = (self.record_error * mean) ** 2 / (annual.var() or np.inf)
        weather = mean + (annual - mean) * np.sqrt(max(1 - error_share, _LEAST_WEATHER))
        averaged = np.convolve(weather, np.full(years, 1 / years), "valid")
        return with_record_error(averaged, 0 if weather_only else self.record_error)

    def __repr__(self) -> str:
        return f"<Outlook of {self.years:,} years: annual energy {self.energy() or 'left out'}>"


def outlook_of(
    subject: Subject,
    results: Mapping[str, Any],
    lulls: LullCurve,
    thresholds: Thresholds,
    years: float,
    energy: float,
) -> Outlook:
    """Build an outlook from the subject's statistics. `energy` is one step of unit power."""
    factor = subject.factor
    periods = [period for period in thresholds.return_periods if period <= years / _FEWEST_RETURNS]
    ramps = {
        ramp_hours: results[f"ramp {ramp_hours}"].magnitude.quantile(RAMP_SHARES) * factor
        for ramp_hours in thresholds.ramp_hours
    }
    storage = {
        share: results[f"firm {share}"].largest * factor * energy
        for share in thresholds.firm
        if f"firm {share}" in results
    }
    months = None
    if "months" in results:
        by_month = results["months"].means * results["months"].lengths * factor * energy
        months = by_month.reshape(-1, _MONTHS)
    return Outlook(
        rated_power=subject.rated,
        mean_power=subject.mean,
        years=round(years),
        months=months,
        annual=None if months is None else months.sum(axis=1),
        record_error=0.0,
        lulls={period: lulls.once_in(period) for period in periods},
        lull_curve=lulls,
        ramps=ramps,
        storage=storage,
        coverage=float(np.isfinite(subject.measured).mean()),
    )
