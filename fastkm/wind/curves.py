"""Power curves, by the IEC method of bins and from the speed-power drift and density."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.fields.fixed_points import zeros
from fastkm.analysis.fields.own_bins import as_field, means_along
from fastkm.analysis.intervals.block_sums import RowSums
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.base.plotting import labelled_axes
from fastkm.data.series import Series
from fastkm.files import read
from fastkm.moments.coefficients import Coefficients
from fastkm.wind.conventions import NO_BIN, POWER, SPEED, speed_bins
from fastkm.wind.inputs import as_turbine
from fastkm.wind.operation.classes import Operation, classify

FEWEST_IEC_ROWS = 3
"""The rows that a bin of the IEC curve needs: half an hour of ten-minute means."""


@dataclass(frozen=True, eq=False)
class PowerCurve:
    """Power as a function of wind speed. Call it to interpolate; outside its range it is NaN.

    Attributes
    ----------
    speed, power : ndarray
    counts : ndarray or None
        The rows behind each point, for the IEC curve.
    units : tuple of str
        The units of the speed and the power, where they are known.
    """

    speed: Array
    power: Array
    counts: Array | None = None
    units: tuple[str, str] = ("", "")

    def __call__(self, speed: Array | float) -> Array:
        return np.asarray(np.interp(speed, self.speed, self.power, left=np.nan, right=np.nan))

    def to_pandas(self) -> Any:
        """A DataFrame of `speed`, `power` and perhaps `counts`, with the units in its `attrs`."""
        import pandas as pd

        table = pd.DataFrame({"speed": self.speed, "power": self.power})
        if self.counts is not None:
            table["counts"] = self.counts.astype(np.int64)
        table.attrs = {"units": dict(zip(("speed", "power"), self.units, strict=True))}
        return table

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the curve.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, pyplot's current ones.
        **style
            Options of `Axes.plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        speed_unit, power_unit = (f" ({unit})" if unit else "" for unit in self.units)
        ax = labelled_axes(ax, f"wind speed{speed_unit}", f"power{power_unit}")
        ax.plot(self.speed, self.power, **style)
        return ax

    def reaches(self, power: float) -> float:
        """Return the lowest speed at which the curve rises to a power, or NaN if it does not.

        Parameters
        ----------
        power : float
            The power to reach, in the curve's unit.
        """
        first = int(np.argmax(self.power >= power))
        if first == 0:  # it starts there, or never gets there
            return np.nan
        around = slice(first - 1, first + 1)
        return float(np.interp(power, self.power[around], self.speed[around]))


def _curve(speed: Array, power: Array, what: str, counts: Array | None = None) -> PowerCurve:
    if len(speed) < 2:
        raise InputError(f"Fewer than two speed bins {what}.")
    return PowerCurve(speed, power, counts)


def in_units_of(source: Series | Coefficients, curve: PowerCurve) -> PowerCurve:
    return replace(curve, units=(source.units[SPEED], source.units[POWER]))


def unrestricted_bins(series: Series, operation: Operation) -> Array:
    """Return the IEC bin of each row that the curves use, and `NO_BIN` for the other rows."""
    return np.where(operation.unrestricted, speed_bins(series), NO_BIN)


def row_sums(series: Series, bins: Array) -> RowSums:
    """Prepare the row count and the sums of speed and of power in each IEC bin."""
    speed, power = np.where(bins != NO_BIN, series.values[:, :2].T, 0)
    return RowSums(bins, int(bins.max()) + 1, [None, speed, power])


def binned_means(sums: Array) -> PowerCurve:
    """The IEC curve, from what `row_sums` gives."""
    in_bins = sums[:, 1:]  # the first column is `NO_BIN`
    filled = in_bins[0] >= FEWEST_IEC_ROWS
    counts, speed, power = in_bins[:, filled]
    return _curve(speed / counts, power / counts, f"hold {FEWEST_IEC_ROWS} rows", counts)


def iec_curve(series: Series) -> PowerCurve:
    """Estimate the power curve by the method of bins (IEC 61400-12-1), from normal operation.

    Parameters
    ----------
    series : Series or DataFrame
        Speed, power and optionally direction.

    Returns
    -------
    PowerCurve
        The mean speed and power in each 0.5 m/s bin that has at least three rows.
    """
    series = as_turbine(series)
    return curve_of_normal_rows(series, classify(series))


def curve_of_normal_rows(series: Series, operation: Operation) -> PowerCurve:
    sums = row_sums(series, unrestricted_bins(series, operation))
    return in_units_of(series, binned_means(sums(draw=None)))


def mode_curve(field: Coefficients) -> PowerCurve:
    """Estimate the power curve as the most probable power in each speed bin.

    Parameters
    ----------
    field : Coefficients
        The joint coefficients of speed and power.

    Returns
    -------
    PowerCurve
    """
    field = as_field(field, 2)
    unmasked = np.isfinite(field.drift[..., POWER])
    density = field.density * unmasked
    filled = density.any(axis=1)
    likeliest = density[filled].argmax(axis=1)
    return in_units_of(
        field,
        _curve(
            means_along(field, SPEED)[filled],
            field.means[filled, likeliest, POWER],
            "are well filled",
        ),
    )


def _likeliest_zero(powers: Array, drift: Array, probability: Array) -> float | None:
    """Return the drift's stable zero whose basin holds the most probability, if there is one."""
    if np.isnan(drift).all():
        return None
    positions, stable, _ = zeros(powers, drift)
    if not stable.any():
        return None
    candidates = positions[stable]
    divides = positions[~stable]  # unstable zeros separate the basins
    basins = np.searchsorted(divides, powers)
    basin_probability = np.bincount(basins, probability, minlength=divides.size + 1)
    return candidates[np.argmax(basin_probability[np.searchsorted(divides, candidates)])]


def drift_zero_curve(field: Coefficients) -> PowerCurve:
    """Estimate the power curve from the stable fixed points of the power's drift.

    In each speed bin this solves D1_P(v, P) = 0 for P (the Langevin power curve). Of several stable
    zeros, it takes the one whose basin holds the most probability.

    Parameters
    ----------
    field : Coefficients
        The joint coefficients of speed and power.

    Returns
    -------
    PowerCurve
    """
    field = as_field(field, 2)
    drifts = field.drift[..., POWER]
    speeds = []
    powers = []
    for speed, means, drift, probability in zip(
        means_along(field, SPEED), field.means, drifts, field.probability, strict=True
    ):
        power = _likeliest_zero(means[:, POWER], drift, probability)
        if power is not None:
            speeds.append(speed)
            powers.append(power)
    what = "have a power at which the drift vanishes"
    return in_units_of(field, _curve(np.array(speeds), np.array(powers), what))


def median_power(curves: Sequence[PowerCurve], speeds: Array) -> Array:
    """Return the median power at each speed, over the curves that are defined there."""
    return np.ma.median(np.ma.masked_invalid([curve(speeds) for curve in curves]), axis=0)


def as_curve(given: Any) -> PowerCurve:
    """Make a `PowerCurve` from a curve, a table of speed and power, or a file of those columns."""
    if isinstance(given, PowerCurve):
        given = np.column_stack([given.speed, given.power])
    elif {"speed", "power"} <= set(getattr(given, "columns", ())):
        given = given[["speed", "power"]]
    elif isinstance(given, str | os.PathLike):
        given = read(given, time="none").values
    table = checks.real_array(given, "The reference curve")
    if table.ndim != 2 or table.shape[1] != 2 or len(table) < 2 or not np.isfinite(table).all():
        raise InputError(
            "The reference curve needs two columns, speed and power, with two rows or more and no "
            f"gaps. It has the shape {table.shape}."
        )
    speed, power = table[np.argsort(table[:, SPEED])].T
    return PowerCurve(speed, power)
