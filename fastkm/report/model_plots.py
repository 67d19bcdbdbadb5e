"""Plots of series, and of a chain beside its data."""

import math
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from fastkm.analysis.checks.fidelity import Comparison
from fastkm.analysis.checks.measured import axes_of
from fastkm.analysis.checks.stationarity import Stationarity
from fastkm.data.series import Series
from fastkm.data.variables import positions
from fastkm.models.chain.model import MarkovChain
from fastkm.report.page.canvas import CHAIN, DATA, FAINT, label, label_plane, legend
from fastkm.report.page.wording import clock, titled

_MOST_DOTS_IN_PLANE = 200_000
_MOST_DOTS_OVER_TIME = 5000
_WINDOWS = 2000
"""The windows of a long series, each drawn as its range: more than a figure has pixels across."""
_YEAR = np.timedelta64(365, "D")


def time_axis(series: Series, every: int = 1) -> Any:
    """Return the date of every so many rows, or without dates their time in the unit of `clock`."""
    times = series.times_at(slice(None, None, every))
    if series.start is not None:
        return times
    size, _ = clock(series)
    return times / size


def _tick_dates(ax: Axes, times: Any) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    # Over a year or more, the ticks name the years themselves.
    formatter = dates.ConciseDateFormatter(locator, show_offset=np.ptp(times) < _YEAR)
    ax.xaxis.set_major_formatter(formatter)


def plot_series(
    ax: Axes, series: Series, variable: int | str = 0, *, color: str = DATA, dots: bool = False
) -> None:
    """Draw one variable over time. A long series is drawn as its range in each of 2,000 windows.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    series : Series
        What to draw.
    variable : int or str
        Its position or name.
    color : str
        Any matplotlib colour.
    dots : bool
        Whether to draw dots and no line, as suits an angle.
    """
    (column,) = positions([variable], series.names)
    values = series.values[:, column]
    if dots:
        every = math.ceil(len(series) / _MOST_DOTS_OVER_TIME)
        ax.plot(time_axis(series, every), values[::every], ".", ms=1.5, color=color)
    elif len(series) > 2 * _WINDOWS:
        every = len(series) // _WINDOWS
        starts = np.arange(0, len(series), every)
        low = np.fmin.reduceat(values, starts)
        high = np.fmax.reduceat(values, starts)
        ax.fill_between(time_axis(series, every), low, high, color=color, lw=0.3)
    else:
        ax.plot(time_axis(series), values, color=color, lw=0.7)

    if series.start is None:
        _, unit = clock(series)
        label(ax, f"time ({unit})", titled(series, column))
    else:
        _tick_dates(ax, series.times_at([0, -1]))
        label(ax, "", titled(series, column))


def plot_rows(ax: Axes, series: Series) -> None:
    """Draw the first two variables against each other, thinned evenly to 200,000 dots."""
    every = math.ceil(len(series) / _MOST_DOTS_IN_PLANE)
    x, y = series.values[::every, :2].T
    ax.plot(
        x, y, ".", ms=1.5, mew=0, color="#909090", rasterized=True, zorder=1, label="measurements"
    )
    label_plane(ax, series)


def plot_state_boxes(ax: Axes, chain: MarkovChain, series: Series) -> None:
    """Outline the cells that hold a chain's states, over the data of its first two variables.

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
    x_axis, y_axis = axes_of(chain)[:2]
    cells = [x_axis.index(chain.values[:, 0]), y_axis.index(chain.values[:, 1])]
    i, j = np.unique(cells, axis=1)  # states that differ in a third variable share a box
    left, right = x_axis.edges[i], x_axis.edges[i + 1]
    bottom, top = y_axis.edges[j], y_axis.edges[j + 1]
    corners = np.array([(left, bottom), (right, bottom), (right, top), (left, top)])
    boxes = list(np.moveaxis(corners, -1, 0))  # each is corners x 2
    ax.add_collection(
        PolyCollection(
            boxes, facecolors="none", edgecolors=CHAIN, lw=0.4, label="cells with states"
        )
    )
    legend(ax, loc="upper left", markerscale=5)


def plot_comparison(
    ax: Axes, comparison: Comparison, *, xlabel: str = "", ylabel: str = "", xscale: float = 1.0
) -> None:
    """Draw a statistic of the data beside the same statistic of a chain.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    comparison : Comparison
        From one of the `analysis.compare_` functions.
    xlabel : str
        The label of the x axis.
    ylabel : str
        The label of the y axis.
    xscale : float
        A factor for x, such as the time step to turn lags into times.
    """
    ax.plot(comparison.x * xscale, comparison.data, color=DATA, lw=1.8, label="data")
    ax.plot(comparison.x * xscale, comparison.chain, "--", color="#3fa9e8", lw=1.6, label="chain")
    label(ax, xlabel, ylabel)
    legend(ax)


def plot_stationarity(
    ax: Axes, result: Stationarity, variable: int = 0, *, ylabel: str = ""
) -> None:
    """Draw the means of a run's consecutive windows, and the stationary mean.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    result : Stationarity
        From `analysis.stationarity`.
    variable : int
        The variable's position.
    ylabel : str
        The label of the y axis.
    """
    parts = np.arange(1, len(result.means) + 1)
    ax.plot(parts, result.means[:, variable], "o", color=CHAIN, label="run")
    ax.axhline(result.expected[variable], color=FAINT, label="stationary mean")
    ax.locator_params(axis="x", integer=True)
    label(ax, "part of the run", ylabel)
    legend(ax)
