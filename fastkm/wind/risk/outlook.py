"""What many synthetic years say of one power: energy, lulls, ramps and storage."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import stats
from fastkm.models.steered.calendar import YEAR
from fastkm.stats.statistic import Statistic
from fastkm.wind.risk.lulls import Curve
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
"""Equally likely values of each, whose sums are the law of the two together."""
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
        """The power of which a store is to firm a share."""
        return self.long_term_mean or float(np.nanmean(self.measured))

    def years(self, dt: float) -> float:
        """Those that were measured."""
        return float(np.isfinite(self.measured).sum() * dt / YEAR)

    def statistics(self, thresholds: Thresholds, dt: float, dated: bool) -> dict[str, Statistic]:
        """What to ask of a run. Only `dated` ones need a year's seasons."""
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
    """The energies exceeded with each chance, if all may be off by a normal relative error."""
    from scipy.special import ndtri

    shifts = error * energies.mean() * ndtri(_midpoints(_ERROR_NODES))
    spread = np.quantile(energies, _midpoints(_WEATHER_NODES))[:, None] + shifts
    return {name: float(np.quantile(spread, q)) for name, q in EXCEEDED.items()}


@dataclass(frozen=True, eq=False, repr=False)
class Outlook:
    """The figures of one power: a turbine's, or a park's total. Hours are real hours.

    Attributes
    ----------
    rated_power, mean_power : float
        The mean is the record's, or with a reference that of the long term.
    years : int
        Those that were simulated.
    months : ndarray or None
        The energy of each, years x 12. None if the record cannot support their ranges.
    annual : ndarray or None
        The energy of each year, which has a `record_error` of its own. None if the record cannot
        support annual figures.
    record_error : float
        How far the long-run mean may be off, as a relative standard deviation: as the record is
        short, and as decades differ.
    lulls : dict
        By return period in years, the hours of a lull.
    lull_curve : tuple of ndarray
        Hours, and how many lulls a year last at least so long.
    ramps : dict
        By hours, the change that 99 % and 99.9 % of them stay within.
    storage : dict
        By share of the mean power, the energy that firms it in each year.
    coverage : float
        The share of the record's rows that have this power.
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
        """P50, P75, P90 and P99: the annual energies that are exceeded with these chances.

        Parameters
        ----------
        years : int
            Over how many the energy is averaged.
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
        of_error = (self.record_error * mean) ** 2 / (annual.var() or np.inf)
        weather = mean + (annual - mean) * np.sqrt(max(1 - of_error, _LEAST_WEATHER))
        averaged = np.convolve(weather, np.full(years, 1 / years), "valid")
        return with_record_error(averaged, 0 if weather_only else self.record_error)

    def __repr__(self) -> str:
        return f"<Outlook of {self.years:,} years: annual energy {self.energy() or 'left out'}>"


def outlook_of(
    subject: Subject,
    found: Mapping[str, Any],
    lulls: Curve,
    thresholds: Thresholds,
    years: float,
    energy: float,
) -> Outlook:
    """From the results of the subject's statistics. `energy` is that of one step of unit power."""
    factor = subject.factor
    periods = [own for own in thresholds.return_periods if own <= years / _FEWEST_RETURNS]
    ramps = {
        ramp_hours: found[f"ramp {ramp_hours}"].magnitude.quantile(RAMP_SHARES) * factor
        for ramp_hours in thresholds.ramp_hours
    }
    storage = {
        share: found[f"firm {share}"].largest * factor * energy
        for share in thresholds.firm
        if f"firm {share}" in found
    }
    months = None
    if "months" in found:
        by_month = found["months"].means * found["months"].lengths * factor * energy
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
