"""The page of one run of `fastkm bench`."""

from collections.abc import Iterator

from matplotlib.axes import Axes

from fastkm.bench.record import BASELINE, FILE, MOST_DISAGREEMENT, BenchRun, Timing, title_of
from fastkm.report.page.canvas import FAINT, label, legend, panels, png
from fastkm.report.page.folder import Folder
from fastkm.report.page.html import Answer, Headline, Page, PageTable, Section

BENCH_FILES = FILE, "bench.png", "threads.png", "report.html"
HEAD = "job", "backend", "steps", "ns per step", "fastest", "slowest", "start-up s"
_PANELS_IN_A_ROW = 4
_PANEL_INCHES = 2.9


def cells_of(timing: Timing) -> list[str]:
    """Format a timing as a row under `HEAD`."""
    rounds = timing.seconds, timing.fastest, timing.slowest
    rates = (f"{seconds / timing.size * 1e9:.3g}" for seconds in rounds)
    return [
        title_of(timing.task),
        timing.setup,
        f"{timing.size:,}",
        *rates,
        f"{timing.startup_seconds:.2f}",
    ]


def conclusions(record: BenchRun) -> Iterator[tuple[str, str]]:
    """State each job's speed, its speed-up from threads, and where a GPU overtakes the CPU."""
    crossovers = record.crossovers()
    for task in record.tasks:
        first, *more = record.scaling(task)
        threads = "one thread" if first.threads == 1 else f"{first.threads} threads"
        text = f"{first.nanoseconds:.3g} ns per step on {threads}"
        if more:
            gains = (f"{first.seconds / t.seconds:.1f}x as fast on {t.threads}" for t in more)
            text += f", {', '.join(gains)}"
        for plain in record.of(task, BASELINE):
            text += f"; plain NumPy or Numba takes {plain.nanoseconds:.3g} ns on one thread"
        if crossovers.get(task):
            text += (
                f"; the GPU overtakes the CPU from {crossovers[task]:,} steps, not counting "
                "start-up"
            )
        elif task in crossovers:
            text += "; the GPU does not overtake the CPU"
        yield f"{title_of(task).capitalize()}:", f"{text}."


def _draw_sizes(ax: Axes, record: BenchRun, task: str) -> None:
    """Draw speed against size, for the fewest threads, the most threads and the GPU."""
    by_threads = record.scaling(task)
    timings = record.of(task, "cpu") + record.of(task, "gpu")
    for setup in dict.fromkeys([by_threads[0].setup, by_threads[-1].setup, timings[-1].setup]):
        line = [timing for timing in timings if timing.setup == setup]
        sizes = [timing.size for timing in line]
        rates = [timing.size / timing.seconds / 1e6 for timing in line]
        (drawn,) = ax.loglog(sizes, rates, "o-", label=setup)
        low = [timing.size / timing.slowest / 1e6 for timing in line]
        high = [timing.size / timing.fastest / 1e6 for timing in line]
        ax.fill_between(sizes, low, high, color=drawn.get_color(), alpha=0.2, lw=0)
    label(ax, "steps", "million steps per second", title_of(task).capitalize())
    legend(ax)


def _by_size(record: BenchRun) -> bytes:
    tasks = record.tasks
    columns = min(len(tasks), _PANELS_IN_A_ROW)
    figure, grid = panels(-(-len(tasks) // columns), columns, _PANEL_INCHES, sharey=True)
    for task, ax in zip(tasks, grid.flat, strict=False):
        _draw_sizes(ax, record, task)
    for ax in grid.flat[len(tasks) :]:
        ax.set_visible(False)
    return png(figure)


def _by_threads(record: BenchRun) -> bytes:
    figure, ((ax,),) = panels(1, 1)
    counts = sorted({timing.threads for timing in record.timings})
    ax.plot(counts, [count / counts[0] for count in counts], color=FAINT, label="ideal scaling")
    for task in record.tasks:
        line = record.scaling(task)
        gains = [line[0].seconds / timing.seconds for timing in line]
        ax.plot([timing.threads for timing in line], gains, "o-", label=title_of(task))
    ax.set_xticks(counts)
    label(ax, "threads", f"speed-up over the fewest threads ({counts[0]})")
    legend(ax)
    return png(figure)


def _headlines(record: BenchRun) -> Iterator[Headline]:
    """Yield the fastest timing of each job, at its largest size."""
    for task in record.tasks:
        candidates = record.of(task, "cpu") + record.of(task, "gpu")
        best = min(candidates, key=lambda timing: (-timing.size, timing.nanoseconds))
        where = "the GPU" if best.backend == "gpu" else f"{best.threads} of the CPU's threads"
        yield Headline(title_of(task), f"{best.nanoseconds:.3g} ns", f"per step, on {where}")


def write_bench_report(record: BenchRun, folder: Folder) -> None:
    files = {
        FILE: record.to_json(),
        "bench.png": _by_size(record),
        "threads.png": _by_threads(record),
    }
    rows = [
        [*cells_of(timing), "unsteady" if timing.disagreement > MOST_DISAGREEMENT else ""]
        for timing in record.timings
    ]
    page = Page(
        title=f"fastkm on {record.machine['processor']}",
        intro=f"Timed on {record.date}, with {record.work}.",
        cautions=record.unsteadiness(),
        answer=Answer(record.agreement(), list(_headlines(record))),
        sections=[
            Section("Speed", items=list(conclusions(record)), figure="bench.png"),
            Section(
                "Threads",
                "The speed-up is measured at the largest size that every number of threads ran.",
                figure="threads.png",
            ),
            Section("The machine", table=PageTable(["", ""], list(record.machine.items()))),
            Section(
                "All timings",
                "Each time is the median of five warm rounds, shown with the fastest and the "
                "slowest. Start-up is the extra time that the first call took.",
                table=PageTable([*HEAD, ""], rows),
                folded=True,
            ),
        ],
    )
    folder.write(files | {"report.html": page.render(files)})
