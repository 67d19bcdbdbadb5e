"""`fastkm risk`."""

from pathlib import Path
from typing import Any

import click

from fastkm.cli import options as shared
from fastkm.cli import terminal
from fastkm.cli.terminal import echo_statements


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _echo_findings(assessment: Any) -> None:
    from fastkm.report.risk.statements import findings

    for name, account in assessment.accounts.items():
        terminal.echo(f"{name}: {account}" if name else account)
    if assessment.long_term:
        terminal.echo(f"Long-term record: {assessment.long_term.reference.account}")
    terminal.echo(f"{assessment.model.account}\n")
    echo_statements((lead, f"{rest} {mark}".strip()) for lead, rest, mark in findings(assessment))
    echo_statements((f"Left out: {name}.", why) for name, why in assessment.left_out.items())


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, type=click.Path(path_type=Path))
@click.option(
    "--sample", is_flag=True, default=False, help="Take the sample turbine, in place of a file."
)
@shared.roles
@click.option(
    "--by", metavar="COLUMN", help="The column that names a park's turbines.  [default: detected]"
)
@shared.reading
@click.option(
    "--long-term",
    multiple=True,
    type=click.Path(path_type=Path),
    metavar="FILE",
    help=(
        "A long-term wind record (a speed, or u and v), such as a reanalysis, for "
        "measure-correlate-predict. Repeat for several files."
    ),
)
@click.option(
    "--long-term-speed",
    metavar="COLUMN",
    help="The long-term record's wind speed.  [default: the highest wind]",
)
@shared.folder
@click.option(
    "--years", type=shared.whole_number, default=10_000, metavar="N", help="Years to simulate."
)
@click.option(
    "--lull",
    type=float,
    default=0.1,
    metavar="SHARE",
    help="A lull is power below this share of the rated power.",
)
@click.option(
    "--firm",
    type=numbers,
    default="0.5,0.8",
    metavar="SHARE,...",
    help="The shares of the mean power that storage must guarantee.",
)
@click.option(
    "--ramp-hours",
    type=numbers,
    default="0.1667,1,4",
    metavar="H,...",
    help="The times over which ramps are taken.",
)
@click.option(
    "--return-periods",
    type=numbers,
    default="1,10",
    metavar="YEARS,...",
    help="The return periods of lulls.",
)
@click.option(
    "--bins",
    type=shared.counts,
    default="60,80",
    metavar="N,N",
    help="Numbers of bins of speed and power.",
)
@shared.ranges
@click.option(
    "--leave-out-stops",
    is_flag=True,
    default=False,
    help="Treat stopped and curtailed rows as gaps.",
)
@click.option(
    "--rated-power",
    type=float,
    metavar="P",
    help="For one turbine.  [default: from its curve]",
)
@click.option(
    "--annual-spread",
    type=float,
    default=0.045,
    metavar="SHARE",
    help="The assumed standard deviation of the annual mean speed, as a share of it.",
)
@shared.seed
@shared.backend
@shared.threads
@shared.verbose
def risk(
    files: tuple[Path, ...],
    sample: bool,
    by: str | None,
    long_term: tuple[Path, ...],
    out: Path | None,
    force: bool,
    verbose: bool,
    **options: Any,
) -> None:
    """Report how bad a year, a lull or a ramp can get, for a turbine or a park."""
    from fastkm import report, wind
    from fastkm.report.page.folder import Folder
    from fastkm.report.page.wording import named
    from fastkm.report.risk import answer
    from fastkm.report.risk.report import RISK_FILES
    from fastkm.wind.park import turbine_or_park
    from fastkm.wind.sample import LONG_TERM_CREDIT, SAMPLE_CREDIT, sample_path, sample_table

    if bool(files) == sample:
        raise click.UsageError("Give FILE..., or --sample.")
    folder = shared.default_folder(out, Path("sample") if sample else files[0], "-risk")
    Folder(folder, force).check(RISK_FILES)
    data = turbine_or_park(
        files or sample_table(), by, shared.take(options, *shared.ROLES, *shared.READING)
    )
    terminal.echo_reading([*data.values()] if isinstance(data, dict) else [data], infers_units=True)
    assessment = wind.risk(
        data, long_term=long_term or None, progress=True, status=terminal.status, **options
    )
    terminal.status("Drawing the report")
    credits = [SAMPLE_CREDIT] if sample else []
    if sample_path(long_term=True).name in {path.name for path in long_term}:
        credits.append(LONG_TERM_CREDIT)
    subject = "the sample turbine" if sample else named(files)
    if len(assessment.accounts) > 1:
        subject = f"a park of {len(assessment.accounts)} turbines ({subject})"
    path = report.write_risk_report(
        assessment,
        folder,
        title=f"Production risk of {subject}",
        credit=" ".join(credits),
        command=shared.command_line(),
        overwrite=force,
    )
    if verbose:
        _echo_findings(assessment)
    terminal.echo_answer(answer.answer(assessment), len([*answer.cautions(assessment)]), path)
