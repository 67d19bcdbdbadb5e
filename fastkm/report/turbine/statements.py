"""A turbine's findings and model checks in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastkm import analysis
from fastkm.report.field_plots import SUPPORTED
from fastkm.report.page.wording import amount, between, duration, number, percent
from fastkm.report.turbine import operation as operation_report
from fastkm.wind.rated import paper_points
from fastkm.wind.turbine.study import Study

Statement = tuple[str, str]
_MISPLACED, _MEMORY_GAP, _CYCLE, _COVERED, _FEW_ROWS = 0.1, 0.1, 0.15, 0.8, 4000


def curve_errors(study: Study) -> dict[str, float]:
    """Each curve's RMS distance from the IEC curve over the reconstruction's range, as a share
    of rated power, or of the highest measured power if that is unknown."""
    if "iec" not in study.curves or study.relation is None:
        return {}
    iec, speeds = study.curves["iec"], study.speeds[np.isfinite(study.relation(study.speeds))]
    scale = study.numbers.get("rated_power", iec.power.max())
    gaps = {name: (curve(speeds) - iec(speeds)) / scale for name, curve in study.curves.items()}
    return {
        name: float(np.sqrt(np.nanmean(gap**2)))
        for name, gap in gaps.items()
        if name != "iec" and np.isfinite(gap).any()
    }


def rated_interval(study: Study) -> tuple[float, float] | None:
    three = paper_points(study.fixed_points["speed"], study.curves.get("iec"))
    return three[2].interval if three else study.interval("rated_speed_by_curve")


def fixed_point_statement(name: str, unit: str, points: Sequence[analysis.FixedPoint]) -> Statement:
    significant = [point for point in points if point.significant]
    others = len(points) - len(significant)
    noise = f" Sign changes of the drift that could be noise: {others}." if others else ""
    if not significant:
        return f"The data support no fixed point of {name}.", noise.strip()
    described = [
        f"{'stable (it returns there)' if point.stable else 'unstable (it moves away)'} near "
        + amount(point.position, unit, point.interval)
        + (" (no interval: over a tenth of the resamples lack it)" * (point.interval is None))
        for point in significant
    ]
    count = "one fixed point" if len(significant) == 1 else f"{len(significant)} fixed points"
    return f"{name[0].upper()}{name[1:]} has {count}:", "; ".join(described) + "." + noise


def findings(study: Study) -> Iterator[Statement]:
    speed, power = study.series.units[:2]
    numbers, regions = study.numbers, study.regions

    def told(name: str, unit: str) -> str:
        return amount(numbers[name], unit, study.interval(name), study.method_error(name))

    if "rated_power" in numbers:
        given = study.settings["rated_power"]
        yield (
            f"Rated power: {amount(given, power) if given else told('rated_power', power)}.",
            "As you gave it." if given else "The measured curve levels off there.",
        )
    if regions:
        by_points = regions.rule == "fixed points"
        rule = (
            "upper stable fixed point of the wind speed"
            if by_points
            else "speed at which the IEC curve reaches 95 % of rated power"
        )
        rest = f"That is the {rule}."
        if by_points and "rated_speed_by_curve" in numbers:
            rest += (
                " The IEC curve reaches 95 % of rated power at "
                f"{told('rated_speed_by_curve', speed)}."
            )
        if "rated_speed_by_diffusion" in numbers:
            rest += (
                " The power's response to gusts falls to half its peak at "
                f"{told('rated_speed_by_diffusion', speed)}."
            )
        off = 0.0 if by_points else study.method_error("rated_speed_by_curve")
        yield (
            f"Rated speed: {amount(regions.rated_speed, speed, rated_interval(study), off)}.",
            rest,
        )
    if study.relation and "reconstructed" in (errors := curve_errors(study)):
        base = "rated" if "rated_power" in numbers else "the highest measured"
        yield (
            f"Drift and diffusion give the power curve to {percent(errors['reconstructed'])} of "
            f"{base} power.",
            "That is its RMS distance from the IEC curve over "
            f"{between((study.relation.x[0], study.relation.x[-1]), speed)}, starting from one "
            f"measured point at {amount(study.relation.anchor[0], speed)}.",
        )
    if study.climate:
        yield (
            f"Mean wind speed: {told('wind_mean', speed)}.",
            f"The best Weibull law has shape {told('wind_shape', '')}, scale "
            f"{told('wind_scale', speed)} and its mode at {amount(study.climate.mode, speed)}. "
            f"For 3 % of the time the wind exceeds {told('wind_threshold', speed)}.",
        )
    if study.uncertainty:
        for role, unit in (("speed", speed), ("power", power)):
            yield fixed_point_statement(f"the {role}", unit, study.fixed_points[role])
        if held := [r for r in study.fixed_regions if (r.support or 0) >= SUPPORTED]:
            places = (
                f"{amount(r.centre[0], speed)} and {amount(r.centre[1], power)} ({r.kind})"
                for r in held
            )
            yield (
                "Both drifts vanish together",
                f"near {'; '.join(places)}, in at least 95 % of the resamples.",
            )
    if regions:
        yield (
            f"Regions: III below {amount(regions.transition, speed)}, II up to "
            f"{amount(regions.rated_speed, speed)}, I above.",
            "The paper numbers them in the reverse of the industry's order. "
            + (
                "The unstable and the upper stable fixed point of the speed divide them."
                if regions.rule == "fixed points"
                else "Three significant fixed points of the speed, the last near rated power, "
                "would divide them, but these data do not show that. The limits are where the "
                "IEC curve reaches 70 % and 95 % of rated power."
            ),
        )
    yield from operation_report.findings(study)


def _long_spells(check: analysis.Persistence) -> list[float]:
    """In the data and in the chain, the steps that one spell in a hundred outlasts."""
    curves = check.survival
    return [
        float(curves.x[min(int(np.sum(y > 0.01)), y.size - 1)]) for y in (curves.data, curves.chain)
    ]


def _short_lulls(check: analysis.Persistence) -> bool:
    measured, own = _long_spells(check)
    return own < 0.8 * measured


def _verdict(study: Study) -> Statement:
    """What the chain can stand in for, from its distributions and its memory."""
    checks, faults = study.checks, []
    worst = max(checks[f"{role} density"].distance for role in ("speed", "power"))
    if (check := checks.get("speed autocorrelation")) and check.distance > _MEMORY_GAP:
        faults.append("its memory is not the wind's")
    if (check := checks.get("speed daily cycle")) and check.distance > _CYCLE * np.nanstd(
        study.series.values[:, 0]
    ):
        faults.append("it lacks the daily cycle")
    if (check := checks.get("speed lulls")) and _short_lulls(check):
        faults.append("its long lulls are too short")
    if worst > _MISPLACED:
        return (
            "Verdict: no.",
            f"The chain misplaces {percent(worst)} of the probability of speed or power, so its "
            "runs and its fixed points are not this turbine's. The power curves do not rest on it.",
        )
    coverage = checks.get("held-out coverage")
    if len(study.series) < _FEW_ROWS or (coverage and coverage.states < _COVERED):
        faults.append("the record is too thin for these cells")
    if faults:
        return (
            "Verdict: for single steps, yes; for long spells, no.",
            "The chain has the data's distributions, and serves for drift and diffusion. Do not "
            f"use its runs for lulls, storage or yearly energy: {', and '.join(faults)}.",
        )
    return "Verdict: yes.", "The chain has the data's distributions and memory, as far as checked."


def model_checks(study: Study) -> Iterator[Statement]:
    yield _verdict(study)
    checks, series = study.checks, study.series
    distances = [
        f"{name.removesuffix(' density')} {percent(check.distance)}"
        for name, check in checks.items()
        if name.endswith("density")
    ]
    yield (
        "Distributions.",
        f"The share of probability that the chain misplaces: {', '.join(distances)}.",
    )
    if (check := checks.get("speed autocorrelation")) and np.isfinite(check.distance):
        verdict = (
            "The chain forgets too soon"
            if np.nanmean(check.data - check.chain) > 0.05
            else "The chain remembers about as long as the data"
        )
        yield (
            "Memory.",
            f"{verdict}: after {duration(series, check.x[-1])} the speed's autocorrelation is "
            f"{check.data[-1]:.2f} in the data and {check.chain[-1]:.2f} in the chain.",
        )
    if check := checks.get("speed persistence"):
        yield (
            "Persistence.",
            f"A spell of wind above {amount(check.threshold, series.units[0])} lasts on average "
            f"{duration(series, check.mean_data)} in the data and "
            f"{duration(series, check.mean_chain)} in the chain.",
        )
    if check := checks.get("speed lulls"):
        yield (
            "Lulls.",
            f"The chain {'ends them too soon' if _short_lulls(check) else 'is like the data'}: "
            f"one below {amount(check.threshold, series.units[0])} lasts on average "
            f"{duration(series, check.mean_data)} in the data and "
            f"{duration(series, check.mean_chain)} in the chain. The longest hundredth last over "
            f"{' and '.join(duration(series, x) for x in _long_spells(check))}.",
        )
    if check := checks.get("speed daily cycle"):
        swing = np.nanmax(check.data) - np.nanmin(check.data)
        yield (
            "Daily cycle.",
            f"The mean speed varies by {amount(swing, series.units[0])} over the day. The chain "
            "has no such cycle.",
        )
    if check := checks.get("held-out coverage"):
        yield (
            "Coverage.",
            "With each fifth of the data held out in turn, the rest had seen "
            f"{percent(check.states)} of its states and {percent(check.transitions)} of its "
            "steps. The chain cannot make a step that it never saw.",
        )
    for role in ("speed", "power"):
        if check := checks.get(f"{role} Chapman-Kolmogorov"):
            verdict = (
                "has memory beyond one step"
                if check.p_value <= 0.05
                else "shows no memory beyond one step"
            )
            yield (
                f"Markov property of the {role}.",
                f"Taken alone, it {verdict}: the Chapman-Kolmogorov distance is "
                f"{number(check.distance, 2)}, where chance gives {number(check.expected, 2)} (p "
                f"= {check.p_value:.2f}).",
            )
    if check := checks.get("speed by lag"):
        first, *_, last = analysis.diffusion_by_lag(check)[:, 0]
        yield (
            "Dependence on the lag.",
            f"At {check.lags[-1]} steps the speed's diffusion is "
            f"{percent(last / first if first else np.nan)} of that at one step. The further this "
            "is from 100 %, the more the coefficients belong to this sampling interval.",
        )
    if check := checks.get("stationarity"):
        yield (
            "Stationarity.",
            "The run's means hold steady."
            if check.stationary
            else "The run's means drift: it may be too short.",
        )
    if check := checks.get("Cramer-Rao bound"):
        relative = np.median(check.sigma.data / study.chain.matrix.data)
        yield (
            "Transition probabilities.",
            f"The median one is uncertain by at least {percent(relative)} of its value "
            f"(Cramér-Rao bound, {check.method}). {check.single_exit.sum():,} states were only "
            "ever left one way, so theirs cannot be judged.",
        )
