"""`fastkm estimate`."""

from pathlib import Path
from typing import Any

import click

from fastkm.cli import options as shared
from fastkm.cli import terminal
from fastkm.cli.tabular import DEFAULT_BINS, TableInput, counts_within, grid_for, open_data
from fastkm.cli.terminal import echo_statements
from fastkm.data.series import Series, are_complete

_CANDIDATES = (4, 6, 9, 13, 20, 30, 45, 70, 100, 150)
"""The counts that --bins auto tries, each about half as large again as the last."""
_CELL_DIGITS = 4
"""The default grid has at most 10 ** _CELL_DIGITS cells, over all the columns."""


def counts_or_auto(text: str) -> list[int] | str:
    return text if text == "auto" else shared.counts(text)


def _default_count(width: int) -> int:
    within_limit = int(10 ** (_CELL_DIGITS / width))
    return max(1, min(DEFAULT_BINS, within_limit))


def _echo_pairs(km: Any, series: Series) -> None:
    """Say how many increments were used, if the steps are uneven or gaps break most of them."""
    rows = are_complete(series.values).sum()
    pairs = km.counts.sum()
    if km.request.timed:
        limit = f"{km.provenance['max_step']:.4g} {km.time_unit}"
        terminal.echo(
            f"{pairs:,} pairs count as increments. A step over {limit} is a gap (--max-step)."
        )
    elif pairs < rows / 2:
        terminal.echo(
            f"Only {pairs:,} pairs count as increments. To use the steps across gaps, give "
            "--max-step."
        )


def _cross_validated_count(table: TableInput, options: dict[str, Any]) -> int:
    """Cross-validate the number of bins for the drift and for the diffusion; return the larger."""
    from fastkm import analysis

    counts = counts_within(_CANDIDATES, table.width, most_cells=10**_CELL_DIGITS)
    grids = [grid_for(table.series, [n], options, table.binned) for n in counts]
    choice = analysis.choose_bins(
        table.data, grids, lag=min(options["lags"]), threads=options["threads"], **table.pairs
    )
    drift = choice.drift[0].bins
    diffusion = choice.diffusion[0].bins
    terminal.echo(
        f"Cross-validation favours {drift} bins for the drift, and {diffusion} for the diffusion."
    )
    return max(drift, diffusion)


@click.command()
@shared.files
@shared.columns
@shared.pairs
@shared.pooling
@shared.reading
@shared.folder
@click.option(
    "--bins",
    type=counts_or_auto,
    metavar="N,N,...",
    help=(
        "The number of bins: one for all columns, one for each, or 'auto' to choose by "
        "cross-validation.  [default: 30, fewer for over two columns]"
    ),
)
@shared.ranges
@shared.moments(min_count=20)
@click.option(
    "--equation",
    is_flag=True,
    help="Also find a Langevin equation by sparse regression, for one to three columns.",
)
@shared.resamples
@shared.seed
@shared.engine
@shared.verbose
def estimate(
    files: tuple[Path, ...], out: Path | None, force: bool, bins: Any, **options: Any
) -> None:
    """Estimate drift and diffusion from any table of series, and plot them."""
    from fastkm.analysis.checks.driven import study_driven
    from fastkm.analysis.checks.table import study_table
    from fastkm.analysis.equations.study import study_equation
    from fastkm.report.page.folder import Folder
    from fastkm.report.table.driven import write_driven_report
    from fastkm.report.table.report import TABLE_FILES, answer, write_table_report
    from fastkm.report.table.statements import cautions, failed_checks, findings

    folder = Folder(shared.default_folder(out, files[0], "-estimate"), force)
    folder.check(TABLE_FILES)
    if options["equation"]:
        shared.refuse_given(["given", "weights", "max_step"], "does not go with --equation")
    table = open_data(files, options)
    data, series, pairs = table
    if bins == "auto":
        bins = [_cross_validated_count(table, options)]
    elif bins is None:
        bins = [_default_count(table.width)]
    grid = grid_for(series, bins, options, table.binned)

    terminal.status("Estimating")
    moments = shared.take(options, *shared.MOMENTS)
    engine = {name: options[name] for name in ("seed", "resamples", "backend", "threads")}
    title = f"Drift and diffusion of {files[0].name}"
    command = shared.command_line(bins=bins)
    page = folder.path / "report.html"
    if "given" in pairs:
        driven = study_driven(data, series, grid, moments, pairs, **engine)
        _echo_pairs(driven.coefficients, series)
        opening = write_driven_report(driven, folder, title=title, command=command)
        terminal.echo_answer(opening, len(driven.diagnostics), page)
        return
    study = study_table(data, series, grid, moments, pairs, **engine)
    _echo_pairs(study.joint, series)
    search = None
    if options["equation"]:
        terminal.status("Looking for an equation")
        search = study_equation(data, options["threads"])

    write_table_report(study, search, folder, title=title, command=command)
    if options["verbose"]:
        terminal.echo(f"{series.layout}\n{series.account}")
        echo_statements(findings(study))
    if search is not None:
        terminal.echo(search.equation or f"No equation: {search.refusal}")
    opening = answer(study)
    opening.basis = " ".join(lead for lead, _ in failed_checks(study))
    terminal.echo_answer(opening, len(cautions(study)), page)
