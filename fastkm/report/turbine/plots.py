"""Plots of a turbine's study."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from _fastkm_kernels.protocol import Array
from fastkm.report.field_plots import plot_density
from fastkm.report.model_plots import plot_rows
from fastkm.report.page.canvas import (
    ACCENT,
    CHAIN,
    DATA,
    GREY,
    RUN,
    VIOLET,
    heading,
    label_plane,
    legend,
)
from fastkm.report.page.wording import number
from fastkm.wind.curves import PowerCurve
from fastkm.wind.rated import Regions
from fastkm.wind.turbine.study import Study


class _Style(NamedTuple):
    entry: str
    """The curve's label in the legend."""
    colour: str
    line: str


CURVES = {
    "iec": _Style("IEC method of bins", DATA, "-"),
    "mode": _Style("mode of the density", "#009e73", "."),
    "drift_zero": _Style("zeros of the power drift", RUN, "x"),
    "major_axis": _Style("along the major axis", VIOLET, ":"),
    "reconstructed": _Style("reconstructed", CHAIN, "-"),
}

_SPEED_MARGIN = 1.05
_ROOM_FOR_NUMERALS = 0.04
"""The room added for the regions' numerals, as a share of the plot's height."""
_ROOM_FOR_LEGEND = 1.45
"""The height of the wind speeds' plot, as a multiple of the density's peak."""


def hide_speed_spikes(ax: Axes, study: Study) -> None:
    """End the x axis a little after the curves' last speed."""
    _, right = ax.get_xlim()
    end = _SPEED_MARGIN * study.speeds[-1] + 1e-9  # above 0, even if the only speed is 0
    ax.set_xlim(right=min(right, end))


def _draw_curves(ax: Axes, study: Study, subtracted: PowerCurve | None) -> None:
    def baseline(speeds: Array) -> Array | int:
        return 0 if subtracted is None else subtracted(speeds)

    for name, style in CURVES.items():
        curve = study.curves.get(name)
        if curve is None:
            continue
        power = curve.power - baseline(curve.speed)
        colour = style.colour
        ax.plot(
            curve.speed, power, style.line, color=colour, ms=5, lw=1.8, label=style.entry, zorder=3
        )
        if name in study.uncertainty:
            low, high = np.array(study.uncertainty[name].interval()) - baseline(study.speeds)
            ax.fill_between(study.speeds, low, high, color=colour, alpha=0.2, lw=0, zorder=2)
    if reference := study.reference:
        power = reference.power - baseline(reference.speed)
        ax.plot(reference.speed, power, "--", color=GREY, lw=1.3, label="reference", zorder=3)
    hide_speed_spikes(ax, study)


def mark_rated_speed(ax: Axes, study: Study) -> None:
    if study.regions:
        speed = study.regions.rated_speed
        ax.axvline(speed, color=ACCENT, lw=1, ls="--", label=f"rated speed, {number(speed)}")


def plot_power_curves(ax: Axes, study: Study, *, difference: bool = False) -> None:
    """Draw every power curve, over the data or as its difference from the IEC curve.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    study : Study
        From `wind.analyze`.
    difference : bool
        Whether to subtract the IEC curve.
    """
    if difference and "iec" in study.curves:
        _draw_curves(ax, study, subtracted=study.curves["iec"])
        mark_rated_speed(ax, study)
        label_plane(ax, study.series, "Difference from the IEC curve")
        return
    plot_rows(ax, study.series)
    ax.lines[-1].set(color="#c8c8c8", label=None)  # the rows are only the background here
    _draw_curves(ax, study, subtracted=None)
    if study.relation:
        ax.plot(
            *study.relation.anchor,
            "o",
            color=CHAIN,
            mfc="white",
            zorder=4,
            label="start of the reconstruction",
        )
    mark_rated_speed(ax, study)
    label_plane(ax, study.series, "Power curves")
    legend(ax, loc="lower right", bbox_to_anchor=(1, 0.07))


def _shade_regions(ax: Axes, regions: Regions, lowest: float, highest: float) -> None:
    ax.axvspan(regions.transition, regions.rated_speed, color="#f0f0f0", zorder=0)
    limits = [lowest, regions.transition, regions.rated_speed, highest]
    for numeral, (low, high) in zip(("III", "II", "I"), pairwise(limits), strict=True):
        ax.text(
            (low + high) / 2,
            0.985,  # of the plot's height
            numeral,
            transform=ax.get_xaxis_transform(),
            ha="center",
            va="top",
            weight="bold",
            color=GREY,
        )
    bottom, top = ax.get_ylim()
    ax.set_ylim(top=top + _ROOM_FOR_NUMERALS * abs(top - bottom))


def plot_regions(ax: Axes, study: Study) -> None:
    """Shade the regions I to III and draw the mode curve, on a plot with speed along x.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    study : Study
        From `wind.analyze`.
    """
    if study.regions:
        (axis,) = study.exact.speed.axes
        _shade_regions(ax, study.regions, axis.lo, axis.hi)
    if curve := study.curves.get("mode"):
        ax.plot(curve.speed, curve.power, color=DATA, lw=0.9, zorder=2, label="likeliest power")
    legend(ax, loc="center left", markerscale=0.6)


def plot_wind_climate(ax: Axes, study: Study) -> None:
    """Draw the density of wind speeds with its Weibull fit, mode, mean and threshold speed.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    study : Study
        From `wind.analyze`.
    """
    km = study.measured.speed
    plot_density(ax, km)
    if climate := study.climate:
        fit = f"Weibull, shape {number(climate.shape)}, scale {number(climate.scale)}"
        ax.plot(km.centres[0], climate.density(km.centres[0]), color=CHAIN, label=fit)
        for name, style in (("mode", ":"), ("mean", "--"), ("threshold", "-.")):
            speed = getattr(climate, name)
            ax.axvline(speed, color=DATA, lw=1, ls=style, label=f"{name}, {number(speed)}")
    ax.set_ylim(0, _ROOM_FOR_LEGEND * km.density.max())
    heading(ax, "Wind speeds")
    legend(ax, loc="upper right")
