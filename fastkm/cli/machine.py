"""`fastkm info` and `fastkm bench`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from fastkm.base import checks
from fastkm.base.diagnostics import announce
from fastkm.base.errors import InputError
from fastkm.bench import JOBS, machine
from fastkm.cli import options as shared

_LINE = "{:15}{:10}{:>16}{:>11}{:>9}{:>9}{:>12}"
"""The format of a timing's line. Its widths are fixed, since each line is printed at once."""


@click.command()
def info() -> None:
    """Show versions, threads and devices, and why a backend is unavailable."""
    for name, fact in machine.describe().items():
        click.echo(f"{name:12}{fact}")


def job_names(text: str) -> list[str]:
    """Split the value of --jobs, and check each name."""
    return [checks.one_of(name.strip().lower(), "A job", JOBS) for name in text.split(",")]


def _echo_table(lines: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        click.echo("  ".join(map(str.ljust, line, widths)).rstrip())


def _compare(paths: Sequence[Path], out: Path, force: bool) -> None:
    from fastkm.bench.comparison import RunComparison
    from fastkm.bench.record import FILE, BenchRun
    from fastkm.report.page.folder import Folder

    comparison = RunComparison({str(path): BenchRun.load(path) for path in paths})
    if (out / FILE).exists():  # a folder's earlier output is removed
        raise InputError(f"{out} holds a {FILE}, which would be lost. Choose another folder.")
    comparison.write(Folder(out, force))
    click.echo(f"{comparison.answer().verdict}\n")
    for name, run in comparison.runs.items():
        facts = (run.date, *(run.machine.get(fact) for fact in ("processor", "cpu", "vectors")))
        click.echo(f"{name}: {'; '.join(filter(None, facts))}")
    click.echo("\nNanoseconds per step, with the speed-up over the first run in brackets:")
    speeds = comparison.speeds()
    _echo_table([speeds.head, *speeds.rows])
    announce(comparison.cautions())
    click.echo(f"\nReport: {out / 'report.html'}")


def _time(
    out: Path,
    force: bool,
    sizes: list[int] | None,
    model: Path | None,
    array: Path | None,
    bins: list[int],
    threads: list[int] | None,
    jobs: list[str] | None,
) -> None:
    from fastkm import files, saved
    from fastkm.bench import report, tasks, timing
    from fastkm.bench.record import FILE, USUAL_WORK, BenchRun
    from fastkm.report.page.folder import Folder

    folder = Folder(out, force)
    folder.check(report.BENCH_FILES)
    facts = machine.describe()
    click.echo(f"cpu: {facts['processor']} ({facts['cpu']})\ngpu: {facts['gpu']}\n")
    user_tasks = []
    if array:
        user_tasks.append(tasks.array_task(files.read(array).values, bins, sizes))
    if model:
        user_tasks += tasks.model_tasks(saved.load(model), sizes)
    work = " and ".join(path.name for path in (array, model) if path) or USUAL_WORK
    record = BenchRun([], facts, datetime.now(UTC).isoformat(timespec="seconds"), work)
    click.echo(_LINE.format(*report.HEAD))
    counts = threads or timing.usual_threads()
    chosen: Iterable[tasks.Task] = tasks.chosen(
        user_tasks or tasks.usual_tasks(sizes, jobs or JOBS), jobs
    )
    if jobs:  # so that an unavailable job is refused before any is timed
        chosen = list(chosen)
    try:
        for result in timing.benchmark(chosen, counts):
            record = replace(record, timings=[*record.timings, result])
            click.echo(_LINE.format(*report.cells_of(result)))
    except KeyboardInterrupt:
        # Also a batch system's SIGTERM. GPU time is costly, so keep the timings so far.
        if record.timings:
            folder.write({FILE: record.to_json()})
        raise
    report.write_bench_report(record, folder)
    click.echo()
    for lead, rest in report.conclusions(record):
        click.echo(f"{lead} {rest}")
    announce(record.unsteadiness())
    click.echo(f"{record.agreement()}\nReport: {out / 'report.html'}")


@click.command()
@click.argument("saved_runs", metavar="[RUN.json ...]", nargs=-1, type=click.Path(path_type=Path))
@click.option(
    "--compare",
    is_flag=True,
    default=False,
    help="Put the saved runs side by side, and time nothing.",
)
@shared.folder
@click.option(
    "--jobs",
    type=job_names,
    metavar="NAME,...",
    help=f"Any of {', '.join(JOBS)}.  [default: all]",
)
@click.option(
    "--sizes",
    type=shared.counts,
    metavar="N,N,...",
    help="Steps to time.  [default: 1e5 to 5e7, and more to fill a GPU]",
)
@click.option(
    "--model",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Time runs of this saved model.  [default: each kind of job]",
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
    help="With --array: the number of bins, for all columns or for each.",
)
@click.option(
    "--threads",
    type=shared.counts,
    metavar="N,N,...",
    help="CPU threads.  [default: 1, 2, 4, ... and all cores]",
)
def bench(
    saved_runs: tuple[Path, ...], compare: bool, out: Path | None, force: bool, **options: Any
) -> None:
    """Time each backend on the sample turbine or on your own work, and compare their results."""
    if not (compare or saved_runs):
        _time(out or Path("fastkm-bench"), force, **options)
        return
    if not compare or len(set(saved_runs)) < 2:
        raise click.UsageError("To compare saved runs, give --compare and two or more files.")
    shared.refuse_given(list(options), "does not go with --compare, which times nothing")
    _compare(saved_runs, out or Path("fastkm-compare"), force)
