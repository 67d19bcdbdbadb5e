"""The spread between a record's years, and change-point detection of steps and trends."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.series import Series
from fastkm.models.steered.yearly import DECADES

PRIOR_YEARS = 4
"""The assumed spread between years weighs as much as this many measured ones."""
LARGE = 0.1
"""The smallest relative step or trend in energy that counts. The ranges absorb smaller ones."""
MONTHS = 12
SHIFT = "step-or-trend"
_LEVEL = 0.01
_TESTS_IN_A_YEAR = 2
"""The independent tests a year, for a Bonferroni correction. Nearby steps are nearly one test."""
_LEAST_COVER = 0.5
"""A month counts if this share of its rows has a value."""
_FEWEST_IN_A_YEAR = 9
_FEWEST_BESIDE_A_STEP = 6
_TWO_DECADES = 20 * MONTHS
_P90 = 0.9
_DEEPEST = 0.2
"""The floor on a month's value in the search, as a share of the best of its calendar month."""
_MOST_WAVES = 5


@dataclass(frozen=True)
class Shift:
    """A step or a trend that the weather does not explain.

    Attributes
    ----------
    kind : {"step", "trend"}
    size : float
        The change, as a share of the level before. It is of a record's energy, and of a reference's
        wind speed. A trend's is over its whole length.
    month : str
        The first month after a step, or the last month of a trend.
    used : tuple of str
        The first and the last month on which the figures rest.
    """

    kind: str
    size: float
    month: str
    used: tuple[str, str]

    def __str__(self) -> str:
        return worded(self.kind, self.size, self.month)


def worded(kind: str, size: float, month: str) -> str:
    change = f"{'falls' if size < 0 else 'rises'} by {100 * abs(size):.0f} %"
    return f"{change} around {month}" if kind == "step" else f"{change} in a trend"


class Months:
    """The calendar months of a series that have enough data, with the means of some values."""

    def __init__(self, series: Series, values: Array, reference: Array | None = None) -> None:
        """Average `values` by month, or divide their monthly sums by those of a `reference`."""
        months = series.times.astype("datetime64[M]")
        numbers = (months - months[0]).astype(int)
        reference = np.ones(values.size) if reference is None else reference
        known = np.isfinite(values + reference)
        sums, sizes, rows = (
            np.bincount(numbers, np.where(known, x, 0)) for x in (values, reference, 1)
        )
        self.numbers = np.flatnonzero(
            (rows >= _LEAST_COVER * np.bincount(numbers).max()) & (sizes > 0)
        )
        self.first = months[0]
        self.means = sums[self.numbers] / sizes[self.numbers]

    def name(self, number: int) -> str:
        return str(self.first + np.timedelta64(number, "M"))

    def like_for_like(self, edge: float) -> float:
        """Return the relative change at month `edge`, over the calendar months on both sides."""
        sides = self.numbers < edge, self.numbers >= edge
        seasons = [self.numbers[side] % MONTHS for side in sides]
        shared = np.intersect1d(seasons[0], seasons[1])
        before, after = (
            sum(self.means[side][season == month].mean() for month in shared)
            for side, season in zip(sides, seasons, strict=True)
        )
        return float(after / before - 1) if before > 0 else 0.0


def _spread(numbers: Array, anomalies: Array, assumed: float, fitted: int = 0) -> float:
    """Weigh the spread of the years' mean anomalies against an assumed one.

    `fitted` parameters were taken from the anomalies, beside the seasons. The result is itself
    uncertain, so it is widened until a normal distribution has the P90 of Student's t.
    """
    from scipy.special import ndtri, stdtrit

    years = (numbers[-1] - numbers) // MONTHS
    counts = np.bincount(years)
    is_whole = counts >= _FEWEST_IN_A_YEAR
    annual = np.bincount(years, anomalies)[is_whole] / counts[is_whole]
    freedom = annual.size - 1 - fitted
    if freedom < 1:
        return assumed
    squares = annual.var() * annual.size
    variance = (PRIOR_YEARS * assumed**2 + squares) / (PRIOR_YEARS + freedom)
    return float(np.sqrt(variance) * stdtrit(PRIOR_YEARS + freedom, _P90) / ndtri(_P90))


def relative_spread(months: Months, assumed: float) -> float:
    """Give the standard deviation of a year's mean, as a share of the mean, given the record."""
    if not months.numbers.size:
        return assumed
    seasons = months.numbers % MONTHS
    usual = np.bincount(seasons, months.means) / np.maximum(np.bincount(seasons), 1)
    return _spread(months.numbers, (months.means - usual[seasons]) / months.means.mean(), assumed)


class Search(NamedTuple):
    """The assumptions with which monthly values are searched for a shift."""

    spread: float
    """The assumed standard deviation of a year's mean, as a share of the mean."""
    least: float = LARGE
    is_weather: bool = True
    """Whether the values follow the wind. Otherwise they are steady, with slight seasons."""
    is_cheap: bool = False
    """Whether a false alarm costs little, so that less evidence is needed."""
    level: float = _LEVEL
    """The two-sided significance level."""


class Detection(NamedTuple):
    kind: str
    size: float
    month: int
    """The number of the first month after a step, or of the last month of a trend."""


class _ShiftFit(NamedTuple):
    """The likeliest step or trend of some months."""

    first: int | None
    """The position of the first month after the step, or None for a trend."""
    size: float
    """The change in the logarithm of the monthly values."""
    is_significant: bool


def _waves(numbers: Array, search: Search) -> Array:
    """Give a constant and the annual harmonics. Two years cannot tell twelve means from a step."""
    count = int(np.clip(numbers.size // MONTHS, 2, _MOST_WAVES)) if search.is_weather else 1
    angles = 2 * np.pi / MONTHS * np.outer(numbers, np.arange(1, count + 1))
    return np.column_stack([np.ones(numbers.size), np.cos(angles), np.sin(angles)])


def _likeliest(numbers: Array, logarithms: Array, search: Search) -> _ShiftFit:
    """Fit the seasons together with a trend, and with a step at each month, by least squares."""
    firsts = range(_FEWEST_BESIDE_A_STEP, numbers.size - _FEWEST_BESIDE_A_STEP + 1)
    steps = np.arange(numbers.size)[:, None] >= firsts
    columns = np.column_stack([logarithms, numbers / np.ptp(numbers), steps])
    waves = _waves(numbers, search)
    # With the seasons projected out of data and candidates, each fit has a single coefficient.
    anomalies, *shapes = (columns - waves @ np.linalg.lstsq(waves, columns)[0]).T
    weights = np.square(shapes).sum(axis=1) + np.finfo(float).tiny
    sizes = shapes @ anomalies / weights
    best = int(np.argmax(sizes**2 * weights))

    spread = _spread(numbers, anomalies - sizes[best] * shapes[best], search.spread, fitted=1)
    # Decades differ too, as far as the record is long enough to hold two.
    decadal_variance = 2 * DECADES**2 * min(numbers.size / _TWO_DECADES, 1)
    tests = _TESTS_IN_A_YEAR * numbers.size / MONTHS
    if search.is_cheap:
        decadal_variance, tests = 0, 1
    error = spread * np.sqrt(MONTHS / weights[best] + decadal_variance)
    is_significant = abs(sizes[best]) > error * NormalDist().inv_cdf(1 - search.level / (2 * tests))
    return _ShiftFit(firsts[best - 1] if best else None, sizes[best], is_significant)


def _lasting_size(months: Months, logarithms: Array, first: int, search: Search) -> float:
    """Measure a step at this position. It is 0 if it was only an outage, or has since ended."""
    is_after = np.arange(logarithms.size) >= first
    waves = _waves(months.numbers, search)
    seasons = waves @ np.linalg.lstsq(np.column_stack([waves, is_after]), logarithms)[0][:-1]
    before, after = (
        months.means[x].sum() / np.exp(seasons[x]).sum() for x in (~is_after, is_after)
    )
    if before <= 0:
        return 0.0
    step = np.log(max(after / before, _DEEPEST))
    anomalies = logarithms - seasons
    moved = anomalies[is_after] - np.median(anomalies[~is_after])
    signs = [np.median(moved)]
    if not search.is_weather:
        # The last month shows whether it has ended. A loss of half a year can pass for a season,
        # so that month must also have moved as it stands, although by less.
        as_it_stands = logarithms[-1] - np.median(logarithms[~is_after])
        signs += [moved[-1], 2 * as_it_stands]
    is_lasting = all(sign * step > step**2 / 2 for sign in signs)
    return float(after / before - 1) if is_lasting else 0.0


def find_shift(months: Months, search: Search) -> Detection | None:
    """Find the latest step or trend that is large, significant and still in force."""
    numbers = months.numbers
    if not numbers.size or months.means.mean() <= 0:
        return None
    best = np.zeros(MONTHS)
    np.maximum.at(best, numbers % MONTHS, months.means)
    floors = _DEEPEST * np.maximum(best[numbers % MONTHS], _DEEPEST * months.means.mean())
    logarithms = np.log(np.maximum(months.means, floors))

    latest = None
    begin = 0
    while numbers.size - begin >= MONTHS + _FEWEST_BESIDE_A_STEP:
        fit = _likeliest(numbers[begin:], logarithms[begin:], search)
        if not fit.is_significant:
            break
        if fit.first is None:
            size = float(np.expm1(fit.size))
            return Detection("trend", size, numbers[-1]) if abs(size) >= search.least else latest
        begin += fit.first
        size = _lasting_size(months, logarithms, begin, search)
        if abs(size) >= search.least:
            latest = Detection("step", size, numbers[begin])
    return latest
