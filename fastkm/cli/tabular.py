"""Reading any table, and laying bins over it, from a command's options."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import announce
from fastkm.base.errors import InputError, naming
from fastkm.cli import terminal
from fastkm.data.axis import Axis
from fastkm.data.ranges import Ranges, by_position, restrict
from fastkm.data.series import Series
from fastkm.data.trajectories import Trajectories
from fastkm.data.variables import positions
from fastkm.files.options import Options, Purpose

if TYPE_CHECKING:
    from fastkm.files.variables import Chooser

DEFAULT_BINS = 30
"""The default number of bins for each column of a table."""


class TableInput(NamedTuple):
    """The data that a command has read, with the role of each column."""

    data: Any
    """A series, trajectories, or a streamed file."""
    series: Series
    """All the rows as one series, or only the first rows of a streamed file."""
    pairs: dict[str, Any]
    """The arguments `variables`, `given`, `weights` and `max_step` of `estimate`, where needed."""

    @property
    def binned(self) -> list[str] | None:
        """The names of the binned columns, unless all are."""
        return self.pairs.get("given") or self.pairs.get("variables")

    @property
    def width(self) -> int:
        return len(self.binned or self.series.names)


def _chooser(options: dict[str, Any]) -> Chooser | None:
    """Choose the variables, and after them the other columns that --given and --weights name."""
    from fastkm.files import variables

    weights = options.get("weights")
    if not (options.get("given") or weights):
        return variables.by_names(list(options["columns"]) or None)

    def choose(table: Any, taken: Sequence[int]) -> list[tuple[int, str]]:
        summed = list(map(table.find, options["columns"])) or variables.usual_columns(table, taken)
        roles = dict.fromkeys([*summed, *map(table.find, options["given"])], "")
        if weights:
            roles.pop(table.find(weights), None)
            roles[table.find(weights)] = variables.WEIGHTS
        return list(roles.items())

    return choose


def _pairs(series: Series, options: dict[str, Any]) -> dict[str, Any]:
    pairs = {name: options[name] for name in ("max_step",) if options.get(name) is not None}
    names = list(series.names)
    if options.get("weights"):
        pairs["weights"] = names.pop()
        pairs["variables"] = names
    if options.get("given"):
        pairs["variables"] = names[: len(options["columns"]) or None]
        given = [int(x) if x.isdecimal() and x not in names else x for x in options["given"]]
        if not all(isinstance(x, str) for x in given):
            raise InputError("--given takes the name of a column, not its position.")
        pairs["given"] = [series.names[k] for k in positions(given, series.names)]
    return pairs


def _with_circular(series: Series, circular: Ranges) -> Series:
    ends = {k: (axis.lo, axis.hi) for k, axis in by_position(series, circular).items()}
    known = {series.names.index(name): limits for name, limits in series.circular.items()}
    return series.replace(circular=known | ends) if ends else series


def read_table(files: tuple[Path, ...], options: dict[str, Any]) -> TableInput:
    """Read the files, and print how they were read."""
    from fastkm.files import assemble, sensors

    purpose = Purpose(pools=True, needs_change=True, own_times=options.get("max_step") is not None)
    parts = assemble.read_parts(files, _chooser(options), Options.among(options), purpose)
    parts = [_with_circular(part, options["circular"]) for part in parts]
    series = restrict(assemble.joined(parts), options["ranges"])
    pairs = _pairs(series, options)
    measured = series.select(pairs["variables"]) if pairs.get("variables") else series
    series = series.replace(account=series.account + sensors.stuck_sensors(measured))
    terminal.echo_reading([series])
    announce(series.account.diagnostics)
    if len(parts) == 1:
        return TableInput(series, series, pairs)
    pooled = Trajectories([restrict(part, options["ranges"]) for part in parts])
    return TableInput(pooled, series, pairs)


def open_data(files: tuple[Path, ...], options: dict[str, Any]) -> TableInput:
    """Stream a large file, unless an option needs all of its rows. Otherwise call `read_table`."""
    from fastkm.files import large

    needs_all = (
        options["ranges"] or options["max_step"] is not None or options["spacing"] != ["even"]
    )
    needs_all = needs_all or options["weights"] or (options["given"] and options["circular"])
    streamed = not needs_all and large.open_large(files, _chooser(options), Options.among(options))
    if not streamed:
        return read_table(files, options)
    data, head = streamed
    terminal.echo_reading([head])
    announce(head.account.diagnostics)
    return TableInput(data, head, _pairs(head, options))


def counts_within(candidates: Sequence[int], width: int, most_cells: int) -> list[int]:
    """Keep the first count, and any other with at most `most_cells` cells in `width` columns."""
    first, *others = candidates
    return [first] + [count for count in others if count**width <= most_cells]


def _for_each(entries: list[Any], flag: str, names: Sequence[str]) -> list[Any]:
    if len(entries) not in (1, len(names)):
        raise InputError(
            f"{flag} has {len(entries)} {'counts' if flag == '--bins' else 'entries'} for the "
            f"{len(names)} columns {', '.join(names)}. Give one, or one for each, or choose "
            "columns with --column."
        )
    return entries * (len(names) // len(entries))


def _spaced(values: Array, count: int, within: int | Axis, spacing: str) -> Axis:
    if spacing == "quantile":
        return Axis.quantiles(values, count)
    if isinstance(within, Axis):
        return Axis.log(count, within.lo, within.hi)
    return Axis.log(count, np.nanmin(values), np.nanmax(values))


def grid_for(
    series: Series, counts: list[int], options: dict[str, Any], binned: Sequence[str] | None = None
) -> list[int | Axis]:
    """Build the bins of each binned column from --bins, --spacing, --range and --circular."""
    columns = positions(binned, series.names)
    names = [series.names[k] for k in columns]
    ranges = by_position(series, options["ranges"])
    circles = by_position(series, options["circular"])
    spacings = _for_each(options.get("spacing", ["even"]), "--spacing", names)
    grid: list[int | Axis] = []
    for k, count, spacing in zip(
        columns, _for_each(counts, "--bins", names), spacings, strict=True
    ):
        ends = circles.get(k) or ranges.get(k)
        bins = Axis(count, ends.lo, ends.hi, circular=k in circles) if ends else count
        if spacing != "even":
            with naming(series.names[k]):
                if k in circles or series.names[k] in series.circular:
                    raise InputError("A circular variable takes only even bins.")
                bins = _spaced(series.values[:, k], count, bins, spacing)
        grid.append(bins)
    return grid
