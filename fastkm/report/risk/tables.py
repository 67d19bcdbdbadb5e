"""The tables of a risk assessment, each as a head and rows of texts and numbers."""

import calendar
from typing import Any

import numpy as np

from fastkm.report.risk import statements as risk_statements
from fastkm.report.risk.statements import DECADE, STORE_SUFFICES, hours
from fastkm.wind import Check, Outlook, Risk
from fastkm.wind.conventions import POWER
from fastkm.wind.risk.outlook import EXCEEDED, STORAGE_PERIODS
from fastkm.wind.risk.realism import MEANINGS

Rows = list[list[Any]]

_MONTH_LEVELS = {"P99": 0.01, "P90": 0.1, "P50": 0.5, "P10": 0.9}


def energy(risk: Risk) -> Rows:
    levels = [f"{name.upper()} ({risk.energy_unit} a year)" for name in EXCEEDED]
    rows: Rows = [["Averaged over", "Allows for", *levels]]
    for years, length in (1, "one year"), (DECADE, "ten years"):
        with_error = risk.outlook.energy(years)
        if not with_error:
            continue
        alone = risk.outlook.energy(years, weather_only=True)
        rows.append([length, "weather, and the record's error", *with_error.values()])
        rows.append([length, "weather alone", *alone.values()])
    if risk.without_stops and (unstopped := risk.without_stops.energy()):
        rows.append(["one year", "both, without stops", *unstopped.values()])
    return rows


def months(risk: Risk) -> Rows:
    head = ["Month", *(f"{name} ({risk.energy_unit})" for name in _MONTH_LEVELS)]
    by_month = np.quantile(np.asarray(risk.outlook.months), list(_MONTH_LEVELS.values()), axis=0).T
    named = zip(calendar.month_name[1:], by_month, strict=True)
    return [head, *([name, *energies] for name, energies in named)]


def lulls(risk: Risk) -> Rows:
    measured_years = risk_statements.record_years(risk)
    rows: Rows = [["Once in (years)", "Length (h)", "Basis"]]
    for period, length in risk.outlook.lulls.items():
        basis = (
            "the record and the model"
            if period <= measured_years
            else "extrapolation from the longest measured lulls"
        )
        rows.append([f"{period:g}", length, basis])
    return rows


def ramps(risk: Risk) -> Rows:
    unit = risk.series.units[POWER]
    in_unit = f" ({unit})" if unit else ""
    kinds = "synthetic", "measured"
    head = [f"1 in {count}, {kind}{in_unit}" for count in ("100", "1,000") for kind in kinds]
    rows: Rows = [["Over", *head]]
    for length, synthetic in risk.outlook.ramps.items():
        side_by_side = np.column_stack([synthetic, risk.measured.ramps[length]]).ravel()
        rows.append([hours(length), *side_by_side])
    return rows


def storage(risk: Risk) -> Rows:
    unit = risk.energy_unit
    head = [f"Short once in {period} years ({unit})" for period in STORAGE_PERIODS]
    rows: Rows = [["Share firmed", *head, f"Worst measured year ({unit})"]]
    for share, stores in risk.outlook.storage.items():
        by_period = np.quantile(stores, 1 - 1 / np.array(STORAGE_PERIODS))
        worst = np.fmax.reduce(risk.measured.storage[share], initial=np.nan)
        rows.append([f"{100 * share:g} %", *by_period, worst])
    return rows


def _main_figures(risk: Risk, outlook: Outlook) -> dict[str, float]:
    unit = risk.energy_unit
    power = risk.series.units[POWER] or "power"
    figures = {
        f"Rated ({power})": outlook.rated_power,
        "Rows with data (%)": 100 * outlook.coverage,
    }
    for name, value in outlook.energy().items():
        figures[f"{name.upper()} ({unit})"] = value
    if DECADE in outlook.lulls:
        figures[f"Lull once in {DECADE} years (h)"] = outlook.lulls[DECADE]
    shortest, (_, rarest) = next(iter(outlook.ramps.items()))
    figures[f"Ramp in {hours(shortest)} ({power})"] = rarest
    for share, stores in outlook.storage.items():
        figures[f"Storage for {100 * share:g} % ({unit})"] = np.quantile(stores, STORE_SUFFICES)
    return figures


def turbines(risk: Risk) -> Rows:
    """Tabulate each turbine and the park. A result that a record cannot support is NaN."""
    named = [*risk.turbines.items(), ("Whole park", risk.outlook)]
    head = list(_main_figures(risk, risk.outlook))
    rows: Rows = [["Turbine", *head, "Checks passed"]]
    for name, outlook in named:
        figures = _main_figures(risk, outlook)
        passed = risk.passed[risk.total_from if outlook is risk.outlook else name]
        rows.append([name, *(figures.get(title, np.nan) for title in head), str(passed)])
    return rows


def _outcome(check: Check) -> str:
    if check.passed:
        return "passed"
    return "FAILED" if check.failed else "too short a record"


def checks(risk: Risk) -> Rows:
    rows: Rows = [["Statistic", "Measured", "Synthetic: 2.5 %", "Median", "97.5 %", "Result"]]
    for check in risk.checks:
        numbers = check.measured, check.low, check.median, check.high
        rows.append([MEANINGS[check.name], *numbers, _outcome(check)])
    return rows
