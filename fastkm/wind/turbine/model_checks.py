"""The checks of a turbine's chain and data, gathered for the report."""

from typing import Any

import numpy as np

from fastkm import analysis
from fastkm.data.series import Series
from fastkm.models.run import Run
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.estimate import estimate
from fastkm.wind.conventions import ROLES
from fastkm.wind.turbine.fields import FEWEST_IN_BIN
from fastkm.wind.turbine.findings import LeftOut

_CHECK_STEPS = 2 * 10**6
_LAGS = [1, 2, 3, 4, 6]


def check_model(series: Series, run: Run, left_out: LeftOut) -> dict[str, Any]:
    """Each check's result by name. One that cannot be made goes into `left_out`."""
    chain, results = run.chain, {}
    short = chain.simulate(min(run.steps, _CHECK_STEPS), seed=run.seed)
    day = round(86400 / series.dt) if series.time_unit == "s" else 144
    lags = max(1, min(max(3 * day, 24), 2000, len(series) // 4))

    def check(name: str, function: Any, *arguments: Any, **options: Any) -> None:
        if (found := left_out.attempt(name, lambda: function(*arguments, **options))) is not None:
            results[name] = found

    def by_lag(k: int) -> Coefficients:
        km = estimate(series, 20, variables=k, lags=_LAGS, order=4, min_count=FEWEST_IN_BIN)
        analysis.diffusion_by_lag(km)  # refuses data in which no bin is well filled
        return km

    for k, role in enumerate(ROLES[: len(series.names)]):
        check(f"{role} density", analysis.compare_density, chain, series, k)
    check("joint density", analysis.compare_density, chain, series, [0, 1])
    for k, role in enumerate(ROLES[:2]):
        check(
            f"{role} autocorrelation", analysis.compare_autocorrelation, chain, series, k, lags=lags
        )
        check(f"{role} persistence", analysis.compare_persistence, short, series, k)
        check(f"{role} daily cycle", analysis.compare_daily_cycle, short, series, k)
        check(
            f"{role} Chapman-Kolmogorov",
            analysis.chapman_kolmogorov,
            series,
            seed=run.seed,
            variables=k,
        )
        check(f"{role} by lag", by_lag, k)
    edges = chain.axes[0].edges
    calm = edges[np.abs(edges - np.nanquantile(series.values[:, 0], 0.25)).argmin()]
    lulls = {"threshold": calm, "longest": max(7 * day, 100), "lulls": True}
    check("speed lulls", analysis.compare_persistence, short, series, 0, **lulls)
    check("held-out coverage", analysis.held_out_coverage, chain, series)
    check("stationarity", analysis.stationarity, short)
    check("Cramer-Rao bound", analysis.cramer_rao, chain)
    return results
