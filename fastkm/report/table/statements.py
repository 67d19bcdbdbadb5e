"""The findings of a table in plain words."""

from collections.abc import Iterator

from fastkm.analysis.checks.table import TableStudy
from fastkm.report.page.fixed_points import fixed_point_statement
from fastkm.report.page.wording import Statement, percent


def _lag_statement(name: str, ratio: float) -> Statement:
    cause = "measurement noise or coarse sampling" if ratio < 1 else "smoothing or a strong drift"
    return (
        f"The diffusion of {name} depends on the lag.",
        f"Over two steps it is {percent(ratio)} of that over one, as with {cause}. So these are "
        "not the true coefficients, however narrow their bands. Try --equation.",
    )


def failed_checks(study: TableStudy) -> Iterator[Statement]:
    """Why the coefficients cannot be read as those of a diffusion."""
    for name, variable in zip(study.series.names, study.variables, strict=True):
        if variable.lag_dependence is not None:
            yield _lag_statement(name, variable.lag_dependence)
        if variable.jumps is not None:
            yield f"The variable {name} jumps.", str(variable.jumps)
    if study.memory is not None:
        yield (
            "The data have memory beyond one step.",
            f"The Chapman-Kolmogorov distance is {study.memory.distance:.2g}, where chance gives "
            f"{study.memory.expected:.2g}. Measurement noise or a hidden variable does that.",
        )


def findings(study: TableStudy) -> Iterator[Statement]:
    yield from failed_checks(study)
    if not study.resampled:
        return
    series = study.series
    for name, unit, variable in zip(series.names, series.units, study.variables, strict=True):
        yield fixed_point_statement(f"the variable {name}", unit, variable.fixed_points)
