"""`fastkm fit` and `fastkm simulate`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

import fastkm as fk
from fastkm.cli import options as shared
from fastkm.cli.tabular import grid_for, read_table
from fastkm.core.base import storage
from fastkm.core.base.errors import InputError
from fastkm.core.base.extras import extra
from fastkm.core.inputs.ranges import restrict
from fastkm.core.inputs.series import positions
from fastkm.core.stream import export

_PATH = click.Path(path_type=Path)


@click.command()
@shared.files
@click.option(
    "-o", "--out", type=_PATH, required=True, metavar="MODEL", help="The model file to write."
)
@click.option(
    "--bins",
    type=shared.counts,
    metavar="N,N,...",
    help="[default: 60,80,12 for a turbine; with --column, 30]",
)
@shared.roles
@shared.columns
@shared.reading
@shared.ranges
@shared.estimator
@shared.force
def fit(
    files: tuple[Path, ...],
    out: Path,
    bins: list[int] | None,
    force: bool,
    ranges: Any,
    estimator: str,
    **options: Any,
) -> None:
    """Fit a Markov chain to a turbine's data, or to the columns given with --column."""
    from fastkm import wind
    from fastkm.wind.study import STATE_GRID, by_role

    storage.check_free(out, force)
    if options["columns"]:
        series = read_table(files, options, ranges)
        grid = grid_for(series, bins or [30], ranges, options["circular"])
        chain = fk.fit(series, grid, estimator=estimator)
    else:
        series = wind.read_turbine(files, **shared.take(options, *shared.ROLES, *shared.READING))
        series = restrict(series, by_role(series, ranges))
        click.echo(series.account)
        chain = wind.fit_turbine(
            series, bins=bins or STATE_GRID, ranges=ranges, estimator=estimator
        )
    storage.check_free(out, force)
    chain.save(out)
    click.echo(f"{chain.account}\nModel: {out}")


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
    "--members", type=shared.whole_number, metavar="N", help="Pool the streams 0 to N - 1."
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
    chain = fk.MarkovChain.load(model)
    out = out or Path(f"{model.stem}-coefficients.npz")
    storage.check_free(out, force)
    given = [path.resolve() for path in (model, out, options["checkpoint"]) if path]
    if len(set(given)) < len(given):
        raise InputError("The model, the output and the checkpoint must be different files.")
    draws = shared.take(options, "seed", "start")
    run = chain.simulate(steps, stream=options.pop("stream"), **draws)
    how = {"progress": True, **shared.take(options, "checkpoint", "backend", "threads")}
    if out.suffix.lower() in export.SUFFIXES:
        shared.refuse_given([*options, "members"], "applies to coefficients, not to a series")
        run.write(out, overwrite=force, **how)
        click.echo(f"{steps:,} steps of {', '.join(chain.names)}: {out}")
        return
    if out.suffix.lower() != ".npz":
        raise InputError(
            f"{out} must end in .npz for coefficients, or {', '.join(export.SUFFIXES)}."
        )
    if members is not None:
        shared.refuse_given(["stream"], "cannot go with --members")
    source = run if members is None else chain.ensemble(members, steps, **draws)
    columns = positions(options.pop("columns") or None, chain.names)
    bins = options.pop("bins") or ([chain.axes[k] for k in columns] if chain.axes else [30])
    with _connected(options.pop("scheduler")) as client:
        bins = bins * len(columns) if len(bins) == 1 else bins
        km = fk.estimate(source, bins, variables=columns, client=client, **options, **how)
    storage.check_free(out, force)
    km.save(out)
    click.echo(f"{km}\nOpen it with fastkm.Coefficients.load: {out}")
