"""`fastkm analyze` and `fastkm demo`."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fastkm.cli import options as shared

if TYPE_CHECKING:
    from fastkm.core.series import Series
    from fastkm.wind import Study

study_options = shared.group(
    shared.folder,
    click.option(
        "--steps",
        type=shared.whole_number,
        default="2e7",
        metavar="N",
        help="Length of the synthetic chain.",
    ),
    click.option(
        "--bins",
        type=shared.counts,
        default="60,80,12",
        metavar="N,N,N",
        help="Cells of speed, power and direction.",
    ),
    shared.ranges,
    click.option("--leave-out-stops", is_flag=True, help="Drop rows without power in a good wind."),
    click.option(
        "--rated-power",
        type=float,
        metavar="P",
        help="In the file's unit.  [default: from the curve]",
    ),
    shared.estimator,
    shared.resamples,
    shared.seed,
    shared.engine,
)


def echo_statements(statements: Iterable[tuple[str, str]]) -> None:
    for lead, rest in statements:
        click.echo(textwrap.fill(f"- {lead} {rest}", 100, subsequent_indent="  "))


def _report(series: Series, out: Path, force: bool, options: dict[str, Any], **page: str) -> Study:
    from fastkm import report, wind
    from fastkm.report import statements, wording
    from fastkm.report.folder import Folder
    from fastkm.report.turbine_report import MAIN_FILES

    Folder(out, force).check(MAIN_FILES)
    study = wind.analyze(series, progress=True, status=shared.status, **options)
    shared.status("Drawing the report")
    path = report.write_report(study, out, overwrite=force, **page)
    click.echo(f"\n{study.series.account}")
    click.echo(
        f"Chain of {study.chain.states:,} states: {study.run.steps:,} steps at "
        f"{wording.number(study.steps_per_second / 1e6)} million a second "
        f"({study.simulated.joint.backend}).\n"
    )
    echo_statements(statements.findings(study))
    echo_statements((f"Left out: {name}.", why) for name, why in study.left_out.items())
    click.echo(f"\nReport: {path}")
    return study


@click.command()
@shared.files
@shared.roles
@shared.reading
@study_options
def analyze(files: tuple[Path, ...], out: Path | None, force: bool, **options: Any) -> None:
    """Analyse a wind turbine's data, and write a report."""
    from fastkm import wind

    reading = shared.take(options, *shared.ROLES, *shared.READING)
    shared.status("Reading")
    series = wind.read_turbine(files[0], **reading)
    title = f"Turbine analysis of {files[0].name}"
    folder = shared.default_folder(out, files[0])
    _report(series, folder, force, options, title=title, command=shared.command_line())


@click.command()
@study_options
def demo(out: Path | None, force: bool, **options: Any) -> None:
    """Analyse the sample turbine. The first run also compiles the kernels."""
    from fastkm.wind.sample import SAMPLE_CREDIT, load_sample

    shared.status("Reading the sample turbine")
    page = {"title": "Analysis of the sample turbine", "credit": SAMPLE_CREDIT}
    folder = out or Path("fastkm-demo")
    _report(load_sample(), folder, force, options, command=shared.command_line(), **page)
