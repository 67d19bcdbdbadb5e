"""Plots of coefficients."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from _fastkm_kernels.protocol import Array
from fastkm import analysis
from fastkm.analysis.fields.fixed_points import need_variables
from fastkm.analysis.intervals.bias import leading_order
from fastkm.base import checks
from fastkm.base.errors import InputError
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
)
from fastkm.report.page.wording import clock, rate_unit, titled

SUPPORTED = 0.95
_GLYPHS_ACROSS = 30


def _rate_title(km: Coefficients, quantity: str, variables: tuple[int, ...]) -> str:
    return (
        f"{quantity.capitalize()} of {' and '.join(km.names[k] for k in dict.fromkeys(variables))}"
    )


def plot_map(
    ax: Axes, km: Coefficients, quantity: str, component: int | tuple[int, int] = 0
) -> None:
    """A 2-D field's "drift" (component i), "diffusion" (i, j), "density" or eigenvalue "ratio".

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    km : Coefficients
        From `estimate`.
    quantity : str
        Which to draw.
    component : int or tuple of int
        Of the drift, or of the diffusion.
    """
    need_variables(km, 2)
    checks.one_of(quantity, "quantity", ("drift", "diffusion", "density", "ratio"))
    norm: colors.Normalize | None = None
    palette, extend = "viridis", "neither"
    if quantity == "density":
        values, norm = np.where(km.density > 0, km.density, np.nan), colors.LogNorm()
        title, unit = "Joint density", "probability density"
    elif quantity == "ratio":
        values, norm, extend = analysis.principal_axes(km).ratio, colors.Normalize(0, 0.2), "max"
        title, unit = "Ratio of the eigenvalues", "smaller / larger"
    else:
        index = tuple(np.resize(component, 1 if quantity == "drift" else 2).tolist())
        size, per = clock(km)
        values = getattr(km, quantity)[(..., *index)] * size
        title, unit = _rate_title(km, quantity, index), rate_unit(km, index, per)
        if np.isfinite(values).any() and (top := np.nanquantile(np.abs(values), 0.97)) > 0:
            signed = quantity == "drift" or index[0] != index[1]
            norm = colors.Normalize(-top if signed else 0, top)
            palette, extend = ("coolwarm", "both") if signed else (palette, "max")
    mesh = ax.pcolormesh(*km.edges, values.T, norm=norm, cmap=palette, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, extend=extend).set_label(unit, **PLAIN)
    label_plane(ax, km, title)


def plot_maps(axes: Sequence[Axes], km: Coefficients) -> None:
    """Both drifts, the three diffusions and the density, on six axes."""
    quantities = ["drift"] * 2 + ["diffusion"] * 3 + ["density"]
    components: list[int | tuple[int, int]] = [0, 1, (0, 0), (0, 1), (1, 1), 0]
    for ax, quantity, component in zip(axes, quantities, components, strict=True):
        plot_map(ax, km, quantity, component)


def plot_density(ax: Axes, km: Coefficients) -> None:
    """The probability density of a 1-D result.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    km : Coefficients
        From `estimate`.
    """
    need_variables(km, 1)
    ax.stairs(km.density, km.edges[0], fill=True, color=FAINT, label="measured")
    label(ax, titled(km, 0), "probability density")


def _pooled(km: Coefficients, field: Array) -> tuple[Array, Array, Array]:
    """Positions, values and spacing of a field averaged over blocks of bins, to be legible."""
    need_variables(km, 2)
    flat = field.reshape(*km.shape, -1)
    weights = km.probability * np.isfinite(flat).all(axis=-1)
    where = np.stack(np.meshgrid(*km.centres, indexing="ij"), axis=-1)
    total = (
        np.concatenate([np.ones((*km.shape, 1)), where, np.nan_to_num(flat)], -1)
        * weights[..., None]
    )
    strides = [-(-bins // _GLYPHS_ACROSS) for bins in km.shape]
    for k, stride in enumerate(strides):
        total = np.add.reduceat(total, np.arange(0, km.shape[k], stride), axis=k)
    total = total[total[..., 0] > 0]
    means = total[:, 1:] / total[:, :1]
    spacing = np.array([axis.widths.mean() for axis in km.axes]) * strides
    return means[:, :2], means[:, 2:].reshape(-1, *field.shape[2:]), spacing


def plot_drift_arrows(
    ax: Axes, km: Coefficients, regions: Sequence[analysis.FixedRegion] = ()
) -> None:
    """The direction of the drift, darker where it is faster, and the regions where it vanishes.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    km : Coefficients
        From `estimate`.
    regions : list of FixedRegion
        To mark.
    """
    where, drift, spacing = _pooled(km, km.drift)
    pace = np.hypot(*(drift / spacing).T)
    if (moving := pace > 0).any():
        arrows = (drift[moving] / pace[moving, None] * 0.9).T
        shade = np.argsort(np.argsort(pace[moving])) / moving.sum()
        ax.quiver(
            *where[moving].T,
            *arrows,
            shade,
            cmap="Blues",
            clim=(-0.7, 1),
            angles="xy",
            scale_units="xy",
            scale=1,
            pivot="middle",
            width=0.0035,
            zorder=3,
        )
    for region in regions:
        if region.support is None or region.support >= SUPPORTED:
            name = f"drift vanishes ({region.kind})"
            known = name in ax.get_legend_handles_labels()[1]
            marker = {"stable": "o", "saddle": "D", "unstable": "s"}[region.kind]
            ax.plot(
                *region.centre,
                marker,
                ms=17,
                mfc="none",
                mew=2,
                color=ACCENT,
                zorder=4,
                label=None if known else name,
            )
    label_plane(ax, km, "Direction of the drift")
    legend(ax, loc="best")


def plot_diffusion_ellipses(ax: Axes, km: Coefficients) -> None:
    """The spread of one step's noise. The ellipses keep their shape, and share one scale.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    km : Coefficients
        From `estimate`.
    """
    where, diffusion, spacing = _pooled(km, km.diffusion)
    if len(where):
        values, vectors = np.linalg.eigh(diffusion / np.outer(spacing, spacing))
        radii = np.sqrt(np.maximum(values, 0))
        radii /= max(np.quantile(radii[:, 1], 0.8), 1e-300) * 1.2
        angle = np.linspace(0, 2 * np.pi, 32)
        circle = np.column_stack([np.cos(angle), np.sin(angle)])
        outlines = np.einsum("nij,nj,aj->nai", vectors, radii, circle) * spacing + where[:, None]
        ax.add_collection(
            PolyCollection(list(outlines), facecolors="#0072b230", edgecolors=CHAIN, lw=0.7)
        )
    ax.set(xlim=km.edges[0][[0, -1]] + spacing[0] * np.array([-1, 1]))
    ax.set(ylim=km.edges[1][[0, -1]] + spacing[1] * np.array([-1, 1]))
    label_plane(ax, km, "Diffusion ellipses")


def _bias(km: Coefficients, quantity: str) -> Array | None:
    try:
        parts = leading_order(km)[0], analysis.finite_bin_error(km)
    except InputError:
        return None
    return np.hypot(*(getattr(part, quantity).ravel() for part in parts))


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
    """A 1-D "drift" or "diffusion" with its 95 % band, and bars for the finite-time and
    finite-bin errors. A run's and the data's own estimates can go beside it.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    km : Coefficients
        From `estimate`.
    quantity : str
        Which to draw.
    uncertainty : Bootstrap, optional
        Of the quantity.
    simulated : Coefficients, optional
        Those of a run.
    measured : Coefficients, optional
        Those of the data.
    points : list of FixedPoint
        The significant ones are marked.
    """
    need_variables(km, 1)
    checks.one_of(quantity, "quantity", ("drift", "diffusion"))
    (size, per), x = clock(km), km.centres[0]
    y = getattr(km, quantity).ravel() * size
    if uncertainty is not None:
        low, high = (end.ravel() * size for end in uncertainty.interval())
        ax.fill_between(x, low, high, color=CHAIN, alpha=0.18, lw=0, label="95 % interval")
    ax.plot(x, y, color=CHAIN, lw=1.8, label="estimate" if measured is None else "from the matrix")
    if (bias := _bias(km, quantity)) is not None:
        ax.errorbar(
            x,
            y,
            bias * size,
            fmt="none",
            color=CHAIN,
            lw=0.7,
            label="finite time and bin, at first order",
        )
    for other, marker, colour, name in (
        (simulated, "x", RUN, "from the run"),
        (measured, ".", DATA, "from the data directly"),
    ):
        if other is not None:
            values = getattr(other, quantity).ravel() * size
            ax.plot(other.centres[0], values, marker, ms=4, color=colour, label=name)
    ax.axhline(0, color=FAINT, lw=0.8, zorder=0)
    for stable, name in ((True, "stable"), (False, "unstable")):
        if found := [p.position for p in points if p.significant and p.stable == stable]:
            fill = ACCENT if stable else "white"
            ax.plot(
                found,
                [0] * len(found),
                "o",
                ms=9,
                color=ACCENT,
                mfc=fill,
                zorder=5,
                label=f"{name} fixed point",
            )
    index = (0,) if quantity == "drift" else (0, 0)
    label(ax, titled(km, 0), rate_unit(km, index, per), _rate_title(km, quantity, index))
    legend(ax)


def plot_lag_dependence(ax: Axes, km: Coefficients) -> None:
    """The mean diffusion of the first variable at each of a result's lags.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    km : Coefficients
        From `estimate`.
    """
    size, per = clock(km)
    ax.plot(
        np.array(km.lags) * km.dt / size,
        analysis.diffusion_by_lag(km)[:, 0] * size,
        "o-",
        color=DATA,
    )
    ax.set(xlim=(0, None), ylim=(0, None))
    label(ax, f"lag ({per})", rate_unit(km, (0, 0), per), f"Mean diffusion of {km.names[0]} by lag")


def plot_pawula(ax: Axes, km: Coefficients) -> None:
    """D4 / D2^2 of a 1-D result at its shortest lag, relative to Gaussian increments.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    km : Coefficients
        From `estimate`.
    """
    need_variables(km, 1)
    ratio = analysis.pawula_ratio(km.at_lag(km.lags[0]))[:, 0] / (km.lags[0] * km.dt / 2)
    ax.plot(km.centres[0], ratio, "o-", color=DATA, ms=4, label="data")
    ax.axhline(1, color=VIOLET, ls="--", label="Gaussian steps")
    ax.set_ylim(0, None)
    label(
        ax,
        titled(km, 0),
        "D4 / D2², relative",
        f"Tails of the steps of {km.names[0]}",
    )
    legend(ax)
