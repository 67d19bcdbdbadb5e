"""`fastkm analyze` and `fastkm demo`."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.cli import options as shared

if TYPE_CHECKING:
    from fastkm.data.series import Series
    from fastkm.wind import Study

_PERIODS = {"year": "Y", "month": "M"}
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
        click.echo(textwrap.fill(f"- {lead} {rest}", 100, subsequent_indent="  "))


def _report(series: Series, out: Path, force: bool, options: dict[str, Any], **page: str) -> Study:
    from fastkm import report, wind
    from fastkm.report.page import wording
    from fastkm.report.page.folder import Folder
    from fastkm.report.turbine import statements
    from fastkm.report.turbine.report import MAIN_FILES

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


Reader = Callable[[], "Series"]


def _periods(
    files: tuple[Path, ...], by: str, reading: dict[str, Any]
) -> dict[str, tuple[Reader, dict[str, Any]]]:
    """How to read each year or month, and the options that would single it out."""
    from fastkm import wind

    series = wind.read_turbine(files, **reading)
    if series.start is None:
        raise InputError(f"--by {by} needs time stamps with dates.")
    times = series.times[np.isfinite(series.values[:, :2]).all(axis=1)]
    names = list(map(str, np.unique(times.astype(f"datetime64[{_PERIODS[by]}]"))))
    ends = [{"since": name, "until": name} for name in names]
    ends[0]["since"] = max(names[0], reading["since"] or "")
    if (reading["until"] or "").startswith(names[-1]):
        ends[-1]["until"] = reading["until"]
    return {
        name: (partial(series.between, name, name), period)
        for name, period in zip(names, ends, strict=True)
    }


def _turbines(
    files: tuple[Path, ...], by: str, reading: dict[str, Any]
) -> dict[str, tuple[Reader, dict[str, Any]]]:
    from fastkm.wind import park

    def singled(member: park.Member) -> dict[str, Any]:
        alone = {"files": (member.source,)} if isinstance(member.source, Path) else {}
        where = reading["where"] | member.options.get("where", {})
        return member.options | alone | {"where": where}

    return {
        name: (partial(park.read_member, member, reading), singled(member))
        for name, member in park.find_members(files, by, reading).items()
    }


def _each(
    files: tuple[Path, ...],
    by: str,
    reading: dict[str, Any],
    out: Path,
    force: bool,
    options: dict[str, Any],
) -> None:
    from fastkm.files import assemble
    from fastkm.report.page.folder import Folder
    from fastkm.report.turbine import farm as farm_report

    folder, turbines, failures = Folder(out, force), {}, {}
    folder.check(farm_report.FARM_FILES)
    first = assemble.open_tables(files[:1], reading["encoding"], reading["sheet"])[0]
    kind = "Period" if by in _PERIODS and not first.has(by) else "Turbine"
    parts = (_periods if kind == "Period" else _turbines)(files, by, reading)
    checks.whole(len(parts), f"The number of values in {by!r}", 1, 1000)
    for name, place in farm_report.folder_names(parts, kind).items():
        shared.status(f"Reading {name}")
        read, singled = parts[name]
        command = shared.command_line(by=None, **singled)
        page = {"title": f"Turbine analysis of {name}", "command": command}
        try:
            study = _report(read(), out / place, force, options, **page)
            turbines[name] = farm_report.Turbine.of(study, place)
        except InputError as error:
            failures[name] = str(error)
    if not turbines:
        raise InputError(next(iter(failures.values())))
    title = f"{kind}s compared: {files[0].name}"
    farm_report.write_farm_report(turbines, failures, folder, title, shared.command_line(), kind)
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
