"""Coefficients of any table of series, as a page, figures and tables."""

from itertools import combinations, islice
from typing import Any

from fastkm.analysis.checks.table import TableStudy
from fastkm.analysis.equations.study import EquationStudy
from fastkm.base.storage import to_bytes
from fastkm.moments.coefficients import Coefficients
from fastkm.report import field_plots, model_plots
from fastkm.report.page import tables
from fastkm.report.page.canvas import lead_figure, panels, png
from fastkm.report.page.fixed_points import PointsByName, fixed_point_table, fixed_points_csv
from fastkm.report.page.folder import Folder
from fastkm.report.page.html import Answer, Page, Section, account_section, folded
from fastkm.report.table import statements
from fastkm.report.table.equation import equation_files, equation_sections, equation_summary

TABLE_FILES = ("report.html", "summary.json", "coefficients.csv")
"""The files that are checked, before the work begins, for being in the way."""
_LEAD_FIGURE = "figures/answer.png"
_MOST_HEADLINES = 8
_MOST_PLANES = 6
"""The pairs of variables that are drawn: all of them, for up to four variables."""


def _fixed_points(study: TableStudy) -> PointsByName:
    named = zip(study.series.names, study.variables, strict=True)
    return {name: variable.fixed_points for name, variable in named}


def _variable_figure(study: TableStudy, k: int) -> bytes:
    figure, ((over_time, density), (drift, diffusion)) = panels(2, 2, height=3.2)
    variable = study.variables[k]
    km = variable.coefficients
    model_plots.plot_series(over_time, study.series, k, dots=km.axes[0].circular)
    field_plots.plot_density(density, km)
    field_plots.plot_profile(
        drift,
        km,
        "drift",
        uncertainty=variable.uncertainty.get("drift"),
        points=variable.fixed_points,
    )
    field_plots.plot_profile(
        diffusion, km, "diffusion", uncertainty=variable.uncertainty.get("diffusion")
    )
    return png(figure)


def _plane_figure(km: Coefficients) -> bytes:
    figure, grid = panels(4, 2)
    arrows, ellipses = grid[-1]
    field_plots.plot_maps(grid[:-1].ravel(), km)
    field_plots.plot_drift_arrows(arrows, km)
    field_plots.plot_diffusion_ellipses(ellipses, km)
    return png(figure)


def _figures(study: TableStudy) -> tuple[list[Section], dict[str, bytes]]:
    """Make a section for each variable and for pairs of variables, and their figures' files."""
    names = study.joint.names
    caption = (
        "The drift is the average change at each value, and the diffusion the strength of the "
        "random change. Bands are 95 % intervals for the binned estimates at these lags. Those "
        "estimates differ from the true coefficients if the sampling is coarse or noisy."
    )
    sections = []
    files = {}
    for k, name in enumerate(names):
        file = f"figures/variable_{k}.png"
        files[file] = _variable_figure(study, k)
        sections.append(Section(f"{name} by itself", caption, figure=file))
    for i, j in islice(combinations(range(len(names)), 2), _MOST_PLANES):
        file = f"figures/variables_{i}_{j}.png"
        files[file] = _plane_figure(study.joint.marginal([i, j]))
        sections.append(Section(f"{names[i]} and {names[j]} together", figure=file))
    return sections, files


def _data_files(study: TableStudy) -> dict[str, bytes]:
    alone = {f"x{k}": variable.coefficients for k, variable in enumerate(study.variables)}
    files = {
        "coefficients.npz": to_bytes("coefficients", *study.joint.contents()),
        "coefficients.csv": tables.coefficients_csv(study.joint, {}),
        "arrays.npz": tables.arrays_npz({"joint": study.joint} | alone),
        "tables/fixed_points.csv": fixed_points_csv(_fixed_points(study), tested=study.resampled),
    }
    for k, variable in enumerate(study.variables):
        table = tables.coefficients_csv(variable.coefficients, variable.uncertainty)
        files[f"tables/variable_{k}.csv"] = table
    return files


def _intro(study: TableStudy) -> str:
    shape = " x ".join(map(str, study.joint.shape))
    text = (
        f"{study.rows:,} time slots in {shape} bins. Bins with fewer than "
        f"{study.joint.min_count} increments are left out."
    )
    if len(study.series) < study.rows:
        text += f" The series are drawn for the first {len(study.series):,}."
    return text


def _lead_figure(study: TableStudy) -> bytes:
    figure, ax = lead_figure()
    variable = study.variables[0]
    band = variable.uncertainty.get("drift")
    km = variable.coefficients
    field_plots.plot_profile(ax, km, "drift", uncertainty=band, points=variable.fixed_points)
    return png(figure)


def answer(study: TableStudy) -> Answer:
    return Answer(
        verdict=statements.verdict(study),
        headlines=list(islice(statements.headlines(study), _MOST_HEADLINES)),
        figure=_LEAD_FIGURE,
        caption=(
            "The drift is the average change at each value. Where it falls through zero, the "
            "variable is drawn back: that is a stable fixed point."
        ),
    )


def _findings_section(study: TableStudy, left_out: dict[str, str]) -> Section:
    items = list(statements.findings(study))
    items += [(f"{name} were left out.", why) for name, why in left_out.items()]
    table = fixed_point_table(_fixed_points(study), tested=study.resampled)
    return Section("Findings", items=items, table=table)


def _summary(study: TableStudy, left_out: dict[str, str], command: str) -> dict[str, Any]:
    series = study.series
    joint = study.joint
    return {
        "command": command,
        "columns": series.names,
        "units": series.units,
        "dt": joint.dt,
        "rates_per": series.time_unit,
        "reading": series.account,
        "bins": joint.shape,
        "lags": joint.lags,
        "backend": joint.backend,
        "pairs_skipped": joint.skipped,
        "mean_diffusion": {
            name: variable.mean_diffusion
            for name, variable in zip(series.names, study.variables, strict=True)
        },
        "fixed_points": _fixed_points(study),
        "failed_checks": [" ".join(statement) for statement in statements.failed_checks(study)],
        "left_out": left_out,
        "warnings": study.warnings,
    }


def write_table_report(
    study: TableStudy, equation: EquationStudy | None, folder: Folder, *, title: str, command: str
) -> None:
    """Write the page and its files. `equation` is None if no equation was searched for."""
    left_out = dict(study.left_out)
    if equation is not None:
        left_out |= equation.left_out
    files = _data_files(study)
    sections = []
    summary = _summary(study, left_out, command)
    if equation is not None:
        files |= equation_files(equation)
        sections += equation_sections(equation)
        summary |= equation_summary(equation)

    figure_sections, figure_files = _figures(study)
    files |= figure_files
    details = [_findings_section(study, left_out), *figure_sections]
    details.append(account_section(study.series.account))
    details.append(Section("To repeat this run", code=command))
    files[_LEAD_FIGURE] = _lead_figure(study)
    cautions = statements.cautions(study)
    page = Page(title, _intro(study), cautions, [*sections, *folded(details)], answer(study))

    files["summary.json"] = tables.summary_json("estimate", summary)
    files["report.html"] = page.render(files)
    folder.write(files)
