"""The zeros of a one-dimensional drift, and which of them the data support."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array
from fastkm.analysis.intervals.bootstrap import Bootstrap
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.moments.coefficients import Coefficients

Range = tuple[float, float]


@dataclass(frozen=True)
class FixedPoint:
    """On a circular axis, a range that passes the seam has an end beyond the axis.

    Attributes
    ----------
    position : float
    stable, significant : bool
    bracket : tuple of float
        The nearest bin centres on both sides where the drift has opposite signs. For a significant
        point, the outer ends of the stretches that show it.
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


def _clear_stretches(km: Coefficients, uncertainty: Bootstrap | ArrayLike, level: float) -> Array:
    """Rows of first bin, last bin and sign, for the stretches whose mean drift is clearly not 0.

    Stretches are 1, 2, 4, ... bins long, so that fine bins lose little. The chance of error is
    shared out among all of them.
    """
    from scipy.special import stdtrit

    drift, boot = km.drift[:, 0], uncertainty if isinstance(uncertainty, Bootstrap) else None
    errors = (boot.error if boot else checks.real_array(uncertainty, "uncertainty")).ravel()
    if errors.size != drift.size:
        raise InputError(f"uncertainty has {errors.size} entries for {drift.size} bins.")
    known = np.isfinite(drift) & np.isfinite(errors)
    lengths = [2**k for k in range(max(drift.size // 4, 1).bit_length())]
    firsts = [np.arange(0, drift.size - n + 1, max(n // 2, 1)) for n in lengths]
    first, stop = (
        np.concatenate(firsts),
        np.concatenate([x + n for x, n in zip(firsts, lengths, strict=True)]),
    )

    def summed(x: Array) -> Array:
        running = np.cumsum(np.insert(np.where(known, x, 0), 0, 0, axis=-1), axis=-1)
        return running[..., stop] - running[..., first]

    weights = km.probability
    if boot:
        changes = np.nan_to_num(boot.samples.reshape(-1, drift.size) - boot.estimate.ravel())
        spread = summed(weights * changes).std(axis=0, ddof=1)
    else:  # neighbouring bins share the steps of overlapping pairs
        apart = np.sqrt(np.maximum(summed((weights * errors) ** 2), 0) * km.lags[-1])
        spread = np.minimum(apart, summed(weights * errors))
    freedom = np.full(first.size, 1e9) if km.counts is None else summed(km.counts - 1)
    if boot:
        freedom = np.minimum(freedom, min(boot.blocks or 10**9, len(boot.samples)) - 1)
    total, filled = summed(weights * drift), summed(known) > 0
    needed = -stdtrit(np.maximum(freedom, 1), (1 - level) / max(filled.sum(), 2))
    clear = filled & (freedom > 0) & (abs(total) > needed * spread)
    return np.column_stack([first, stop - 1, np.sign(total)])[clear].astype(int)


def _changes(stretches: Array) -> Iterator[tuple[int, int, bool]]:
    """The narrowest spans in which one clear stretch is followed by another of the other sign."""
    latest: dict[int, list[tuple[int, int]]] = {1: [], -1: []}
    sign = 0
    for first, last, own in stretches[np.lexsort((-stretches[:, 0], stretches[:, 1]))].tolist():
        before = [begin for begin, end in latest[sign] if end < first] if own == -sign else []
        if before:
            yield max(before), last, sign > 0
            latest[own] = []
        if before or own == sign or not sign:
            sign = own
            latest[own].append((first, last))


def fixed_points(
    km: Coefficients, uncertainty: Bootstrap | ArrayLike | None = None, *, level: float = 0.95
) -> list[FixedPoint]:
    """Every sign change of a 1-D drift, in rising order. Most are usually noise.

    One is significant only between stretches of bins whose mean drifts clearly have opposite
    signs. `level` is the chance that none is so by accident, whatever the number of bins.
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
    drift = np.tile(km.drift[:, 0], turns.size)
    clear = (
        np.empty((0, 3), int) if uncertainty is None else _clear_stretches(km, uncertainty, level)
    )
    clear = np.vstack([clear + np.array([1, 1, 0]) * k * axis.bins for k in range(turns.size)])
    position, falls, sides = zeros(x, drift)
    if not position.size:
        return []
    ends = x[np.isfinite(drift)][[0, -1]]

    brackets = {}
    for left, right, falling in _changes(clear):
        bracket = float(x[left]), float(x[right])
        brackets[deepest_zero(x, drift, falling, bracket)] = bracket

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
            low, high = replace(uncertainty, estimate=np.array(place), samples=found).interval(
                level
            )
            interval = (float(low), float(high)) if np.isfinite(low) else None
        bracket = brackets.get(place, tuple(side))
        basin = room if stable else None
        points.append(FixedPoint(place, stable, place in brackets, bracket, basin, interval))
    return points
