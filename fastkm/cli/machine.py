"""`fastkm info` and `fastkm bench`."""

from pathlib import Path

import click

from fastkm.cli import options as shared
from fastkm.core.stream import backends
from fastkm.report import machine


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
    default="1e5,1e6,1e7,5e7",
    metavar="N,N,...",
    help="Steps to time.",
)
@click.option(
    "--threads",
    type=shared.counts,
    metavar="N,N,...",
    help="CPU threads.  [default: 1 and all cores]",
)
def bench(out: Path | None, force: bool, sizes: list[int], threads: list[int] | None) -> None:
    """Check that the backends agree, and time them on the sample turbine's chain."""
    from fastkm import wind
    from fastkm.report.bench_report import setup_name, write_bench_report
    from fastkm.report.folder import Folder

    folder, facts, timings = Folder(out or "fastkm-bench", force), machine.describe(), []
    folder.check(["bench.json", "bench.png"])
    click.echo(f"cpu: {facts['cpu']}\ngpu: {facts['gpu']}\n")
    chain = wind.fit_turbine(wind.load_sample())
    click.echo(f"{'task':15}{'backend':10}{'steps':>14}{'ns a step':>11}{'start-up s':>12}")
    for t in machine.benchmark(chain, sizes, threads or sorted({1, backends.thread_count(None)})):
        timings.append(t)
        figures = f"{t.size:14,}{t.seconds / t.size * 1e9:11.2f}{t.startup_seconds:12.2f}"
        click.echo(f"{t.task:15}{setup_name(t):10}{figures}")
    write_bench_report(timings, facts, folder)
    click.echo(f"\nAll results agreed. Timings and plot: {folder.path}")
