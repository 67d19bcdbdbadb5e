"""Reading any table, and laying bins over it, from a command's options."""

from pathlib import Path
from typing import Any

import click

from fastkm.base.errors import InputError
from fastkm.cli import options as shared
from fastkm.data.axis import Axis
from fastkm.data.ranges import Ranges, by_position, ranged_bins, restrict
from fastkm.data.series import Series
from fastkm.files import read


def read_table(files: tuple[Path, ...], options: dict[str, Any], ranges: Ranges) -> Series:
    columns = list(options.pop("columns")) or None
    series = restrict(read(files, columns=columns, **shared.take(options, *shared.READING)), ranges)
    click.echo(series.account)
    return series


def open_data(files: tuple[Path, ...], options: dict[str, Any]) -> tuple[Any, Series]:
    """The data, and a series of them: all of it, or the first rows of a file that is streamed."""
    from fastkm.files.large import open_large

    reading = {key: options[key] for key in shared.READING} | {"ranges": options["ranges"]}
    if large := open_large(files, list(options["columns"]) or None, reading):
        click.echo(large.head.account)
        return large, large.head
    series = read_table(files, options, options["ranges"])
    return series, series


def grid_for(
    series: Series, counts: list[int], ranges: Ranges, circular: Ranges
) -> list[int | Axis]:
    width = len(series.names)
    if len(counts) not in (1, width):
        raise InputError(
            f"--bins has {len(counts)} counts for the {width} columns {', '.join(series.names)}. "
            "Give one, or one for each, or choose columns with --column."
        )
    counts = counts * (width // len(counts))
    grid = ranged_bins(series, counts, ranges)
    for k, axis in by_position(series, circular).items():
        grid[k] = Axis(counts[k], axis.lo, axis.hi, circular=True)
    return grid
