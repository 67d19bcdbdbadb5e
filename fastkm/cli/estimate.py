"""`fastkm estimate`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from fastkm.cli import options as shared
from fastkm.cli.analyze import echo_statements
from fastkm.cli.tabular import grid_for, open_data

_CANDIDATES = (4, 6, 9, 13, 20, 30, 45, 70, 100, 150)


def counts_or_auto(text: str) -> list[int] | str:
    return text if text == "auto" else shared.counts(text)


def _chosen(data: Any, series: Any, options: dict[str, Any]) -> list[int]:
    """The finer of the counts that suit the drift and the diffusion."""
    from fastkm import analysis

    counts = [n for n in _CANDIDATES if n == 4 or n ** len(series.names) <= 10**4]
    grids = [grid_for(series, [n], options["ranges"], options["circular"]) for n in counts]
    choice = analysis.choose_bins(data, grids, lag=min(options["lags"]), threads=options["threads"])
    drift, diffusion = choice.drift[0].bins, choice.diffusion[0].bins
    click.echo(
        f"Held-out data favour {drift} bins for the drift, and {diffusion} for the diffusion."
    )
    return [max(drift, diffusion)]


@click.command()
@shared.files
@shared.columns
@shared.reading
@shared.folder
@click.option(
    "--bins",
    type=counts_or_auto,
    metavar="N,N,...",
    help=(
        "For all columns, for each, or 'auto' by cross-validation.  [default: 30, fewer for over "
        "two columns]"
    ),
)
@shared.ranges
@shared.moments(min_count=20)
@click.option(
    "--equation", is_flag=True, help="Also find a sparse equation, for one to three columns."
)
@shared.resamples
@shared.seed
@shared.engine
def estimate(
    files: tuple[Path, ...], out: Path | None, force: bool, bins: Any, **options: Any
) -> None:
    """Estimate drift and diffusion from any table of series, and plot them."""
    from fastkm.report.page.folder import Folder
    from fastkm.report.table.equation import LEFT_OUT, study_equation
    from fastkm.report.table.report import study_table, write_table_report

    folder = Folder(shared.default_folder(out, files[0], "-estimate"), force)
    folder.check(["report.html", "summary.json", "coefficients.csv"])
    data, series = open_data(files, options)
    bins = _chosen(data, series, options) if bins == "auto" else bins
    counts = bins or [max(1, min(30, int(10 ** (4 / len(series.names)))))]
    grid = grid_for(series, counts, options["ranges"], options["circular"])
    shared.status("Estimating")
    moments, engine = (
        shared.take(options, *shared.MOMENTS),
        shared.take(options, "backend", "threads"),
    )
    study = study_table(data, series, grid, moments, engine, options["seed"], options["resamples"])
    if options["equation"]:
        shared.status("Looking for an equation")
        study = replace(study, equation=study_equation(data, study.left_out, engine["threads"]))
    title = f"Drift and diffusion of {files[0].name}"
    write_table_report(study, folder, title, shared.command_line(bins=counts))
    echo_statements(study.findings())
    if options["equation"]:
        click.echo(
            study.equation.equation
            if study.equation
            else f"No equation: {study.left_out[LEFT_OUT]}"
        )
    click.echo(f"Report: {folder.path / 'report.html'}")
