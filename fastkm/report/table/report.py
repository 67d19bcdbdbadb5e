"""Coefficients of any table of series, as a page, figures and tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from fastkm import analysis
from fastkm.base.errors import InputError, noting_warnings
from fastkm.base.storage import to_bytes
from fastkm.data.series import Series
from fastkm.engine.sources import as_source
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.estimate import estimate
from fastkm.report import field_plots, model_plots
from fastkm.report.page import tables
from fastkm.report.page.canvas import panels, png
from fastkm.report.page.folder import Folder
from fastkm.report.page.html import Page, Section, account_section
from fastkm.report.table.checks import failed_checks
from fastkm.report.table.equation import EquationStudy
from fastkm.report.turbine import statements
from fastkm.report.turbine.report import fixed_point_table, fixed_points_csv
from fastkm.wind.turbine.findings import LeftOut

_MOST_PLANES = 6


@dataclass(frozen=True)
class TableStudy:
    """The field of all the variables, and of each alone with its bootstrap and fixed points."""

    series: Series
    joint: Coefficients
    alone: list[Coefficients]
    spread: dict[str, analysis.Bootstrap]
    points: dict[str, Sequence[analysis.FixedPoint]]
    left_out: LeftOut
    warnings: list[str]
    rows: int
    doubts: Sequence[statements.Statement] = ()
    equation: EquationStudy | None = None

    def uncertainty(self, k: int) -> dict[str, analysis.Bootstrap | None]:
        return {quantity: self.spread.get(f"{k} {quantity}") for quantity in ("drift", "diffusion")}

    def findings(self) -> list[statements.Statement]:
        return [*self.doubts] + [
            statements.fixed_point_statement(f"the variable {name}", unit, self.points[name])
            for name, unit in zip(self.series.names, self.series.units, strict=True)
            if self.spread
        ]


def study_table(
    data: Any,
    series: Series,
    bins: Any,
    moments: Mapping[str, Any],
    engine: Mapping[str, Any],
    seed: int,
    resamples: int,
) -> TableStudy:
    """`moments` and `engine` are options of `estimate`: what to sum, and where.

    `series` is the data, or their first rows if they are streamed.
    """
    with noting_warnings(series.account.warnings) as noted:
        joint = estimate(data, bins, **moments, **engine)
    alone = [
        estimate(data, [axis], variables=k, **moments, **engine) if joint.axes[1:] else joint
        for k, axis in enumerate(joint.axes)
    ]

    def statistic(resample: analysis.Resample) -> dict[str, Any]:
        options = {**moments, "order": 2, "min_count": 1}
        found = [
            resample.estimate([axis], variables=k, **options) for k, axis in enumerate(joint.axes)
        ]
        return {
            f"{k} {quantity}": getattr(km.where(np.isfinite(alone[k].drift[:, 0])), quantity)
            for k, km in enumerate(found)
            for quantity in ("drift", "diffusion")
        }

    def resample() -> dict[str, analysis.Bootstrap]:
        if not resamples:
            raise InputError("No resamples were asked for.")
        options = {"resamples": resamples, "threads": engine["threads"], "progress": True}
        return analysis.bootstrap(data, statistic, seed=seed, **options)

    left_out = LeftOut()
    spread = left_out.attempt("Intervals and significance", resample) or {}
    points: dict[str, Sequence[analysis.FixedPoint]] = {
        name: analysis.fixed_points(alone[k], spread.get(f"{k} drift"))
        for k, name in enumerate(series.names)
    }
    rows, doubts = as_source(data).size, list(failed_checks(series, joint, seed, left_out))
    return TableStudy(series, joint, alone, spread, points, left_out, noted, rows, doubts)


def _variable_figure(study: TableStudy, k: int) -> bytes:
    figure, grid = panels(2, 2, 3.2)
    km = study.alone[k]
    model_plots.plot_series(grid[0, 0], study.series, k, dots=km.axes[0].circular)
    field_plots.plot_density(grid[0, 1], km)
    for (quantity, boot), ax in zip(study.uncertainty(k).items(), grid[1], strict=True):
        points = study.points[km.names[0]] if quantity == "drift" else ()
        field_plots.plot_profile(ax, km, quantity, uncertainty=boot, points=points)
    return png(figure)


def _plane_figure(km: Coefficients) -> bytes:
    figure, grid = panels(4, 2)
    field_plots.plot_maps(grid.flat[:6], km)
    field_plots.plot_drift_arrows(grid[3, 0], km)
    field_plots.plot_diffusion_ellipses(grid[3, 1], km)
    return png(figure)


def write_table_report(study: TableStudy, folder: Folder, title: str, command: str) -> None:
    series, joint = study.series, study.joint
    files = {
        "coefficients.npz": to_bytes("coefficients", *joint.contents()),
        "coefficients.csv": tables.coefficients_csv(joint, {}),
        "arrays.npz": tables.arrays_npz(
            {"joint": joint} | {f"x{k}": km for k, km in enumerate(study.alone)}
        ),
        "tables/fixed_points.csv": fixed_points_csv(study.points, bool(study.spread)),
    }
    notes = study.findings() + [
        (f"{name} were left out.", why) for name, why in study.left_out.items()
    ]
    sections = [
        Section("Findings", items=notes, table=fixed_point_table(study.points, bool(study.spread)))
    ]
    sections += study.equation.sections(files) if study.equation else []
    for k, km in enumerate(study.alone):
        files[f"tables/variable_{k}.csv"] = tables.coefficients_csv(km, study.uncertainty(k))
        files[name := f"figures/variable_{k}.png"] = _variable_figure(study, k)
        text = (
            "The drift is the average change at each value, and the diffusion the strength of "
            "the random change. Bands are 95 % intervals for their binned values at these lags, "
            "which differ from the true coefficients if the sampling is coarse or noisy."
        )
        sections.append(Section(f"{km.names[0]} by itself", text, figure=name))
    for i, j in list(combinations(range(len(joint.axes)), 2))[:_MOST_PLANES]:
        files[name := f"figures/variables_{i}_{j}.png"] = _plane_figure(joint.marginal([i, j]))
        sections.append(Section(f"{joint.names[i]} and {joint.names[j]} together", figure=name))
    sections += [account_section(series.account), Section("To repeat this run", code=command)]
    intro = (
        f"{study.rows:,} time slots in {' x '.join(map(str, joint.shape))} bins. Bins with fewer "
        f"than {joint.min_count} pairs are left out."
    ) + f" The series are drawn for the first {len(series):,}." * (len(series) < study.rows)
    content = {
        "command": command,
        "columns": series.names,
        "units": series.units,
        "dt": series.dt,
        "rates_per": series.time_unit,
        "reading": series.account,
        "bins": joint.shape,
        "lags": joint.lags,
        "backend": joint.backend,
        "pairs_skipped": joint.skipped,
        "fixed_points": study.points,
        "failed_checks": [" ".join(doubt) for doubt in study.doubts],
        "left_out": study.left_out,
        "warnings": study.warnings,
    } | (study.equation.summary() if study.equation else {})
    page = Page(title, intro, study.warnings, sections).render(files)
    folder.write(
        files | {"summary.json": tables.summary_json("estimate", content), "report.html": page}
    )
