"""Plots of coefficients."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from _fastkm_kernels.protocol import Array
from fastkm import analysis
from fastkm.analysis.fields.own_bins import as_field
from fastkm.analysis.intervals.bias import leading_order
from fastkm.base import checks
from fastkm.base.errors import InputError, ResourceError
from fastkm.data.units import same_unit
from fastkm.moments.coefficients import Coefficients
from fastkm.report.page.canvas import (
    ACCENT,
    CHAIN,
    DATA,
    FAINT,
    PLAIN,
    RUN,
    VIOLET,
    label,
    label_plane,
    legend,
    zero_line,
)
from fastkm.report.page.wording import clock, rate_unit, titled

SUPPORTED = 0.95
"""The share of the bootstrap resamples in which a fixed region must recur to be shown."""
_REGION_MARKERS = {"stable": "o", "saddle": "D", "unstable": "s"}

_COLOUR_QUANTILE = 0.97
"""The quantile at which a colour scale ends, so that a few outlying bins do not set it."""
_HIGHEST_RATIO = 0.2
"""The top of the eigenvalue ratio's colour scale. What matters is whether it is near zero."""

_GLYPHS_ACROSS = 30
"""The most arrows or ellipses along an axis."""
_ARROW_LENGTH = 0.9  # in spacings of the glyphs, so that neighbours do not touch
# Ellipses are scaled so that this quantile of their major radii is spacing / _RADII_PER_SPACING.
_RADIUS_QUANTILE = 0.8
_RADII_PER_SPACING = 1.2
_OUTLINE_POINTS = 32

_MAPS: list[tuple[str, int | tuple[int, int]]] = [
    ("drift", 0),
    ("drift", 1),
    ("diffusion", (0, 0)),
    ("diffusion", (0, 1)),
    ("diffusion", (1, 1)),
    ("density", 0),
]


def _rate_title(km: Coefficients, quantity: str, variables: tuple[int, ...]) -> str:
    names = [km.names[k] for k in dict.fromkeys(variables)]
    return f"{quantity.capitalize()} of {' and '.join(names)}"


def _variables_of(quantity: str, component: int | tuple[int, int]) -> tuple[int, ...]:
    """Return the indices (i,) of a drift or (i, j) of a diffusion, where i alone means (i, i)."""
    count = 1 if quantity == "drift" else 2
    return tuple(np.resize(component, count).tolist())


class _Map(NamedTuple):
    """The values of a map, with its labels and colour scale."""

    values: Array
    title: str
    unit: str
    norm: colors.Normalize | None = None
    palette: str = "viridis"
    extend: str = "neither"
    """The ends of the colour bar beyond which values may lie."""


def _density_map(km: Coefficients) -> _Map:
    positive = np.where(km.density > 0, km.density, np.nan)
    return _Map(positive, "Joint density", "probability density", norm=colors.LogNorm())


def _ratio_map(km: Coefficients) -> _Map:
    ratio = analysis.principal_axes(km).ratio
    norm = colors.Normalize(0, _HIGHEST_RATIO)
    return _Map(ratio, "Ratio of the eigenvalues", "smaller / larger", norm=norm, extend="max")


def _rate_map(km: Coefficients, quantity: str, variables: tuple[int, ...]) -> _Map:
    size, per = clock(km)
    values = getattr(km, quantity)[(..., *variables)] * size
    title = _rate_title(km, quantity, variables)
    unit = rate_unit(km, variables, per)
    top = np.nanquantile(np.abs(values), _COLOUR_QUANTILE) if np.isfinite(values).any() else 0
    if not top > 0:
        return _Map(values, title, unit)
    if quantity == "diffusion" and variables[0] == variables[1]:  # a variance, so it has no sign
        return _Map(values, title, unit, norm=colors.Normalize(0, top), extend="max")
    norm = colors.Normalize(-top, top)
    return _Map(values, title, unit, norm=norm, palette="coolwarm", extend="both")


def plot_map(
    ax: Axes, km: Coefficients, quantity: str, component: int | tuple[int, int] = 0
) -> None:
    """Draw one quantity of a 2-D result as a colour map.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    km : Coefficients
        From `estimate`.
    quantity : {"drift", "diffusion", "density", "ratio"}
        The ratio is the diffusion matrix's smaller eigenvalue over its larger one.
    component : int or tuple of int
        The index i of the drift, or the indices (i, j) of the diffusion.
    """
    km = as_field(km, 2)
    checks.one_of(quantity, "quantity", ("drift", "diffusion", "density", "ratio"))
    if quantity == "density":
        shown = _density_map(km)
    elif quantity == "ratio":
        shown = _ratio_map(km)
    else:
        shown = _rate_map(km, quantity, _variables_of(quantity, component))
    x_edges, y_edges = km.edges
    mesh = ax.pcolormesh(
        x_edges, y_edges, shown.values.T, norm=shown.norm, cmap=shown.palette, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, extend=shown.extend).set_label(shown.unit, **PLAIN)
    label_plane(ax, km, shown.title)


def plot_maps(axes: Sequence[Axes], km: Coefficients) -> None:
    """Draw both drifts, the three diffusions and the density, on six axes."""
    for ax, (quantity, component) in zip(axes, _MAPS, strict=True):
        plot_map(ax, km, quantity, component)


def plot_density(ax: Axes, km: Coefficients) -> None:
    """Draw the probability density of a 1-D result.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    km : Coefficients
        From `estimate`.
    """
    km = as_field(km, 1)
    ax.stairs(km.density, km.edges[0], fill=True, color=FAINT, label="measured")
    label(ax, titled(km, 0), "probability density")


def _coarse_sums(values: Array, strides: Sequence[int]) -> Array:
    """Sum groups of `strides[k]` neighbouring bins along each leading axis k."""
    for k, stride in enumerate(strides):
        values = np.add.reduceat(values, np.arange(0, values.shape[k], stride), axis=k)
    return values


def _pooled(km: Coefficients, field: Array) -> tuple[Array, Array, Array]:
    """Average a field onto a grid coarse enough for glyphs. Return positions, values, spacing."""
    km = as_field(km, 2)
    strides = [math.ceil(bins / _GLYPHS_ACROSS) for bins in km.shape]
    components = field.reshape(*km.shape, -1)
    unmasked = np.isfinite(components).all(axis=-1)
    weights = np.where(unmasked, km.probability, 0)[..., None]
    coarse_weights = _coarse_sums(weights, strides)
    filled = coarse_weights[..., 0] > 0

    def coarse_means(values: Array) -> Array:
        return _coarse_sums(values * weights, strides)[filled] / coarse_weights[filled]

    means = coarse_means(np.nan_to_num(components)).reshape(-1, *field.shape[2:])
    spacing = np.array([axis.widths.mean() for axis in km.axes]) * strides
    return coarse_means(km.means), means, spacing


def _draw_arrows(ax: Axes, positions: Array, drift: Array, spacing: Array) -> None:
    """Draw arrows of equal length, shaded by the rank of the drift's magnitude."""
    magnitude = np.hypot(*(drift / spacing).T)  # in spacings, as the axes' units differ
    moving = magnitude > 0
    if not moving.any():
        return
    x, y = positions[moving].T
    dx, dy = (drift[moving] / magnitude[moving, None] * _ARROW_LENGTH).T
    ranks = np.argsort(np.argsort(magnitude[moving]))
    ax.quiver(
        x,
        y,
        dx,
        dy,
        ranks / moving.sum(),
        cmap="Blues",
        clim=(-0.7, 1),  # from below zero, so that the slowest is not white
        angles="xy",
        scale_units="xy",
        scale=1,
        pivot="middle",
        width=0.0035,
        zorder=3,
    )


def _mark_region(ax: Axes, region: analysis.FixedRegion) -> None:
    entry = f"drift vanishes ({region.kind})"
    _, entries = ax.get_legend_handles_labels()
    ax.plot(
        *region.centre,
        _REGION_MARKERS[region.kind],
        ms=17,
        mfc="none",
        mew=2,
        color=ACCENT,
        zorder=4,
        label=None if entry in entries else entry,  # the legend has each once
    )


def plot_drift_arrows(
    ax: Axes, km: Coefficients, regions: Sequence[analysis.FixedRegion] = ()
) -> None:
    """Draw the direction of a 2-D drift as arrows, darker where it is stronger.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    km : Coefficients
        From `estimate`.
    regions : list of FixedRegion
        Places where the drift vanishes. Any with a bootstrap support under 95 % is not marked.
    """
    positions, drift, spacing = _pooled(km, km.drift)
    _draw_arrows(ax, positions, drift, spacing)
    for region in regions:
        if region.support is None or region.support >= SUPPORTED:
            _mark_region(ax, region)
    label_plane(ax, km, "Direction of the drift")
    legend(ax, loc="best")


def _ellipses(positions: Array, diffusion: Array, spacing: Array) -> Array:
    """Return the outlines of the diffusion ellipses, as ellipses x points x 2."""
    # The axes of each are the eigenvectors, and its radii the roots of the eigenvalues. Both are
    # taken in spacings, as the two variables have different units.
    variances, directions = np.linalg.eigh(diffusion / np.outer(spacing, spacing))
    radii = np.sqrt(np.maximum(variances, 0))
    large = max(np.quantile(radii[:, 1], _RADIUS_QUANTILE), 1e-300)  # never zero
    radii /= large * _RADII_PER_SPACING
    angles = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    return np.einsum("nij,nj,aj->nai", directions, radii, circle) * spacing + positions[:, None]


def plot_diffusion_ellipses(ax: Axes, km: Coefficients) -> None:
    """Draw a 2-D diffusion matrix as ellipses, which show the spread of one step's noise.

    The radii are proportional to the square roots of the eigenvalues, on one scale for all.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    km : Coefficients
        From `estimate`.
    """
    positions, diffusion, spacing = _pooled(km, km.diffusion)
    if len(positions):
        outlines = list(_ellipses(positions, diffusion, spacing))
        translucent = f"{CHAIN}30"
        ax.add_collection(
            PolyCollection(outlines, facecolors=translucent, edgecolors=CHAIN, lw=0.7)
        )
    x_edges, y_edges = km.edges
    x_margin, y_margin = spacing
    ax.set_xlim(x_edges[0] - x_margin, x_edges[-1] + x_margin)
    ax.set_ylim(y_edges[0] - y_margin, y_edges[-1] + y_margin)
    label_plane(ax, km, "Diffusion ellipses")


def _bias(km: Coefficients, quantity: str) -> Array | None:
    """Add the finite-time and finite-bin errors in quadrature; None if they are unavailable."""
    try:
        finite_time, _ = leading_order(km)
        finite_bin = analysis.finite_bin_error(km)
    except ResourceError:
        raise
    except InputError:
        return None
    return np.hypot(getattr(finite_time, quantity).ravel(), getattr(finite_bin, quantity).ravel())


def _mark_fixed_points(ax: Axes, points: Sequence[analysis.FixedPoint], *, stable: bool) -> None:
    """Mark the significant fixed points of one kind: filled if stable, hollow if unstable."""
    positions = [p.position for p in points if p.significant and p.stable == stable]
    if not positions:
        return
    ax.plot(
        positions,
        np.zeros(len(positions)),
        "o",
        ms=9,
        color=ACCENT,
        mfc=ACCENT if stable else "white",
        zorder=5,
        label="stable fixed point" if stable else "unstable fixed point",
    )


def _band(
    km: Coefficients, quantity: str, uncertainty: analysis.Bootstrap | None
) -> tuple[Array, Array] | None:
    """Return the 95 % interval from the bootstrap, or else from the result's standard errors."""
    if uncertainty is not None:
        return uncertainty.interval()
    if not km.request.errors:
        return None
    half = NormalDist().inv_cdf(0.975) * getattr(km, f"{quantity}_error")
    return getattr(km, quantity) - half, getattr(km, quantity) + half


def plot_profile(
    ax: Axes,
    km: Coefficients,
    quantity: str,
    *,
    uncertainty: analysis.Bootstrap | None = None,
    simulated: Coefficients | None = None,
    measured: Coefficients | None = None,
    points: Sequence[analysis.FixedPoint] = (),
) -> None:
    """Draw a 1-D drift or diffusion with its 95 % band.

    Error bars show the finite-time and finite-bin errors, added in quadrature.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    km : Coefficients
        From `estimate`.
    quantity : {"drift", "diffusion"}
        The coefficient to draw.
    uncertainty : Bootstrap, optional
        A bootstrap of the quantity. By default the band is from the errors of `km`, if any.
    simulated : Coefficients, optional
        Coefficients of a simulated run, drawn as crosses.
    measured : Coefficients, optional
        Coefficients of the data, drawn as dots.
    points : list of FixedPoint
        Fixed points, of which the significant ones are marked.
    """
    km = as_field(km, 1)
    checks.one_of(quantity, "quantity", ("drift", "diffusion"))
    size, per = clock(km)

    def profile(result: Coefficients) -> tuple[Array, Array]:
        result = as_field(result, 1)
        if result.time_unit != km.time_unit or not same_unit(result.units[0], km.units[0]):
            mine, theirs = (f"{x.units[0] or 'units'} per {x.time_unit}" for x in (km, result))
            raise InputError(f"Rates in {mine} and in {theirs} cannot be drawn together.")
        return result.means[:, 0], getattr(result, quantity).ravel() * size

    x, y = profile(km)
    if band := _band(km, quantity, uncertainty):
        low, high = (np.where(np.isnan(y), np.nan, end.ravel() * size) for end in band)
        ax.fill_between(x, low, high, color=CHAIN, alpha=0.18, lw=0, label="95 % interval")
    ax.plot(
        x,
        y,
        color=CHAIN,
        lw=1.8,
        label="estimate" if measured is None else "from the transition matrix",
    )
    bias = _bias(km, quantity)
    if bias is not None:
        entry = "finite-time and finite-bin error"
        ax.errorbar(x, y, bias * size, fmt="none", color=CHAIN, lw=0.7, label=entry)
    if simulated is not None:
        ax.plot(*profile(simulated), "x", ms=4, color=RUN, label="from the run")
    if measured is not None:
        ax.plot(*profile(measured), ".", ms=4, color=DATA, label="from the data directly")
    zero_line(ax)
    _mark_fixed_points(ax, points, stable=True)
    _mark_fixed_points(ax, points, stable=False)

    variables = _variables_of(quantity, 0)
    label(ax, titled(km, 0), rate_unit(km, variables, per), _rate_title(km, quantity, variables))
    legend(ax)


def plot_lag_dependence(ax: Axes, km: Coefficients) -> None:
    """Draw the first variable's mean diffusion against the lag.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    km : Coefficients
        From `estimate`.
    """
    size, per = clock(km)
    lags = np.array(km.lags) * km.dt / size
    diffusion = analysis.diffusion_by_lag(km)[:, 0] * size
    ax.plot(lags, diffusion, "o-", color=DATA)
    ax.set(xlim=(0, None), ylim=(0, None))
    label(ax, f"lag ({per})", rate_unit(km, (0, 0), per), f"Mean diffusion of {km.names[0]} by lag")


def plot_pawula(ax: Axes, km: Coefficients) -> None:
    """Draw the Pawula ratio D4 / D2² of a 1-D result at its shortest lag τ.

    The ratio is divided by τ / 2, its value for Gaussian increments, so a diffusion gives 1.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    km : Coefficients
        From `estimate`.
    """
    km = as_field(km, 1)
    lag = km.lags[0]
    gaussian = lag * km.dt / 2  # D4 / D2² of Gaussian increments over that lag
    ratio = analysis.pawula_ratio(km.at_lag(lag))[:, 0] / gaussian
    ax.plot(km.means[:, 0], ratio, "o-", color=DATA, ms=4, label="data")
    ax.axhline(1, color=VIOLET, ls="--", label="Gaussian increments")
    ax.set_ylim(0, None)
    label(ax, titled(km, 0), "D4 / D2² (Gaussian = 1)", f"Pawula ratio of {km.names[0]}")
    legend(ax)
