"""A risk assessment as a page, with its figures and tables."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from fastkm.base.alike import Alike
from fastkm.base.diagnostics import Severity
from fastkm.base.spreadsheet import csv_bytes
from fastkm.base.storage import FilePath, to_bytes
from fastkm.report.page.canvas import png
from fastkm.report.page.folder import Folder
from fastkm.report.page.html import Page, PageTable, Section, account_section, folded
from fastkm.report.page.wording import amount, number, period_of
from fastkm.report.risk import answer, track_record
from fastkm.report.risk import plots as risk_plots
from fastkm.report.risk import statements as risk_statements
from fastkm.report.risk import tables as risk_tables
from fastkm.report.risk.statements import RESTS_ON, caution
from fastkm.report.risk.summary import summary_of
from fastkm.wind import Risk
from fastkm.wind.conventions import POWER, kind_of_plant
from fastkm.wind.risk.lulls import BRIDGED_HOURS

RISK_FILES = ("report.html", "summary.json", "model.npz")


def _cells(row: Sequence[Any], convert: Callable[[Any], Any]) -> list[Any]:
    return [cell if isinstance(cell, str) else convert(cell) for cell in row]


def _sections(risk: Risk, files: dict[str, bytes]) -> Iterator[Section]:
    """Yield the sections of the page, and add their figures and tables to `files`."""

    def section(
        name: str,
        title: str,
        text: str,
        figure: Callable[[Risk], Figure] | None = None,
        table: Callable[[Risk], risk_tables.Rows] | None = None,
    ) -> Section:
        made = Section(title, text, caution=caution(risk, name) if name in RESTS_ON else "")
        if figure:
            made.figure = f"figures/{name}.png"
            files[made.figure] = png(figure(risk))
        if table:
            head, *rows = table(risk)
            made.table = PageTable(head, [_cells(row, number) for row in rows])
            files[f"tables/{name}.csv"] = csv_bytes([head, *(_cells(row, float) for row in rows)])
        return made

    annual = risk.outlook.annual is not None
    if annual:
        yield section(
            "energy",
            "Annual energy",
            "P90 is the energy that is exceeded with a probability of 90 %. The synthetic years "
            "include the variation of the weather, and the record's error: the uncertainty of a "
            "long-term mean that is estimated from this record.",
            risk_plots.energy,
            risk_tables.energy,
        )
    if risk.outlook.months is not None:
        yield section("months", "The range of each month", "", table=risk_tables.months)
    if risk.long_term:
        yield section(
            "long_term",
            "The measured period in the long-term record",
            "The long-term record's mean speed on the days that were measured, and on the same "
            "days of its other years.",
            risk_plots.long_term,
        )
    yield section(
        "lulls",
        "Lulls",
        "A lull is a time in which the power stays below the limit without a break. One step "
        f"above the limit ends a lull, and so does a gap of over {BRIDGED_HOURS} h. The lengths "
        "of synthetic lulls are rescaled to match the longest measured ones. A reported length is "
        "never shorter than the measured lulls alone suggest.",
        risk_plots.lulls,
        risk_tables.lulls,
    )
    yield section(
        "ramps",
        "Ramps",
        "A ramp is a change of power, up or down, over the given time. The table gives the sizes "
        "that one ramp in 100 and one in 1,000 exceed.",
        table=risk_tables.ramps,
    )
    if annual:
        yield section(
            "storage",
            "Storage",
            "The storage capacity needed to keep the output at a given share of the mean power "
            "all year. The store has no losses and no limit on its power, and is full on 1 "
            "January.",
            table=risk_tables.storage,
        )
    if risk.turbines:
        years = next(iter(risk.turbines.values())).years
        yield section(
            "turbines",
            "Each turbine",
            f"From {years:,} years of the coupled chains. Ramps are exceeded once in 1,000 "
            "changes, and storage is enough in nine years of ten. Figures that a turbine's record "
            "cannot support are left out.",
            table=risk_tables.turbines,
        )
    yield section(
        "records",
        "The record, and a synthetic one",
        "A synthetic record has the same seasons as the measured one. Its weather "
        + ("follows the long-term record." if risk.long_term else "is random."),
        risk_plots.records,
    )
    yield section(
        "checks",
        "Does the model behave like the record?",
        "100 synthetic records were simulated with the dates and the gaps of the measured one. A "
        "check passes if the measured statistic lies within their central 95 %. The model was "
        "fitted to this record, so passing is necessary, but does not validate it.",
        risk_plots.checks,
        risk_tables.checks,
    )


def _reading_section(risk: Risk) -> Section:
    """Tabulate what was read. A park gets a line for each turbine, and each note only once."""
    if len(risk.accounts) == 1:
        return account_section(next(iter(risk.accounts.values())))
    notes = Alike()
    rows = []
    for name, account in risk.accounts.items():
        reasons = (f"{count:,} {why}" for why, count in account.dropped.items())
        changes = (f"{count:,} {why}" for why, count in account.changed.items())
        rows.append([name, f"{account.rows:,}", "; ".join(reasons), "; ".join(changes)])
        notes.add(name, (note for note in account.diagnostics if note.severity == Severity.NOTE))
    table = PageTable(["Turbine", "Rows read", "Dropped", "Changed"], rows)
    text = " ".join(map(str, notes.diagnostics()))
    return Section("What was read and dropped", text, table=table)


def _intro(risk: Risk, credit: str) -> str:
    series = risk.series
    what = f"a {kind_of_plant(risk.outlook.rated_power, series.units[POWER])}"
    if len(risk.accounts) > 1:
        what = f"a park of {len(risk.accounts)} turbines"
    rated = amount(risk.outlook.rated_power, series.units[POWER])
    dates = "" if series.start is None else f" from {period_of(series)}"
    return (
        f"{risk.outlook.years:,} synthetic years of {what}, rated {rated}, from a model of its "
        f"record{dates}. {credit}"
    )


def write_risk_report(
    risk: Risk,
    folder: FilePath,
    *,
    title: str = "Production risk",
    credit: str = "",
    command: str = "",
    overwrite: bool = False,
) -> Path:
    """Write report.html with its figures and tables, the model, and summary.json.

    Parameters
    ----------
    risk : Risk
        From `wind.risk`.
    folder : path
        The folder for the results, which is created if necessary.
    title : str
        The page's title.
    credit : str
        The credit for the data, shown under the title.
    command : str
        The command line that would repeat the run.
    overwrite : bool
        Whether files that fastkm did not write may be replaced.

    Returns
    -------
    pathlib.Path
        The path of report.html.
    """
    out = Folder(folder, overwrite)
    files = {"model.npz": to_bytes(risk.model.kind, *risk.model.contents())}
    sections = [Section("Findings", items=list(risk_statements.findings(risk)))]
    sections.append(Section("The limits of these figures", items=risk_statements.limits(risk)))
    sections.append(track_record.section())
    sections.extend(_sections(risk, files))
    sections.append(_reading_section(risk))
    title_of_model = "The model, and how to repeat this run"
    sections.append(Section(title_of_model, str(risk.model.account), code=command))
    files[answer.FIGURE] = png(risk_plots.lead(risk))
    opening = answer.answer(risk)
    intro = _intro(risk, credit)
    page = Page(title, intro, [*answer.cautions(risk)], folded(sections), opening).render(files)
    out.write(files | {"summary.json": summary_of(risk, command), "report.html": page})
    return out.path / "report.html"
