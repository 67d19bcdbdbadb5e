"""A turbine's study for other programs: its summary, tables and arrays."""

from dataclasses import asdict
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import analysis
from fastkm.base.storage import to_bytes
from fastkm.moments.coefficients import Coefficients
from fastkm.report.page import tables
from fastkm.report.page.fixed_points import fixed_points_csv
from fastkm.report.turbine import operation as operation_report
from fastkm.report.turbine.plots import CURVES
from fastkm.wind.operation.classes import STATES
from fastkm.wind.turbine.derived import (
    curve_errors,
    has_measured_diffusion,
    rated_interval,
    shown_fields,
)
from fastkm.wind.turbine.study import Study

_MAIN_CURVES = ("iec", "mode", "drift_zero", "reconstructed")


def _fields_but(result: Any, omitted: str) -> dict[str, Any]:
    return {name: value for name, value in vars(result).items() if name != omitted}


def _check_summary(check: Any) -> Any:
    """Reduce a check to what summary.json holds, without its long arrays."""
    if isinstance(check, analysis.Comparison):
        return {"distance": check.distance}
    if isinstance(check, analysis.Persistence):
        return _fields_but(check, "survival")
    if isinstance(check, Coefficients):
        return {"lags": check.lags, "diffusion": analysis.diffusion_by_lag(check)[:, 0]}
    if isinstance(check, analysis.TransitionErrors):
        return {"method": check.method, "single_exit_states": check.single_exit.sum()}
    return check


def _fit_summary(study: Study) -> dict[str, Any]:
    assert study.chain.account is not None
    return asdict(study.chain.account) | {"transitions": study.chain.matrix.nnz}


def _rated_speed_summary(study: Study) -> dict[str, Any] | None:
    if study.regions is None:
        return None
    return {
        "value": study.regions.rated_speed,
        "interval": rated_interval(study),
        "rule": study.regions.rule,
    }


def _number_summary(study: Study, name: str) -> dict[str, Any]:
    return {
        "value": study.numbers[name],
        "interval": study.interval(name),
        "method_error": study.method_error(name),
    }


def _reconstruction_summary(relation: analysis.Relation | None) -> dict[str, Any] | None:
    if relation is None:
        return None
    return {"anchor": relation.anchor, "range": relation.x[[0, -1]]}


def summary(study: Study, left_out: dict[str, str], command: str) -> bytes:
    """Make summary.json. `left_out` adds the figures that could not be drawn to the study's."""
    series = study.series
    content = {
        "command": command,
        "settings": study.settings,
        "columns": series.names,
        "units": series.units,
        "start": None if series.start is None else str(series.start),
        "dt": series.dt,
        "rates_per": series.time_unit,
        "reading": series.account,
        "fit": _fit_summary(study),
        "backend": study.simulated.joint.backend,
        "steps_per_second": study.steps_per_second,
        "rated_speed": _rated_speed_summary(study),
        "regions": study.regions,
        **{name: _number_summary(study, name) for name in study.numbers},
        "stops": study.stops,
        "rows": {state: getattr(study.operation, state).sum() for state in STATES},
        "curtailment": operation_report.curtailment_records(study),
        "energy": study.yields,
        "energy_by_month": study.months,
        "events": operation_report.event_records(study),
        "reconstruction": _reconstruction_summary(study.relation),
        "rms_from_iec": curve_errors(study),
        "fixed_points": study.fixed_points,
        "fixed_regions": [_fields_but(region, "mask") for region in study.fixed_regions],
        "checks": {key: _check_summary(check) for key, check in study.checks.items()},
        "left_out": left_out,
        "warnings": study.warnings,
    }
    return tables.summary_json("analysis", content)


def _at_speeds(study: Study, name: str) -> Array:
    """Evaluate a curve at the study's speeds. A missing curve gives NaN, to keep its column."""
    if name not in study.curves:
        return np.full(study.speeds.size, np.nan)
    return study.curves[name](study.speeds)


def _curves_csv(study: Study) -> bytes:
    curves = {name: _at_speeds(study, name) for name in _MAIN_CURVES}
    return tables.columns_csv({"speed": study.speeds} | curves)


def _curve_intervals_csv(study: Study) -> bytes:
    columns = {"speed": study.speeds} | {name: _at_speeds(study, name) for name in CURVES}
    if "iec" in study.uncertainty:
        columns["iec_low"], columns["iec_high"] = study.uncertainty["iec"].interval()
    if "iec" in study.curves:
        columns["iec_method_error"] = study.method_error("iec")
    return tables.columns_csv(columns)


def _reconstruction_csv(relation: analysis.Relation, time_unit: str) -> bytes:
    columns = {
        "speed": relation.x,
        "power": relation.y,
        "dP_dv": relation.slope,
        f"dP_dt (per {time_unit})": relation.time_derivative,
    }
    return tables.columns_csv(columns)


def _arrays_npz(study: Study) -> bytes:
    origins = {"exact": study.exact, "simulated": study.simulated, "measured": study.measured}
    coefficients = {}
    for origin, fields in origins.items():
        for name, km in vars(fields).items():
            coefficients[f"{origin}_{name}"] = km
    return tables.arrays_npz(coefficients)


def data_files(study: Study) -> dict[str, bytes]:
    """Make the tables, arrays and model file, keyed by their paths in the folder."""
    tested = bool(study.uncertainty)
    files = {
        "power_curve.csv": _curves_csv(study),
        "tables/power_curve_intervals.csv": _curve_intervals_csv(study),
        "tables/fixed_points.csv": fixed_points_csv(study.fixed_points, tested=tested),
        "arrays.npz": _arrays_npz(study),
        "model.npz": to_bytes("model", *study.chain.contents()),
    }
    # The bootstrap is of the chain, so it does not apply where the data's own fields are shown.
    bootstraps = study.uncertainty if has_measured_diffusion(study) else {}
    for name, km in vars(shown_fields(study)).items():
        uncertainty = {
            "drift": bootstraps.get(f"{name}_drift"),
            "diffusion": bootstraps.get(f"{name}_diffusion"),
        }
        files[f"tables/{name}_coefficients.csv"] = tables.coefficients_csv(km, uncertainty)
    if study.relation:
        table = _reconstruction_csv(study.relation, study.series.time_unit)
        files["tables/reconstruction.csv"] = table
    return files | operation_report.files(study)
