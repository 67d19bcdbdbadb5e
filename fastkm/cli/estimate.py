"""`fastkm estimate`."""

from pathlib import Path
from typing import Any

import click

from fastkm.cli import options as shared
from fastkm.cli.analyze import echo_statements
from fastkm.cli.tabular import grid_for, open_data


@click.command()
@shared.files
@shared.columns
@shared.reading
@shared.folder
@click.option(
    "--bins",
    type=shared.counts,
    metavar="N,N,...",
    help="For all columns, or for each.  [default: 30, fewer for over two columns]",
)
@shared.ranges
@shared.moments(min_count=20)
@shared.resamples
@shared.seed
@shared.engine
def estimate(
    files: tuple[Path, ...], out: Path | None, force: bool, bins: list[int] | None, **options: Any
) -> None:
    """Estimate drift and diffusion from any table of series, and plot them."""
    from fastkm.report.folder import Folder
    from fastkm.report.table_report import study_table, write_table_report

    folder = Folder(shared.default_folder(out, files[0], "-estimate"), force)
    folder.check(["report.html", "summary.json", "coefficients.csv"])
    data, series = open_data(files, options)
    counts = bins or [max(1, min(30, int(10 ** (4 / len(series.names)))))]
    grid = grid_for(series, counts, options["ranges"], options["circular"])
    shared.status("Estimating")
    moments, engine = (
        shared.take(options, *shared.MOMENTS),
        shared.take(options, "backend", "threads"),
    )
    study = study_table(data, series, grid, moments, engine, options["seed"], options["resamples"])
    title = f"Drift and diffusion of {files[0].name}"
    write_table_report(study, folder, title, shared.command_line(bins=counts))
    echo_statements(study.findings())
    click.echo(f"Report: {folder.path / 'report.html'}")
