"""`fastkm fit`."""

from pathlib import Path
from typing import Any

import click

import fastkm as fk
from fastkm.base import storage
from fastkm.cli import options as shared
from fastkm.cli import terminal
from fastkm.cli.tabular import DEFAULT_BINS, grid_for, read_table
from fastkm.data.ranges import restrict
from fastkm.data.series import Series
from fastkm.files.options import Options

_PATH = click.Path(path_type=Path)
_UNNAMED = ""
"""The name of a single series."""


def duration(text: str) -> str | float:
    """Parse a bare number, and leave a time with a unit, such as 3h, as text."""
    is_number = text.replace(".", "", 1).isdecimal()
    return float(text) if is_number else text


def _read_columns(files: tuple[Path, ...], options: dict[str, Any]) -> dict[str, Series]:
    from fastkm.files.formats import open_tables
    from fastkm.wind.park import by_label

    sources = {_UNNAMED: files}
    if options["by"] is not None:
        trajectories = by_label(
            open_tables(files, Options.among(options)), options["by"], keeps_short=False
        )
        sources = {name: member.source for name, member in trajectories.items()}
    reading = shared.take(options, *shared.READING)
    return {
        name: fk.read(x, columns=list(options["columns"]), **reading) for name, x in sources.items()
    }


def _read_turbines(files: tuple[Path, ...], options: dict[str, Any]) -> dict[str, Series]:
    from fastkm import wind

    reading = shared.take(options, *shared.READING, *shared.ROLES)
    if options["by"] is None:
        return {_UNNAMED: wind.read_turbine(files, **reading)}
    return wind.read_park(files, by=options["by"], **reading)


def _read(files: tuple[Path, ...], options: dict[str, Any]) -> dict[str, Series]:
    """Read the series by name, restrict them to their ranges, and print how they were read."""
    from fastkm.wind.conventions import by_role

    are_turbines = not options["columns"]
    data = _read_turbines(files, options) if are_turbines else _read_columns(files, options)
    for name, series in data.items():
        ranges = by_role(series, options["ranges"]) if are_turbines else options["ranges"]
        data[name] = restrict(series, ranges)
    terminal.echo_reading(list(data.values()))
    return data


def _fit_plain(
    files: tuple[Path, ...], bins: list[int] | None, options: dict[str, Any]
) -> fk.MarkovChain:
    from fastkm import wind
    from fastkm.wind.turbine.chain import STATE_GRID

    settings = shared.take(options, "estimator", "state_values")
    if not options["columns"]:
        shared.refuse_given(
            ["circular"], "needs --column. A turbine's direction is circular anyway"
        )
        series = _read(files, options)[_UNNAMED]
        return wind.fit_turbine(
            series, bins=bins or STATE_GRID, ranges=options["ranges"], **settings
        )
    data, series, _ = read_table(files, options)
    grid = grid_for(series, bins or [DEFAULT_BINS], options)
    return fk.fit(data, grid, **settings)


def _fit_steered(
    data: dict[str, Series], bins: list[int] | None, options: dict[str, Any]
) -> fk.SteeredChain | fk.CoupledChains:
    from fastkm.wind.conventions import POWER, SPEED, by_role
    from fastkm.wind.turbine.chain import STATE_GRID

    first_name = next(iter(data))
    if options["columns"]:
        ranges = options["ranges"]
        counts = bins or [DEFAULT_BINS]
    else:
        ranges = by_role(data[first_name], options["ranges"])
        counts = bins or [STATE_GRID[SPEED], STATE_GRID[POWER]]
        # The direction is left out, as it has no order to steer along.
        data = {name: series.select([SPEED, POWER]) for name, series in data.items()}
    grid = grid_for(data[first_name], counts, options | {"ranges": ranges})
    steering = {"memories": options["memories"] or None, "seed": options["seed"], "progress": True}
    if options["by"] is None:
        return fk.fit_steered(data[first_name], grid, **steering)
    return fk.fit_coupled(data, grid, **steering)


@click.command()
@shared.files
@click.option(
    "-o", "--out", type=_PATH, required=True, metavar="MODEL", help="The model file to write."
)
@click.option(
    "--bins",
    type=shared.counts,
    metavar="N,N,...",
    help=(
        "Numbers of bins.  [default: 60,80,12 for a turbine, or 60,80 if steered; with --column, "
        "30]"
    ),
)
@shared.roles
@shared.columns
@shared.reading
@shared.ranges
@shared.estimator
@click.option(
    "--state-values",
    type=click.Choice(["centre", "mean"]),
    default="centre",
    help="What a state stands for: its cell's centre, or the mean of its data.",
)
@click.option(
    "--steered", is_flag=True, help="Fit a chain with daily and seasonal cycles and a long memory."
)
@click.option(
    "--by",
    metavar="COLUMN",
    help=(
        "With --steered: couple the series named in this column. Give 'turbine' if each has its "
        "own columns or file. Without --steered: pool the trajectories that it names."
    ),
)
@click.option(
    "--memory",
    "memories",
    multiple=True,
    type=duration,
    metavar="TIME",
    help=(
        "With --steered: a time scale of the memory, such as 3h; repeat for several.  [default: "
        "30min, 3h, 2d]"
    ),
)
@shared.seed
@shared.force
def fit(
    files: tuple[Path, ...],
    out: Path,
    bins: list[int] | None,
    force: bool,
    steered: bool,
    **options: Any,
) -> None:
    """Fit a model to a turbine's data, or to the columns given with --column."""
    storage.check_free(out, force)
    model: Any
    if steered:
        shared.refuse_given(["estimator", "state_values"], "does not go with --steered")
        model = _fit_steered(_read(files, options), bins, options)
    else:
        shared.refuse_given(["memories", "seed"], "needs --steered")
        if not options["columns"]:
            shared.refuse_given(["by"], "needs --steered")
        model = _fit_plain(files, bins, options)
    storage.check_free(out, force)  # again, as a fit can take long
    model.save(out)
    click.echo(f"{model.account}\nModel: {out}")
