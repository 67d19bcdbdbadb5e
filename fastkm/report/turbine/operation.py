"""The energy and its losses, in words, figures and tables."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from _fastkm_kernels.protocol import Array
from fastkm.base.spreadsheet import csv_bytes
from fastkm.data.series import Series
from fastkm.report.model_plots import plot_series, time_axis
from fastkm.report.page.canvas import (
    ACCENT,
    CHAIN,
    DATA,
    FAINT,
    VIOLET,
    label,
    label_plane,
    legend,
    panels,
    png,
)
from fastkm.report.page.html import PageTable, Section
from fastkm.report.page.tables import records_csv
from fastkm.report.page.wording import Statement, amount, duration, energy_unit, number, percent
from fastkm.report.turbine.plots import hide_speed_spikes
from fastkm.wind import Study, Yield
from fastkm.wind.conventions import POWER, SPEED, plant_of
from fastkm.wind.operation.classes import STATES, complete_rows
from fastkm.wind.turbine.yields import LOSSES, shortfalls

CAUSES = ("stops", "curtailment", "underperformance")
"""The causes of the losses between gross and net energy. A `Yield` has a `lost_to_` for each."""
YIELD_HEAD = (
    "Time with data",
    "Energy",
    "Capacity factor",
    "Availability",
    *(f"Lost to {why}" for why in CAUSES),
)
MONTHS_FIGURE = "figures/months.png"
MOST_RESOLUTION = 1 / 3
"""Deratings are seldom deeper. If even such a one can hide, the page says so on top."""
TOO_LOOSE = (
    "The record is too short, or its wind speed follows the power too loosely, to tell "
    "underperformance from the weather with any certainty."
)
_COLOURS = {"stopped": ACCENT, "curtailed": CHAIN, "underperforming": VIOLET, "cut_out": DATA}
_MOST_MONTH_LABELS = 12

_MOST_DOTS = 100_000
"""The most dots that are drawn for each operating state."""
# Beyond these counts, years and curtailment levels appear only in the tables.
_MOST_YEARS_NAMED = 4
_MOST_LEVELS_NAMED = 5


def _draw_state(ax: Axes, study: Study, x: Array, state: str, colour: str) -> None:
    rows = np.flatnonzero(getattr(study.operation, state))
    entry = f"{STATES[state]}: {rows.size:,} rows"
    drawn = rows[:: rows.size // _MOST_DOTS + 1]
    power = study.every_row.values[drawn, POWER]
    ax.plot(x[drawn], power, ".", label=entry, ms=2.5, mew=0, color=colour, rasterized=True)


def plot_operation(ax: Axes, study: Study, *, over_time: bool = False) -> None:
    """Draw a turbine's rows, in a colour for each operating state.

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
    for state, colour in _COLOURS.items():
        if getattr(study.operation, state).any():
            _draw_state(ax, study, x, state, colour)
    for curtailment in study.operation.curtailments:
        ax.axhline(curtailment.level, color=CHAIN, lw=0.6, ls=":")
    if not over_time:
        label_plane(ax, series)
        hide_speed_spikes(ax, study)
        legend(ax, loc="center right", markerscale=4)


def months_figure(study: Study) -> Figure:
    figure, ((energy,), (losses,)) = panels(2, 1, height=2.6, sharex=True)
    months = np.array([month.period for month in study.months], "datetime64[M]")
    places = (months - months[0]).astype(int)
    energy.bar(places, [month.energy for month in study.months], color=FAINT)
    below = np.zeros(places.size)
    for state, name in LOSSES.items():
        lost = np.array([getattr(month, name) for month in study.months])
        if lost.any():
            losses.bar(places, lost, bottom=below, color=_COLOURS[state], label=STATES[state])
        below += lost
    every = -(-(places[-1] + 1) // _MOST_MONTH_LABELS)
    labelled = places % every == 0
    losses.set_xticks(places[labelled], months[labelled].astype(str))
    unit = energy_unit(study.months[0])
    label(energy, "", f"made, in {unit}")
    label(losses, "", f"lost, in {unit}")
    legend(losses)
    return figure


def _when(series: Series, rows: Array) -> list[str]:
    """Format the times of rows to the minute, or give their row numbers if there are no dates."""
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
    """The first and the last time of each period."""

    @property
    def first(self) -> str:
        return self.periods[0][0]

    @property
    def last(self) -> str:
        return self.periods[-1][1]


def curtailment_records(study: Study) -> list[CurtailmentRecord]:
    series = study.every_row
    lacking = shortfalls(series, study.operation)
    return [
        CurtailmentRecord(
            level=curtailment.level,
            rows=curtailment.rows.size,
            lost_energy=float(lacking[curtailment.rows].sum()),
            periods=[_when(series, period) for period in curtailment.periods],
        )
        for curtailment in study.operation.curtailments
    ]


def event_records(study: Study) -> list[dict[str, Any]]:
    records = []
    for event in study.events:
        first, last = _when(study.every_row, np.array([event.first, event.last]))
        records.append(asdict(event) | {"first": first, "last": last})
    return records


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


def _underperformance_statement(study: Study) -> Statement:
    whole = study.yields[-1]
    hidden = TOO_LOOSE
    if (resolution := study.operation.resolution) < MOST_RESOLUTION:
        hidden = (
            f"The weather can hide or distort a derating of less than {100 * resolution:.0f} %."
        )
    return (
        f"Underperforming: {_share_of_rows(study, int(study.operation.underperforming.sum()))}.",
        "These rows run below the power curve, alone or on average over days, as under ice, a "
        "derating or a set point that moves. They are left out of the curves. In all, "
        f"{amount(whole.lost_to_underperformance, energy_unit(whole))} were lost so. {hidden} A "
        "loss may also be missed in part if it is brief and rare. One that spares the top power "
        "for months looks like an error of the anemometer, and is not counted. Nor is one that "
        "comes on slowly, or that lasts from the start for most of the record.",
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
    yield _underperformance_statement(study)
    for record in curtailment_records(study)[:_MOST_LEVELS_NAMED]:
        yield _curtailment_statement(study, record)


def yield_cells(period: Yield, is_a_total: bool = False) -> list[str]:
    """Format a yield as a row under `YIELD_HEAD`."""
    capacity_factor = "no rated power"
    if np.isfinite(period.capacity_factor):
        capacity_factor = percent(period.capacity_factor, digits=3)
    return [
        percent(period.data_share, digits=3),
        amount(period.energy, energy_unit(period)),
        capacity_factor,
        "n/a" if is_a_total else percent(period.availability, digits=3),
        *(amount(getattr(period, f"lost_to_{why}"), energy_unit(period)) for why in CAUSES),
    ]


def _energy_section(study: Study) -> Section:
    is_a_total = plant_of(study.series) == "farm"
    rows = [[year.period, *yield_cells(year, is_a_total)] for year in study.yields]
    return Section(
        "Energy by year",
        "Energies are summed over the rows that have data. The capacity factor and the "
        "availability refer to those rows, so a gap does not count as zero. A loss is the "
        "shortfall from the power that the same wind gives in normal operation.",
        table=PageTable(["Period", *YIELD_HEAD], rows),
    )


def _months_section(study: Study) -> Section:
    has_storms = study.yields[-1].lost_to_storms > 0
    causes = [*CAUSES, "storms"] if has_storms else CAUSES
    rows = [
        [
            month.period,
            f"{100 * month.data_share:.1f} %",
            number(month.energy),
            *(number(getattr(month, f"lost_to_{why}"), digits=2) for why in causes),
            f"{100 * month.performance:.0f} %" if np.isfinite(month.performance) else "n/a",
        ]
        for month in study.months
    ]
    head = [
        "Month",
        "Time with data",
        "Energy",
        *(f"Lost to {why}" for why in causes),
        "Performance",
    ]
    text = (
        f"Energies and losses are in {energy_unit(study.yields[-1])}. The performance is the "
        "energy of normal operation, divided by what the power curve gives for the same winds. It "
        "is higher in cold air, so compare a month with the same month of another year to see a "
        "slow decline. A month with hardly any normal operation has none."
    )
    return Section(
        "Energy and losses by month", text, table=PageTable(head, rows), figure=MONTHS_FIGURE
    )


def _events_section(study: Study) -> Section:
    rows = [
        [
            STATES[event["state"]].capitalize(),
            event["first"],
            event["last"],
            duration(study.every_row, event["rows"]),
            amount(event["lost"], energy_unit(study.yields[-1])),
            f"{100 * event['share']:.0f} %",
        ]
        for event in event_records(study)
    ]
    text = (
        "Rows of one kind make one event if less than a day of wind lies between them. The share "
        "is that of the energy which those rows should have made. For underperformance, the "
        "weather can put it off by several percentage points."
    )
    head = ["State", "From", "To", "Time in that state", "Lost", "Share"]
    return Section("The largest losses", text, table=PageTable(head, rows))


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
    return Section("Curtailment", text, table=PageTable(head, rows))


def sections(study: Study) -> Iterator[Section]:
    yield _energy_section(study)
    if study.months:
        yield _months_section(study)
    if study.events:
        yield _events_section(study)
    if study.operation.curtailments:
        yield _curtailment_section(study)


def files(study: Study) -> dict[str, bytes]:
    periods = [
        [record.level, first, last]
        for record in curtailment_records(study)
        for first, last in record.periods
    ]
    made = {
        "tables/energy.csv": records_csv([asdict(year) for year in study.yields]),
        "tables/curtailment.csv": csv_bytes([["level", "first", "last"], *periods]),
    }
    if study.months:
        made["tables/energy_by_month.csv"] = records_csv([asdict(month) for month in study.months])
        made[MONTHS_FIGURE] = png(months_figure(study))
    if study.events:
        made["tables/events.csv"] = records_csv(event_records(study))
    return made
