"""`fastkm analyze` and `fastkm demo`."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fastkm.cli import options as shared
from fastkm.core import checks
from fastkm.core.errors import InputError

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
    click.option(
        "--leave-out-stops",
        is_flag=True,
        default=False,
        help="Drop rows without power in a good wind.",
    ),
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
    click.echo(series.account)
    study = wind.analyze(series, progress=True, status=shared.status, **options)
    shared.status("Drawing the report")
    path = report.write_report(study, out, overwrite=force, **page)
    earlier = str(series.account).splitlines()
    more = [line for line in str(study.series.account).splitlines() if line not in earlier]
    click.echo("\n".join([*more, str(study.chain.account)]))
    click.echo(
        f"Streamed {study.run.steps:,} steps at "
        f"{wording.number(study.steps_per_second / 1e6)} million a second "
        f"({study.simulated.joint.backend}).\n"
    )
    echo_statements(statements.findings(study))
    echo_statements((f"Left out: {name}.", why) for name, why in study.left_out.items())
    click.echo(f"\nReport: {path}")
    return study


def _each(
    files: tuple[Path, ...],
    by: str,
    reading: dict[str, Any],
    out: Path,
    force: bool,
    options: dict[str, Any],
) -> None:
    from fastkm import wind
    from fastkm.files import assemble, groups
    from fastkm.report import farm_report
    from fastkm.report.folder import Folder

    names = groups.values_of(assemble.open_tables(files, reading["encoding"], reading["sheet"]), by)
    checks.whole(len(names), f"The number of values in {by!r}", 1, 1000)
    folder, turbines, failures = Folder(out, force), {}, {}
    folder.check(farm_report.FARM_FILES)
    for name, place in farm_report.folder_names(names).items():
        shared.status(f"Reading {name}")
        where = reading["where"] | {by: name}
        page = {
            "title": f"Turbine analysis of {name}",
            "command": shared.command_line(by=None, where=where),
        }
        try:
            series = wind.read_turbine(files, **reading | {"where": where})
            turbines[name] = farm_report.Turbine.of(
                _report(series, out / place, force, options, **page), place
            )
        except InputError as error:
            failures[name] = str(error)
    if not turbines:
        raise InputError(next(iter(failures.values())))
    title = f"Turbines compared: {files[0].name}"
    farm_report.write_farm_report(turbines, failures, folder, title, shared.command_line())
    echo_statements((f"Not analysed: {name}.", why) for name, why in failures.items())
    click.echo(f"Comparison: {out / 'report.html'}")


@click.command()
@shared.files
@shared.roles
@click.option(
    "--by", metavar="COLUMN", help="Analyse each turbine in this column, and compare them."
)
@shared.reading
@study_options
def analyze(
    files: tuple[Path, ...], by: str | None, out: Path | None, force: bool, **options: Any
) -> None:
    """Analyse a wind turbine's data, and write a report. Several files make one series."""
    from fastkm import wind

    reading = shared.take(options, *shared.ROLES, *shared.READING)
    folder = shared.default_folder(out, files[0])
    if by is not None:
        _each(files, by, reading, folder, force, options)
        return
    series = wind.read_turbine(files, **reading)
    title = " ".join([f"Turbine analysis of {files[0].name}", *reading["where"].values()])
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
