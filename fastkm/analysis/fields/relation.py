"""The function y(x) that two variables follow when one source of noise drives them both."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.fields.fixed_points import Range, need_variables
from fastkm.analysis.fields.noise import independence, principal_axes
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.moments.coefficients import Coefficients

Profile = Callable[[Any], tuple[Any, Any]]
"""A variable's drift and diffusion at a value."""
Derivatives = Callable[[Any, Any], tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class Relation:
    """y on rising values of x. Call it to interpolate; outside its range it is NaN.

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


def _by_x(joint: Coefficients) -> tuple[Array, Array]:
    """Per bin of x: its probability, and the diffusion matrix averaged over y."""
    need_variables(joint, 2)
    if any(axis.circular for axis in joint.axes):
        raise InputError("A functional relation needs two variables that are not circular.")
    weights = joint.probability * np.isfinite(joint.diffusion).all(axis=(2, 3))
    mass = weights.sum(axis=1)
    total = np.einsum("xy,xyij->xij", weights, np.nan_to_num(joint.diffusion))
    return mass, total / np.where(mass > 0, mass, np.nan)[:, None, None]


def valid_range(joint: Coefficients, *, threshold: float = 0.6) -> Range:
    """The likeliest unbroken range of x over which the diffusion is close to rank one, that is,
    1 - rho^2 of the two increments stays below `threshold`.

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
    label, count = ndimage.label(good | ndimage.binary_closing(good))
    best = np.flatnonzero(label == 1 + np.argmax(np.bincount(label, mass, count + 2)[1:]))
    if best.size < 3:
        raise InputError(
            f"{joint.names[0]!r} and {joint.names[1]!r} do not share one source of noise over "
            "three well-filled bins in a row, so no function can be recovered."
        )
    return float(joint.edges[0][best[0]]), float(joint.edges[0][best[-1] + 1])


def _default_anchor(joint: Coefficients, span: Range) -> tuple[float, float]:
    """The median y where y's noise is strongest among well-sampled x.

    An error in y is carried along in proportion to g_y, so from here it shrinks both ways.
    """
    mass, diffusion = _by_x(joint)
    mass = mass * (joint.centres[0] >= span[0]) * (joint.centres[0] <= span[1])
    if not mass.any():
        raise InputError(f"There are no data between {span[0]:g} and {span[1]:g}.")
    at = int(np.argmax(np.where(mass >= 0.2 * mass.max(), diffusion[:, 1, 1], -np.inf)))
    cumulative = np.concatenate([[0], np.cumsum(joint.probability[at])])
    return float(joint.centres[0][at]), float(
        np.interp(cumulative[-1] / 2, cumulative, joint.edges[1])
    )


def _setting(
    joint: Coefficients, anchor: tuple[float, float] | None, span: Range | None, step: float | None
) -> tuple[tuple[float, float], Range, float]:
    if span is None:
        span = valid_range(joint)
        if anchor is not None:
            span = min(span[0], anchor[0]), max(span[1], anchor[0])
    span = checks.finite(span[0], "span"), checks.finite(span[1], "span")
    x, y = _default_anchor(joint, span) if anchor is None else anchor
    if not span[0] <= checks.finite(x, "anchor") <= span[1]:
        raise InputError(f"The anchor at {x:g} lies outside the span {span[0]:g} to {span[1]:g}.")
    size = joint.axes[0].widths.mean() / 4 if step is None else checks.positive(step, "step")
    checks.whole(np.ceil((span[1] - span[0]) / size), "The number of steps", 1, 10**6)
    return (float(x), checks.finite(y, "anchor")), span, float(size)


def integrate(
    derivatives: Derivatives, anchor: tuple[float, float], span: Range, step: float
) -> tuple[Array, Array]:
    """y + y' d + y'' d^2 / 2, from the anchor out to both ends of the span."""
    sides = []
    for end in span:
        points, count = [anchor], int(np.ceil(abs(end - anchor[0]) / step - 1e-9))
        for target in np.linspace(anchor[0], end, count + 1)[1:]:
            x, y = points[-1]
            slope, curvature = derivatives(x, y)
            points.append((target, y + slope * (target - x) + curvature * (target - x) ** 2 / 2))
        sides.append(points)
    x_values, y_values = np.array(sides[0][:0:-1] + sides[1]).T
    return x_values, y_values


def ito_derivatives(of_x: Profile, of_y: Profile, sign: float) -> Derivatives:
    """y' = g_y / g_x, and y'' from h_y = y' h_x + y'' D2_x."""

    def derivatives(x: float, y: float) -> tuple[float, float]:
        (drift_x, diffusion_x), (drift_y, diffusion_y) = of_x(x), of_y(y)
        slope = sign * (diffusion_y / diffusion_x) ** 0.5
        return slope, (drift_y - slope * drift_x) / diffusion_x

    return derivatives


def _profile(km: Coefficients) -> Profile:
    need_variables(km, 1)
    known = km.diffusion[:, 0, 0] > 0
    if np.isnan(km.diffusion).all():
        raise InputError(f"There are too few rows: every bin of {km.names[0]!r} is masked.")
    if not known.any():
        raise InputError(f"No bin of {km.names[0]!r} has a positive diffusion.")
    x, drift, diffusion = km.centres[0][known], km.drift[known, 0], km.diffusion[known, 0, 0]
    return lambda at: (np.interp(at, x, drift), np.interp(at, x, diffusion))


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
    mass, diffusion = _by_x(joint)
    if x.time_unit != y.time_unit:
        raise InputError(f"x has rates per {x.time_unit}, but y per {y.time_unit}.")
    anchor, span, step = _setting(joint, anchor, span, step)
    inside = (joint.edges[0][1:] > span[0]) & (joint.edges[0][:-1] < span[1])
    sign = -1.0 if np.nansum((mass * diffusion[:, 0, 1])[inside]) < 0 else 1.0
    of_x = _profile(x)
    derivatives = ito_derivatives(of_x, _profile(y), sign)
    xs, ys = integrate(derivatives, anchor, span, step)
    slope, curvature = derivatives(xs, ys)
    return Relation(xs, ys, slope, anchor, curvature * of_x(xs)[1])


def major_axis_curve(
    joint: Coefficients,
    *,
    anchor: tuple[float, float] | None = None,
    span: Range | None = None,
    step: float | None = None,
) -> Relation:
    """The curve that follows the major axis of the normalised diffusion from the anchor.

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
    _by_x(joint)
    anchor, span, step = _setting(joint, anchor, span, step)
    axes = principal_axes(joint)
    major = np.nan_to_num(axes.vectors[..., 0, 0] + 1j * axes.vectors[..., 1, 0])
    doubled = (joint.probability * major**2).sum(axis=1)  # an axis has no sign
    known = doubled != 0
    centres = joint.centres[0][known]
    slopes = np.tan(np.angle(doubled[known]) / 2) * axes.scale[1] / axes.scale[0]

    def derivatives(at: float, _: float) -> tuple[float, float]:
        here, before, after = np.interp([at, at - step, at + step], centres, slopes)
        return here, (after - before) / (2 * step)

    xs, ys = integrate(derivatives, anchor, span, step)
    return Relation(xs, ys, np.interp(xs, centres, slopes), anchor)
