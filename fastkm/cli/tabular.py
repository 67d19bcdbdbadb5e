"""Reading any table, and laying bins over it, from a command's options."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from fastkm.base.errors import InputError
from fastkm.cli import options as shared
from fastkm.data.axis import Axis
from fastkm.data.ranges import Ranges, by_position, ranged_bins, restrict
from fastkm.data.series import Series
from fastkm.files import read

DEFAULT_BINS = 30
"""For each column of a table."""


def open_data(files: tuple[Path, ...], options: dict[str, Any]) -> tuple[Any, Series]:
    """The data, and a series of them: all of it, or the first rows of a file that is streamed."""
    from fastkm.files.large import open_large

    columns = list(options["columns"]) or None
    reading = {name: options[name] for name in shared.READING}
    if large := open_large(files, columns, reading | {"ranges": options["ranges"]}):
        click.echo(large.head.account)
        return large, large.head
    series = restrict(read(files, columns=columns, **reading), options["ranges"])
    click.echo(series.account)
    return series, series


def counts_within(candidates: Sequence[int], width: int, most_cells: int) -> list[int]:
    """The first candidate, and the others that make few enough cells for `width` columns."""
    first, *others = candidates
    return [first] + [count for count in others if count**width <= most_cells]


def grid_for(
    series: Series, counts: list[int], ranges: Ranges, circular: Ranges
) -> list[int | Axis]:
    """The bins of each column, from --bins, --range and --circular."""
    width = len(series.names)
    if len(counts) not in (1, width):
        raise InputError(
            f"--bins has {len(counts)} counts for the {width} columns {', '.join(series.names)}. "
            "Give one, or one for each, or choose columns with --column."
        )
    if len(counts) == 1:
        counts = counts * width
    grid = ranged_bins(series, counts, ranges)
    for k, axis in by_position(series, circular).items():
        grid[k] = Axis(counts[k], axis.lo, axis.hi, circular=True)
    return grid
