"""`fastkm info` and `fastkm bench`."""

from pathlib import Path

import click

from fastkm.bench import machine
from fastkm.cli import options as shared
from fastkm.engine import backends


@click.command()
def info() -> None:
    """Show versions, threads and devices, and why a backend is unavailable."""
    for name, fact in machine.describe().items():
        click.echo(f"{name:12}{fact}")


@click.command()
@shared.folder
@click.option(
    "--sizes",
    type=shared.counts,
    metavar="N,N,...",
    help="Steps to time.  [default: 1e5 to 5e7, and on to what fills a GPU]",
)
@click.option(
    "--model",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Time runs of this saved model.  [default: the sample turbine's chain]",
)
@click.option(
    "--array",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Time the moments of this .npy file, or of any table that estimate reads.",
)
@click.option(
    "--bins",
    type=shared.counts,
    default="60",
    metavar="N,N,...",
    help="For --array: one count, or one for each column.",
)
@click.option(
    "--threads",
    type=shared.counts,
    metavar="N,N,...",
    help="CPU threads.  [default: 1 and all cores]",
)
def bench(
    out: Path | None,
    force: bool,
    sizes: list[int] | None,
    model: Path | None,
    array: Path | None,
    bins: list[int],
    threads: list[int] | None,
) -> None:
    """Check that the backends agree, and time them on the sample turbine or on your own work."""
    from fastkm import files, saved, wind
    from fastkm.bench import timing
    from fastkm.bench.report import setup_name, write_bench_report
    from fastkm.report.page.folder import Folder

    folder = Folder(out or "fastkm-bench", force)
    facts = machine.describe()
    timings = []
    folder.check(["bench.json", "bench.png"])
    click.echo(f"cpu: {facts['cpu']}\ngpu: {facts['gpu']}\n")
    tasks = []
    if array:
        tasks.append(timing.array_task(files.read(array).values, bins, sizes))
    if model or not array:
        chain = saved.load(model) if model else wind.fit_turbine(wind.load_sample())
        tasks += timing.model_tasks(chain, sizes, with_array=not model)
    head = f"{'steps':>16}{'ns a step':>11}{'fastest':>9}{'slowest':>9}{'start-up s':>12}"
    click.echo(f"{'task':15}{'backend':10}{head}")
    for t in timing.benchmark(tasks, threads or sorted({1, backends.thread_count(None)})):
        timings.append(t)
        rates = "".join(f"{x / t.size * 1e9:9.3g}" for x in (t.seconds, t.fastest, t.slowest))
        click.echo(f"{t.task:15}{setup_name(t):10}{t.size:16,}  {rates}{t.startup_seconds:12.2f}")
    write_bench_report(timings, facts, folder)
    click.echo()
    for task, size in timing.crossovers(timings).items():
        verdict = f"overtakes the CPU from {size:,} steps" if size else "does not overtake the CPU"
        click.echo(f"{task.capitalize()}: the GPU {verdict}, once it has started.")
    click.echo(f"All results agreed. Timings and plot: {folder.path}")
