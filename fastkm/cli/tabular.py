"""Reading any table, and laying bins over it, from a command's options."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fastkm.base.diagnostics import announce
from fastkm.base.errors import InputError
from fastkm.cli import terminal
from fastkm.data.axis import Axis
from fastkm.data.ranges import Ranges, by_position, ranged_bins, restrict
from fastkm.data.series import Series
from fastkm.data.trajectories import Trajectories
from fastkm.files.options import Options, Purpose

DEFAULT_BINS = 30
"""For each column of a table."""
_POOLING = Purpose(pools=True, needs_change=True)


def read_table(files: tuple[Path, ...], options: dict[str, Any]) -> tuple[Any, Series]:
    """Give the data, and one series of them to draw. Print how they were read."""
    from fastkm.files import assemble, sensors, variables

    choose = variables.by_names(list(options["columns"]) or None)
    parts = assemble.read_parts(files, choose, Options.among(options), _POOLING)
    series = restrict(assemble.joined(parts), options["ranges"])
    series = series.replace(account=series.account + sensors.stuck_sensors(series))
    terminal.echo_reading([series])
    announce(series.account.diagnostics)
    if len(parts) == 1:
        return series, series
    return Trajectories([restrict(part, options["ranges"]) for part in parts]), series


def open_data(files: tuple[Path, ...], options: dict[str, Any]) -> tuple[Any, Series]:
    """Do as `read_table`, but stream a large file. The series is then only its first rows."""
    from fastkm.files import large, variables

    choose = variables.by_names(list(options["columns"]) or None)
    streamed = not options["ranges"] and large.open_large(files, choose, Options.among(options))
    if not streamed:
        return read_table(files, options)
    terminal.echo_reading([streamed[1]])
    announce(streamed[1].account.diagnostics)
    return streamed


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
