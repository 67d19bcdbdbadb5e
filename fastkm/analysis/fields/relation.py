"""The function y(x) that two variables follow when one source of noise drives them both."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.fields.fixed_points import Range
from fastkm.analysis.fields.noise import independence, principal_axes
from fastkm.analysis.fields.own_bins import as_field, means_along
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.moments.coefficients import Coefficients

Profile = Callable[[Any], tuple[Any, Any]]
"""A variable's drift and diffusion at a value."""
Derivatives = Callable[[Any, Any], tuple[Any, Any]]
"""A function that gives y' and y'' at a point (x, y)."""
Point = tuple[float, float]

_FEWEST_BINS = 3
_WELL_SAMPLED = 0.2
"""The probability that a bin needs to hold the anchor, relative to the fullest bin's."""
_STEPS_IN_A_BIN = 4
_MOST_STEPS = 10**6
_ROUNDING = 1e-9
"""Keeps a whole number of steps from being rounded up to one more."""


@dataclass(frozen=True, eq=False)
class Relation:
    """A curve y(x) on rising values of x. Call it to interpolate; outside its range it is NaN.

    Attributes
    ----------
    x, y : ndarray
    slope : ndarray
        dy/dx, which is g_y / g_x up to its sign.
    anchor : tuple of float
    time_derivative : ndarray or None
        h_y - h_x dy/dx, the paper's dP/dt. It is the Ito term y'' D2_x, not a trend in time.
    """

    x: Array
    y: Array
    slope: Array
    anchor: tuple[float, float]
    time_derivative: Array | None = None

    def __call__(self, x: Array | float) -> Array:
        return np.asarray(np.interp(x, self.x, self.y, np.nan, np.nan))


def _checked(joint: Coefficients) -> Coefficients:
    joint = as_field(joint, 2)
    if any(axis.circular for axis in joint.axes):
        raise InputError("A functional relation needs two variables that are not circular.")
    return joint


def _by_x(joint: Coefficients) -> tuple[Array, Array]:
    """Return the probability of each bin of x, and its diffusion matrix averaged over y."""
    joint = _checked(joint)
    known = np.isfinite(joint.diffusion).all(axis=(2, 3))
    weights = np.where(known, joint.probability, 0)
    mass = weights.sum(axis=1)
    total = np.einsum("xy,xyij->xij", weights, np.nan_to_num(joint.diffusion))
    return mass, total / np.where(mass > 0, mass, np.nan)[:, None, None]


def valid_range(joint: Coefficients, *, threshold: float = 0.6) -> Range:
    """Find the most probable unbroken range of x in which the diffusion is close to rank one.

    There, 1 - rho^2 of the two increments stays below `threshold`.

    Parameters
    ----------
    joint : Coefficients
        Of both variables.
    threshold : float
        Between 0 and 1.

    Returns
    -------
    tuple of float
    """
    from scipy import ndimage

    mass, diffusion = _by_x(joint)
    good = independence(diffusion) < checks.fraction(threshold, "threshold")
    bridged = good | ndimage.binary_closing(good)  # a gap of a bin or two breaks no range
    labels, count = ndimage.label(bridged)
    masses = np.bincount(labels, mass, count + 2)[1:]  # at least one, even if no bin is good
    best = np.flatnonzero(labels == 1 + np.argmax(masses))
    if best.size < _FEWEST_BINS:
        raise InputError(
            f"{joint.names[0]!r} and {joint.names[1]!r} do not share one source of noise over "
            "three well-filled bins in a row, so no function can be recovered."
        )
    return float(joint.edges[0][best[0]]), float(joint.edges[0][best[-1] + 1])


def _default_anchor(joint: Coefficients, limits: Range) -> Point:
    """Choose the median y at the well-sampled x where y's noise is strongest.

    An error in y propagates in proportion to g_y, so from here it shrinks both ways.
    """
    mass, diffusion = _by_x(joint)
    low, high = limits
    x = means_along(joint, 0)
    mass = np.where((x >= low) & (x <= high), mass, 0)
    if not mass.any():
        raise InputError(f"There are no data between {low:g} and {high:g}.")
    well_sampled = mass >= _WELL_SAMPLED * mass.max()
    at = int(np.argmax(np.where(well_sampled, diffusion[:, 1, 1], -np.inf)))
    cumulative = np.concatenate([[0], np.cumsum(joint.probability[at])])
    median = np.interp(cumulative[-1] / 2, cumulative, joint.edges[1])
    return float(x[at]), float(median)


def _setting(
    joint: Coefficients, anchor: Point | None, limits: Range | None, step: float | None
) -> tuple[Point, Range, float]:
    """Check the anchor, limits and step of an integration, or choose their defaults."""
    if limits is None:
        limits = valid_range(joint)
        if anchor is not None:
            limits = min(limits[0], anchor[0]), max(limits[1], anchor[0])
    low = checks.finite(limits[0], "span")
    high = checks.finite(limits[1], "span")
    x, y = _default_anchor(joint, (low, high)) if anchor is None else anchor
    if not low <= checks.finite(x, "anchor") <= high:
        raise InputError(f"The anchor at {x:g} lies outside the span {low:g} to {high:g}.")
    if step is None:
        step = float(joint.axes[0].widths.mean() / _STEPS_IN_A_BIN)
    else:
        step = checks.positive(step, "step")
    checks.whole(np.ceil((high - low) / step), "The number of steps", 1, _MOST_STEPS)
    return (float(x), checks.finite(y, "anchor")), (low, high), step


def _outwards(derivatives: Derivatives, anchor: Point, end: float, step: float) -> list[Point]:
    """Integrate from the anchor to one end, in equal steps of at most `step`."""
    x, y = anchor
    count = int(np.ceil(abs(end - x) / step - _ROUNDING))
    points = [anchor]
    for target in np.linspace(x, end, count + 1)[1:]:
        slope, curvature = derivatives(x, y)
        y = y + slope * (target - x) + curvature * (target - x) ** 2 / 2
        x = target
        points.append((x, y))
    return points


def integrate(
    derivatives: Derivatives, anchor: Point, limits: Range, step: float
) -> tuple[Array, Array]:
    """Integrate by Taylor steps y + y' d + y'' d^2 / 2, from the anchor out to both limits."""
    low, high = limits
    below = _outwards(derivatives, anchor, low, step)[1:]
    above = _outwards(derivatives, anchor, high, step)
    x, y = np.array(below[::-1] + above).T
    return x, y


def ito_derivatives(of_x: Profile, of_y: Profile, sign: float) -> Derivatives:
    """Apply Ito's lemma: y' = g_y / g_x, and y'' follows from h_y = y' h_x + y'' D2_x."""

    def derivatives(x: float, y: float) -> tuple[float, float]:
        drift_x, diffusion_x = of_x(x)
        drift_y, diffusion_y = of_y(y)
        slope = sign * (diffusion_y / diffusion_x) ** 0.5
        return slope, (drift_y - slope * drift_x) / diffusion_x

    return derivatives


def _profile(km: Coefficients) -> Profile:
    """Interpolate the drift and the diffusion between the bins whose diffusion is positive."""
    km = as_field(km, 1)
    known = km.diffusion[:, 0, 0] > 0
    if np.isnan(km.diffusion).all():
        raise InputError(f"There are too few rows: every bin of {km.names[0]!r} is masked.")
    if not known.any():
        raise InputError(f"No bin of {km.names[0]!r} has a positive diffusion.")
    x = km.means[known, 0]
    drift = km.drift[known, 0]
    diffusion = km.diffusion[known, 0, 0]
    return lambda at: (np.interp(at, x, drift), np.interp(at, x, diffusion))


def _sign_of_slope(joint: Coefficients, limits: Range) -> float:
    """Return the sign of the mean cross-diffusion between the limits."""
    mass, diffusion = _by_x(joint)
    low, high = limits
    inside = (joint.edges[0][1:] > low) & (joint.edges[0][:-1] < high)
    return -1.0 if np.nansum((mass * diffusion[:, 0, 1])[inside]) < 0 else 1.0


def functional_relation(
    x: Coefficients,
    y: Coefficients,
    joint: Coefficients,
    *,
    anchor: tuple[float, float] | None = None,
    span: Range | None = None,
    step: float | None = None,
) -> Relation:
    """Integrate y(x) to second order from the 1-D coefficients of `x` and of `y`.

    `joint`, the field of both, gives the sign (that of the cross-diffusion), the default `span`
    (`valid_range`) and the default `anchor`, a well-sampled point of the measured curve. The
    paper starts from `anchor=(0, 0)`. `step` defaults to a quarter of a bin.

    Parameters
    ----------
    x : Coefficients
        Of the first variable alone.
    y : Coefficients
        Of the second alone.
    joint : Coefficients
        Of both variables.
    anchor : tuple of float, optional
        A point (x, y) of the curve. By default, a well-sampled one.
    span : tuple of float, optional
        The range of x. By default, `valid_range`.
    step : float, optional
        Of the integration. By default, a quarter of a bin.

    Returns
    -------
    Relation

    References
    ----------
    F. Raischel, T. Scholz, V. V. Lopes and P. G. Lind, "Uncovering wind turbine properties through
    two-dimensional stochastic modeling of wind dynamics", Physical Review E 88 (2013).
    """
    joint = _checked(joint)
    if x.time_unit != y.time_unit:
        raise InputError(f"x has rates per {x.time_unit}, but y per {y.time_unit}.")
    anchor, limits, step = _setting(joint, anchor, span, step)
    of_x = _profile(x)
    derivatives = ito_derivatives(of_x, _profile(y), _sign_of_slope(joint, limits))
    xs, ys = integrate(derivatives, anchor, limits, step)
    slope, curvature = derivatives(xs, ys)
    _, diffusion = of_x(xs)
    return Relation(xs, ys, slope, anchor, time_derivative=curvature * diffusion)


def _major_slopes(joint: Coefficients) -> tuple[Array, Array]:
    """Return the mean x of the bins that have a major axis, and its mean slope in each."""
    principal = principal_axes(joint)
    major = np.nan_to_num(principal.vectors[..., 0, 0] + 1j * principal.vectors[..., 1, 0])
    # An axis has no sign. Squared as a complex number, both its directions are the same.
    doubled = (joint.probability * major**2).sum(axis=1)
    known = doubled != 0
    x_scale, y_scale = principal.scale
    return means_along(joint, 0)[known], np.tan(np.angle(doubled[known]) / 2) * y_scale / x_scale


def major_axis_curve(
    joint: Coefficients,
    *,
    anchor: tuple[float, float] | None = None,
    span: Range | None = None,
    step: float | None = None,
) -> Relation:
    """Integrate the curve that follows the major axis of the normalised diffusion.

    Each bin of x contributes the mean direction of its bins, weighted by their probability.

    Parameters
    ----------
    joint : Coefficients
        Of both variables.
    anchor : tuple of float, optional
        A point (x, y) of the curve. By default, a well-sampled one.
    span : tuple of float, optional
        The range of x. By default, `valid_range`.
    step : float, optional
        Of the integration. By default, a quarter of a bin.

    Returns
    -------
    Relation
    """
    joint = _checked(joint)
    anchor, limits, step = _setting(joint, anchor, span, step)
    positions, slopes = _major_slopes(joint)

    def derivatives(at: float, _: float) -> tuple[float, float]:
        here, before, after = np.interp([at, at - step, at + step], positions, slopes)
        return here, (after - before) / (2 * step)

    xs, ys = integrate(derivatives, anchor, limits, step)
    return Relation(xs, ys, np.interp(xs, positions, slopes), anchor)
