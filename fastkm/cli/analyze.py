"""`fastkm analyze` and `fastkm demo`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from fastkm.base import checks
from fastkm.base.alike import Alike
from fastkm.base.diagnostics import Diagnostic, Severity, announce
from fastkm.base.errors import InputError, ResourceError
from fastkm.cli import options as shared
from fastkm.cli import terminal
from fastkm.cli.terminal import echo_statements
from fastkm.data.series import Series
from fastkm.files.options import Options

if TYPE_CHECKING:
    from fastkm.wind import Study

_MOST_COMPARED = 1000
"""The most turbines or periods in one comparison. Each gets a report of its own."""

study_options = shared.group(
    shared.folder,
    click.option(
        "--steps",
        type=shared.whole_number,
        default="2e7",
        metavar="N",
        help="Steps to simulate from the fitted chain.",
    ),
    click.option(
        "--bins",
        type=shared.counts,
        default="60,80,12",
        metavar="N,N,N",
        help="Numbers of bins of speed, power and direction.",
    ),
    shared.ranges,
    click.option(
        "--leave-out-stops",
        is_flag=True,
        default=False,
        help="Drop rows in which the turbine stands still despite enough wind.",
    ),
    click.option(
        "--rated-power",
        type=float,
        metavar="P",
        help="The rated power, in the file's unit.  [default: from the power curve]",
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
    shared.verbose,
)


def _echo_study(study: Study) -> None:
    from fastkm.report.page.wording import number
    from fastkm.report.turbine.statements import findings

    terminal.echo(f"{study.series.layout}\n{study.series.account}")
    terminal.echo(study.chain.account)
    terminal.echo(
        f"Simulated {study.run.steps:,} steps at {number(study.steps_per_second / 1e6)} million "
        f"per second ({study.simulated.joint.backend}).\n"
    )
    echo_statements(findings(study))
    echo_statements((f"Left out: {name}.", why) for name, why in study.left_out.items())


def _analyze_and_write(
    series: Series, out: Path, force: bool, options: dict[str, Any], **page: str
) -> Study:
    """Analyse one turbine. `options` go to `wind.analyze`, and `page` to `write_report`."""
    from fastkm import report, wind
    from fastkm.report.page.folder import Folder
    from fastkm.report.turbine.report import MAIN_FILES

    Folder(out, force).check(MAIN_FILES)
    settings = dict(options)
    is_verbose = settings.pop("verbose")
    study = wind.analyze(series, progress=True, status=terminal.status, **settings)
    terminal.status("Drawing the report")
    report.write_report(study, out, overwrite=force, **page)
    if is_verbose:
        _echo_study(study)
    return study


def _report(series: Series, out: Path, force: bool, options: dict[str, Any], **page: str) -> None:
    from fastkm.report.turbine import answer

    terminal.echo_reading([series], infers_units=True)
    study = _analyze_and_write(series, out, force, options, **page)
    cautions = len(answer.cautions(study))
    terminal.echo_answer(answer.answer(study), cautions, out / "report.html")


class _Part(NamedTuple):
    """One of the turbines or periods that are compared."""

    read: Callable[[], Series]
    selection: dict[str, Any]
    """The parameters with which the command would analyse it alone."""


def _means_period(files: tuple[Path, ...], by: str, reading: dict[str, Any]) -> bool:
    """Tell whether `by` is a calendar period. A column named "year" or "month" takes precedence."""
    from fastkm.files.formats import open_tables
    from fastkm.wind.periods import PERIODS

    first = open_tables(files[:1], Options.among(reading))[0]
    return by in PERIODS and not first.has(by)


def _periods(series: Series, by: str, reading: dict[str, Any]) -> dict[str, _Part]:
    from fastkm.wind.periods import periods_with_data

    terminal.echo_reading([series], infers_units=True)
    if series.start is None:
        raise InputError(f"--by {by} needs timestamps with dates.")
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
    for name, turbine in find_turbines(files, by, reading, keeps_short=True).items():
        selection = turbine.options_alone(reading)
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
    """Write a report for each turbine or period, and a page that compares them."""
    from fastkm.report.page.folder import Folder
    from fastkm.report.page.wording import named
    from fastkm.report.turbine import comparison, together
    from fastkm.wind import read_turbine
    from fastkm.wind.turbine.study import rows_within

    folder = Folder(out, force)
    folder.check(comparison.COMPARISON_FILES)
    noun = "Period" if _means_period(files, by, reading) else "Turbine"
    gathered = Alike()
    with gathered.catching(""):
        whole = read_turbine(files, **reading) if noun == "Period" else None
        parts = _turbines(files, by, reading) if whole is None else _periods(whole, by, reading)
    checks.whole(len(parts), f"The number of values in {by!r}", 1, _MOST_COMPARED)

    failures = {}

    @contextmanager
    def attempting(name: str) -> Iterator[None]:
        """Record a turbine or period that cannot be read or analysed, and go on to the next."""
        try:
            with gathered.catching(name):
                yield
        except ResourceError:
            raise
        except InputError as error:
            failures[name] = str(error)
            text = f"Not analysed, and not in the total. {error}"
            # Equal codes are shown once. With the reason in the code, none hides a different one.
            gathered.add(name, [Diagnostic(f"not-analysed: {error}", Severity.MAJOR, text)])

    records = {}
    for name, part in parts.items():
        terminal.status(f"Reading {name}")
        with attempting(name):
            records[name] = part.read()
    if records and noun == "Turbine":
        terminal.echo_reading(list(records.values()), infers_units=True)
    turbines = {}
    subfolders = comparison.folder_names(parts, noun)
    for name, series in records.items():
        page = {"title": f"Energy and losses of {name}"}
        page["command"] = shared.command_line(by=None, **parts[name].selection)
        with attempting(name):
            study = _analyze_and_write(series, out / subfolders[name], force, options, **page)
            turbines[name] = comparison.TurbineSummary.of(study, subfolders[name])
    if not turbines:
        raise InputError(next(iter(failures.values())))
    with gathered.catching(""):
        if whole is None:
            compared = together.over_one_span(records, turbines)
        else:
            every_row = rows_within(whole, options["ranges"])
            compared = together.with_losses_from(every_row, by, turbines)

    title = f"{noun}s compared: {named(files)}"
    cautions = gathered.diagnostics()
    comparison.write_comparison(
        compared,
        failures,
        folder,
        title=title,
        command=shared.command_line(),
        noun=noun,
        cautions=cautions,
    )
    announce(cautions)
    answer = comparison.answer(compared, noun)
    terminal.echo_answer(answer, len(cautions), out / "report.html")


@click.command()
@shared.files
@shared.roles
@click.option(
    "--by",
    metavar="COLUMN",
    help=(
        "Compare the turbines named in this column. Give 'turbine' if each has its own columns or "
        "file. 'year' and 'month' compare periods of one turbine."
    ),
)
@shared.reading
@study_options
def analyze(
    files: tuple[Path, ...], by: str | None, out: Path | None, force: bool, **options: Any
) -> None:
    """Analyse a wind turbine's data, and write a report. Several files make one series."""
    from fastkm import wind
    from fastkm.report.page.wording import named

    reading = shared.take(options, *shared.ROLES, *shared.READING)
    folder = shared.default_folder(out, files[0])
    if by is not None:
        _compare(files, by, reading, out=folder, force=force, options=options)
        return
    series = wind.read_turbine(files, **reading)
    title = " ".join([f"Energy and losses of {named(files)}", *reading["where"].values()])
    _report(series, folder, force, options, title=title, command=shared.command_line())


@click.command()
@study_options
def demo(out: Path | None, force: bool, **options: Any) -> None:
    """Analyse the sample turbine. The first run also compiles the kernels."""
    from fastkm.wind.sample import SAMPLE_CREDIT, load_sample

    terminal.status("Reading the sample turbine")
    page = {"title": "Analysis of the sample turbine", "credit": SAMPLE_CREDIT}
    folder = out or Path("fastkm-demo")
    _report(load_sample(), folder, force, options, command=shared.command_line(), **page)
