"""`fastkm analyze` and `fastkm demo`."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.cli import options as shared
from fastkm.data.account import Account
from fastkm.data.series import Series

if TYPE_CHECKING:
    from fastkm.wind import Study

_LINE_WIDTH = 100
_MOST_COMPARED = 1000
"""Turbines or periods, each of which gets a report of its own."""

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
    click.option(
        "--reference",
        type=click.Path(path_type=Path),
        metavar="FILE",
        help="A power curve to draw beside the others: columns of speed and power.",
    ),
    shared.estimator,
    shared.resamples,
    shared.seed,
    shared.engine,
)


def echo_statements(statements: Iterable[tuple[str, str]]) -> None:
    for lead, rest in statements:
        click.echo(textwrap.fill(f"- {lead} {rest}", _LINE_WIDTH, subsequent_indent="  "))


def _echo_additions(earlier: Account, later: Account) -> None:
    """What the analysis added to an account that has been printed."""
    added = Account(
        dropped={why: n for why, n in later.dropped.items() if earlier.dropped.get(why) != n},
        changed={why: n for why, n in later.changed.items() if earlier.changed.get(why) != n},
        notes=tuple(note for note in later.notes if note not in earlier.notes),
    )
    _rows_read, *lines = str(added).splitlines()
    for line in lines:
        click.echo(line)


def _echo_study(study: Study) -> None:
    from fastkm.report.page.wording import number
    from fastkm.report.turbine.statements import findings

    click.echo(study.chain.account)
    click.echo(
        f"Streamed {study.run.steps:,} steps at {number(study.steps_per_second / 1e6)} million a "
        f"second ({study.simulated.joint.backend}).\n"
    )
    echo_statements(findings(study))
    echo_statements((f"Left out: {name}.", why) for name, why in study.left_out.items())


def _report(series: Series, out: Path, force: bool, options: dict[str, Any], **page: str) -> Study:
    """Analyse one turbine. `options` are those of `wind.analyze`, and `page` of `write_report`."""
    from fastkm import report, wind
    from fastkm.report.page.folder import Folder
    from fastkm.report.turbine.report import MAIN_FILES

    Folder(out, force).check(MAIN_FILES)
    click.echo(series.account)
    study = wind.analyze(series, progress=True, status=shared.status, **options)
    shared.status("Drawing the report")
    path = report.write_report(study, out, overwrite=force, **page)
    _echo_additions(series.account, study.series.account)
    _echo_study(study)
    click.echo(f"\nReport: {path}")
    return study


class _Part(NamedTuple):
    """One of the turbines or periods that are compared."""

    read: Callable[[], Series]
    selection: dict[str, Any]
    """The parameters with which the command would analyse it alone."""


def _means_period(files: tuple[Path, ...], by: str, reading: dict[str, Any]) -> bool:
    """A column that is called "year" or "month" goes before the calendar."""
    from fastkm.files import assemble
    from fastkm.wind.periods import PERIODS

    first = assemble.open_tables(files[:1], reading["encoding"], reading["sheet"])[0]
    return by in PERIODS and not first.has(by)


def _periods(files: tuple[Path, ...], by: str, reading: dict[str, Any]) -> dict[str, _Part]:
    from fastkm import wind
    from fastkm.wind.periods import periods_with_data

    series = wind.read_turbine(files, **reading)
    if series.start is None:
        raise InputError(f"--by {by} needs time stamps with dates.")
    names = periods_with_data(series, by)
    parts = {
        name: _Part(partial(series.between, name, name), {"since": name, "until": name})
        for name in names
    }
    # --from and --to may cut into the first and the last period. ISO dates sort as text.
    first, last = names[0], names[-1]
    if reading["since"]:
        parts[first].selection["since"] = max(first, reading["since"])
    if reading["until"] and reading["until"].startswith(last):
        parts[last].selection["until"] = reading["until"]
    return parts


def _turbines(files: tuple[Path, ...], by: str, reading: dict[str, Any]) -> dict[str, _Part]:
    from fastkm.wind.park import find_turbines

    parts = {}
    for name, turbine in find_turbines(files, by, reading).items():
        selection = turbine.own_options(reading)
        if isinstance(turbine.source, Path):
            selection["files"] = (turbine.source,)
        parts[name] = _Part(partial(turbine.read, reading), selection)
    return parts


def _compare(
    files: tuple[Path, ...],
    by: str,
    reading: dict[str, Any],
    *,
    out: Path,
    force: bool,
    options: dict[str, Any],
) -> None:
    """A report for each turbine or period, and a page that has them side by side."""
    from fastkm.report.page.folder import Folder
    from fastkm.report.turbine import comparison

    folder = Folder(out, force)
    folder.check(comparison.COMPARISON_FILES)
    if _means_period(files, by, reading):
        noun = "Period"
        parts = _periods(files, by, reading)
    else:
        noun = "Turbine"
        parts = _turbines(files, by, reading)
    checks.whole(len(parts), f"The number of values in {by!r}", 1, _MOST_COMPARED)

    turbines = {}
    failures = {}
    for name, subfolder in comparison.folder_names(parts, noun).items():
        shared.status(f"Reading {name}")
        title = f"Turbine analysis of {name}"
        command = shared.command_line(by=None, **parts[name].selection)
        try:
            series = parts[name].read()
            study = _report(series, out / subfolder, force, options, title=title, command=command)
            turbines[name] = comparison.Turbine.of(study, subfolder)
        except InputError as error:
            failures[name] = str(error)
    if not turbines:
        raise InputError(next(iter(failures.values())))

    title = f"{noun}s compared: {files[0].name}"
    comparison.write_comparison(
        turbines, failures, folder, title=title, command=shared.command_line(), noun=noun
    )
    echo_statements((f"Not analysed: {name}.", why) for name, why in failures.items())
    click.echo(f"Comparison: {out / 'report.html'}")


@click.command()
@shared.files
@shared.roles
@click.option(
    "--by",
    metavar="COLUMN",
    help=(
        "Compare the turbines named in this column. 'turbine' also takes columns, or a file, for "
        "each. 'year' and 'month' compare periods of one turbine."
    ),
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
        _compare(files, by, reading, out=folder, force=force, options=options)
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
