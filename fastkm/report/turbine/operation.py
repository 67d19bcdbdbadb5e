"""Stops, curtailment and energy, in words, a figure and tables."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass

import numpy as np
from matplotlib.axes import Axes

from _fastkm_kernels.protocol import Array
from fastkm.base.spreadsheet import csv_bytes
from fastkm.data.series import Series
from fastkm.report.model_plots import plot_series, time_axis
from fastkm.report.page.canvas import ACCENT, CHAIN, FAINT, label_plane, legend
from fastkm.report.page.html import Section, Table
from fastkm.report.page.tables import records_csv
from fastkm.report.page.wording import Statement, amount, energy_unit, number, percent
from fastkm.report.turbine.plots import hide_speed_spikes
from fastkm.wind import Study, Yield
from fastkm.wind.conventions import POWER, SPEED
from fastkm.wind.operation.classes import complete_rows
from fastkm.wind.turbine.yields import lost_energy

YIELD_HEAD = (
    "Time with data",
    "Energy",
    "Capacity factor",
    "Availability",
    "Lost to stops",
    "Lost to curtailment",
)

_MOST_DOTS = 100_000
"""Of each state."""
# The findings name so many, and leave more to the tables.
_MOST_YEARS_NAMED = 4
_MOST_LEVELS_NAMED = 5


def _draw_state(ax: Axes, study: Study, x: Array, state: str, colour: str) -> None:
    rows = np.flatnonzero(getattr(study.operation, state))
    entry = f"{state}: {rows.size:,} rows"
    drawn = rows[:: rows.size // _MOST_DOTS + 1]
    power = study.every_row.values[drawn, POWER]
    ax.plot(x[drawn], power, ".", label=entry, ms=2.5, mew=0, color=colour, rasterized=True)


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
    series = study.every_row
    if over_time:
        x = time_axis(series)
        plot_series(ax, series, POWER, color=FAINT)
    else:
        x = series.values[:, SPEED]
        _draw_state(ax, study, x, "normal", FAINT)
    _draw_state(ax, study, x, "stopped", ACCENT)
    _draw_state(ax, study, x, "curtailed", CHAIN)
    for curtailment in study.operation.curtailments:
        ax.axhline(curtailment.level, color=CHAIN, lw=0.6, ls=":")
    if not over_time:
        label_plane(ax, series)
        hide_speed_spikes(ax, study)
        legend(ax, loc="center right", markerscale=4)


def _when(series: Series, rows: Array) -> list[str]:
    """The times of some rows, to the minute, or their numbers if there are no dates."""
    if series.start is None:
        return [f"row {row}" for row in rows]
    microseconds = np.rint(rows * series.dt * 1e6)
    times = series.start + microseconds.astype("timedelta64[us]")
    return [str(time).replace("T", " ") for time in times.astype("datetime64[m]")]


@dataclass(frozen=True)
class CurtailmentRecord:
    """One level of curtailment, as summary.json has it."""

    level: float
    rows: int
    lost_energy: float
    periods: list[list[str]]
    """The first and the last time of each."""

    @property
    def first(self) -> str:
        return self.periods[0][0]

    @property
    def last(self) -> str:
        return self.periods[-1][1]


def curtailment_records(study: Study) -> list[CurtailmentRecord]:
    series = study.every_row
    return [
        CurtailmentRecord(
            level=curtailment.level,
            rows=curtailment.rows.size,
            lost_energy=lost_energy(series, study.operation, curtailment.rows),
            periods=[_when(series, period) for period in curtailment.periods],
        )
        for curtailment in study.operation.curtailments
    ]


def _share_of_rows(study: Study, count: int) -> str:
    share = count / complete_rows(study.operation).sum()
    return f"{count:,} rows ({percent(share)})"


def _energy_statement(study: Study) -> Statement:
    *years, whole = study.yields
    energy = amount(whole.energy, energy_unit(whole))
    if 0 < len(years) <= _MOST_YEARS_NAMED:
        by_year = [f"{amount(year.energy)} in {year.period}" for year in years]
        energy += f" ({', '.join(by_year)})"
    rest = f"Data cover {percent(whole.data_share, digits=3)} of the time, and gaps add no energy."
    if np.isfinite(whole.capacity_factor):
        rest = f"The capacity factor is {percent(whole.capacity_factor, digits=3)}. {rest}"
    return f"Energy: {energy}.", rest


def _stops_statement(study: Study) -> Statement:
    whole = study.yields[-1]
    without = "the curves and of the chain" if study.settings["leave_out_stops"] else "the curves"
    return (
        f"Stopped: {_share_of_rows(study, int(study.operation.stopped.sum()))}.",
        "A stop is time without power in a wind that should give some, with any calm hours within "
        f"it. The availability is {percent(whole.availability, digits=3)}, and "
        f"{amount(whole.lost_to_stops, energy_unit(whole))} were lost. Stops are left out of "
        f"{without}.",
    )


def _curtailment_statement(study: Study, record: CurtailmentRecord) -> Statement:
    level = amount(record.level, study.series.units[POWER])
    periods = "one period" if len(record.periods) == 1 else f"{len(record.periods):,} periods"
    lost = amount(record.lost_energy, energy_unit(study.yields[-1]))
    return (
        f"Curtailed to {level}: {_share_of_rows(study, record.rows)}.",
        f"In {periods} between {record.first} and {record.last}, {lost} were lost. These rows are "
        "left out of the curves.",
    )


def findings(study: Study) -> Iterator[Statement]:
    yield _energy_statement(study)
    yield _stops_statement(study)
    for record in curtailment_records(study)[:_MOST_LEVELS_NAMED]:
        yield _curtailment_statement(study, record)


def yield_cells(period: Yield) -> list[str]:
    """What goes under `YIELD_HEAD`."""
    capacity_factor = "no rated power"
    if np.isfinite(period.capacity_factor):
        capacity_factor = percent(period.capacity_factor, digits=3)
    return [
        percent(period.data_share, digits=3),
        amount(period.energy, energy_unit(period)),
        capacity_factor,
        percent(period.availability, digits=3),
        amount(period.lost_to_stops, energy_unit(period)),
        amount(period.lost_to_curtailment, energy_unit(period)),
    ]


def _energy_section(study: Study) -> Section:
    rows = [[each.period, *yield_cells(each)] for each in study.yields]
    return Section(
        "Energy by year",
        "Energies are summed over the rows that have data. Rates are of those rows, so a gap "
        "does not count as zero. A loss is the shortfall from the median power at the same speed.",
        table=Table(["Period", *YIELD_HEAD], rows),
    )


def _curtailment_section(study: Study) -> Section:
    head = ["Level", "Rows", "Periods", "First", "Last", "Lost"]
    rows = [
        [
            amount(record.level, study.series.units[POWER]),
            f"{record.rows:,}",
            f"{len(record.periods):,}",
            record.first,
            record.last,
            f"{number(record.lost_energy)} {energy_unit(study.yields[-1])}",
        ]
        for record in curtailment_records(study)
    ]
    text = "tables/curtailment.csv lists each period."
    return Section("Curtailment", text, table=Table(head, rows))


def sections(study: Study) -> Iterator[Section]:
    yield _energy_section(study)
    if study.operation.curtailments:
        yield _curtailment_section(study)


def files(study: Study) -> dict[str, bytes]:
    periods = [
        [record.level, first, last]
        for record in curtailment_records(study)
        for first, last in record.periods
    ]
    return {
        "tables/energy.csv": records_csv([asdict(each) for each in study.yields]),
        "tables/curtailment.csv": csv_bytes([["level", "first", "last"], *periods]),
    }
