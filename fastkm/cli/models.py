"""`fastkm fit` and `fastkm simulate`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

import fastkm as fk
from fastkm.base import checks, storage
from fastkm.base.errors import InputError
from fastkm.base.extras import extra
from fastkm.cli import options as shared
from fastkm.cli.tabular import grid_for
from fastkm.data.ranges import restrict
from fastkm.data.series import positions
from fastkm.engine import export
from fastkm.saved import MODELS

_PATH = click.Path(path_type=Path)


def duration(text: str) -> str | float:
    return float(text) if text.replace(".", "", 1).isdecimal() else text


def _read(files: tuple[Path, ...], options: dict[str, Any]) -> dict[str, Any]:
    """The series by name. A single one has none."""
    from fastkm import wind
    from fastkm.files import assemble, groups
    from fastkm.wind.turbine.study import by_role

    by, columns, reading = (
        options["by"],
        list(options["columns"]),
        shared.take(options, *shared.READING),
    )
    if columns and by is not None:
        table = assemble.open_tables(files, reading["encoding"], reading["sheet"])
        each = {
            name: reading | {"where": reading["where"] | {by: name}}
            for name in groups.values_of(table, by)
        }
        data = {name: fk.read(files, columns=columns, **own) for name, own in each.items()}
    elif columns:
        data = {"": fk.read(files, columns=columns, **reading)}
    else:
        reading |= shared.take(options, *shared.ROLES)
        data = (
            {"": wind.read_turbine(files, **reading)}
            if by is None
            else wind.read_park(files, by=by, **reading)
        )
    for name, series in data.items():
        data[name] = restrict(
            series, options["ranges"] if columns else by_role(series, options["ranges"])
        )
        click.echo(f"{name}: {data[name].account}".removeprefix(": "))
    return data


@click.command()
@shared.files
@click.option(
    "-o", "--out", type=_PATH, required=True, metavar="MODEL", help="The model file to write."
)
@click.option(
    "--bins",
    type=shared.counts,
    metavar="N,N,...",
    help="[default: 60,80,12 for a turbine, or 60,80 if steered; with --column, 30]",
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
@click.option("--steered", is_flag=True, help="Fit a chain with days, seasons and a long memory.")
@click.option(
    "--by",
    metavar="COLUMN",
    help=(
        "With --steered: couple the series named in this column. 'turbine' also takes columns, "
        "or a file, for each."
    ),
)
@click.option(
    "--memory",
    "memories",
    multiple=True,
    type=duration,
    metavar="TIME",
    help="With --steered: such as 3h; repeat for several.  [default: 30min, 3h, 2d]",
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
    from fastkm import wind
    from fastkm.wind.turbine.study import STATE_GRID, by_role

    storage.check_free(out, force)
    if steered:
        shared.refuse_given(["estimator", "state_values"], "does not go with --steered")
    else:
        shared.refuse_given(["by", "memories", "seed"], "needs --steered")
    data, ranges, how = (
        _read(files, options),
        options["ranges"],
        shared.take(options, "estimator", "state_values"),
    )
    model: Any = None
    first = next(iter(data.values()))
    if not steered and not options["columns"]:
        model = wind.fit_turbine(first, bins=bins or STATE_GRID, ranges=ranges, **how)
    elif not options["columns"]:  # direction has no order
        data = {name: series.select([0, 1]) for name, series in data.items()}
        first, bins, ranges = (
            first.select([0, 1]),
            bins or list(STATE_GRID[:2]),
            by_role(first, ranges),
        )
    if model is None:
        grid = grid_for(first, bins or [30], ranges, options["circular"])
        steering = {
            "memories": options["memories"] or None,
            "seed": options["seed"],
            "progress": True,
        }
        if not steered:
            model = fk.fit(first, grid, **how)
        elif options["by"] is None:
            model = fk.fit_steered(first, grid, **steering)
        else:
            model = fk.fit_coupled(data, grid, **steering)
    storage.check_free(out, force)
    model.save(out)
    click.echo(f"{model.account}\nModel: {out}")


@contextmanager
def _connected(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    distributed = extra("distributed", "dask")
    try:
        client = distributed.Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the scheduler at {address}: {error}") from None
    with client:
        yield client


@click.command()
@click.argument("model", type=_PATH)
@click.option(
    "--steps",
    type=shared.whole_number,
    required=True,
    metavar="N",
    help="States in the run, such as 1e10.",
)
@click.option(
    "-o",
    "--out",
    type=_PATH,
    metavar="FILE",
    help=(
        "Coefficients (.npz), or the series itself (.npy, .csv, .parquet).  [default: "
        "MODEL-coefficients.npz]"
    ),
)
@shared.seed
@click.option(
    "--stream",
    type=shared.whole_number,
    default=0,
    metavar="N",
    help="Which of the seed's independent runs.",
)
@click.option("--start", type=int, metavar="STATE", help="[default: drawn from the stationary law]")
@click.option(
    "--members",
    type=shared.whole_number,
    metavar="N",
    help="An ensemble of the streams 0 to N - 1.",
)
@click.option(
    "--begin", metavar="TIME", help="The first time stamp.  [default: a steered model's data's]"
)
@click.option(
    "--every", metavar="TIME", help="Write means over this long, such as 1h, or so many steps."
)
@click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="NAME",
    help="A variable for the coefficients.  [default: all]",
)
@click.option(
    "--bins",
    type=shared.counts,
    metavar="N,N,...",
    help="[default: the model's own cells, or else 30]",
)
@shared.moments(min_count=1)
@click.option(
    "--checkpoint", type=_PATH, metavar="FILE", help="Save progress here, and resume from it."
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on the dask.distributed cluster there.")
@shared.engine
@shared.force
def simulate(
    model: Path, out: Path | None, force: bool, steps: int, members: int | None, **options: Any
) -> None:
    """Stream a saved model, in constant memory, to coefficients or to a file of the series."""
    chain = storage.load_any(model, MODELS)
    out = out or Path(f"{model.stem}-coefficients.npz")
    storage.check_free(out, force)
    given = [path.resolve() for path in (model, out, options["checkpoint"]) if path]
    if len(set(given)) < len(given):
        raise InputError("The model, the output and the checkpoint must be different files.")
    draws = shared.take(options, "seed", "start", "begin")
    source = chain.simulate(steps, stream=options.pop("stream"), **draws)
    if members is not None:
        shared.refuse_given(["stream"], "cannot go with --members")
        source = chain.ensemble(members, steps, **draws)
    how = {"progress": True, **shared.take(options, "checkpoint", "backend", "threads")}
    every = options.pop("every")
    if out.suffix.lower() in export.SUFFIXES:
        shared.refuse_given(list(options), "applies to coefficients, not to a series")
        source.write(out, every=every, overwrite=force, **how)
        size = f"{members:,} x {steps:,}" if members else f"{steps:,}"
        click.echo(f"{size} steps of {checks.listed(chain.names)}: {out}")
        return
    if out.suffix.lower() != ".npz":
        raise InputError(
            f"{out} must end in .npz for coefficients, or {', '.join(export.SUFFIXES)}."
        )
    shared.refuse_given(["every"], "applies to a series, not to coefficients")
    columns = positions(options.pop("columns") or None, chain.names)
    bins = options.pop("bins") or ([chain.axes[k] for k in columns] if chain.axes else [30])
    with _connected(options.pop("scheduler")) as client:
        bins = bins * len(columns) if len(bins) == 1 else bins
        km = fk.estimate(source, bins, variables=columns, client=client, **options, **how)
    storage.check_free(out, force)
    km.save(out)
    click.echo(f"{km}\nOpen it with fastkm.load: {out}")
