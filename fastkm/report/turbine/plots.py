"""Plots of a turbine's study."""

import numpy as np
from matplotlib.axes import Axes

from fastkm.report.field_plots import plot_density
from fastkm.report.model_plots import plot_rows
from fastkm.report.page.canvas import ACCENT, CHAIN, DATA, RUN, VIOLET, label_plane, legend
from fastkm.report.page.wording import number
from fastkm.wind.turbine.study import Study

CURVES = {
    "iec": ("IEC method of bins", DATA, "-"),
    "mode": ("mode of the density", "#009e73", "."),
    "drift_zero": ("zeros of the power drift", RUN, "x"),
    "major_axis": ("along the major axis", VIOLET, ":"),
    "reconstructed": ("reconstructed", CHAIN, "-"),
}


def plot_power_curves(ax: Axes, study: Study, *, difference: bool = False) -> None:
    """Every power curve, over the data or as its difference from the IEC curve.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    study : Study
        From `wind.analyze`.
    difference : bool
        Whether to subtract the IEC curve.
    """
    iec = study.curves.get("iec") if difference else None
    if iec is None:
        plot_rows(ax, study.series)
        ax.lines[-1].set(color="#c8c8c8", label=None)
    for name, (text, colour, style) in CURVES.items():
        if curve := study.curves.get(name):
            power = curve.power - (iec(curve.speed) if iec else 0)
            ax.plot(curve.speed, power, style, color=colour, ms=5, lw=1.8, label=text, zorder=3)
            if name in study.uncertainty and style == "-":
                low, high = np.array(study.uncertainty[name].interval()) - (
                    iec(study.speeds) if iec else 0
                )
                ax.fill_between(study.speeds, low, high, color=colour, alpha=0.2, lw=0, zorder=2)
    if given := study.reference:
        power = given.power - (iec(given.speed) if iec else 0)
        ax.plot(given.speed, power, "--", color="#666666", lw=1.3, label="reference", zorder=3)
    ax.set_xlim(right=min(ax.get_xlim()[1], 1.05 * study.speeds[-1] + 1e-9))
    if study.relation and iec is None:
        ax.plot(*study.relation.anchor, "o", color=CHAIN, mfc="white", zorder=4, label="its anchor")
    if study.regions:
        speed = study.regions.rated_speed
        ax.axvline(speed, color=ACCENT, lw=1, ls="--", label=f"rated speed, {number(speed)}")
    label_plane(ax, study.series, "Difference from the IEC curve" if iec else "Power curves")
    if iec is None:
        legend(ax, loc="lower right", bbox_to_anchor=(1, 0.07))


def plot_regions(ax: Axes, study: Study) -> None:
    """Shade the regions I to III and draw the mode curve, on a plot with speed along x.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    study : Study
        From `wind.analyze`.
    """
    axis, regions = study.exact.speed.axes[0], study.regions
    if regions:
        cuts = [axis.lo, regions.transition, regions.rated_speed, axis.hi]
        ax.axvspan(cuts[1], cuts[2], color="#f0f0f0", zorder=0)
        for name, lo, hi in zip(("III", "II", "I"), cuts, cuts[1:], strict=False):
            ax.text(
                (lo + hi) / 2,
                0.985,
                name,
                transform=ax.get_xaxis_transform(),
                ha="center",
                va="top",
                weight="bold",
                color="#666666",
            )
        ax.set_ylim(top=ax.get_ylim()[1] + 0.04 * np.ptp(ax.get_ylim()))
    if curve := study.curves.get("mode"):
        ax.plot(curve.speed, curve.power, color=DATA, lw=0.9, zorder=2, label="likeliest power")
    legend(ax, loc="center left", markerscale=0.6)


def plot_wind_climate(ax: Axes, study: Study) -> None:
    """The measured speeds with their Weibull fit, mode, mean and threshold speed.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    study : Study
        From `wind.analyze`.
    """
    km, climate = study.measured.speed, study.climate
    plot_density(ax, km)
    if climate:
        fit = f"Weibull, shape {number(climate.shape)}, scale {number(climate.scale)}"
        ax.plot(km.centres[0], climate.density(km.centres[0]), color=CHAIN, label=fit)
        for name, style in (("mode", ":"), ("mean", "--"), ("threshold", "-.")):
            speed = getattr(climate, name)
            ax.axvline(speed, color=DATA, lw=1, ls=style, label=f"{name}, {number(speed)}")
    ax.set_ylim(0, 1.45 * km.density.max())
    ax.set_title("Wind speeds", loc="left", fontsize=11)
    legend(ax, loc="upper right")
