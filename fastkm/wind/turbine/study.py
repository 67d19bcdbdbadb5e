"""The whole analysis of one turbine."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import analysis
from fastkm.analysis.checks.left_out import LeftOut
from fastkm.analysis.checks.measured import axes_of
from fastkm.analysis.intervals.block_length import FEWEST_BLOCKS
from fastkm.analysis.intervals.bootstrap import Bootstrap
from fastkm.base import checks, limits
from fastkm.base.diagnostics import Diagnosed, Diagnostic, Severity, collected, in_per_cent, warn
from fastkm.base.errors import InputError
from fastkm.base.keywords import naming_keywords
from fastkm.data.account import Account
from fastkm.data.axis import Axis
from fastkm.data.ranges import Ranges, restrict
from fastkm.data.series import Series
from fastkm.engine import backends
from fastkm.models.chain.model import MarkovChain
from fastkm.models.run import Run
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.estimate import estimate
from fastkm.wind.conventions import (
    POWER,
    SECONDS_PER_DAY,
    SPEED,
    by_role,
    speed_step,
    with_evident_units,
)
from fastkm.wind.curves import PowerCurve, as_curve, in_units_of
from fastkm.wind.inputs import as_turbine, turbine_series
from fastkm.wind.operation.classes import Operation, classify, complete_rows
from fastkm.wind.rated import BY_FIXED_POINTS, BY_POWER_CURVE, Regions, paper_points
from fastkm.wind.turbine.chain import STATE_GRID, fit_turbine
from fastkm.wind.turbine.climate import WindClimate
from fastkm.wind.turbine.events import Event, largest_events
from fastkm.wind.turbine.fields import Fields
from fastkm.wind.turbine.findings import TurbineEstimator, TurbineFindings
from fastkm.wind.turbine.levels import warn_if_under_rating, warn_of_new_levels
from fastkm.wind.turbine.model_checks import check_model
from fastkm.wind.turbine.yields import Ledger, Yield

_BLOCK_SECONDS = 7 * SECONDS_PER_DAY
"""The length of the bootstrap's blocks. A week outlasts most weather."""
_MOST_RESTRICTED = 0.03
"""The share of stopped and curtailed rows that the chain may hold without a warning."""
_COMPILING_STEPS = 10**6
"""The length of a first run that compiles the kernels, so that the timed run does not."""

_BINS_OFF = {
    "rated_speed_by_curve": 0.5,
    "transition_speed_by_curve": 0.5,
    "rated_speed_by_diffusion": 1,
}
"""The method error of each speed, in IEC bins. The diffusion's increments span two bins."""


@dataclass(frozen=True, eq=False, repr=False)
class Study(Diagnosed):
    """The result of `analyze`. Whatever the data cannot support is explained in `left_out`.

    Such a finding is None, or absent from its dict.

    Attributes
    ----------
    series : Series
    chain : MarkovChain
    run : Run
    exact : Fields
        The coefficients computed from the transition matrix, which give the fixed points.
    simulated, measured : Fields
        The coefficients estimated from `run`, and from `series`.
    curves : dict
        `iec`, `mode`, `drift_zero`, `reconstructed` and `major_axis`.
    speeds : ndarray
        The IEC bin centres, at which the curves' intervals are given.
    relation : Relation or None
    climate : WindClimate or None
    numbers : dict
    uncertainty : dict
        The block bootstrap of each of `numbers`, and of `iec`, `speed_drift` and the other fields.
    fixed_points : dict
    fixed_regions : list of FixedRegion
    regions : Regions or None
    stops : int
    checks, left_out : dict
    diagnostics : tuple of Diagnostic
        The warnings, with their codes and severities. `warnings` has their texts.
    settings : dict
    steps_per_second : float
    every_row : Series
        The series with its stops, even if they were left out of `series` and the chain.
    operation : Operation
    yields : list of Yield
        The production in each calendar year, if there are several, and last in the whole record.
    months : list of Yield
        The production in each calendar month with data.
    events : list of Event
        The ten largest losses.
    reference : PowerCurve or None
    """

    series: Series
    chain: MarkovChain
    run: Run
    exact: Fields
    simulated: Fields
    measured: Fields
    curves: dict[str, PowerCurve]
    speeds: Array
    relation: analysis.Relation | None
    climate: WindClimate | None
    numbers: dict[str, float]
    uncertainty: dict[str, Bootstrap]
    fixed_points: dict[str, list[analysis.FixedPoint]]
    fixed_regions: list[analysis.FixedRegion]
    regions: Regions | None
    stops: int
    checks: dict[str, Any]
    left_out: dict[str, str]
    diagnostics: tuple[Diagnostic, ...]
    settings: dict[str, Any]
    steps_per_second: float
    every_row: Series
    operation: Operation
    yields: list[Yield]
    months: list[Yield]
    events: list[Event]
    reference: PowerCurve | None = None

    def interval(self, name: str) -> tuple[float, float] | None:
        """The 95 % interval of one of `numbers`, from sampling alone, if there is one.

        Parameters
        ----------
        name : str
            A key of `numbers`.
        """
        if name not in self.uncertainty:
            return None
        low, high = self.uncertainty[name].interval()
        return (float(low), float(high)) if np.isfinite(low) else None

    def method_error(self, name: str) -> Any:
        """Return the systematic error of a finding, which a longer record does not reduce.

        A speed is only as precise as its bins. The IEC curve rounds off the true curve's bends, by
        up to an eighth of its second difference. No such bound is known for the other curves. An
        error of the sensors is not included.

        Parameters
        ----------
        name : str
            A key of `numbers`, or "iec".

        Returns
        -------
        float, or ndarray
            For "iec", the error at each of `speeds`.
        """
        checks.one_of(name, "name", [*self.numbers, *({"iec"} & set(self.curves))])
        if name != "iec":
            return _BINS_OFF.get(name, 0.0) * speed_step(self.series)
        iec = self.curves["iec"](self.speeds)
        bends = np.nan_to_num(np.diff(iec, 2, prepend=np.nan, append=np.nan))
        # A chord misses the middle of a parabola by an eighth of its second difference.
        return np.where(np.isnan(iec), np.nan, np.abs(bends) / 8)

    def __repr__(self) -> str:
        return f"<Study of {self.series!r}: {self.regions}, curves {checks.listed(self.curves)}>"


@dataclass(frozen=True)
class _Execution:
    """The arguments of `analyze` that do not change what it finds."""

    backend: str
    threads: int | None
    progress: bool
    status: Callable[[str], object]

    def joint_field(self, source: Any, axes: Sequence[Axis], *, errors: bool) -> Coefficients:
        return estimate(
            source,
            axes,
            variables=[SPEED, POWER],
            errors=errors,
            # A chain's exact coefficients are computed on the CPU, whatever the backend.
            backend="cpu" if isinstance(source, MarkovChain) else self.backend,
            threads=self.threads,
        )


def _without_stops(series: Series, stops: Array) -> Series:
    account = series.account + Account(dropped={"turbine stopped in good wind": int(stops.sum())})
    return series.replace(values=np.where(stops[:, None], np.nan, series.values), account=account)


def _warn_of_restrictions(operation: Operation, leave_out_stops: bool) -> None:
    complete = complete_rows(operation).sum()
    stopped = operation.stopped.sum() / complete
    curtailed = (operation.curtailed | operation.underperforming).sum() / complete
    in_chain = curtailed if leave_out_stops else stopped + curtailed
    if in_chain > _MOST_RESTRICTED:
        warn(
            "restricted-operation",
            f"Stops fill {in_per_cent(stopped, 1)} of the rows, and curtailment or "
            f"underperformance {in_per_cent(curtailed, 1)}. Curves, rated power and rated speed "
            "describe normal operation. The simulated Markov chain, and what is estimated from "
            "it, includes all these rows.",
            Severity.MINOR,
        )


def _stream(run: Run, axes: Sequence[Axis], execution: _Execution) -> tuple[Fields, float]:
    """The fields of a run, and its steps per second."""
    compiling_run = run.chain.simulate(min(run.steps, _COMPILING_STEPS), seed=0)
    execution.joint_field(compiling_run, axes, errors=False)
    began = time.perf_counter()
    joint = execution.joint_field(run, axes, errors=True)
    seconds = time.perf_counter() - began
    return Fields.of(joint), run.steps / seconds


def _block_rows(series: Series) -> int | None:
    """Return the bootstrap's block length: a week, or less in a short record. None if no clock."""
    if series.time_unit != "s":
        return None
    week = max(1, round(_BLOCK_SECONDS / series.dt))
    longest = max(1, len(series) // FEWEST_BLOCKS)
    if longest < week:
        days = len(series) * series.dt / SECONDS_PER_DAY
        warn(
            "short-record",
            f"The series covers only {days:.3g} days. Its intervals show the scatter within that "
            "time, and are too narrow for the site's climate.",
            Severity.LIMITED,
        )
    return min(week, longest)


def _uncertainty(
    series: Series,
    chain: MarkovChain,
    estimator: TurbineEstimator,
    settings: dict[str, Any],
    execution: _Execution,
) -> dict[str, Bootstrap]:
    resamples = settings["resamples"]
    if not resamples:
        raise InputError("No resamples were asked for.")
    execution.status(f"Refitting to {resamples} resamples for the intervals")
    return analysis.bootstrap(
        series,
        estimator.statistic,
        seed=settings["seed"],
        chain=chain,
        resamples=resamples,
        block=_block_rows(series),
        threads=execution.threads,
        progress=execution.progress,
    )


def _explain_missing_intervals(
    numbers: dict[str, float],
    points: dict[str, list[analysis.FixedPoint]],
    uncertainty: dict[str, Bootstrap],
    left_out: LeftOut,
) -> None:
    for name in numbers:
        if name not in uncertainty:
            continue
        low, _ = uncertainty[name].interval()
        if np.isnan(low):
            share = np.isnan(uncertainty[name].samples).mean()
            what = f"interval of the {name.replace('_', ' ')}"
            left_out[what] = f"It could not be found in {in_per_cent(share)} of the resamples."
    for role, role_points in points.items():
        for point in role_points:
            if point.significant and not point.interval:
                what = f"interval of the {role}'s fixed point at {point.position:.3g}"
                left_out[what] = "Over a tenth of the resamples have no such point."


def _regions(
    speed_points: Sequence[analysis.FixedPoint], findings: TurbineFindings
) -> Regions | None:
    """Place the regions by the paper's three fixed points, or else by the power curve."""
    if three := paper_points(speed_points, findings.curves.get("iec")):
        _, unstable, upper = three
        return Regions(unstable.position, upper.position, BY_FIXED_POINTS)
    if "rated_speed_by_curve" in findings.numbers:
        return Regions(
            transition=findings.numbers["transition_speed_by_curve"],
            rated_speed=findings.numbers["rated_speed_by_curve"],
            rule=BY_POWER_CURVE,
        )
    return None


def rows_within(given: Series, ranges: Ranges | None) -> Series:
    """Give the rows that a study classifies."""
    turbine = as_turbine(given)
    return with_evident_units(restrict(turbine, by_role(turbine, ranges)))


def _study(
    given: Series, ranges: Ranges | None, settings: dict[str, Any], execution: _Execution
) -> Study:
    """Build the study, except for its diagnostics and its reference curve."""
    every_row = rows_within(given, ranges)
    operation = classify(every_row)
    _warn_of_restrictions(operation, settings["leave_out_stops"])
    warn_of_new_levels(every_row, operation)
    series = every_row
    if settings["leave_out_stops"]:
        series = _without_stops(every_row, operation.stops)

    execution.status("Fitting the chain")
    chain = fit_turbine(
        series, bins=settings["bins"], ranges=ranges, estimator=settings["estimator"]
    )
    axes = axes_of(chain)[:2]

    execution.status(f"Streaming {settings['steps']:,} steps")
    run = chain.simulate(settings["steps"], seed=settings["seed"])
    simulated, steps_per_second = _stream(run, axes, execution)
    measured = Fields.of(execution.joint_field(series, axes, errors=True))

    estimator = TurbineEstimator(every_row, operation, measured, settings["rated_power"])
    findings = estimator.find(chain)
    if settings["rated_power"] and "iec" in findings.curves:
        warn_if_under_rating(findings.curves["iec"], settings["rated_power"])
    if estimator.noise_partly_shared:
        warn(
            "distant-anemometer",
            "Speed and power share only part of their noise, as when the wind is measured at a "
            "mast. Trust the reconstructed curve no further than it agrees with the IEC curve.",
        )
    left_out = findings.left_out
    resample = partial(_uncertainty, series, chain, estimator, settings, execution)
    uncertainty = left_out.attempt("intervals and significance", resample) or {}

    execution.status("Finding fixed points, and checking the model")
    points = {
        "speed": analysis.fixed_points(findings.exact.speed, uncertainty.get("speed_drift")),
        "power": analysis.fixed_points(findings.exact.power, uncertainty.get("power_drift")),
    }
    _explain_missing_intervals(findings.numbers, points, uncertainty, left_out)
    fixed_regions = left_out.attempt(
        "fixed-point regions",
        lambda: analysis.fixed_regions(findings.exact.joint, uncertainty.get("joint_drift")),
    )
    model_checks = check_model(series, run, left_out)
    ledger = Ledger(
        every_row, operation, findings.numbers.get("rated_power"), findings.curves.get("iec")
    )
    years = ledger.by("year")
    return Study(
        series=series,
        chain=chain,
        run=run,
        exact=findings.exact,
        simulated=simulated.backed_by(measured),
        measured=measured.backed_by(measured),
        curves={name: in_units_of(series, curve) for name, curve in findings.curves.items()},
        speeds=estimator.speeds,
        relation=findings.relation,
        climate=findings.climate,
        numbers=findings.numbers,
        uncertainty=uncertainty,
        fixed_points=points,
        fixed_regions=fixed_regions or [],
        regions=_regions(points["speed"], findings),
        stops=int(operation.stops.sum()),
        checks=model_checks,
        left_out=left_out,
        diagnostics=(),
        settings=settings,
        steps_per_second=steps_per_second,
        every_row=every_row,
        operation=operation,
        yields=[*(years if len(years) > 1 else []), ledger.whole()],
        months=ledger.by("month"),
        events=largest_events(every_row, operation),
    )


def _checked_resamples(resamples: int) -> int:
    if not resamples:
        return resamples
    return checks.whole(resamples, "resamples", limits.FEWEST_RESAMPLES, limits.RESAMPLES)


@naming_keywords
def analyze(
    series: Series,
    *,
    bins: Sequence[int] = STATE_GRID,
    ranges: Ranges | None = None,
    steps: int = 2 * 10**7,
    seed: int = 0,
    resamples: int = 200,
    estimator: str = "two-step",
    leave_out_stops: bool = False,
    rated_power: float | None = None,
    reference: Any = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: bool = False,
    status: Callable[[str], object] = lambda _: None,
) -> Study:
    """Fit a Markov chain to a turbine, and estimate its fields, power curves, regions and losses.

    With `resamples=0` there are no intervals, and so no significant fixed points.

    Parameters
    ----------
    series : Series or DataFrame
        Speed, power and optionally direction.
    bins : list of int
        The numbers of bins of speed, power and direction.
    ranges : dict, optional
        Limits of "speed" or "power", beyond which values count as missing.
    steps : int
        The length of the simulated run.
    seed : int
        The seed of the random numbers.
    resamples : int
        The number of bootstrap resamples for the intervals: 0, or at least 39.
    estimator : {"two-step", "one-step"}
        Whether the likelihood includes two-step transitions as well as one-step ones.
    leave_out_stops : bool
        Whether the chain too is fitted without stops. The curves always are.
    rated_power : float, optional
        The rated power. By default, the level of the power curve's plateau.
    reference : PowerCurve, array or path, optional
        A curve to draw beside the others: two columns, speed and power.
    backend : {"auto", "cpu", "gpu"}
        Where to compute.
    threads : int, optional
        The number of threads. By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.
    status : callable
        A function that is called with a description of each stage as it begins.

    Returns
    -------
    Study
    """
    series = turbine_series(series)
    backends.choose(backend, threads)  # refuse a bad backend before the slow fit
    settings: dict[str, Any] = {
        "bins": [checks.whole(count, "The number of bins", 1) for count in bins],
        "ranges": {str(name): list(ends) for name, ends in (ranges or {}).items()},
        "steps": checks.whole(steps, "steps", 2, limits.STEPS),
        "seed": checks.whole(seed, "seed", 0),
        "resamples": _checked_resamples(resamples),
        "estimator": estimator,
        "leave_out_stops": bool(leave_out_stops),
        "rated_power": None if rated_power is None else checks.positive(rated_power, "rated_power"),
    }
    curve = None if reference is None else as_curve(reference)
    execution = _Execution(backend, threads, progress, status)
    with collected(series.account.diagnostics) as noted:
        study = _study(series, ranges, settings, execution)
    return replace(study, diagnostics=tuple(noted), reference=curve)
