"""Several turbines, or several periods of one, side by side."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from fastkm.report.page import tables
from fastkm.report.page.canvas import label, legend, panels, png, zero_line
from fastkm.report.page.folder import Folder
from fastkm.report.page.html import Page, Section, Table
from fastkm.report.page.wording import amount, titled
from fastkm.report.turbine.operation import YIELD_HEAD, yield_cells
from fastkm.wind import PowerCurve, Study, Yield
from fastkm.wind.conventions import POWER, SPEED
from fastkm.wind.curves import median_power
from fastkm.wind.turbine.derived import rated_interval

_FIGURE = "power_curves.png"
COMPARISON_FILES = ("report.html", "summary.json", "turbines.csv", _FIGURE)

_NUMBERS = {"rated_speed": SPEED, "rated_power": POWER, "wind_mean": SPEED}
"""What is compared, and the variable whose unit it has."""
_COLOURS = 10
"""In matplotlib's cycle. With more turbines they repeat, and a legend would mislead."""
_LONGEST_FOLDER_NAME = 60


class Number(NamedTuple):
    value: float
    interval: tuple[float, float] | None


_LEFT_OUT = Number(math.nan, None)


@dataclass(frozen=True)
class Turbine:
    """The little of a study that the comparison needs."""

    folder: str
    numbers: dict[str, Number]
    rule: str
    iec: PowerCurve | None
    titles: tuple[str, str]
    units: tuple[str, ...]
    yields: list[Yield]

    @classmethod
    def of(cls, study: Study, folder: str) -> Turbine:
        numbers = {
            name: Number(value, study.interval(name))
            for name, value in study.numbers.items()
            if name in _NUMBERS
        }
        if study.regions:
            numbers["rated_speed"] = Number(study.regions.rated_speed, rated_interval(study))
        return cls(
            folder=folder,
            numbers=numbers,
            rule=study.regions.rule if study.regions else "",
            iec=study.curves.get("iec"),
            titles=(titled(study.series, SPEED), titled(study.series, POWER)),
            units=study.series.units,
            yields=study.yields,
        )


def folder_names(names: Iterable[str], noun: str) -> dict[str, str]:
    """A safe folder for each name, distinct even where letter case is ignored."""
    folders = {}
    taken = set()
    for name in names:
        safe = re.sub(r"[^\w-]+", "_", name)[:_LONGEST_FOLDER_NAME]
        folder = f"{noun.lower()}-{safe}"
        while folder.casefold() in taken:
            folder += "_"
        taken.add(folder.casefold())
        folders[name] = folder
    return folders


def _figure(turbines: Mapping[str, Turbine]) -> bytes:
    figure, ((curves, gaps, rated),) = panels(1, 3, height=4.6, width_ratios=[3, 3, 2])
    all_curves = [turbine.iec for turbine in turbines.values() if turbine.iec]
    for place, (name, turbine) in enumerate(turbines.items()):
        colour = f"C{place % _COLOURS}"
        if iec := turbine.iec:
            # The space keeps matplotlib from hiding a name that starts with an underscore.
            curves.plot(iec.speed, iec.power, color=colour, lw=1.3, label=f" {name}")
            typical = median_power(all_curves, iec.speed)
            gaps.plot(iec.speed, iec.power - typical, color=colour, lw=1.3)
        if "rated_speed" in turbine.numbers:
            speed, interval = turbine.numbers["rated_speed"]
            rated.plot(interval or (speed, speed), (place, place), color=colour)
            rated.plot(speed, place, "o", color=colour)
    rated.set_yticks(range(len(turbines)), list(turbines), parse_math=False)
    rated.set_ylim(len(turbines) - 0.5, -0.5)  # the first at the top
    rated.set_visible(bool(rated.lines))
    zero_line(gaps)

    speed_title, power_title = next(iter(turbines.values())).titles
    label(curves, speed_title, power_title, "IEC power curves")
    label(gaps, speed_title, power_title, "Difference from their median")
    label(rated, speed_title, "", "Rated speed")
    if len(turbines) <= _COLOURS:
        legend(curves)
    return png(figure)


def _record(name: str, turbine: Turbine) -> dict[str, Any]:
    """A turbine's line of the CSV file, and its entry in the summary."""
    record: dict[str, Any] = {"turbine": name}
    for key in _NUMBERS:
        value, interval = turbine.numbers.get(key, _LEFT_OUT)
        record[key] = value
        record[f"{key}_low"], record[f"{key}_high"] = interval or (math.nan, math.nan)
    record["rule"] = turbine.rule
    whole = asdict(turbine.yields[-1])
    del whole["period"]
    for key, value in whole.items():
        record["energy_unit" if key == "unit" else key] = value
    return record


def _number_cell(turbine: Turbine, key: str) -> str:
    value, interval = turbine.numbers.get(key, _LEFT_OUT)
    if not math.isfinite(value):
        return "left out"
    return amount(value, turbine.units[_NUMBERS[key]], interval)


def _findings_section(turbines: Mapping[str, Turbine], noun: str) -> Section:
    head = [noun, "Rated speed", "Rated power", "Mean wind", "Rated speed from"]
    rows = []
    for name, turbine in turbines.items():
        numbers = [_number_cell(turbine, key) for key in _NUMBERS]
        rows.append([name, *numbers, turbine.rule])
    links = [f"{turbine.folder}/report.html" for turbine in turbines.values()]
    return Section("Findings", table=Table(head, rows, links))


def _energy_section(turbines: Mapping[str, Turbine], noun: str) -> Section:
    rows = [
        [name, each.period, *yield_cells(each)]
        for name, turbine in turbines.items()
        for each in turbine.yields
    ]
    return Section(
        "Energy",
        "Energies are summed over the rows that have data, so compare them only where the time "
        "with data is alike. A gap does not count as zero in the rates.",
        table=Table([noun, "Years", *YIELD_HEAD], rows),
    )


def write_comparison(
    turbines: Mapping[str, Turbine],
    failures: Mapping[str, str],
    folder: Folder,
    *,
    title: str,
    command: str,
    noun: str,
) -> None:
    """`noun` is what the page calls each: "Turbine" or "Period"."""
    intro = (
        "Each name leads to its own report, which also says why a finding is left out. Numbers "
        "are in the units of the file."
    )
    caption = (
        "Only normal operation counts. Each curve rests on the turbine's own anemometer, so a "
        "difference may lie in the sensor."
    )
    sections = [
        _findings_section(turbines, noun),
        _energy_section(turbines, noun),
        Section("Power curves", caption, figure=_FIGURE),
    ]
    if failures:
        reasons = [(f"{name}.", why) for name, why in failures.items()]
        sections.append(Section("Not analysed", items=reasons))
    sections.append(Section("To repeat this run", code=command))

    records = [_record(name, turbine) for name, turbine in turbines.items()]
    summary = {"command": command, "turbines": records, "failures": failures}
    files = {
        "turbines.csv": tables.records_csv(records),
        _FIGURE: _figure(turbines),
        "summary.json": tables.summary_json("comparison", summary),
    }
    files["report.html"] = Page(title, intro, sections=sections).render(files)
    folder.write(files)
