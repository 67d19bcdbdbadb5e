"""Plots of series, and of a chain beside its data."""

from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from fastkm.analysis.checks.fidelity import Comparison, Stationarity
from fastkm.analysis.checks.measured import axes_of
from fastkm.data.series import Series, positions
from fastkm.models.chain.model import MarkovChain
from fastkm.report.page.canvas import CHAIN, DATA, FAINT, label, label_plane, legend
from fastkm.report.page.wording import clock, titled

_MOST_POINTS = 200_000


def time_axis(series: Series) -> Any:
    return series.times if series.start is not None else series.times / clock(series)[0]


def plot_series(
    ax: Axes, series: Series, variable: int | str = 0, *, color: str = DATA, dots: bool = False
) -> None:
    """One variable over time. A long series is drawn as its range in each of 2,000 stretches.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    series : Series
        What to draw.
    variable : int or str
        Its position or name.
    color : str
        Any that matplotlib knows.
    dots : bool
        Whether to draw dots and no line, as suits an angle.
    """
    column, per = positions([variable], series.names)[0], clock(series)[1]
    values, times = series.values[:, column], time_axis(series)
    if dots:
        every = -(-len(series) // 5000)
        ax.plot(times[::every], values[::every], ".", ms=1.5, color=color)
    elif len(series) > 4000:
        cuts = np.arange(0, len(series), len(series) // 2000)
        low, high = np.fmin.reduceat(values, cuts), np.fmax.reduceat(values, cuts)
        ax.fill_between(times[cuts], low, high, color=color, lw=0.3)
    else:
        ax.plot(times, values, color=color, lw=0.7)
    if series.start is not None:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(
            dates.ConciseDateFormatter(
                locator, show_offset=np.ptp(times) < np.timedelta64(365, "D")
            )
        )
    label(ax, "" if series.start is not None else f"time ({per})", titled(series, column))


def plot_rows(ax: Axes, series: Series) -> None:
    """The first two variables against each other, thinned evenly to 200,000 dots."""
    x, y = series.values[:: -(-len(series) // _MOST_POINTS), :2].T
    ax.plot(
        x, y, ".", ms=1.5, mew=0, color="#909090", rasterized=True, zorder=1, label="measurements"
    )
    label_plane(ax, series)


def plot_state_boxes(ax: Axes, chain: MarkovChain, series: Series) -> None:
    """The cells of a fitted chain's first two variables that hold states, over the data.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    chain : MarkovChain
        From `fit`.
    series : Series
        The data that it was fitted to.
    """
    plot_rows(ax, series)
    x, y = axes_of(chain)[:2]
    i, j = np.unique([x.index(chain.values[:, 0]), y.index(chain.values[:, 1])], axis=1)
    corners = [(x.edges[i + a], y.edges[j + b]) for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))]
    boxes = list(np.transpose(corners, (2, 0, 1)))
    ax.add_collection(
        PolyCollection(
            boxes, facecolors="none", edgecolors=CHAIN, lw=0.4, label="cells with states"
        )
    )
    legend(ax, loc="upper left", markerscale=5)


def plot_comparison(
    ax: Axes, comparison: Comparison, *, xlabel: str = "", ylabel: str = "", xscale: float = 1.0
) -> None:
    """Data and chain from one of the `compare_` functions, with x multiplied by `xscale`.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    comparison : Comparison
        What to draw.
    xlabel : str
        Under the plot.
    ylabel : str
        Beside the plot.
    xscale : float
        What x is multiplied by.
    """
    ax.plot(comparison.x * xscale, comparison.data, color=DATA, lw=1.8, label="data")
    ax.plot(comparison.x * xscale, comparison.chain, "--", color="#3fa9e8", lw=1.6, label="chain")
    label(ax, xlabel, ylabel)
    legend(ax)


def plot_stationarity(
    ax: Axes, result: Stationarity, variable: int = 0, *, ylabel: str = ""
) -> None:
    """A run's window means around the stationary mean.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    result : Stationarity
        From `analysis.stationarity`.
    variable : int or str
        Its position or name.
    ylabel : str
        Beside the plot.
    """
    ax.plot(
        np.arange(1, len(result.means) + 1),
        result.means[:, variable],
        "o",
        color=CHAIN,
        label="run",
    )
    ax.axhline(result.expected[variable], color=FAINT, label="stationary mean")
    ax.locator_params(axis="x", integer=True)
    label(ax, "part of the run", ylabel)
    legend(ax)
