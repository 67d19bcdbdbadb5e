"""Power curves: from the rows themselves, and from the speed-power field."""

from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.fixed_points import need_variables, zeros
from fastkm.core.coefficients import Coefficients
from fastkm.core.errors import InputError
from fastkm.core.series import Series
from fastkm.wind.conventions import speed_and_power, speed_step

_IEC_ROWS = 3
_RUNNING = 0.15
_MOST_BINS = 2000


@dataclass(frozen=True, eq=False)
class PowerCurve:
    """Call it to interpolate; outside its range it is NaN."""

    speed: Array
    power: Array
    counts: Array | None = None
    """The rows behind each point, for the IEC curve."""

    def __call__(self, speed: Array | float) -> Array:
        return np.asarray(np.interp(speed, self.speed, self.power, np.nan, np.nan))

    def reaches(self, power: float) -> float:
        """The lowest speed at which the curve rises to this power; NaN if it is not seen to."""
        at = int(np.argmax(self.power >= power))
        around = slice(at - 1, at + 1)
        return float(np.interp(power, self.power[around], self.speed[around])) if at else np.nan


def _curve(speed: Array, power: Array, what: str, counts: Array | None = None) -> PowerCurve:
    if len(speed) < 2:
        raise InputError(f"Fewer than two speed bins {what}.")
    return PowerCurve(speed, power, counts)


def speed_bins(series: Series) -> Array:
    """Each row's IEC bin, centred on multiples of the width, plus one; 0 if it has none."""
    speed, power = speed_and_power(series)
    number = np.floor(speed / speed_step(series) + 0.5)
    usable = np.isfinite(power) & (number >= 0) & (number < _MOST_BINS)
    return np.where(usable, number + 1, 0).astype(np.int64)


def find_stops(series: Series) -> Array:
    """True for rows without power in a wind at which the median is over 15 % of its highest."""
    from scipy import ndimage

    speed, power = speed_and_power(series)
    some = slice(None, None, len(series) // 10**6 + 1)  # enough for a median
    bins = speed_bins(series)[some]
    filled = np.flatnonzero(np.bincount(bins)[1:] >= _IEC_ROWS) + 1
    if filled.size < 2:
        return np.zeros(len(series), bool)
    medians = np.asarray(ndimage.median(np.nan_to_num(power[some]), bins, filled))
    typical = PowerCurve((filled - 1) * speed_step(series), medians)
    level = _RUNNING * medians.max()
    lowest = typical.speed[0] if medians[0] >= level else typical.reaches(level)
    return (speed > lowest) & (power <= 0) & (level > 0)


def binned_means(series: Series, bins: Array, weights: Array) -> PowerCurve:
    """The method of bins, with each row counted `weights` times."""
    counts = np.bincount(bins, weights)[1:]
    filled = counts >= _IEC_ROWS
    with np.errstate(invalid="ignore"):  # an infinite value, in the bin that is left out
        speed, power = (
            np.bincount(bins, weights * series.values[:, k])[1:][filled] for k in (0, 1)
        )
    counts = counts[filled]
    return _curve(speed / counts, power / counts, f"hold {_IEC_ROWS} rows", counts)


def iec_curve(series: Series) -> PowerCurve:
    """The method of bins of IEC 61400-12-1: mean speed and power in 0.5 m/s bins with at least
    three rows, stops left out. There is no correction for air density."""
    return binned_means(series, speed_bins(series) * ~find_stops(series), np.ones(len(series)))


def mode_curve(field: Coefficients) -> PowerCurve:
    """The likeliest power in each speed bin of a speed-power field."""
    need_variables(field, 2)
    density = field.density * np.isfinite(field.drift[..., 1])
    filled = density.any(axis=1)
    power = field.centres[1][density[filled].argmax(axis=1)]
    return _curve(field.centres[0][filled], power, "are well filled")


def drift_zero_curve(field: Coefficients) -> PowerCurve:
    """In each speed bin, the stable zero of the power's drift around which most time is spent."""
    need_variables(field, 2)
    points = []
    for speed, drift, mass in zip(
        field.centres[0], field.drift[..., 1], field.probability, strict=True
    ):
        position, stable, _ = zeros(field.centres[1], drift)
        if stable.any():
            basin = np.searchsorted(position[~stable], field.centres[1])
            held = np.bincount(basin, mass, (~stable).sum() + 1)
            candidates = position[stable]
            likeliest = np.argmax(held[np.searchsorted(position[~stable], candidates)])
            points.append((speed, candidates[likeliest]))
    speeds, powers = np.reshape(points, (-1, 2)).T
    return _curve(speeds, powers, "have a power at which the drift vanishes")
