"""The study of a table whose increments are binned by other variables, such as a driver."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.checks.left_out import LeftOut
from fastkm.analysis.checks.table import INTERVALS
from fastkm.analysis.fields.fixed_points import FixedPoint, fixed_points
from fastkm.analysis.fields.own_bins import means_along
from fastkm.analysis.intervals.bootstrap import Bootstrap, bootstrap
from fastkm.analysis.intervals.resample import Resample
from fastkm.base.diagnostics import Diagnosed, Diagnostic, collected
from fastkm.data.series import Series
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.estimate import estimate


@dataclass(frozen=True)
class DrivenStudy(Diagnosed):
    series: Series
    coefficients: Coefficients
    uncertainty: dict[str, Bootstrap]
    """The bootstraps of "drift" and "diffusion". Empty without resamples."""
    fixed_points: dict[str, list[FixedPoint]]
    """The fixed points of a variable that is binned with one driver, in each bin of the driver."""
    left_out: LeftOut
    diagnostics: tuple[Diagnostic, ...]


def _points_by_driver(km: Coefficients, drift: Bootstrap | None) -> dict[str, list[FixedPoint]]:
    drivers = [k for k, name in enumerate(km.given) if name not in km.names]
    if len(km.given) != 2 or len(drivers) != 1:
        return {}
    (k,) = drivers
    points = {}
    for place, (centre, mean) in enumerate(zip(km.centres[k], means_along(km, k), strict=True)):
        drift_in_bin = drift and replace(
            drift, estimate=drift.estimate.take(place, k), samples=drift.samples.take(place, k + 1)
        )
        label = f"{km.given[1 - k]} at {km.given[k]} = {mean:.6g}"
        points[label] = fixed_points(km.sel(**{km.given[k]: centre}), drift_in_bin)
    return points


def study_driven(
    data: Any,
    series: Series,
    bins: Any,
    moments: Mapping[str, Any],
    pairs: Mapping[str, Any],
    *,
    seed: int,
    resamples: int,
    backend: str,
    threads: int | None,
) -> DrivenStudy:
    """Estimate the coefficients given a driver, with their intervals and fixed points.

    `moments` and `pairs` are options of `estimate`: what to sum, and of which columns.
    """
    chosen = {name: pairs[name] for name in ("variables", "given")}
    row_options = {name: x for name, x in pairs.items() if name not in chosen}
    left_out = LeftOut()
    with collected(series.account.diagnostics) as noted:
        km = estimate(data, bins, **moments, **pairs, backend=backend, threads=threads)

        def statistic(resample: Resample) -> dict[str, Array]:
            # The data settle which bins are shown, so a resample masks none by its own counts.
            again = resample.estimate(list(km.axes), **chosen, **{**moments, "min_count": 1})
            again = again.where(np.isfinite(km.drift[..., 0]))
            return {"drift": again.drift, "diffusion": again.diffusion}

        def resampled() -> dict[str, Bootstrap]:
            options = {"resamples": resamples, "threads": threads, "progress": True}
            return bootstrap(data, statistic, seed=seed, **options, **row_options)

        uncertainty = (left_out.attempt(INTERVALS, resampled) if resamples else None) or {}
    points = _points_by_driver(km, uncertainty.get("drift"))
    return DrivenStudy(series, km, uncertainty, points, left_out, tuple(noted))
