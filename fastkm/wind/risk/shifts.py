"""How much a record's own years differ, and whether they shift by more than the weather can."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.series import Series
from fastkm.models.steered.yearly import DECADES

PRIOR_YEARS = 4
"""The assumed spread between years weighs as much as this many measured ones."""
LARGE = 0.1
"""A step or a trend of a smaller share of the energy is left to the ranges."""
MONTHS = 12
SHIFT = "step-or-trend"
_LEVEL = 0.01
_TESTS_IN_A_YEAR = 2
"""Steps in neighbouring months are nearly one test, so each year counts as so many."""
_LEAST_COVER = 0.5
"""A month counts if this share of its rows has a value."""
_FEWEST_IN_A_YEAR = 9
_FEWEST_BESIDE_A_STEP = 6
_TWO_DECADES = 20 * MONTHS
_P90 = 0.9
_ALMOST_NOTHING = 0.01


@dataclass(frozen=True)
class Shift:
    """A step or a trend that the weather does not explain.

    Attributes
    ----------
    kind : {"step", "trend"}
    size : float
        The change of the energy, as a share of that before. A trend's is over the whole record.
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
        change = f"{'falls' if self.size < 0 else 'rises'} by {100 * abs(self.size):.0f} %"
        return f"{change} around {self.month}" if self.kind == "step" else f"{change} in a trend"


class Months:
    """The calendar months of a series that have enough data, with the means of some values."""

    def __init__(self, series: Series, values: Array, reference: Array | None = None) -> None:
        """With a `reference` for each row, a month's value is the ratio of the two sums."""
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

    def without_seasons(self, values: Array) -> Array:
        """Take from each month's value the mean over that calendar month."""
        seasons = self.numbers % MONTHS
        usual = np.bincount(seasons, values) / np.maximum(np.bincount(seasons), 1)
        return values - usual[seasons]

    def spread(self, anomalies: Array, assumed: float, fitted: int = 0) -> float:
        """Weigh the spread of the years' mean anomalies against an assumed one.

        `fitted` parameters were taken from the anomalies, beside the seasons. The result is itself
        uncertain, so it is widened until a normal distribution has the P90 of Student's t.
        """
        from scipy.special import ndtri, stdtrit

        years = (self.numbers[-1] - self.numbers) // MONTHS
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
    return months.spread(months.without_seasons(months.means) / months.means.mean(), assumed)


def find_shift(months: Months, assumed: float, exponent: float = 1) -> Shift | None:
    """Find the likeliest step or trend, if it is large and beyond chance. Its `used` is left open.

    `assumed` is the relative spread of a year's mean, and the energy goes as its `exponent`.
    """
    numbers = months.numbers
    if numbers.size < MONTHS + _FEWEST_BESIDE_A_STEP or months.means.mean() <= 0:
        return None
    # A shift scales each month, so it shows most in the windy seasons.
    shares = months.means / months.means.mean()
    measured = months.without_seasons(shares)
    usual = shares - measured
    firsts = numbers[_FEWEST_BESIDE_A_STEP : numbers.size - _FEWEST_BESIDE_A_STEP + 1]
    shapes = [numbers / np.ptp(numbers), *((numbers >= first).astype(float) for first in firsts)]
    anomalies = np.array([months.without_seasons(usual * shape) for shape in shapes])
    weights = (anomalies**2).sum(axis=1) + np.finfo(float).tiny
    sizes = anomalies @ measured / weights
    best = int(np.argmax(sizes**2 * weights))

    spread = months.spread(measured - sizes[best] * anomalies[best], assumed, fitted=1)
    # Decades differ too, as far as the record is long enough to hold two.
    of_decades = 2 * DECADES**2 * min(numbers.size / _TWO_DECADES, 1)
    error = spread * np.sqrt(MONTHS / weights[best] + of_decades)
    tests = _TESTS_IN_A_YEAR * numbers.size / MONTHS
    if abs(sizes[best]) < error * NormalDist().inv_cdf(1 - _LEVEL / (2 * tests)):
        return None
    # An outage of a few months moves the mean of what follows a date, but not most of its months.
    telling = np.abs(anomalies[best]) > 0
    typical = np.median(measured[telling] / anomalies[best][telling])
    before = max(1 - sizes[best] * np.mean(usual * shapes[best]), _ALMOST_NOTHING)
    size = float(max(1 + sizes[best] / before, 0) ** exponent - 1)
    if abs(size) < LARGE or typical / sizes[best] < 1 / 2:
        return None
    month = months.name(firsts[best - 1] if best else numbers[-1])
    return Shift("step" if best else "trend", size, month, used=("", ""))
