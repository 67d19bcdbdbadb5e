"""The scores of a sweep, as a table and a plot."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fastkm.base.spreadsheet import csv_bytes
from fastkm.report.page.canvas import ACCENT, CHAIN, FAINT, label, legend, panels, png
from fastkm.report.page.folder import Folder

SWEEP_FILES = ("sweep.csv", "sweep.png")


def _name_points(ax: Axes, x: Any, y: Any) -> None:
    for name in x.index[np.isfinite(y)] if len(x) <= 12 else []:
        ax.annotate(name, (x[name], y[name]), (4, 5), textcoords="offset points", fontsize=8)
    ax.set_xscale("log")
    ax.margins(0.12)


def plot_binning_scores(ax: Axes, table: Any, quantity: str) -> None:
    """The held-out error of "drift" or "diffusion" above the best, in a `choose_bins` table.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    table : DataFrame
        From `choose_bins`.
    quantity : str
        Which to draw.
    """
    excess = 100 * (table[f"{quantity}_score"] - table[f"{quantity}_score"].min())
    ax.errorbar(
        table["cells"], excess, 100 * table[f"{quantity}_error"], fmt="o", ms=4, color=CHAIN
    )
    best = table[f"{quantity}_choice"].idxmax()
    ax.plot(
        table["cells"][best],
        excess[best],
        "o",
        ms=14,
        mfc="none",
        color=ACCENT,
        label=f"recommended: {best}",
    )
    ax.axhline(0, color=FAINT, lw=0.8, zorder=0)
    _name_points(ax, table["cells"], excess)
    label(ax, "bins in all", "error above the best (% of variance)", quantity.capitalize())
    legend(ax, markerscale=0.6)


def write_sweep_report(table: Any, folder: Folder) -> None:
    """For the table of `choose_bins`, or that of `sweep_states`."""
    figure, (axes,) = panels(1, 3, 4)
    if "states" in table:
        x, xlabel = table["states"], "states"
        curves = {
            "marginal_distance": "distance of the marginals",
            "autocorrelation_distance": "largest gap in autocorrelation",
            "transition_coverage": "share of held-out steps seen",
        }
    else:
        plot_binning_scores(axes[0], table, "drift")
        plot_binning_scores(axes[1], table, "diffusion")
        x, xlabel, curves = (
            table["cells"],
            "bins in all",
            {"coverage": "share of held-out pairs covered"},
        )
    for ax, (column, text) in zip(axes[-len(curves) :], curves.items(), strict=True):
        ax.plot(x, table[column], "o", ms=4, color=CHAIN)
        _name_points(ax, x, table[column])
        ax.set_ylim(0, 1.08 if "coverage" in column else None)
        label(ax, xlabel, text, "Coverage" if "coverage" in column else "Chain against data")
    rows = [[table.index.name, *table.columns], *table.itertuples()]
    folder.write(dict(zip(SWEEP_FILES, (csv_bytes(rows), png(figure)), strict=True)))
