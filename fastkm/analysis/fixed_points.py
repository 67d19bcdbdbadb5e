"""The zeros of a one-dimensional drift, and which of them the data support."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array
from fastkm.analysis.bootstrap import Bootstrap
from fastkm.core.base import checks
from fastkm.core.base.errors import InputError
from fastkm.core.moments.coefficients import Coefficients

Range = tuple[float, float]


@dataclass(frozen=True)
class FixedPoint:
    """On a circular axis, a range that passes the seam has an end beyond the axis.

    Attributes
    ----------
    position : float
    stable, significant : bool
    bracket : tuple of float
        The nearest bin centres on both sides where the drift has opposite signs: significantly so,
        if the point is significant.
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


def need_variables(km: Coefficients, count: int) -> None:
    if len(km.axes) != count:
        raise InputError(
            f"This needs coefficients of {count} variable(s), not of {checks.listed(km.names)}. "
            "Estimate again with variables=."
        )


def zeros(x: Array, drift: Array) -> tuple[Array, Array, Array]:
    """Where the drift changes sign, whether it falls there, and the bin centres on both sides."""
    signed = np.isfinite(drift) & (drift != 0)
    x, drift = x[signed], drift[signed]
    at = np.flatnonzero((drift[:-1] > 0) != (drift[1:] > 0))
    position = x[at] + (x[at + 1] - x[at]) * drift[at] / (drift[at] - drift[at + 1])
    return position, drift[at] > 0, np.array([x[at], x[at + 1]]).T


def deepest_zero(x: Array, drift: Array, stable: bool, within: Range) -> float:
    """Of the zeros of one kind in a range, the extremum of the potential; NaN if there is none."""
    position, falls, _ = zeros(x, drift)
    position = position[(falls == stable) & (position > within[0]) & (position < within[1])]
    if not position.size:
        return np.nan
    x, drift = x[np.isfinite(drift)], drift[np.isfinite(drift)]
    work = np.concatenate([[0], np.cumsum(np.diff(x) * (drift[1:] + drift[:-1]))])
    return float(position[np.argmax(np.interp(position, x, work) * (1 if stable else -1))])


def _signs(km: Coefficients, uncertainty: Bootstrap | ArrayLike | None, level: float) -> Array:
    """+1 or -1 where a bin's interval excludes zero, and otherwise 0."""
    from scipy.special import ndtri

    drift = km.drift[:, 0]
    if uncertainty is None:
        return np.zeros(drift.size)
    if isinstance(uncertainty, Bootstrap):
        low, high = (end.ravel() for end in uncertainty.interval(level))
    else:
        high = checks.real_array(uncertainty, "uncertainty").ravel() * ndtri((1 + level) / 2)
    if high.size != drift.size:
        raise InputError(f"uncertainty has {high.size} entries for {drift.size} bins.")
    if not isinstance(uncertainty, Bootstrap):
        low, high = drift - high, drift + high
    return ((low > 0) & (drift > 0)) * 1.0 - ((high < 0) & (drift < 0))


def fixed_points(
    km: Coefficients, uncertainty: Bootstrap | ArrayLike | None = None, *, level: float = 0.95
) -> list[FixedPoint]:
    """Every sign change of a 1-D drift, in rising order. Most are usually noise.

    One is significant only between bins whose intervals exclude zero with opposite signs.
    `uncertainty` is a bootstrap of `km.drift`, or its standard errors. The errors of a run are
    not that: they shrink with its length, while the measurements stay the same.

    Parameters
    ----------
    km : Coefficients
        From `estimate`.
    uncertainty : Bootstrap or array, optional
        Of `km.drift`. Without it, no point is significant.
    level : float
        The chance with which an interval is to hold.

    Returns
    -------
    list of FixedPoint
    """
    need_variables(km, 1)
    axis, level = km.axes[0], checks.fraction(level, "level")
    turns = np.array([-1, 0, 1] if axis.circular else [0])
    x = (axis.centres + axis.period * turns[:, None]).ravel()
    drift, signs = (
        np.tile(a, turns.size) for a in (km.drift[:, 0], _signs(km, uncertainty, level))
    )
    position, falls, sides = zeros(x, drift)
    if not position.size:
        return []
    ends = x[np.isfinite(drift)][[0, -1]]

    brackets = {}
    for left, right in pairwise(np.flatnonzero(signs)):
        if signs[left] != signs[right]:
            bracket = float(x[left]), float(x[right])
            brackets[deepest_zero(x, drift, signs[left] > 0, bracket)] = bracket

    points = []
    for place, stable, side in zip(position.tolist(), falls.tolist(), sides.tolist(), strict=True):
        if axis.circular and not axis.lo <= place < axis.hi:
            continue
        others = np.array([*(brackets if place in brackets else position), *ends])
        room = (
            float(others[others < place].max(initial=ends[0])),
            float(others[others > place].min(initial=ends[1])),
        )
        interval = None
        if place in brackets and isinstance(uncertainty, Bootstrap):
            drifts = np.tile(uncertainty.samples.reshape(-1, axis.bins), turns.size)
            drifts[:, np.isnan(drift)] = np.nan
            found = np.array([deepest_zero(x, each, stable, room) for each in drifts])
            low, high = Bootstrap(np.array(place), found, uncertainty.block).interval(level)
            interval = (float(low), float(high)) if np.isfinite(low) else None
        bracket = brackets.get(place, tuple(side))
        basin = room if stable else None
        points.append(FixedPoint(place, stable, place in brackets, bracket, basin, interval))
    return points
