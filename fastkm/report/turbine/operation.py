"""Stops, curtailment and energy, in words, a figure and tables."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from _fastkm_kernels.protocol import Array
from fastkm.base.spreadsheet import csv_bytes
from fastkm.data.series import Series
from fastkm.report.model_plots import plot_series, time_axis
from fastkm.report.page.canvas import ACCENT, CHAIN, FAINT, label_plane, legend
from fastkm.report.page.html import Section, Table
from fastkm.report.page.wording import amount, number, percent
from fastkm.wind import Study, Yield
from fastkm.wind.turbine.yields import lost_energy

_MOST_POINTS = 100_000
YIELD_HEAD = ("Energy", "Capacity factor", "Availability", "Lost to stops", "Lost to curtailment")


def plot_operation(ax: Axes, study: Study, *, over_time: bool = False) -> None:
    """Draw the normal, stopped and curtailed rows of a turbine.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    study : Study
        From `wind.analyze`.
    over_time : bool
        Whether to draw the power against time, and not against the speed.
    """
    series, operation = study.every_row, study.operation
    x = time_axis(series) if over_time else series.values[:, 0]
    if over_time:
        plot_series(ax, series, 1, color=FAINT)
    for name, colour in (("normal", FAINT), ("stopped", ACCENT), ("curtailed", CHAIN))[over_time:]:
        rows = np.flatnonzero(getattr(operation, name))
        text, rows = f"{name}: {rows.size:,} rows", rows[:: rows.size // _MOST_POINTS + 1]
        style: dict[str, Any] = {"ms": 2.5, "mew": 0, "color": colour, "rasterized": True}
        ax.plot(x[rows], series.values[rows, 1], ".", label=text, **style)
    for each in operation.curtailments:
        ax.axhline(each.level, color=CHAIN, lw=0.6, ls=":")
    if not over_time:
        label_plane(ax, series)
        ax.set_xlim(right=min(ax.get_xlim()[1], 1.05 * study.speeds[-1] + 1e-9))
        legend(ax, loc="center right", markerscale=4)


def _when(series: Series, rows: Array) -> list[str]:
    if series.start is None:
        return [f"row {row}" for row in rows]
    times = series.start + np.rint(rows * series.dt * 1e6).astype("timedelta64[us]")
    return [str(time).replace("T", " ") for time in times.astype("datetime64[m]")]


def curtailment_records(study: Study) -> list[dict[str, Any]]:
    series = study.every_row
    return [
        {
            "level": each.level,
            "rows": each.rows.size,
            "lost_energy": lost_energy(series, study.operation, each.rows),
            "periods": [_when(series, period) for period in each.periods],
        }
        for each in study.operation.curtailments
    ]


def findings(study: Study) -> Iterator[tuple[str, str]]:
    whole, operation = study.yields[-1], study.operation
    complete = (operation.normal | operation.stopped | operation.curtailed).sum()
    rest = f"Data cover {percent(whole.data_share, 3)} of the time, and gaps add no energy."
    if np.isfinite(whole.capacity_factor):
        rest = f"The capacity factor is {percent(whole.capacity_factor, 3)}. {rest}"
    years = [f"{amount(each.energy)} in {each.period}" for each in study.yields[:-1]]
    by_year = f" ({', '.join(years)})" if 0 < len(years) < 5 else ""
    yield f"Energy: {amount(whole.energy, whole.unit)}{by_year}.", rest
    chain = " and of the chain" * study.settings["leave_out_stops"]
    yield (
        f"Stops: {study.stops:,} rows ({percent(study.stops / complete)}).",
        "A stop is a row without power in a good wind. With the calm hours of each standstill, "
        f"the availability is {percent(whole.availability, 3)}, and "
        f"{amount(whole.lost_to_stops, whole.unit)} were lost. Stops are left out of the curves"
        f"{chain}.",
    )
    for each in curtailment_records(study)[:5]:
        periods = each["periods"]
        count = "one period" if len(periods) == 1 else f"{len(periods):,} periods"
        yield (
            f"Curtailed to {amount(each['level'], study.series.units[1])}: {each['rows']:,} rows "
            f"({percent(each['rows'] / complete)}).",
            f"In {count} between {periods[0][0]} and {periods[-1][1]}, "
            f"{amount(each['lost_energy'], whole.unit)} were lost. These rows are left out of the "
            "curves.",
        )


def yield_cells(each: Yield) -> list[str]:
    return [
        amount(each.energy, each.unit),
        percent(each.capacity_factor, 3) if np.isfinite(each.capacity_factor) else "no rated power",
        percent(each.availability, 3),
        amount(each.lost_to_stops, each.unit),
        amount(each.lost_to_curtailment, each.unit),
    ]


def sections(study: Study) -> Iterator[Section]:
    rows = [[y.period, percent(y.data_share, 3), *yield_cells(y)] for y in study.yields]
    yield Section(
        "Energy",
        "Energies are summed over the rows that have data. Rates are of those rows, so a gap "
        "does not count as zero. A loss is the shortfall from the median power at the same speed.",
        table=Table(["Period", "Time with data", *YIELD_HEAD], rows),
    )
    rows = [
        [
            amount(each["level"], study.series.units[1]),
            f"{each['rows']:,}",
            f"{len(each['periods']):,}",
            each["periods"][0][0],
            each["periods"][-1][1],
            f"{number(each['lost_energy'])} {study.yields[-1].unit}",
        ]
        for each in curtailment_records(study)
    ]
    if rows:
        head = ["Level", "Rows", "Periods", "First", "Last", "Lost"]
        yield Section(
            "Curtailment", "tables/curtailment.csv lists each period.", table=Table(head, rows)
        )


def files(study: Study) -> dict[str, bytes]:
    energy = [asdict(each) for each in study.yields]
    periods = [[r["level"], *ends] for r in curtailment_records(study) for ends in r["periods"]]
    return {
        "tables/energy.csv": csv_bytes([list(energy[0]), *(list(row.values()) for row in energy)]),
        "tables/curtailment.csv": csv_bytes([["level", "first", "last"], *periods]),
    }
