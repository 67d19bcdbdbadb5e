"""A turbine's findings in plain words."""

from collections.abc import Iterator

from fastkm.report.field_plots import SUPPORTED
from fastkm.report.page.fixed_points import fixed_point_statement
from fastkm.report.page.wording import Statement, amount, between, percent
from fastkm.report.turbine import operation as operation_report
from fastkm.wind.conventions import POWER, SPEED
from fastkm.wind.rated import BY_FIXED_POINTS, RATED_SHARE, TRANSITION_SHARE, Regions
from fastkm.wind.turbine.derived import curve_errors, rated_interval
from fastkm.wind.turbine.study import Study


def _with_errors(study: Study, name: str, unit: str = "") -> str:
    """Format one of the study's numbers with its interval and its systematic error."""
    return amount(study.numbers[name], unit, study.interval(name), study.method_error(name))


def _rated_power(study: Study) -> Statement:
    unit = study.series.units[POWER]
    if given := study.settings["rated_power"]:
        return f"Rated power: {amount(given, unit)}.", "As you gave it."
    power = _with_errors(study, "rated_power", unit)
    return f"Rated power: {power}.", "The measured curve levels off there."


def _rated_speed(study: Study, regions: Regions) -> Statement:
    unit = study.series.units[SPEED]
    reaches = f"IEC curve reaches {percent(RATED_SHARE)} of rated power"
    if regions.rule == BY_FIXED_POINTS:
        method_error = 0.0
        sentences = ["That is the upper stable fixed point of the wind speed."]
        if "rated_speed_by_curve" in study.numbers:
            by_curve = _with_errors(study, "rated_speed_by_curve", unit)
            sentences.append(f"The {reaches} at {by_curve}.")
    else:
        method_error = study.method_error("rated_speed_by_curve")
        sentences = [f"That is the speed at which the {reaches}."]
    if "rated_speed_by_diffusion" in study.numbers:
        by_diffusion = _with_errors(study, "rated_speed_by_diffusion", unit)
        sentences.append(f"The power's response to gusts falls to half its peak at {by_diffusion}.")
    speed = amount(regions.rated_speed, unit, rated_interval(study), method_error)
    return f"Rated speed: {speed}.", " ".join(sentences)


def _reconstruction(study: Study) -> Iterator[Statement]:
    relation = study.relation
    error = curve_errors(study).get("reconstructed")
    if relation is None or error is None:
        return
    unit = study.series.units[SPEED]
    scale = "rated" if "rated_power" in study.numbers else "the highest measured"
    speeds = between((relation.x[0], relation.x[-1]), unit)
    yield (
        f"Drift and diffusion give the power curve to {percent(error)} of {scale} power.",
        f"That is its RMS distance from the IEC curve over {speeds}, starting from one measured "
        f"point at {amount(relation.anchor[SPEED], unit)}.",
    )


def _climate(study: Study) -> Statement:
    unit = study.series.units[SPEED]
    shape = _with_errors(study, "wind_shape")
    scale = _with_errors(study, "wind_scale", unit)
    mode = amount(study.numbers["wind_mode"], unit)
    threshold = _with_errors(study, "wind_threshold", unit)
    return (
        f"Mean wind speed: {_with_errors(study, 'wind_mean', unit)}.",
        f"The best Weibull distribution has shape {shape}, scale {scale} and its mode at {mode}. "
        f"For 3 % of the time the wind exceeds {threshold}.",
    )


def _fixed_points(study: Study) -> Iterator[Statement]:
    speed_unit, power_unit = study.series.units[:2]
    yield fixed_point_statement("the speed", speed_unit, study.fixed_points["speed"])
    yield fixed_point_statement("the power", power_unit, study.fixed_points["power"])
    places = []
    for region in study.fixed_regions:
        if region.support is not None and region.support >= SUPPORTED:
            speed, power = region.centre
            place = f"{amount(speed, speed_unit)} and {amount(power, power_unit)}"
            places.append(f"{place} ({region.kind})")
    if places:
        yield (
            "Both drifts vanish together",
            f"near {'; '.join(places)}, in at least {percent(SUPPORTED)} of the bootstrap "
            "resamples.",
        )


def _regions(regions: Regions, unit: str) -> Statement:
    if regions.rule == BY_FIXED_POINTS:
        limits = "The unstable and the upper stable fixed point of the speed divide them."
    else:
        limits = (
            "The paper divides them at three significant fixed points of the speed, the last near "
            "rated power, but these data do not show such points. So the limits are where the IEC "
            f"curve reaches {percent(TRANSITION_SHARE)} and {percent(RATED_SHARE)} of rated power."
        )
    return (
        f"Regions: III below {amount(regions.transition, unit)}, II up to "
        f"{amount(regions.rated_speed, unit)}, I above.",
        f"The paper numbers them in the reverse of the industry's order. {limits}",
    )


def findings(study: Study) -> Iterator[Statement]:
    """Yield the findings that the data support, in the order of the page."""
    yield from operation_report.findings(study)
    if "rated_power" in study.numbers:
        yield _rated_power(study)
    if study.regions:
        yield _rated_speed(study, study.regions)
    yield from _reconstruction(study)
    if study.climate:
        yield _climate(study)
    if study.uncertainty:
        yield from _fixed_points(study)
    if study.regions:
        yield _regions(study.regions, study.series.units[SPEED])
