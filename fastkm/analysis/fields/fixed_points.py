"""The zeros of a one-dimensional drift, and which of them the data support."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array
from fastkm.analysis.fields.own_bins import as_field
from fastkm.analysis.fields.signs import BinRange, sign_changes, significant_ranges
from fastkm.analysis.intervals.bootstrap import Bootstrap
from fastkm.base import checks
from fastkm.moments.coefficients import Coefficients

Range = tuple[float, float]


@dataclass(frozen=True)
class FixedPoint:
    """A zero of the drift.

    On a circular axis, a range that passes the seam has an end beyond the axis.

    Attributes
    ----------
    position : float
    stable, significant : bool
    bracket : tuple of float
        The nearest bins' means on both sides where the drift has opposite signs. For a significant
        point, the outer ends of the ranges that show it.
    basin : tuple of float or None
        For a stable point: out to its neighbours (significant ones, if it is), or the data's end.
    interval : tuple of float or None
        For a significant point: the bootstrap interval of `position`.
    """

    position: float
    stable: bool
    significant: bool
    bracket: Range
    basin: Range | None = None
    interval: Range | None = None


def zeros(x: Array, drift: Array) -> tuple[Array, Array, Array]:
    """Find the sign changes: their positions, whether the drift falls, and the x on both sides."""
    signed = np.isfinite(drift) & (drift != 0)
    x = x[signed]
    drift = drift[signed]
    at = np.flatnonzero((drift[:-1] > 0) != (drift[1:] > 0))
    position = x[at] + (x[at + 1] - x[at]) * drift[at] / (drift[at] - drift[at + 1])
    return position, drift[at] > 0, np.array([x[at], x[at + 1]]).T


def _deepest_zero(x: Array, drift: Array, stable: bool, within: Range) -> float:
    """Pick the zero of one kind in a range at which the potential is most extreme, or NaN."""
    low, high = within
    positions, falls, _ = zeros(x, drift)
    positions = positions[(falls == stable) & (positions > low) & (positions < high)]
    if not positions.size:
        return np.nan
    known = np.isfinite(drift)
    x = x[known]
    drift = drift[known]
    # Twice the integral of the drift, which is highest where the potential is lowest.
    work = np.concatenate([[0], np.cumsum(np.diff(x) * (drift[1:] + drift[:-1]))])
    at_zeros = np.interp(positions, x, work)
    return float(positions[np.argmax(at_zeros) if stable else np.argmin(at_zeros)])


def _brackets(x: Array, drift: Array, clear: list[BinRange]) -> dict[float, Range]:
    """Map the position of each significant zero to the ends of the ranges that show it."""
    brackets = {}
    for first, last, falls in sign_changes(clear):
        bracket = float(x[first]), float(x[last])
        brackets[_deepest_zero(x, drift, falls, bracket)] = bracket
    return brackets


def _room(position: float, neighbours: Array, ends: Array) -> Range:
    """Return the range out to the nearest neighbour on each side, or else to the end."""
    low = neighbours[neighbours < position].max(initial=ends[0])
    high = neighbours[neighbours > position].min(initial=ends[1])
    return float(low), float(high)


def _interval(
    uncertainty: Bootstrap, position: float, resampled: Array, level: float
) -> Range | None:
    """Return a zero's bootstrap interval, or None if too many resamples have no such zero."""
    of_position = replace(uncertainty, estimate=np.array(position), samples=resampled)
    low, high = of_position.interval(level)
    return (float(low), float(high)) if np.isfinite(low) else None


def _of_the_field(km: Coefficients, uncertainty: Any) -> Any:
    """Narrow the uncertainty of several variables' drift to the variable that is binned."""
    if len(km.names) == 1 or uncertainty is None:
        return uncertainty
    column = ..., [km.names.index(km.given[0])]
    is_resampled = isinstance(uncertainty, Bootstrap)
    if np.shape(uncertainty.estimate if is_resampled else uncertainty) != km.drift.shape:
        return uncertainty
    if is_resampled:
        return replace(
            uncertainty, estimate=uncertainty.estimate[column], samples=uncertainty.samples[column]
        )
    return np.asarray(uncertainty)[column]


def fixed_points(
    km: Coefficients, uncertainty: Bootstrap | ArrayLike | None = None, *, level: float = 0.95
) -> list[FixedPoint]:
    """Find every sign change of a 1-D drift, in rising order. Most are usually noise.

    A fixed point is significant only between ranges of bins whose mean drifts are significantly
    positive and negative. `level` is the probability that no point is significant by accident,
    whatever the number of bins. `uncertainty` is a bootstrap of `km.drift`, or its standard errors.
    The errors of a run do not serve: they shrink with its length, while the measurements stay the
    same.

    Parameters
    ----------
    km : Coefficients
        From `estimate`.
    uncertainty : Bootstrap or array, optional
        Of `km.drift`. By default its own errors, if it was estimated with them. Without any, no
        point is significant.
    level : float
        The confidence level.

    Returns
    -------
    list of FixedPoint
    """
    km, uncertainty = as_field(km, 1), _of_the_field(km, uncertainty)
    (axis,) = km.axes
    level = checks.fraction(level, "level")
    if uncertainty is None and km.request.errors:
        uncertainty = km.drift_error
    ranges = [] if uncertainty is None else significant_ranges(km, uncertainty, level)

    # A circle is laid out three times, so that the middle turn has neighbours on both sides.
    turns = np.array([-1, 0, 1] if axis.circular else [0])
    x = (km.means[:, 0] + axis.period * turns[:, None]).ravel()
    drift = np.tile(km.drift[:, 0], turns.size)
    clear = [
        BinRange(first + shift, last + shift, sign)
        for shift in range(0, x.size, axis.bins)
        for first, last, sign in ranges
    ]
    positions, falls, sides = zeros(x, drift)
    if not positions.size:
        return []
    ends = x[np.isfinite(drift)][[0, -1]]
    brackets = _brackets(x, drift, clear)

    points = []
    for position, stable, side in zip(
        positions.tolist(), falls.tolist(), sides.tolist(), strict=True
    ):
        if axis.circular and not axis.lo <= position < axis.hi:
            continue
        significant = position in brackets
        neighbours = np.array(list(brackets)) if significant else positions
        room = _room(position, neighbours, ends)
        interval = None
        if significant and isinstance(uncertainty, Bootstrap):
            drifts = np.tile(uncertainty.samples.reshape(-1, axis.bins), turns.size)
            drifts[:, np.isnan(drift)] = np.nan
            resampled = np.array([_deepest_zero(x, sample, stable, room) for sample in drifts])
            interval = _interval(uncertainty, position, resampled, level)
        points.append(
            FixedPoint(
                position=position,
                stable=stable,
                significant=significant,
                bracket=brackets[position] if significant else tuple(side),
                basin=room if stable else None,
                interval=interval,
            )
        )
    return points
