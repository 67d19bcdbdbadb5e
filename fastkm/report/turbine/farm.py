"""Several turbines, or several periods of one, side by side."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields

import numpy as np

from fastkm.base.spreadsheet import csv_bytes
from fastkm.report.page import tables
from fastkm.report.page.canvas import FAINT, label, legend, panels, png
from fastkm.report.page.folder import Folder
from fastkm.report.page.html import Page, Section, Table
from fastkm.report.page.wording import amount, percent, titled
from fastkm.report.turbine import statements
from fastkm.report.turbine.operation import YIELD_HEAD, yield_cells
from fastkm.wind import PowerCurve, Study, Yield

FARM_FILES = ("report.html", "summary.json", "turbines.csv", "power_curves.png")
_NUMBERS = {"rated_speed": 0, "rated_power": 1, "wind_mean": 0}
_ENERGIES = [item.name for item in fields(Yield)][1:]


@dataclass(frozen=True)
class Turbine:
    """The little of a study that the comparison needs."""

    folder: str
    numbers: dict[str, tuple[float, tuple[float, float] | None]]
    rule: str
    iec: PowerCurve | None
    titles: tuple[str, str]
    units: tuple[str, ...]
    yields: list[Yield]

    @classmethod
    def of(cls, study: Study, folder: str) -> "Turbine":
        numbers = {
            name: (x, study.interval(name)) for name, x in study.numbers.items() if name in _NUMBERS
        }
        if study.regions:
            numbers["rated_speed"] = study.regions.rated_speed, statements.rated_interval(study)
        rule, titles = (
            study.regions.rule if study.regions else "",
            (titled(study.series, 0), titled(study.series, 1)),
        )
        iec = study.curves.get("iec")
        return cls(folder, numbers, rule, iec, titles, study.series.units, study.yields)


def folder_names(names: Iterable[str], kind: str) -> dict[str, str]:
    """A safe folder for each name, distinct even where letter case is ignored."""
    folders: dict[str, str] = {}
    for name in names:
        folder = f"{kind.lower()}-" + re.sub(r"[^\w-]+", "_", name)[:60]
        while folder.casefold() in map(str.casefold, folders.values()):
            folder += "_"
        folders[name] = folder
    return folders


def _figure(turbines: Mapping[str, Turbine]) -> bytes:
    figure, ((curves, gaps, rated),) = panels(1, 3, 4.6, width_ratios=[3, 3, 2])
    known = [turbine.iec for turbine in turbines.values() if turbine.iec]
    for row, (name, turbine) in enumerate(turbines.items()):
        colour = f"C{row % 10}"
        if iec := turbine.iec:
            # The space keeps matplotlib from hiding a name that starts with an underscore.
            curves.plot(iec.speed, iec.power, color=colour, lw=1.3, label=f" {name}")
            typical = np.ma.median(
                np.ma.masked_invalid([other(iec.speed) for other in known]), axis=0
            )
            gaps.plot(iec.speed, iec.power - typical, color=colour, lw=1.3)
        if "rated_speed" in turbine.numbers:
            speed, interval = turbine.numbers["rated_speed"]
            rated.plot(interval or (speed, speed), (row, row), color=colour)
            rated.plot(speed, row, "o", color=colour)
    rated.set_yticks(range(len(turbines)), list(turbines), parse_math=False)
    rated.set_ylim(len(turbines) - 0.5, -0.5)
    rated.set_visible(bool(rated.lines))
    gaps.axhline(0, color=FAINT, lw=0.8, zorder=0)
    speed_title, power_title = next(iter(turbines.values())).titles
    label(curves, speed_title, power_title, "IEC power curves")
    label(gaps, speed_title, power_title, "Difference from their median")
    label(rated, speed_title, "", "Rated speed")
    if len(turbines) <= 10:
        legend(curves)
    return png(figure)


def write_farm_report(
    turbines: Mapping[str, Turbine],
    failures: Mapping[str, str],
    folder: Folder,
    title: str,
    command: str,
    kind: str,
) -> None:
    shown, exported = [], []
    for name, turbine in turbines.items():
        found = [turbine.numbers.get(key, (np.nan, None)) for key in _NUMBERS]
        texts = [
            amount(x, turbine.units[k], interval) if np.isfinite(x) else "left out"
            for (x, interval), k in zip(found, _NUMBERS.values(), strict=True)
        ]
        shown.append([name, *texts, turbine.rule])
        exported.append(
            [
                name,
                *(y for x, ends in found for y in (x, *(ends or (np.nan, np.nan)))),
                turbine.rule,
                *(getattr(turbine.yields[-1], key) for key in _ENERGIES),
            ]
        )
    head = ["turbine", *(key + end for key in _NUMBERS for end in ("", "_low", "_high")), "rule"]
    head += [key if key != "unit" else "energy_unit" for key in _ENERGIES]
    produced = [
        [name, each.period, percent(each.data_share, 3), *yield_cells(each)]
        for name, turbine in turbines.items()
        for each in turbine.yields
    ]
    files = {"turbines.csv": csv_bytes([head, *exported]), "power_curves.png": _figure(turbines)}
    links = [f"{turbine.folder}/report.html" for turbine in turbines.values()]
    table = Table(
        [kind, "Rated speed", "Rated power", "Mean wind", "Rated speed from"], shown, links
    )
    caption = (
        "Only normal operation counts. Each curve rests on the turbine's own anemometer, so a "
        "difference may lie in the sensor."
    )
    sections = [
        Section("Findings", table=table),
        Section(
            "Energy",
            "Energies are summed over the rows that have data, so compare them only where the "
            "time with data is alike. A gap does not count as zero in the rates.",
            table=Table([kind, "Years", "Time with data", *YIELD_HEAD], produced),
        ),
        Section("Power curves", caption, figure="power_curves.png"),
    ]
    if failures:
        sections.append(
            Section("Not analysed", items=[(f"{name}.", why) for name, why in failures.items()])
        )
    page = Page(
        title,
        "Each name leads to its own report, which also says why a finding is left "
        "out. Numbers are in the units of the file.",
        sections=[*sections, Section("To repeat this run", code=command)],
    )
    rows = [dict(zip(head, row, strict=True)) for row in exported]
    summary = tables.summary_json(
        "comparison", {"command": command, "turbines": rows, "failures": failures}
    )
    folder.write(files | {"summary.json": summary, "report.html": page.render(files)})
