"""What the seasons and slow weather can do to the energy at equal wind."""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.series import Series
from fastkm.models.steered.calendar import DAY, YEAR

_SWING_OF_DENSITY = 0.05
"""Air that is 15 K colder or warmer than the year's mean is so much denser or thinner."""
_SWING_OF_THE_REST = 0.05
"""Turbulence and shear follow the seasons too, and no temperature corrects for them."""
_FEWEST_DAYS = 6
"""A record has a calendar month if it has this much normal operation in it."""
_LEAST_SHARED = 0.4
"""With this share of the shorter record in months that both have, only those are compared."""
_MONTHS = 12
_SLOW_WEATHER = 0.025
_SLOW_DAYS = 15
"""Spells of warm, stable or turbulent air are taken to move the power at equal wind by that share,
as a standard deviation, and to last for so many days."""
_SIGMAS_OF_95_PER_CENT = 1.96


def _thinned(rows: Array, months: Array, shares: Array) -> Array:
    """Keep a share of each month's marked rows, evenly spaced. Neighbours say much the same."""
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
    kept = weights.min(axis=0) / np.where(shared, weights, 1)
    return list(map(_thinned, used, months, kept)), tuple(shares.tolist())


def slow_weather_margin(days: list[Array]) -> float:
    """Give the least half width of a 95 % interval for records whose rows lie on these days.

    The scatter within a month cannot show how that month differs from the next. So the weather is
    taken as an Ornstein-Uhlenbeck process, and this is the error of the difference of two means.
    """
    from scipy.signal import lfilter

    size = int(max(map(np.max, days))) + 1
    first, second = (np.bincount(own.astype(int), minlength=size) / own.size for own in days)
    weights = second - first
    remembered = lfilter([1], [1, -np.exp(-1 / _SLOW_DAYS)], weights)
    variance = max(weights @ (2 * remembered - weights), 0)
    return float(_SIGMAS_OF_95_PER_CENT * _SLOW_WEATHER * np.sqrt(variance))


def seasonal_margin(days: list[Array], is_dated: bool, is_density_corrected: bool) -> float:
    """Bound the share by which the seasons can set two records' energies apart.

    An annual wave of any phase moves them apart by at most its amplitude, times the distance
    between their mean places on the circle of the year. `days` are the times of their rows.
    """
    first, second = (np.exp(2j * np.pi * own * DAY / YEAR).mean() for own in days)
    # Without dates, the two may lie on opposite sides.
    distance = abs(first - second) if is_dated else abs(first) + abs(second)
    swing = _SWING_OF_THE_REST + (0 if is_density_corrected else _SWING_OF_DENSITY)
    return float(swing * distance)
