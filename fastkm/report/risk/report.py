"""A risk assessment as a page, figures and tables."""

import calendar
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastkm.base.spreadsheet import csv_bytes
from fastkm.base.storage import FilePath, to_bytes
from fastkm.report.page import tables
from fastkm.report.page.canvas import png
from fastkm.report.page.folder import Folder
from fastkm.report.page.html import Page, Section, Table, account_section
from fastkm.report.page.wording import amount, number
from fastkm.report.risk import plots as risk_plots
from fastkm.report.risk import statements as risk_statements
from fastkm.report.risk.statements import RESTS_ON, caution, hours
from fastkm.wind import Outlook, Risk
from fastkm.wind.risk.outlook import EXCEEDED, STORAGE_PERIODS
from fastkm.wind.risk.realism import MEANINGS

RISK_FILES = ("report.html", "summary.json", "model.npz")
Rows = list[list[Any]]


def _energy(risk: Risk) -> Rows:
    head = [
        "Averaged over",
        "Allows for",
        *(f"{name.upper()} ({risk.energy_unit} a year)" for name in EXCEEDED),
    ]
    return [head] + [
        [
            span,
            "weather alone" if alone else "weather, and the record's error",
            *risk.outlook.energy(years, weather_only=alone).values(),
        ]
        for years, span in ((1, "one year"), (10, "ten years"))
        for alone in (False, True)
    ]


def _months(risk: Risk) -> Rows:
    levels = np.quantile(np.asarray(risk.outlook.months), [0.01, 0.1, 0.5, 0.9], axis=0).T
    head = ["Month", *(f"{name} ({risk.energy_unit})" for name in ("P99", "P90", "P50", "P10"))]
    return [
        head,
        *([name, *row] for name, row in zip(calendar.month_name[1:], levels, strict=True)),
    ]


def _lulls(risk: Risk) -> Rows:
    known = risk_statements.record_years(risk)
    return [["Once in (years)", "Length (h)", "Rests on"]] + [
        [f"{period:g}", length, "record and model" if period <= known else "the model alone"]
        for period, length in risk.outlook.lulls.items()
    ]


def _ramps(risk: Risk) -> Rows:
    unit = f" ({risk.series.units[1]})" if risk.series.units[1] else ""
    head = [
        f"1 in {n}, {kind}{unit}" for n in ("100", "1,000") for kind in ("synthetic", "measured")
    ]
    return [["Over", *head]] + [
        [hours(h), *np.column_stack([sizes, risk.measured.ramps[h]]).ravel()]
        for h, sizes in risk.outlook.ramps.items()
    ]


def _storage(risk: Risk) -> Rows:
    periods, unit = np.array(STORAGE_PERIODS), risk.energy_unit
    head = [f"Short once in {period} years ({unit})" for period in periods]
    return [["Share firmed", *head, f"Worst measured year ({unit})"]] + [
        [
            f"{100 * share:g} %",
            *np.quantile(stores, 1 - 1 / periods),
            np.fmax.reduce(risk.measured.storage[share], initial=np.nan),
        ]
        for share, stores in risk.outlook.storage.items()
    ]


def _turbines(risk: Risk) -> Rows:
    unit, power = risk.energy_unit, risk.series.units[1] or "power"

    def figures(outlook: Outlook) -> dict[str, float]:
        (h, ramps), *_ = outlook.ramps.items()
        energy = {f"{name.upper()} ({unit})": x for name, x in outlook.energy().items()}
        lulls = {
            f"Lull once in {period:g} years (h)": x
            for period, x in outlook.lulls.items()
            if period == 10
        }
        stores = {
            f"Storage for {100 * s:g} % ({unit})": np.quantile(x, 0.9)
            for s, x in outlook.storage.items()
        }
        return {
            f"Rated ({power})": outlook.rated_power,
            **energy,
            **lulls,
            f"Ramp in {hours(h)} ({power})": ramps[1],
            **stores,
        }

    rows = [
        (name, figures(outlook))
        for name, outlook in (*risk.turbines.items(), ("Whole park", risk.outlook))
    ]
    return [["Turbine", *rows[0][1]], *([name, *own.values()] for name, own in rows)]


def _checks(risk: Risk) -> Rows:
    return [["Statistic", "Measured", "Synthetic: 2.5 %", "Median", "97.5 %", "Result"]] + [
        [
            MEANINGS[c.name],
            c.measured,
            c.low,
            c.median,
            c.high,
            "passed" if c.passed else "FAILED" if c.failed else "too short a record",
        ]
        for c in risk.checks
    ]


def _shown(rows: Rows) -> Table:
    return Table(
        rows[0], [[x if isinstance(x, str) else number(x) for x in row] for row in rows[1:]]
    )


def _sections(risk: Risk, files: dict[str, bytes]) -> Iterator[Section]:
    def section(
        name: str, title: str, text: str, draw: Any = None, rows: Rows | None = None
    ) -> Section:
        if draw:
            files[f"figures/{name}.png"] = png(draw(risk))
        if rows:
            files[f"tables/{name}.csv"] = csv_bytes(
                [[x if isinstance(x, str) else float(x) for x in row] for row in rows]
            )
        mark = caution(risk, name) if name in RESTS_ON else ""
        return Section(
            title,
            text,
            table=_shown(rows) if rows else None,
            figure=f"figures/{name}.png" if draw else "",
            caution=mark,
        )

    annual = risk.outlook.months is not None
    if annual:
        text = (
            "P90 is the energy that is exceeded with a chance of 90 %. The bars show the weather "
            "alone. The lines also allow for the record's mean being off, so they lie further "
            "out."
        )
        yield section("energy", "Annual energy", text, risk_plots.energy, _energy(risk))
        yield section(
            "months", "The range of each month", "For the weather alone.", None, _months(risk)
        )
    text = (
        "How long the power stays low without a break. One step above the limit ends a lull, and "
        "a measured one that touches a gap is not counted."
    )
    yield section("lulls", "Lulls", text, risk_plots.lulls, _lulls(risk))
    yield section(
        "ramps",
        "Ramps",
        "The size of change, up or down, that one in so many exceeds.",
        None,
        _ramps(risk),
    )
    if annual:
        text = (
            "The store that holds the output at a share of the mean power all year. It has no "
            "losses and no limit on its power, and is full on 1 January."
        )
        yield section("storage", "Storage", text, None, _storage(risk))
    if risk.turbines:
        years = next(iter(risk.turbines.values())).years
        text = (
            f"From {years:,} years of the coupled chains. Ramps are exceeded once in 1,000 "
            "changes, and storage is enough in nine years of ten. The checks below are of the "
            "total only."
        )
        yield section("turbines", "Each turbine", text, None, _turbines(risk))
    text = (
        "From the turbine's own past, the hour and the season. It knows nothing of the weather "
        "forecast."
    )
    yield section("forecast", "The next 24 hours", text, risk_plots.forecast)
    fan = risk.forecast
    files["tables/forecast.csv"] = tables.columns_csv(
        {"hours": fan.hours}
        | {f"{100 * q:g} %": x for q, x in zip(fan.levels, fan.quantiles, strict=True)}
    )
    text = "A synthetic record has the same seasons as the measured one, and its own weather."
    yield section("records", "The record, and a synthetic one", text, risk_plots.records)
    text = (
        "100 synthetic records were given the dates and the gaps of the measured one. A check "
        "passes if the record lies among their middle 95 %. The model was fitted to this record, "
        "so passing is the least to ask of it."
    )
    yield section(
        "checks", "Does the model behave like the record?", text, risk_plots.checks, _checks(risk)
    )


def _figures(outlook: Outlook, unit: str) -> dict[str, Any]:
    energy = outlook.energy()
    more = {"weather_only": outlook.energy(weather_only=True), "record_error": outlook.record_error}
    decade = outlook.energy(10) | {"weather_only": outlook.energy(10, weather_only=True)}
    return {
        "years": outlook.years,
        "rated_power": outlook.rated_power,
        "mean_power": outlook.mean_power,
        "annual_energy": {"unit": unit, **energy, **more, "ten_years": decade} if energy else None,
        "lull_hours_by_return_period": outlook.lulls,
        "ramps_by_hours": {f"{h:g}": {"q99": x[0], "q999": x[1]} for h, x in outlook.ramps.items()},
        "storage_by_share": {
            share: {"unit": unit}
            | {f"once_in_{n}": np.quantile(x, 1 - 1 / n) for n in STORAGE_PERIODS}
            for share, x in outlook.storage.items()
        },
    }


def _summary(risk: Risk, command: str) -> bytes:
    content = {
        "command": command,
        "settings": risk.settings,
        "units": risk.series.units,
        "dt": risk.series.dt,
        **_figures(risk.outlook, risk.energy_unit),
        "total_from": risk.total_from or None,
        "turbines": {name: _figures(x, risk.energy_unit) for name, x in risk.turbines.items()},
        "checks": {c.name: vars(c) | {"passed": c.passed, "failed": c.failed} for c in risk.checks},
        "reading": risk.accounts,
        "left_out": risk.left_out,
        "warnings": risk.warnings,
    }
    return tables.summary_json("risk", content)


def _intro(risk: Risk, credit: str) -> str:
    series, count = risk.series, len(risk.turbines)
    what = f"a park of {count} turbines" if count else "one turbine"
    dates = (
        ""
        if series.start is None
        else " from {} to {}".format(*series.times[[0, -1]].astype("M8[D]"))
    )
    return (
        f"{risk.outlook.years:,} synthetic years of {what}, "
        f"rated {amount(risk.outlook.rated_power, series.units[1])}, from a model of its "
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
        For the results. It is made if need be.
    title : str
        Of the page.
    credit : str
        For the data, shown under the title.
    command : str
        That would repeat the run.
    overwrite : bool
        Whether files that fastkm did not write may be replaced.

    Returns
    -------
    pathlib.Path
        That of the page.
    """
    out, files = (
        Folder(folder, overwrite),
        {"model.npz": to_bytes(risk.model.kind, *risk.model.contents())},
    )
    sections = [Section("Findings", items=list(risk_statements.findings(risk)))]
    if risk.left_out:
        reasons: Sequence[tuple[str, str]] = [
            (f"{name[0].upper()}{name[1:]}.", why) for name, why in risk.left_out.items()
        ]
        sections.append(Section("Left out", "The data cannot support these.", reasons))
    sections += [
        Section("What these figures may claim", items=risk_statements.limits(risk)),
        *_sections(risk, files),
    ]
    sections += [account_section(account, name=name) for name, account in risk.accounts.items()]
    sections.append(
        Section("The model, and how to repeat this run", str(risk.model.account), code=command)
    )
    page = Page(title, _intro(risk, credit), risk.warnings, sections).render(files)
    out.write(files | {"summary.json": _summary(risk, command), "report.html": page})
    return out.path / "report.html"
