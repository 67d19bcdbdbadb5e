"""The scores of a sweep, as a table and a plot."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fastkm.base.spreadsheet import csv_bytes
from fastkm.report.page.canvas import ACCENT, CHAIN, label, legend, panels, png, zero_line
from fastkm.report.page.folder import Folder

SWEEP_FILES = ("sweep.csv", "sweep.png")
_MOST_NAMED = 12
"""The most binnings whose points are labelled with their names."""
_COVERAGE_TOP = 1.08
"""The top of the coverage axis, which leaves room for the names above 1."""


def _name_points(ax: Axes, x: Any, y: Any) -> None:
    """Label points with the index of the columns `x` and `y`, and make the x axis logarithmic."""
    if len(x) <= _MOST_NAMED:
        for name in x.index[np.isfinite(y)]:
            ax.annotate(name, (x[name], y[name]), (4, 5), textcoords="offset points", fontsize=8)
    ax.set_xscale("log")
    ax.margins(0.12)


def recommended(table: Any, quantity: str) -> str:
    """Name the binning that a `choose_bins` table recommends for "drift" or "diffusion"."""
    return table[f"{quantity}_choice"].idxmax()


def plot_binning_scores(ax: Axes, table: Any, quantity: str) -> None:
    """Draw how far each binning's cross-validation error lies above the best one's.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    table : DataFrame
        The `table` of a `choose_bins` result.
    quantity : {"drift", "diffusion"}
        The coefficient whose errors are drawn.
    """
    cells = table["cells"]
    scores = table[f"{quantity}_score"]
    excess = 100 * (scores - scores.min())
    ax.errorbar(cells, excess, 100 * table[f"{quantity}_error"], fmt="o", ms=4, color=CHAIN)
    best = recommended(table, quantity)
    entry = f"recommended: {best}"
    ax.plot(cells[best], excess[best], "o", ms=14, mfc="none", color=ACCENT, label=entry)
    zero_line(ax)
    _name_points(ax, cells, excess)
    label(ax, "total number of bins", "error above the best (% of variance)", quantity.capitalize())
    legend(ax, markerscale=0.6)


def _plot_points(ax: Axes, x: Any, y: Any, *, top: float | None = None) -> None:
    ax.plot(x, y, "o", ms=4, color=CHAIN)
    _name_points(ax, x, y)
    ax.set_ylim(0, top)


def _write(table: Any, figure: Figure, folder: Folder) -> None:
    table_file, figure_file = SWEEP_FILES
    lines = [[table.index.name, *table.columns], *table.itertuples()]
    folder.write({table_file: csv_bytes(lines), figure_file: png(figure)})


def write_bins_sweep(table: Any, folder: Folder) -> None:
    """Write the table of `choose_bins` as CSV, with a plot."""
    figure, ((drift, diffusion, coverage),) = panels(1, 3, height=4)
    plot_binning_scores(drift, table, "drift")
    plot_binning_scores(diffusion, table, "diffusion")
    _plot_points(coverage, table["cells"], table["coverage"], top=_COVERAGE_TOP)
    label(coverage, "total number of bins", "share of held-out pairs covered", "Coverage")
    _write(table, figure, folder)


def write_states_sweep(table: Any, folder: Folder) -> None:
    """Write the table of `sweep_states` as CSV, with a plot."""
    figure, ((marginals, memory, coverage),) = panels(1, 3, height=4)
    states = table["states"]
    _plot_points(marginals, states, table["marginal_distance"])
    label(marginals, "states", "distance of the marginals", "Chain against data")
    _plot_points(memory, states, table["autocorrelation_distance"])
    label(memory, "states", "largest gap in autocorrelation", "Chain against data")
    _plot_points(coverage, states, table["transition_coverage"], top=_COVERAGE_TOP)
    label(coverage, "states", "share of held-out transitions seen", "Coverage")
    _write(table, figure, folder)
