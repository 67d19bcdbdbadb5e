"""Several turbines, or several periods of one, side by side."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from fastkm.base import checks
from fastkm.base.diagnostics import Diagnostic
from fastkm.report.page import tables
from fastkm.report.page.canvas import FAINT, label, lead_figure, legend, panels, png, zero_line
from fastkm.report.page.folder import Folder
from fastkm.report.page.html import Answer, Headline, Page, PageTable, Section, folded
from fastkm.report.page.wording import amount, capitalized, titled
from fastkm.report.turbine.answer import doubts_about, energy_headlines, share_of_gross, verdict_on
from fastkm.report.turbine.operation import YIELD_HEAD, yield_cells
from fastkm.wind import PowerCurve, Study, Yield
from fastkm.wind.conventions import POWER, SPEED
from fastkm.wind.curves import median_power
from fastkm.wind.rated import RATED_SHARE
from fastkm.wind.turbine.derived import rated_interval
from fastkm.wind.turbine.yields import LOSSES

_FIGURE = "power_curves.png"
_LEAD_FIGURE = "differences.png"
COMPARISON_FILES = ("report.html", "summary.json", "turbines.csv", _FIGURE)

_NUMBERS = {"rated_speed": SPEED, "rated_power": POWER, "wind_mean": SPEED}
"""The numbers that are compared, each with the variable whose unit it has."""
_WELL_FILLED = 0.05
"""The least count of a bin that is drawn, as a share of the fullest bin's. The scatter of rare
storms would hide the differences that cost energy."""
_MOST_NAMED = 5
"""The number of turbines, the weakest ones, that the opening figure names."""
_COLOURS = 10
"""The length of matplotlib's colour cycle. With more turbines, a legend would be ambiguous."""
_LONGEST_FOLDER_NAME = 60


class Number(NamedTuple):
    value: float
    interval: tuple[float, float] | None


_LEFT_OUT = Number(math.nan, None)


@dataclass(frozen=True)
class TurbineSummary:
    """The parts of a `Study` that the comparison needs."""

    folder: str
    numbers: dict[str, Number]
    rule: str
    iec: PowerCurve | None
    titles: tuple[str, str]
    units: tuple[str, ...]
    yields: list[Yield]
    rows: int
    """The number of rows with a measured power."""
    is_in_doubt: bool
    """Whether the record cannot settle its underperformance."""

    @classmethod
    def of(cls, study: Study, folder: str) -> TurbineSummary:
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
            rows=int(np.isfinite(study.every_row.values[:, POWER]).sum()),
            is_in_doubt=bool(doubts_about(study.operation, study.diagnostics)),
        )


def folder_names(names: Iterable[str], noun: str) -> dict[str, str]:
    """Choose a safe folder for each name, distinct even where letter case is ignored."""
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


def _figure(turbines: Mapping[str, TurbineSummary]) -> bytes:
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


def _record(name: str, turbine: TurbineSummary) -> dict[str, Any]:
    """Make a turbine's line of the CSV file, which is also its entry in the summary."""
    record: dict[str, Any] = {"turbine": name}
    for key in _NUMBERS:
        value, interval = turbine.numbers.get(key, _LEFT_OUT)
        record[key] = value
        record[f"{key}_low"], record[f"{key}_high"] = interval or (math.nan, math.nan)
    record["rule"] = turbine.rule
    return record | _yield_fields(turbine.yields[-1])


def _yield_fields(whole: Yield) -> dict[str, Any]:
    fields = asdict(whole)
    del fields["period"]
    return {"energy_unit" if key == "unit" else key: value for key, value in fields.items()}


def _total(turbines: Mapping[str, TurbineSummary]) -> Yield | None:
    """Sum the yields of all turbines, or return None if their energy units differ."""
    yields = [turbine.yields[-1] for turbine in turbines.values()]
    if len({part.unit for part in yields}) > 1:
        return None
    rows = [turbine.rows for turbine in turbines.values()]
    slots = [count / part.data_share for count, part in zip(rows, yields, strict=True)]
    energy = sum(part.energy for part in yields)
    with np.errstate(divide="ignore", invalid="ignore"):
        at_full_load = np.sum([np.divide(part.energy, part.capacity_factor) for part in yields])
    return Yield(
        period="all",
        data_share=sum(rows) / sum(slots),
        energy=energy,
        unit=yields[0].unit,
        capacity_factor=float(energy / at_full_load),
        availability=float(np.average([part.availability for part in yields], weights=rows)),
        assumed_power_unit=max(part.assumed_power_unit for part in yields),
        judged_share=float(np.average([part.judged_share for part in yields], weights=slots)),
        unconfirmed_loss=sum(part.unconfirmed_loss for part in yields),
        **{name: sum(getattr(part, name) for part in yields) for name in LOSSES.values()},
    )


def _with_a_lower_plateau(turbines: Mapping[str, TurbineSummary]) -> list[str]:
    ratings = {
        name: turbine.numbers["rated_power"].value
        for name, turbine in turbines.items()
        if "rated_power" in turbine.numbers
    }
    return [name for name, power in ratings.items() if power < RATED_SHARE * max(ratings.values())]


def answer(turbines: Mapping[str, TurbineSummary], noun: str) -> Answer:
    caption = (
        f"Each power curve minus the median of all. Up to {_MOST_NAMED} are named, the weakest. "
        "Each relies on the turbine's own anemometer, so a difference may lie in the sensor."
    )
    who = f"the {len(turbines):,} {noun.lower()}s"
    total = _total(turbines)
    if total is None:
        return Answer(f"{capitalized(who)} have energies in different units, and so no total.")
    wholes = {name: turbine.yields[-1] for name, turbine in turbines.items()}
    lost = {name: whole.gross_energy - whole.energy for name, whole in wholes.items()}
    worst = max(lost, key=lambda name: lost[name])
    headlines = energy_headlines(total)
    if lost[worst]:
        share = f"{share_of_gross(lost[worst], wholes[worst])} of its gross"
        headlines.append(Headline("Largest loss", worst, share, is_remark_vital=True))
    verdict = verdict_on(total, who)
    if doubted := [name for name, turbine in turbines.items() if turbine.is_in_doubt]:
        verdict += f" The losses of {', '.join(doubted)} are in doubt."
    if noun == "Turbine" and (smaller := _with_a_lower_plateau(turbines)):
        verdict += (
            f" The power levels off lower in {checks.listed(smaller, _MOST_NAMED)}. If that is a "
            "limit and not the rating, what it costs is not counted."
        )
    return Answer(verdict, headlines, figure=_LEAD_FIGURE, caption=caption)


def _lead_figure(turbines: Mapping[str, TurbineSummary]) -> bytes:
    figure, ax = lead_figure()
    curves = {name: turbine.iec for name, turbine in turbines.items() if turbine.iec}
    lines = {}
    style: dict[str, Any]
    for name, curve in curves.items():
        counts = np.asarray(curve.counts)
        shown = counts >= _WELL_FILLED * counts.max()
        gaps = curve.power - median_power(list(curves.values()), curve.speed)
        lines[name] = curve.speed[shown], gaps[shown], np.average(gaps, weights=counts)
    weakest = sorted(lines, key=lambda name: lines[name][-1])[:_MOST_NAMED]
    for name, (speeds, gaps, _) in lines.items():
        style = {"label": f" {name}"} if name in weakest else {"color": FAINT, "zorder": 1}
        ax.plot(speeds, gaps, lw=1.3, **style)
    zero_line(ax)
    speed_title, power_title = next(iter(turbines.values())).titles
    label(ax, speed_title, f"{power_title}, minus the median")
    legend(ax)
    return png(figure)


def _number_cell(turbine: TurbineSummary, key: str) -> str:
    value, interval = turbine.numbers.get(key, _LEFT_OUT)
    if not math.isfinite(value):
        return "left out"
    return amount(value, turbine.units[_NUMBERS[key]], interval)


def _findings_section(turbines: Mapping[str, TurbineSummary], noun: str) -> Section:
    head = [noun, "Rated speed", "Rated power", "Mean wind", "Rated speed from"]
    rows = []
    for name, turbine in turbines.items():
        numbers = [_number_cell(turbine, key) for key in _NUMBERS]
        rows.append([name, *numbers, turbine.rule])
    return Section("Ratings", table=PageTable(head, rows))


def _energy_section(turbines: Mapping[str, TurbineSummary], noun: str) -> Section:
    rows = [[name, *yield_cells(turbine.yields[-1])] for name, turbine in turbines.items()]
    links = [f"{turbine.folder}/report.html" for turbine in turbines.values()]
    if total := _total(turbines):
        rows.append(["Total", *yield_cells(total)])
        links.append("")
    return Section(
        "Energy",
        "Energies are summed over the rows that have data, so compare them only where the time "
        "with data is alike. A gap does not count as zero in the rates.",
        table=PageTable([noun, *YIELD_HEAD], rows, links),
    )


def write_comparison(
    turbines: Mapping[str, TurbineSummary],
    failures: Mapping[str, str],
    folder: Folder,
    *,
    title: str,
    command: str,
    noun: str,
    cautions: Sequence[Diagnostic] = (),
) -> None:
    """Write the comparison's page and files. `noun` is "Turbine" or "Period"."""
    intro = (
        "Each name leads to its part report, which also says why a finding is left out. Numbers "
        "are in the units of the file."
    )
    if noun == "Period":
        intro += (
            " The losses here are found in the whole record. A part report sees its period alone, "
            "and misses a loss that lasts all through it."
        )
    caption = (
        "Only normal operation counts. Each curve relies on the turbine's own anemometer, so a "
        "difference may lie in the sensor."
    )
    details = [
        _findings_section(turbines, noun),
        Section("Power curves", caption, figure=_FIGURE),
        Section("To repeat this run", code=command),
    ]
    sections = [_energy_section(turbines, noun), *folded(details)]

    records = [_record(name, turbine) for name, turbine in turbines.items()]
    total = _total(turbines)
    summary = {"command": command, "turbines": records, "total": total, "failures": failures}
    lines = list(records)
    if total:
        lines.append(dict.fromkeys(records[0], "") | {"turbine": "total"} | _yield_fields(total))
    files = {
        "turbines.csv": tables.records_csv(lines),
        _FIGURE: _figure(turbines),
        _LEAD_FIGURE: _lead_figure(turbines),
        "summary.json": tables.summary_json("comparison", summary),
    }
    page = Page(title, intro, cautions, sections, answer(turbines, noun))
    files["report.html"] = page.render(files)
    folder.write(files)
