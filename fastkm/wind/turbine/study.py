"""The whole analysis of one turbine."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import analysis
from fastkm.analysis.intervals.bootstrap import FEWEST_BLOCKS, Bootstrap
from fastkm.base import checks, limits
from fastkm.base.errors import InputError, noting_warnings, warn
from fastkm.data.ranges import Ranges, ranged_bins, restrict
from fastkm.data.series import Account, Series
from fastkm.engine import backends
from fastkm.models.chain.fit import fit
from fastkm.models.chain.model import MarkovChain
from fastkm.models.run import Run
from fastkm.moments.estimate import estimate
from fastkm.wind.conventions import ROLES, compass, speed_and_power, speed_step, with_evident_units
from fastkm.wind.curves import PowerCurve, as_curve
from fastkm.wind.operation import Operation, classify
from fastkm.wind.rated import Regions, paper_points
from fastkm.wind.turbine.climate import WindClimate
from fastkm.wind.turbine.fields import Fields
from fastkm.wind.turbine.findings import Finder
from fastkm.wind.turbine.model_checks import check_model
from fastkm.wind.turbine.yields import Yield, yields

STATE_GRID = (60, 80, 12)
_BLOCK_SECONDS = 7 * 86400
_RESTRICTED = 0.03

_BINS_OFF = {
    "rated_speed_by_curve": 0.5,
    "transition_speed_by_curve": 0.5,
    "rated_speed_by_diffusion": 1,
}
"""In IEC bins. A response is that of steps, which reach into the next bin."""


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `analyze` found. What the data cannot support is absent or None, and in `left_out`.

    Attributes
    ----------
    series : Series
    chain : MarkovChain
    run : Run
    exact : Fields
        From the transition matrix. The fixed points rest on these.
    simulated, measured : Fields
    curves : dict
        `iec`, `mode`, `drift_zero`, `reconstructed` and `major_axis`.
    speeds : ndarray
        The IEC bin centres, at which the curves' intervals are given.
    relation : Relation or None
    climate : WindClimate or None
    numbers : dict
    uncertainty : dict
        For each of `numbers` and `curves`, and `speed_drift`, `joint_diffusion` and so on.
    fixed_points : dict
    fixed_regions : list of FixedRegion
    regions : Regions or None
    stops : int
    checks, left_out : dict
    warnings : tuple of str
    settings : dict
    steps_per_second : float
    every_row : Series
        `series`, with its stops even if the chain is without.
    operation : Operation
    yields : list of Yield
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
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    steps_per_second: float
    every_row: Series
    operation: Operation
    yields: list[Yield]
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
        """How far a finding may be off however long the record.

        A speed is read from bins. The IEC curve cuts its bends, by up to an eighth of its second
        difference. Any other curve is off by that and by its distance from the IEC curve. An error
        of the sensors is not included.

        Parameters
        ----------
        name : str
            A key of `numbers` or of `curves`.

        Returns
        -------
        float, or ndarray
            For a curve, at each of `speeds`; NaN where there is no IEC curve.
        """
        if name not in self.curves:
            checks.one_of(name, "name", [*self.numbers, *self.curves])
            return _BINS_OFF.get(name, 0.0) * speed_step(self.series)
        if "iec" not in self.curves:
            return self.speeds * np.nan
        iec = self.curves["iec"](self.speeds)
        bends = np.nan_to_num(np.diff(iec, 2, prepend=np.nan, append=np.nan))
        return np.abs(bends) / 8 + np.abs(self.curves[name](self.speeds) - iec)

    def __repr__(self) -> str:
        return f"<Study of {self.series!r}: {self.regions}, curves {checks.listed(self.curves)}>"


def by_role(series: Series, ranges: Ranges | None) -> Ranges:
    """Ranges may name a role in place of a column."""
    roles = {role: k for k, role in enumerate(ROLES[: len(series.names)])}
    return {roles.get(name, name): ends for name, ends in (ranges or {}).items()}


def fit_turbine(
    series: Series,
    *,
    bins: Sequence[int] = STATE_GRID,
    ranges: Ranges | None = None,
    estimator: str = "two-step",
    state_values: str = "centre",
) -> MarkovChain:
    """The chain on speed x power x direction cells, with the direction circular.

    Parameters
    ----------
    series : Series
        Speed, power and optionally direction.
    bins : list of int
        The cells of speed, power and direction.
    ranges : dict, optional
        Limits of "speed" or "power", beyond which values count as missing.
    estimator : {"two-step", "one-step"}
        Whether pairs two steps apart count too.
    state_values : {"centre", "mean"}
        What a state stands for: its cell's centre, or the mean of the data in it.

    Returns
    -------
    MarkovChain
    """
    speed_and_power(series)
    width = len(series.names)
    if not width <= len(bins) <= 3:
        raise InputError(f"bins needs a count for each of {checks.listed(ROLES[:width])}.")
    grid = ranged_bins(series, bins[:width], by_role(series, ranges))
    if width == 3:
        grid[2] = compass(series, bins[2])
    return fit(series, grid, estimator=estimator, state_values=state_values)


def _without(series: Series, stops: Array) -> Series:
    account = series.account + Account(dropped={"turbine stopped in good wind": int(stops.sum())})
    return series.replace(values=np.where(stops[:, None], np.nan, series.values), account=account)


def _block(series: Series) -> int | None:
    """A week, which outlasts most weather, unless that leaves too few blocks."""
    if series.time_unit != "s":
        return None
    week, most = max(1, round(_BLOCK_SECONDS / series.dt)), max(1, len(series) // FEWEST_BLOCKS)
    if most < week:
        warn(
            f"The series covers only {len(series) * series.dt / 86400:.3g} days. Its intervals "
            "show the scatter within that time, and are too narrow for the site's climate."
        )
    return min(week, most)


def _warn_of_restrictions(operation: Operation, without_stops: bool) -> None:
    complete = (operation.normal | operation.stopped | operation.curtailed).sum()
    stopped, curtailed = operation.stopped.sum() / complete, operation.curtailed.sum() / complete
    if stopped * (not without_stops) + curtailed > _RESTRICTED:
        warn(
            f"The turbine stands still in {stopped:.1%} of the rows, and is curtailed in "
            f"{curtailed:.1%}. Curves, rated power and rated speed describe normal operation. The "
            "chain, its fields and the power's fixed points include such rows."
        )


def _explain_missing_intervals(
    numbers: dict[str, float],
    points: dict[str, list[analysis.FixedPoint]],
    spread: dict[str, Bootstrap],
    left_out: dict[str, str],
) -> None:
    for name in (name for name in numbers if name in spread):
        if np.isnan(spread[name].interval()[0]):
            share = np.isnan(spread[name].samples).mean()
            left_out[f"interval of the {name.replace('_', ' ')}"] = (
                f"It could not be found in {share:.0%} of the resamples."
            )
    for role, found in points.items():
        for point in (point for point in found if point.significant and not point.interval):
            left_out[f"interval of the {role}'s fixed point at {point.position:.3g}"] = (
                "Over a tenth of the resamples have no such point."
            )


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
    """Fit a chain to speed, power and direction, and find what it says of the turbine.

    With `resamples=0` there are no intervals, and so no significant fixed points.

    Parameters
    ----------
    series : Series
        Speed, power and optionally direction.
    bins : list of int
        The cells of speed, power and direction.
    ranges : dict, optional
        Limits of "speed" or "power", beyond which values count as missing.
    steps : int
        Of the synthetic chain.
    seed : int
        Of the random numbers.
    resamples : int
        For the intervals: 0, or at least 39.
    estimator : {"two-step", "one-step"}
        Whether pairs two steps apart count too.
    leave_out_stops : bool
        Whether the chain too is fitted without stops. The curves always are.
    rated_power : float, optional
        By default, where the curve levels off.
    reference : PowerCurve, array or path, optional
        A curve to draw beside the others: two columns, speed and power.
    backend : {"auto", "cpu", "gpu"}
        Where to compute.
    threads : int, optional
        By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.
    status : callable
        Is told of each stage as it begins.

    Returns
    -------
    Study
    """
    speed_and_power(series)
    backends.choose(backend, threads)
    settings: dict[str, Any] = {
        "bins": [checks.whole(count, "The number of bins", 1) for count in bins],
        "ranges": {str(name): list(ends) for name, ends in (ranges or {}).items()},
        "steps": checks.whole(steps, "steps", 2, limits.STEPS),
        "seed": checks.whole(seed, "seed", 0),
        "resamples": resamples
        and checks.whole(resamples, "resamples", limits.FEWEST_RESAMPLES, limits.RESAMPLES),
        "estimator": estimator,
        "leave_out_stops": bool(leave_out_stops),
        "rated_power": None if rated_power is None else checks.positive(rated_power, "rated_power"),
    }
    curve = None if reference is None else as_curve(reference)
    with noting_warnings(series.account.warnings) as noted:
        parts = _study(series, ranges, settings, backend, threads, progress, status)
    return Study(**parts, warnings=tuple(noted), settings=settings, reference=curve)


def _study(
    every_row: Series,
    ranges: Ranges | None,
    settings: dict[str, Any],
    backend: str,
    threads: int | None,
    progress: bool,
    status: Callable[[str], object],
) -> dict[str, Any]:
    every_row = with_evident_units(restrict(every_row, by_role(every_row, ranges)))
    operation = classify(every_row)
    _warn_of_restrictions(operation, settings["leave_out_stops"])
    series = _without(every_row, operation.stops) if settings["leave_out_stops"] else every_row
    status("Fitting the chain")
    chain = fit_turbine(
        series, bins=settings["bins"], ranges=ranges, estimator=settings["estimator"]
    )
    axes = (chain.axes or ())[:2]
    options: dict[str, Any] = {"variables": [0, 1], "backend": backend, "threads": threads}

    status(f"Streaming {settings['steps']:,} steps")
    run = chain.simulate(settings["steps"], seed=settings["seed"])
    estimate(chain.simulate(min(run.steps, 10**6), seed=0), axes, **options)  # compiles
    began = time.perf_counter()
    simulated = estimate(run, axes, errors=True, **options)
    rate = run.steps / (time.perf_counter() - began)
    measured = Fields.of(estimate(series, axes, errors=True, **options))

    finder = Finder(every_row, operation, measured, settings["rated_power"])
    found = finder.find(chain)
    exact, left_out = found.exact, found.left_out
    if finder.reconstructor and finder.reconstructor.caution:
        warn(finder.reconstructor.caution)

    def resample() -> dict[str, Bootstrap]:
        if not settings["resamples"]:
            raise InputError("No resamples were asked for.")
        status(f"Refitting to {settings['resamples']} resamples for the intervals")
        return analysis.bootstrap(
            series,
            finder.statistic,
            seed=run.seed,
            chain=chain,
            resamples=settings["resamples"],
            block=_block(series),
            threads=threads,
            progress=progress,
        )

    spread = left_out.attempt("intervals and significance", resample) or {}
    status("Finding fixed points, and checking the model")
    points = {
        role: analysis.fixed_points(getattr(exact, role), spread.get(f"{role}_drift"))
        for role in ROLES[:2]
    }
    _explain_missing_intervals(found.numbers, points, spread, left_out)
    regions = None
    if three := paper_points(points["speed"], found.curves.get("iec")):
        regions = Regions(three[1].position, three[2].position, "fixed points")
    elif "rated_speed_by_curve" in found.numbers:
        ends = (found.numbers[f"{name}_speed_by_curve"] for name in ("transition", "rated"))
        regions = Regions(next(ends), next(ends), "power curve")
    vanishing = left_out.attempt(
        "fixed-point regions",
        lambda: analysis.fixed_regions(exact.joint, spread.get("joint_drift")),
    )
    return {
        **vars(found),
        "series": series,
        "chain": chain,
        "run": run,
        "simulated": Fields.of(simulated).backed_by(measured),
        "measured": measured.backed_by(measured),
        "speeds": finder.grid,
        "uncertainty": spread,
        "fixed_points": points,
        "fixed_regions": vanishing or [],
        "regions": regions,
        "stops": int(operation.stops.sum()),
        "every_row": every_row,
        "operation": operation,
        "yields": yields(every_row, operation, found.numbers.get("rated_power")),
        "checks": check_model(series, run, left_out),
        "steps_per_second": rate,
    }
