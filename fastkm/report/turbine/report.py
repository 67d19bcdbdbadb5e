"""A turbine's study as a page, figures, tables and arrays."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastkm import analysis
from fastkm.analysis.checks.fidelity import Comparison, Persistence
from fastkm.base.spreadsheet import csv_bytes
from fastkm.base.storage import FilePath, to_bytes
from fastkm.report.page import tables
from fastkm.report.page.canvas import png
from fastkm.report.page.folder import Folder
from fastkm.report.page.html import Page, Section, Table, account_section
from fastkm.report.page.wording import between, duration, number, titled
from fastkm.report.turbine import operation as operation_report
from fastkm.report.turbine import statements
from fastkm.report.turbine.figures import FIGURES
from fastkm.report.turbine.plots import CURVES
from fastkm.wind.turbine.findings import LeftOut
from fastkm.wind.turbine.study import Study

MAIN_FILES = ("report.html", "summary.json", "power_curve.csv")
_CURVE_COLUMNS = ("iec", "mode", "drift_zero", "reconstructed")


def _on_grid(study: Study, name: str) -> Any:
    return study.curves[name](study.speeds) if name in study.curves else study.speeds * np.nan


def _check_numbers(study: Study) -> dict[str, Any]:
    out: dict[str, Any] = {}
    for name, check in study.checks.items():
        if isinstance(check, Comparison):
            out[name] = {"distance": check.distance}
        elif isinstance(check, Persistence):
            out[name] = {key: x for key, x in vars(check).items() if key != "survival"}
        elif name.endswith("by lag"):
            out[name] = {"lags": check.lags, "diffusion": analysis.diffusion_by_lag(check)[:, 0]}
        elif name == "Cramer-Rao bound":
            out[name] = {"method": check.method, "single_exit_states": check.single_exit.sum()}
        else:
            out[name] = check
    return out


def _summary(study: Study, left_out: LeftOut, command: str) -> bytes:
    series, regions = study.series, study.regions
    content = {
        "command": command,
        "settings": study.settings,
        "columns": series.names,
        "units": series.units,
        "start": None if series.start is None else str(series.start),
        "dt": series.dt,
        "rates_per": series.time_unit,
        "reading": series.account,
        "fit": {**asdict(study.chain.account), "transitions": study.chain.matrix.nnz},  # type: ignore[arg-type]
        "backend": study.simulated.joint.backend,
        "steps_per_second": study.steps_per_second,
        "rated_speed": regions
        and {
            "value": regions.rated_speed,
            "interval": statements.rated_interval(study),
            "rule": regions.rule,
        },
        "regions": regions,
        **{
            name: {
                "value": x,
                "interval": study.interval(name),
                "method_error": study.method_error(name),
            }
            for name, x in study.numbers.items()
        },
        "stops": study.stops,
        "rows": {
            state: getattr(study.operation, state).sum()
            for state in ("normal", "stopped", "curtailed")
        },
        "curtailment": operation_report.curtailment_records(study),
        "energy": study.yields,
        "reconstruction": study.relation
        and {"anchor": study.relation.anchor, "range": study.relation.x[[0, -1]]},
        "rms_from_iec": statements.curve_errors(study),
        "fixed_points": study.fixed_points,
        "fixed_regions": [
            {k: x for k, x in vars(r).items() if k != "mask"} for r in study.fixed_regions
        ],
        "checks": _check_numbers(study),
        "left_out": left_out,
        "warnings": study.warnings,
    }
    return tables.summary_json("analysis", content)


def fixed_point_table(points: dict[str, Sequence[analysis.FixedPoint]], tested: bool) -> Table:
    rows = [
        [
            name,
            number(point.position),
            "stable" if point.stable else "unstable",
            "yes" if point.significant else "no" if tested else "untested",
            between(point.bracket),
            between(point.interval) if point.interval else "",
            between(point.basin) if point.basin and point.significant else "",
        ]
        for name, found in points.items()
        for point in found
    ]
    return Table(
        ["Variable", "At", "Kind", "Significant", "Sign changes within", "95 % interval", "Basin"],
        rows,
    )


def fixed_points_csv(points: dict[str, Sequence[analysis.FixedPoint]], tested: bool) -> bytes:
    ranges, none = ("bracket", "interval", "basin"), (np.nan, np.nan)
    head = [
        "variable",
        "position",
        "stable",
        "significant",
        *(f"{r}_{end}" for r in ranges for end in ("low", "high")),
    ]
    rows = [
        [
            name,
            p.position,
            p.stable,
            p.significant if tested else "untested",
            *(end for r in ranges for end in getattr(p, r) or none),
        ]
        for name, found in points.items()
        for p in found
    ]
    return csv_bytes([head, *rows])


def _data_files(study: Study) -> dict[str, bytes]:
    curves = {"speed": study.speeds} | {name: _on_grid(study, name) for name in _CURVE_COLUMNS}
    details = {"speed": study.speeds}
    for name in CURVES:
        details[name] = _on_grid(study, name)
        if name in study.uncertainty:
            details[f"{name}_low"], details[f"{name}_high"] = study.uncertainty[name].interval()
    details |= {f"{name}_method_error": study.method_error(name) for name in study.curves}
    sources = {"exact": study.exact, "simulated": study.simulated, "measured": study.measured}
    files = {
        "power_curve.csv": tables.columns_csv(curves),
        "tables/power_curve_intervals.csv": tables.columns_csv(details),
        "tables/fixed_points.csv": fixed_points_csv(
            dict(study.fixed_points), bool(study.uncertainty)
        ),
        "arrays.npz": tables.arrays_npz(
            {f"{s}_{n}": km for s, f in sources.items() for n, km in vars(f).items()}
        ),
        "model.npz": to_bytes("model", *study.chain.contents()),
    }
    for name, km in vars(study.exact).items():
        spread = {q: study.uncertainty.get(f"{name}_{q}") for q in ("drift", "diffusion")}
        files[f"tables/{name}_coefficients.csv"] = tables.coefficients_csv(km, spread)
    if relation := study.relation:
        derivatives = {
            "dP_dv": relation.slope,
            f"dP_dt (per {study.series.time_unit})": relation.time_derivative,
        }
        files["tables/reconstruction.csv"] = tables.columns_csv(
            {"speed": relation.x, "power": relation.y, **derivatives}
        )
    return files | operation_report.files(study)


def _intro(study: Study, credit: str) -> str:
    series, chain = study.series, study.chain
    names = ", ".join(titled(series, k) for k in range(len(series.names)))
    dates = (
        ""
        if series.start is None
        else " from {} to {}".format(*series.times[[0, -1]].astype("datetime64[D]"))
    )
    units = "" if all(series.units[:2]) else " Numbers are in the units of the file."
    return (
        f"{len(series):,} time slots of {names}{dates}, modelled as a Markov chain of "
        f"{chain.states:,} states.{units} {credit}"
    )


def _closing_sections(study: Study, command: str) -> list[Section]:
    fit, series = study.chain.account, study.series
    assert fit is not None
    more = [
        ["time slots", f"{fit.rows:,}"],
        ["time slots with a value missing", f"{fit.rows - fit.complete_rows:,}"],
        [
            "not in the chain: in states that are not connected to the rest",
            f"{fit.rows_in_dropped_states:,}",
        ],
        ["steps that the chain was fitted to", f"{fit.one_step_pairs:,}"],
    ]
    settings = [
        [name.replace("_", " "), "none" if x in (None, {}) else str(x)]
        for name, x in study.settings.items()
    ]
    settings.append(
        [
            "backend",
            f"{study.simulated.joint.backend}, {number(study.steps_per_second / 1e6)} million "
            "steps a second",
        ]
    )
    if block := next((boot.block for boot in study.uncertainty.values()), None):
        settings.append(["resampled blocks", duration(series, block)])
    return [
        account_section(series.account, more),
        Section(
            "Settings to repeat this run", table=Table(["Setting", "Value"], settings), code=command
        ),
    ]


def write_report(
    study: Study,
    folder: FilePath,
    *,
    title: str = "Turbine analysis",
    credit: str = "",
    command: str = "",
    overwrite: bool = False,
) -> Path:
    """Write report.html with its figures, tables and arrays, and return the page's path.

    Earlier results in the folder are replaced. Other files there need `overwrite=True`.

    Parameters
    ----------
    study : Study
        From `wind.analyze`.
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
    """
    out, files, left_out = Folder(folder, overwrite), _data_files(study), LeftOut(study.left_out)
    pictures = []
    for draw, heading, caption in FIGURES:
        if figure := left_out.attempt(f"figure “{heading}”", partial(draw, study)):
            files[name := f"figures/{draw.__name__}.png"] = png(figure)
            pictures.append(Section(heading, caption, figure=name))
    sections = [Section("Findings", items=list(statements.findings(study)))]
    if left_out:
        reasons = [(f"{name[0].upper()}{name[1:]}.", why) for name, why in left_out.items()]
        sections.append(Section("Left out", "The data cannot support these.", reasons))
    sections += [*operation_report.sections(study), *pictures[:-2]]
    if any(study.fixed_points.values()):
        text = (
            "A zero counts as significant only between stretches of bins whose drifts clearly have "
            "opposite signs, allowing for the number of bins. Its interval is for the zero of the "
            "binned drift over one step."
        )
        named: dict[str, Sequence[analysis.FixedPoint]] = {
            titled(study.series, k): found for k, found in enumerate(study.fixed_points.values())
        }
        sections.append(
            Section(
                "Every zero of the drifts",
                text,
                table=fixed_point_table(named, bool(study.uncertainty)),
            )
        )
    sections += [
        Section("Is the model fit for use?", items=list(statements.model_checks(study))),
        *pictures[-2:],
    ]
    page = Page(
        title, _intro(study, credit), study.warnings, sections + _closing_sections(study, command)
    )
    out.write(
        files
        | {"summary.json": _summary(study, left_out, command), "report.html": page.render(files)}
    )
    return out.path / "report.html"
