"""How far a year may lie from the fitted calendar: the weights of its own draws.

A record's slow moments (its mean level and its annual waves) scatter by a covariance C between
records of one climate, and answer to the slow weights by the slopes J. So weights that were fitted
to one record are off by the covariance J^-1 C J^-T. To that comes what no record of a year or two
can show: years differ by more than a memory of days explains, and so do decades.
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
"""How far the mean of the years to come lies from that of the past, for each unit of the spread
between single years."""
_DECADE = 10
_TRIAL = 0.005
_LARGEST_SPREAD = 0.5
"""Of a shift, in standard deviations of a draw. The slopes hold only for small ones."""


def _slopes(draft: Draft, slow: Array, survey: Callable[[Draft], Survey]) -> tuple[Array, Array]:
    """Those of the slow moments, and those of the variables' means, in each slow weight."""
    usual = survey(draft)
    tried = [survey(draft.moved(place, _TRIAL)) for place in slow]
    of_moments = [(own.slow - usual.slow).mean(axis=0) for own in tried]
    of_means = [(own.means - usual.means).mean(axis=0) for own in tried]
    return np.transpose(of_moments) / _TRIAL, np.transpose(of_means) / _TRIAL


def _variance_between_years(climate: Climate) -> float:
    """That of the covariate's mean shift, in draws."""
    covariate = climate.covariate
    if covariate is None:
        return 0.0
    return float(
        np.var([year.mean() / DRAW for year in np.array_split(covariate.shifts, covariate.years)])
    )


def _lacking(wanted: float, there: float) -> float:
    return max(wanted - there, 0.0)


def _assumed_variances(
    floor: float, own: float, years: float, climate: Climate, of_covariate: float
) -> tuple[float, float]:
    """What the first variable's annual mean lacks of the variance `floor`, when the chain's weather
    gives it `own`: in a year to come, and in what all years share."""
    covariate = climate.covariate
    explained = covariate.weather_correlation**2 if covariate else 0.0
    of_a_year = _lacking(floor, own + of_covariate)
    of_a_decade = DECADES**2 * floor
    # A covariate shows a part of how the record's years differed from the past.
    of_record = _lacking(floor * (1 - explained), own) / years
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
    """`slow` are the places of the slow weights, with the constant first. `survey` looks at the
    same few records of any draft, and `records` are many of this one."""
    of_moments, of_means = _slopes(draft, slow, survey)
    inverse = np.linalg.pinv(of_moments)
    scatter = np.cov(records.slow.T) * surveyed_years / measured_years
    lasting = inverse @ scatter @ inverse.T

    gain = of_means[0, 0]  # what the constant does to the first variable's mean
    first_means = records.means[:, 0]
    floor = (annual_spread * first_means.mean()) ** 2
    own = first_means.var(ddof=1) * surveyed_years
    of_covariate = gain**2 * _variance_between_years(climate)
    of_a_year, shared = _assumed_variances(floor, own, measured_years, climate, of_covariate)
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
