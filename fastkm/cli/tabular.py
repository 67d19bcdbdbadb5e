"""Reading any table, and laying bins over it, from a command's options."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fastkm.base.errors import InputError
from fastkm.cli import options as shared
from fastkm.data.axis import Axis
from fastkm.data.ranges import Ranges, by_position, ranged_bins, restrict
from fastkm.data.series import Series
from fastkm.data.trajectories import names_trajectories
from fastkm.files import read

DEFAULT_BINS = 30
"""For each column of a table."""


def _pooled(files: tuple[Path, ...], by: str, options: dict[str, Any]) -> tuple[Any, Series]:
    from fastkm.files.pooling import read_pooled

    reading = {name: options[name] for name in shared.READING}
    return read_pooled(files, by, list(options["columns"]) or None, options["ranges"], **reading)


def read_table(files: tuple[Path, ...], options: dict[str, Any]) -> tuple[Any, Series]:
    """The data, and a series of them. Trajectories are pooled if --by or their column says so."""
    from fastkm.files.groups import SeveralSeriesError

    if options["by"] is not None:
        return _pooled(files, options["by"], options)
    reading = {name: options[name] for name in shared.READING}
    try:
        series = read(files, columns=list(options["columns"]) or None, **reading)
    except SeveralSeriesError as several:
        if not names_trajectories(several.column):
            raise
        return _pooled(files, several.column, options)
    series = restrict(series, options["ranges"])
    return series, series


def open_data(files: tuple[Path, ...], options: dict[str, Any]) -> tuple[Any, Series]:
    """As `read_table`, but a large file is streamed, and the series is only its first rows."""
    from fastkm.files.large import open_large

    reading = {name: options[name] for name in (*shared.READING, "ranges", "by")}
    large = open_large(files, list(options["columns"]) or None, reading)
    return (large, large.head) if large else read_table(files, options)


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
