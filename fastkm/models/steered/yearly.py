"""The yearly draws: how far each simulated year may lie from the fitted calendar.

A record's slow moments (its mean level and its annual harmonics) have a covariance C between
records of one climate, and a Jacobian J with respect to the slow weights. So weights that were
fitted to one record have the error covariance J^-1 C J^-T. Added to that is what no record of a
year or two can show: years differ by more than a memory of days explains, and so do decades.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from _fastkm_kernels import steering
from _fastkm_kernels.protocol import Array
from fastkm.models.steered.climate import Climate
from fastkm.models.steered.draft import Draft
from fastkm.models.steered.survey import Survey
from fastkm.models.steered.tracks import DRAW, fixed_point

DECADES = 0.4
"""The standard deviation of the future mean about the past one, relative to a single year's."""
_DECADE = 10
_TRIAL = 0.005
_LARGEST_SPREAD = 0.5
"""The largest spread of a yearly shift, in standard deviations of a draw, as slopes are local."""


def _slopes(draft: Draft, slow: Array, survey: Callable[[Draft], Survey]) -> tuple[Array, Array]:
    """Return the Jacobians of the slow moments and of the variables' means in the slow weights."""
    usual = survey(draft)
    tried = [survey(draft.moved(place, _TRIAL)) for place in slow]
    of_moments = [(nudged.slow - usual.slow).mean(axis=0) for nudged in tried]
    of_means = [(nudged.means - usual.means).mean(axis=0) for nudged in tried]
    return np.transpose(of_moments) / _TRIAL, np.transpose(of_means) / _TRIAL


def _variance_between_years(climate: Climate) -> float:
    """Return the variance of the covariate's annual mean shift, in units of a draw."""
    covariate = climate.covariate
    if covariate is None:
        return 0.0
    return float(
        np.var([year.mean() / DRAW for year in np.array_split(covariate.shifts, covariate.years)])
    )


def _lacking(wanted: float, there: float) -> float:
    return max(wanted - there, 0.0)


def _assumed_variances(
    floor: float, of_weather: float, years: float, climate: Climate, of_covariate: float
) -> tuple[float, float]:
    """Return the variances to add to the first variable's annual mean: per year, and for all.

    `floor` is the assumed variance of the annual mean, and `of_weather` is what the chain itself
    gives. The second result is the error that all years share.
    """
    covariate = climate.covariate
    explained = covariate.weather_correlation**2 if covariate else 0.0
    of_a_year = _lacking(floor, of_weather + of_covariate)
    of_a_decade = DECADES**2 * floor
    # A covariate shows a part of how the record's years differed from the past.
    of_record = _lacking(floor * (1 - explained), of_weather) / years
    # That past has only so many years, and so many decades.
    of_past = 0.0
    if covariate:
        of_years = max(floor * explained, of_covariate) / covariate.years
        of_past = of_years + explained * of_a_decade / max(covariate.years / _DECADE, 1)
    return of_a_year, of_record + of_past + of_a_decade


def with_yearly_draws(
    climate: Climate,
    draft: Draft,
    slow: Array,
    slow_terms: Array,
    *,
    survey: Callable[[Draft], Survey],
    records: Survey,
    surveyed_years: float,
    measured_years: float,
    annual_spread: float,
) -> Climate:
    """Return the climate with yearly draws that cover the calendar's error and `annual_spread`.

    `slow` holds the positions of the slow weights, with the constant first. `survey` simulates the
    same few records for any draft, and `records` are many records of this draft.
    """
    of_moments, of_means = _slopes(draft, slow, survey)
    inverse = np.linalg.pinv(of_moments)
    scatter = np.cov(records.slow.T) * surveyed_years / measured_years
    lasting = inverse @ scatter @ inverse.T

    gain = of_means[0, 0]  # what the constant does to the first variable's mean
    first_means = records.means[:, 0]
    floor = (annual_spread * first_means.mean()) ** 2
    of_weather = first_means.var(ddof=1) * surveyed_years
    of_covariate = gain**2 * _variance_between_years(climate)
    of_a_year, shared = _assumed_variances(floor, of_weather, measured_years, climate, of_covariate)
    per_variance = 1 / gain**2 if gain else 0.0
    lasting[0, 0] += shared * per_variance
    covariance = lasting.copy()
    covariance[0, 0] += of_a_year * per_variance

    variances, directions = np.linalg.eigh(covariance)
    spreads = np.sqrt(np.clip(variances, 0, _LARGEST_SPREAD**2))
    by_season = (slow_terms @ (directions * spreads)).T
    # A normal draw is in the unit of a shift already.
    years = fixed_point(by_season, 2**steering.YEARLY_BITS).astype(np.int32)
    errors = np.sqrt(np.diag(of_means @ lasting @ of_means.T))
    return replace(climate, years=years, errors=errors)
