"""`fastkm sweep`."""

import math
from itertools import product
from pathlib import Path
from typing import Any

import click

from fastkm.base import checks
from fastkm.cli import options as shared
from fastkm.cli.tabular import grid_for, open_data


def candidates(text: str) -> list[int]:
    """Numbers and FIRST:LAST[:STEP] ranges, separated by commas."""
    counts: list[int] = []
    for part in text.split(","):
        first, *rest = map(shared.whole_number, part.split(":", 2))
        span = range(first, rest[0] + 1, *rest[1:]) if rest else range(first, first + 1)
        if not 0 < len(span[:1001]) <= 1000:
            raise ValueError(f"the range {part} must hold 1 to 1,000 numbers")
        counts += span
    return counts


@click.command()
@shared.files
@click.option(
    "--bins",
    type=candidates,
    multiple=True,
    metavar="LIST",
    help=(
        "Counts to try, such as 10,20 or 10:100:10. Give it once for all columns alike, or once "
        "for each to try every combination.  [default: 5,10,20,40,80]"
    ),
)
@click.option("--states", is_flag=True, help="Try them as the cells of a Markov chain instead.")
@shared.columns
@shared.reading
@shared.ranges
@shared.estimator
@click.option("--folds", type=int, default=10, metavar="N", help="Folds of the cross-validation.")
@shared.folder
def sweep(
    files: tuple[Path, ...],
    bins: tuple[list[int], ...],
    out: Path | None,
    force: bool,
    **options: Any,
) -> None:
    """Compare bin counts on held-out data, and write a table and a plot."""
    from fastkm import analysis
    from fastkm.report.page.folder import Folder
    from fastkm.report.table.sweep import SWEEP_FILES, write_sweep_report

    folder = Folder(shared.default_folder(out, files[0], "-sweep"), force)
    folder.check(SWEEP_FILES)
    data, series = open_data(files, options)
    usual = [n for n in (5, 10, 20, 40, 80) if n == 5 or n ** len(series.names) <= 10**5]
    lists = bins or (usual,)
    checks.whole(math.prod(map(len, lists)), "The number of binnings", 1, 10**4)
    grids = [
        grid_for(series, list(counts), options["ranges"], options["circular"])
        for counts in product(*lists)
    ]
    shared.status(f"Comparing {len(grids)} binnings")
    if options["states"]:
        table = analysis.sweep_states(data, grids, estimator=options["estimator"])
    else:
        table = analysis.choose_bins(data, grids, folds=options["folds"]).table
    write_sweep_report(table, folder)
    choices = table.filter(like="_choice")
    click.echo(table.drop(columns=choices.columns).to_string(float_format="{:.6g}".format))
    for name, column in choices.items():
        click.echo(f"Recommended for the {name.removesuffix('_choice')}: {column.idxmax()} bins")
    click.echo(f"Table and plot: {folder.path}")
