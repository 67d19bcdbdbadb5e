"""The findings of a table in plain words."""

from collections.abc import Iterator

from fastkm.analysis.checks.table import INTERVALS, TableStudy
from fastkm.base.diagnostics import Diagnostic, Severity
from fastkm.report.page.fixed_points import fixed_point_statement
from fastkm.report.page.html import Headline
from fastkm.report.page.wording import Statement, amount, clock, percent, rate_unit, with_interval


def _lag_statement(name: str, ratio: float) -> Statement:
    cause = "measurement noise or coarse sampling" if ratio < 1 else "smoothing or a strong drift"
    return (
        f"The diffusion of {name} depends on the lag.",
        f"At a lag of two steps it is {percent(ratio)} of its value at one step, which suggests "
        f"{cause}. So these are not the true coefficients, however narrow their bands. Try "
        "--equation.",
    )


def failed_checks(study: TableStudy) -> Iterator[Statement]:
    """Yield each reason why the data cannot be taken for a diffusion process."""
    for name, variable in zip(study.series.names, study.variables, strict=True):
        if variable.lag_dependence is not None:
            yield _lag_statement(name, variable.lag_dependence)
        if variable.jumps is not None:
            yield f"The variable {name} jumps.", str(variable.jumps)
    if study.memory is not None:
        yield (
            "The data have memory beyond one step.",
            f"The Chapman-Kolmogorov distance is {study.memory.distance:.2g}, where sampling "
            f"noise alone would give {study.memory.expected:.2g}. Measurement noise or a hidden "
            "variable can cause this.",
        )


def findings(study: TableStudy) -> Iterator[Statement]:
    yield from failed_checks(study)
    if not study.resampled:
        return
    series = study.series
    for name, unit, variable in zip(series.names, series.units, study.variables, strict=True):
        yield fixed_point_statement(f"the variable {name}", unit, variable.fixed_points)


def verdict(study: TableStudy) -> str:
    if any(failed_checks(study)):
        return (
            "The data fail a test for a diffusion process, so the coefficients hold only at this "
            "lag."
        )
    if study.left_out.keys() - {INTERVALS}:
        return "The data fail no test for a diffusion process, but not every test could be made."
    return "The data pass the tests for a diffusion process, so drift and diffusion describe them."


def headlines(study: TableStudy) -> Iterator[Headline]:
    """Yield each variable's significant fixed points, and its mean diffusion."""
    series = study.series
    for name, unit, variable in zip(series.names, series.units, study.variables, strict=True):
        for point in variable.fixed_points:
            if point.significant:
                label = f"{'Stable' if point.stable else 'Unstable'} point of {name}"
                remark = with_interval(point.interval)
                yield Headline(label, amount(point.position, unit), remark, is_remark_vital=True)
        km = variable.coefficients
        size, per = clock(km)
        mean = amount(variable.mean_diffusion * size, rate_unit(km, (0, 0), per))
        yield Headline(f"Mean diffusion of {name}", mean)


def cautions(study: TableStudy) -> list[Diagnostic]:
    failed = [Diagnostic("failed-check", Severity.MAJOR, " ".join(x)) for x in failed_checks(study)]
    return [*failed, *study.diagnostics]
