"""Power curves: from the rows themselves, and from the speed-power field."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.fields.fixed_points import need_variables, zeros
from fastkm.analysis.intervals.block_sums import RowSums
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.series import Series
from fastkm.files import read
from fastkm.moments.coefficients import Coefficients
from fastkm.wind.conventions import speed_bins
from fastkm.wind.operation import classify

_IEC_ROWS = 3


@dataclass(frozen=True, eq=False)
class PowerCurve:
    """Call it to interpolate; outside its range it is NaN.

    Attributes
    ----------
    speed, power : ndarray
    counts : ndarray or None
        The rows behind each point, for the IEC curve.
    """

    speed: Array
    power: Array
    counts: Array | None = None

    def __call__(self, speed: Array | float) -> Array:
        return np.asarray(np.interp(speed, self.speed, self.power, np.nan, np.nan))

    def reaches(self, power: float) -> float:
        """The lowest speed at which the curve rises to this power; NaN if it is not seen to.

        Parameters
        ----------
        power : float
            In the curve's unit.
        """
        at = int(np.argmax(self.power >= power))
        around = slice(at - 1, at + 1)
        return float(np.interp(power, self.power[around], self.speed[around])) if at else np.nan


def _curve(speed: Array, power: Array, what: str, counts: Array | None = None) -> PowerCurve:
    if len(speed) < 2:
        raise InputError(f"Fewer than two speed bins {what}.")
    return PowerCurve(speed, power, counts)


def row_sums(series: Series, bins: Array) -> RowSums:
    """Of the rows, the speed and the power, by IEC bin."""
    columns = np.where(bins > 0, series.values[:, :2].T, 0)
    return RowSums(bins, int(bins.max()) + 1, [None, *columns])


def binned_means(sums: Array) -> PowerCurve:
    counts, speed, power = sums[:, 1:][:, sums[0, 1:] >= _IEC_ROWS]
    return _curve(speed / counts, power / counts, f"hold {_IEC_ROWS} rows", counts)


def iec_curve(series: Series) -> PowerCurve:
    """The method of bins of IEC 61400-12-1, on the rows of normal operation.

    Parameters
    ----------
    series : Series
        Speed, power and optionally direction.

    Returns
    -------
    PowerCurve
        The mean speed and power in each 0.5 m/s bin that has at least three rows.
    """
    bins = speed_bins(series) * classify(series).unrestricted
    return binned_means(row_sums(series, bins)(None))


def mode_curve(field: Coefficients) -> PowerCurve:
    """The likeliest power in each speed bin of a speed-power field.

    Parameters
    ----------
    field : Coefficients
        Of speed and power.

    Returns
    -------
    PowerCurve
    """
    need_variables(field, 2)
    density = field.density * np.isfinite(field.drift[..., 1])
    filled = density.any(axis=1)
    power = field.centres[1][density[filled].argmax(axis=1)]
    return _curve(field.centres[0][filled], power, "are well filled")


def drift_zero_curve(field: Coefficients) -> PowerCurve:
    """In each speed bin, the stable zero of the power's drift around which most time is spent.

    Parameters
    ----------
    field : Coefficients
        Of speed and power.

    Returns
    -------
    PowerCurve
    """
    need_variables(field, 2)
    points, (across, up) = [], field.centres
    for speed, drift, mass in zip(across, field.drift[..., 1], field.probability, strict=True):
        if np.isnan(drift).all():
            continue
        position, stable, _ = zeros(up, drift)
        if stable.any():
            basin = np.searchsorted(position[~stable], up)
            held = np.bincount(basin, mass, (~stable).sum() + 1)
            candidates = position[stable]
            likeliest = np.argmax(held[np.searchsorted(position[~stable], candidates)])
            points.append((speed, candidates[likeliest]))
    speeds, powers = np.reshape(points, (-1, 2)).T
    return _curve(speeds, powers, "have a power at which the drift vanishes")


def as_curve(given: Any) -> PowerCurve:
    """From a curve, a table of speed and power, or a file with those two columns."""
    if isinstance(given, PowerCurve):
        given = np.column_stack([given.speed, given.power])
    elif isinstance(given, str | os.PathLike):
        given = read(given, time="none").values
    table = checks.real_array(given, "The reference curve")
    if table.ndim != 2 or table.shape[1] != 2 or len(table) < 2 or not np.isfinite(table).all():
        raise InputError(
            "The reference curve needs two columns, speed and power, with two rows or more and no "
            f"gaps. It has the shape {table.shape}."
        )
    return PowerCurve(*table[np.argsort(table[:, 0])].T)
