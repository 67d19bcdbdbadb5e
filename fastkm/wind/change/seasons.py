"""The uncertainty that seasons and slow weather add to the energy at equal wind."""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.series import Series
from fastkm.models.steered.calendar import DAY, YEAR

_SWING_OF_DENSITY = 0.05
"""The relative annual amplitude of the air density, for 15 K about the mean temperature."""
_SWING_OF_THE_REST = 0.05
"""The annual amplitude due to turbulence and shear, which no temperature corrects for."""
_FEWEST_DAYS = 6
"""The days of normal operation that a record needs in a calendar month for it to count."""
_LEAST_SHARED = 0.4
"""The share of the shorter record that common months must hold for only those to be compared."""
_MONTHS = 12
_SLOW_WEATHER = 0.025
_SLOW_DAYS = 15
"""The relative standard deviation and the correlation time that are assumed for the effect of warm,
stable or turbulent spells on the power at equal wind."""
_SIGMAS_OF_95_PER_CENT = 1.96


def _thinned(rows: Array, months: Array, shares: Array) -> Array:
    """Keep a share of each month's marked rows, evenly spaced, as neighbours are correlated."""
    kept_so_far = np.floor(np.cumsum(rows * shares[months]))
    return np.diff(kept_so_far, prepend=0) > 0


def in_like_seasons(
    records: tuple[Series, Series], used: list[Array]
) -> tuple[list[Array], tuple[float, ...]]:
    """Keep the `used` rows of the calendar months that both records have, if those are enough.

    Each month then gets the same weight in both. Also give each record's share in those months.
    """
    if any(series.start is None for series in records):
        return used, (1.0, 1.0)
    months = [series.times.astype("datetime64[M]").astype(int) % _MONTHS for series in records]
    counts = [np.bincount(x[rows], minlength=_MONTHS) for x, rows in zip(months, used, strict=True)]
    days = np.array(counts) * records[0].dt / DAY
    shared = days.min(axis=0) >= _FEWEST_DAYS
    shares = days[:, shared].sum(axis=1) / days.sum(axis=1)
    if not shares[days.sum(axis=1).argmin()] >= _LEAST_SHARED:
        return used, (1.0, 1.0)
    weights = days * shared / days[:, shared].sum(axis=1, keepdims=True)
    shares_to_keep = weights.min(axis=0) / np.where(shared, weights, 1)
    return list(map(_thinned, used, months, shares_to_keep)), tuple(shares.tolist())


def slow_weather_margin(days: list[Array]) -> float:
    """Return the least half-width of a 95 % interval, for records with rows on these days.

    The scatter within a month cannot show how that month differs from the next. So the weather is
    taken as an Ornstein-Uhlenbeck process, and this is the error of the difference of two means.
    """
    from scipy.signal import lfilter

    size = int(max(map(np.max, days))) + 1
    first, second = (np.bincount(times.astype(int), minlength=size) / times.size for times in days)
    weights = second - first
    # The variance is σ² Σ w_i w_j exp(-|i - j| / τ). The recursive filter sums over j ≤ i; the
    # other half is the same by symmetry, less the diagonal.
    filtered = lfilter([1], [1, -np.exp(-1 / _SLOW_DAYS)], weights)
    variance = max(weights @ (2 * filtered - weights), 0)
    return float(_SIGMAS_OF_95_PER_CENT * _SLOW_WEATHER * np.sqrt(variance))


def seasonal_margin(days: list[Array], is_dated: bool, is_density_corrected: bool) -> float:
    """Bound the share by which the seasons can set two records' energies apart.

    An annual wave of any phase moves them apart by at most its amplitude, times the distance
    between their mean places on the circle of the year. `days` are the times of their rows.
    """
    first, second = (np.exp(2j * np.pi * times * DAY / YEAR).mean() for times in days)
    # Without dates, the two may lie on opposite sides.
    distance = abs(first - second) if is_dated else abs(first) + abs(second)
    swing = _SWING_OF_THE_REST + (0 if is_density_corrected else _SWING_OF_DENSITY)
    return float(swing * distance)
