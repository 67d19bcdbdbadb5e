"""`fastkm sweep`."""

import math
from itertools import product
from pathlib import Path
from typing import Any

import click

from fastkm.base import checks
from fastkm.cli import options as shared
from fastkm.cli import terminal
from fastkm.cli.tabular import counts_within, grid_for, open_data

_DEFAULT_COUNTS = (5, 10, 20, 40, 80)
_MOST_DEFAULT_CELLS = 10**5
"""The most cells, over all the columns, in a binning that is tried by default."""
_LONGEST_RANGE = 1000
_MOST_BINNINGS = 10**4
_QUANTITIES = ("drift", "diffusion")


def _inclusive_range(first: int, last: int | None = None, step: int = 1) -> range:
    return range(first, (first if last is None else last) + 1, step)


def candidates(text: str) -> list[int]:
    """Parse numbers and FIRST:LAST[:STEP] ranges, separated by commas."""
    counts: list[int] = []
    for part in text.split(","):
        numbers = _inclusive_range(*map(shared.whole_number, part.split(":", 2)))
        # Sliced, since the length of a huge range overflows.
        if not numbers or numbers[_LONGEST_RANGE:]:
            raise ValueError(f"the range {part} must hold 1 to {_LONGEST_RANGE:,} numbers")
        counts += numbers
    return counts


def _echo_table(table: Any) -> None:
    terminal.echo(table.to_string(float_format="{:.6g}".format))


@click.command()
@shared.files
@click.option(
    "--bins",
    type=candidates,
    multiple=True,
    metavar="LIST",
    help=(
        "Numbers of bins to try, such as 10,20 or 10:100:10. Give it once for all columns alike, "
        "or once for each to try every combination.  [default: 5,10,20,40,80]"
    ),
)
@click.option(
    "--states",
    is_flag=True,
    help="Score the binnings as states of a Markov chain, and not as bins of coefficients.",
)
@shared.columns
@shared.pairs
@shared.pooling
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
    """Compare numbers of bins by cross-validation, and write a table and a plot."""
    from fastkm import analysis
    from fastkm.report.page.folder import Folder
    from fastkm.report.table.sweep import (
        SWEEP_FILES,
        recommended,
        write_bins_sweep,
        write_states_sweep,
    )

    folder = Folder(shared.default_folder(out, files[0], "-sweep"), force)
    folder.check(SWEEP_FILES)
    if options["states"]:
        shared.refuse_given(["given", "weights", "max_step"], "does not go with --states")
    read = open_data(files, options)
    lists = bins or (counts_within(_DEFAULT_COUNTS, read.width, _MOST_DEFAULT_CELLS),)
    checks.whole(math.prod(map(len, lists)), "The number of binnings", 1, _MOST_BINNINGS)
    grids = [
        grid_for(read.series, list(counts), options, read.binned) for counts in product(*lists)
    ]
    terminal.status(f"Comparing {len(grids)} binnings")
    if options["states"]:
        table = analysis.sweep_states(read.data, grids, estimator=options["estimator"])
        write_states_sweep(table, folder)
        _echo_table(table)
    else:
        table = analysis.choose_bins(read.data, grids, folds=options["folds"], **read.pairs).table
        write_bins_sweep(table, folder)
        _echo_table(table.drop(columns=[f"{quantity}_choice" for quantity in _QUANTITIES]))
        for quantity in _QUANTITIES:
            terminal.echo(f"Recommended for the {quantity}: {recommended(table, quantity)} bins")
    terminal.echo(f"Table and plot: {folder.path}")
