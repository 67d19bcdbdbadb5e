"""`fastkm simulate`."""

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
from fastkm.cli.tabular import DEFAULT_BINS
from fastkm.data.variables import positions
from fastkm.engine import export
from fastkm.saved import MODELS

_PATH = click.Path(path_type=Path)
_FOR_COEFFICIENTS = ["columns", "bins", *shared.MOMENTS, "scheduler"]


@contextmanager
def _connected(address: str | None) -> Iterator[Any]:
    """Yield a client of the Dask scheduler at `address`, or None without an address."""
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


def _check_distinct(model: Path, out: Path, checkpoint: Path | None) -> None:
    paths = [path.resolve() for path in (model, out, checkpoint) if path is not None]
    if len(set(paths)) < len(paths):
        raise InputError("The model, the output and the checkpoint must be different files.")


def _run_or_ensemble(chain: Any, steps: int, members: int | None, options: dict[str, Any]) -> Any:
    draws = shared.take(options, "seed", "start", "begin")
    run = chain.simulate(steps, stream=options["stream"], **draws)
    if members is None:
        return run
    shared.refuse_given(["stream"], "cannot go with --members")
    return chain.ensemble(members, steps, **draws)


def _estimate(chain: Any, source: Any, options: dict[str, Any], execution: dict[str, Any]) -> Any:
    columns = positions(options["columns"] or None, chain.names)
    bins = options["bins"]
    if bins is None:
        bins = [chain.axes[k] for k in columns] if chain.axes else [DEFAULT_BINS]
    if len(bins) == 1:
        bins = bins * len(columns)
    moments = shared.take(options, *shared.MOMENTS)
    with _connected(options["scheduler"]) as client:
        return fk.estimate(source, bins, variables=columns, client=client, **moments, **execution)


@click.command()
@click.argument("model", type=_PATH)
@click.option(
    "--steps",
    type=shared.whole_number,
    required=True,
    metavar="N",
    help="The length of the run, such as 1e10.",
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
    help="The random stream. A seed's streams are independent.",
)
@click.option(
    "--start",
    type=int,
    metavar="STATE",
    help="The first state's index.  [default: drawn from the stationary distribution]",
)
@click.option(
    "--members",
    type=shared.whole_number,
    metavar="N",
    help="Simulate an ensemble of N members, with the streams 0 to N - 1.",
)
@click.option(
    "--begin",
    metavar="TIME",
    help="The first timestamp.  [default: for a steered model, the start of its data]",
)
@click.option(
    "--every",
    metavar="TIME",
    help="Write means over windows of this length: a time such as 1h, or a number of steps.",
)
@click.option(
    "--total", is_flag=True, default=False, help="Add a park's total power to its series."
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
    help="Numbers of bins.  [default: the model's own cells, or else 30]",
)
@shared.moments(min_count=1)
@click.option(
    "--checkpoint", type=_PATH, metavar="FILE", help="Save progress here, and resume from it."
)
@click.option(
    "--scheduler", metavar="ADDRESS", help="Run on the dask.distributed cluster at this address."
)
@shared.engine
@shared.force
def simulate(
    model: Path, out: Path | None, force: bool, steps: int, members: int | None, **options: Any
) -> None:
    """Stream a saved model, in constant memory, to coefficients or to a file of the series."""
    chain = storage.load_any(model, MODELS)
    out = out or Path(f"{model.stem}-coefficients.npz")
    storage.check_free(out, force)
    _check_distinct(model, out, options["checkpoint"])
    source = _run_or_ensemble(chain, steps, members, options)
    execution = {"progress": True, **shared.take(options, "checkpoint", "backend", "threads")}

    suffix = out.suffix.lower()
    if suffix in export.SUFFIXES:
        shared.refuse_given(_FOR_COEFFICIENTS, "applies to coefficients, not to a series")
        source.write(
            out, every=options["every"], total=options["total"], overwrite=force, **execution
        )
        size = f"{members:,} x {steps:,}" if members else f"{steps:,}"
        click.echo(f"{size} steps of {checks.listed(chain.names)}: {out}")
    elif suffix == ".npz":
        shared.refuse_given(["every", "total"], "applies to a series, not to coefficients")
        km = _estimate(chain, source, options, execution)
        storage.check_free(out, force)  # again, as a run can take long
        km.save(out, overwrite=force)
        click.echo(f"{km}\nOpen it with fastkm.load: {out}")
    else:
        raise InputError(
            f"{out} must end in .npz for coefficients, or {', '.join(export.SUFFIXES)}."
        )
