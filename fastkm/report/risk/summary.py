"""A risk assessment as summary.json."""

from typing import Any

import numpy as np

from fastkm.report.page import tables
from fastkm.report.risk.statements import DECADE
from fastkm.wind import LongTerm, Outlook, Risk
from fastkm.wind.risk.outlook import STORAGE_PERIODS


def _annual_energy(outlook: Outlook, unit: str) -> dict[str, Any] | None:
    if not outlook.energy():
        return None
    decade = outlook.energy(DECADE) | {"weather_only": outlook.energy(DECADE, weather_only=True)}
    return {
        "unit": unit,
        **outlook.energy(),
        "weather_only": outlook.energy(weather_only=True),
        "record_error": outlook.record_error,
        "ten_years": decade if outlook.energy(DECADE) else None,
    }


def _figures(outlook: Outlook, unit: str) -> dict[str, Any]:
    ramps = {
        f"{length:g}": {"q99": q99, "q999": q999} for length, (q99, q999) in outlook.ramps.items()
    }
    storage = {}
    for share, stores in outlook.storage.items():
        by_period = {f"once_in_{n}": np.quantile(stores, 1 - 1 / n) for n in STORAGE_PERIODS}
        storage[share] = {"unit": unit, **by_period}
    return {
        "years": outlook.years,
        "rated_power": outlook.rated_power,
        "mean_power": outlook.mean_power,
        "coverage": outlook.coverage,
        "annual_energy": _annual_energy(outlook, unit),
        "lull_hours_by_return_period": outlook.lulls,
        "ramps_by_hours": ramps,
        "storage_by_share": storage,
    }


def _long_term(correction: LongTerm) -> dict[str, Any]:
    return {
        "name": correction.reference.names[0],
        "offset_hours": correction.offset_hours,
        "correlation": correction.correlation,
        "daily_correlation": correction.daily_correlation,
        "mean_speed_by_period": correction.periods,
        "windiness": correction.windiness,
        "rank": correction.rank,
        "p50_before": correction.p50_before,
        "shift": correction.shift,
    }


def summary_of(risk: Risk, command: str) -> bytes:
    content = {
        "command": command,
        "settings": risk.settings,
        "units": risk.series.units,
        "assumed_power_unit": risk.assumed_power_unit,
        "dt": risk.series.dt,
        **_figures(risk.outlook, risk.energy_unit),
        "annual_spread": risk.annual_spread,
        "shift": risk.shift,
        "long_term": risk.long_term and _long_term(risk.long_term),
        "outages": [
            vars(outage) | {"begin": outage.begin and str(outage.begin)} for outage in risk.outages
        ],
        "without_stops": risk.without_stops and _figures(risk.without_stops, risk.energy_unit),
        "total_from": risk.total_from or None,
        "turbines": {name: _figures(x, risk.energy_unit) for name, x in risk.turbines.items()},
        "checks": {c.name: vars(c) | {"passed": c.passed, "failed": c.failed} for c in risk.checks},
        "reading": risk.accounts,
        "left_out": risk.left_out,
        "warnings": risk.warnings,
    }
    return tables.summary_json("risk", content)
