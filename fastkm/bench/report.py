"""The page of one run of `fastkm bench`."""

from collections.abc import Iterator

from matplotlib.axes import Axes

from fastkm.bench.record import BASELINE, FILE, MOST_DISAGREEMENT, Record, Timing, title_of
from fastkm.report.page.canvas import FAINT, label, legend, panels, png
from fastkm.report.page.folder import Folder
from fastkm.report.page.html import Answer, Headline, Page, Section, Table

BENCH_FILES = FILE, "bench.png", "threads.png", "report.html"
HEAD = "job", "backend", "steps", "ns a step", "fastest", "slowest", "start-up s"
_PANELS_IN_A_ROW = 4
_PANEL_INCHES = 2.9


def cells_of(timing: Timing) -> list[str]:
    """Under `HEAD`."""
    rounds = timing.seconds, timing.fastest, timing.slowest
    rates = (f"{seconds / timing.size * 1e9:.3g}" for seconds in rounds)
    return [
        title_of(timing.task),
        timing.setup,
        f"{timing.size:,}",
        *rates,
        f"{timing.startup_seconds:.2f}",
    ]


def conclusions(record: Record) -> Iterator[tuple[str, str]]:
    """For each job: its speed, what threads gain, and where a GPU overtakes them."""
    crossovers = record.crossovers()
    for task in record.tasks:
        first, *more = record.scaling(task)
        threads = "one thread" if first.threads == 1 else f"{first.threads} threads"
        text = f"{first.nanoseconds:.3g} ns a step on {threads}"
        if more:
            gains = (f"{first.seconds / own.seconds:.1f}x as fast on {own.threads}" for own in more)
            text += f", {', '.join(gains)}"
        for plain in record.of(task, BASELINE):
            text += f"; plain NumPy or Numba takes {plain.nanoseconds:.3g} ns on one"
        if crossovers.get(task):
            text += f"; the GPU overtakes the CPU from {crossovers[task]:,} steps, once started"
        elif task in crossovers:
            text += "; the GPU does not overtake the CPU"
        yield f"{title_of(task).capitalize()}:", f"{text}."


def _draw_sizes(ax: Axes, record: Record, task: str) -> None:
    """For the fewest threads, the most, and the GPU."""
    by_threads = record.scaling(task)
    timings = record.of(task, "cpu") + record.of(task, "gpu")
    for setup in dict.fromkeys([by_threads[0].setup, by_threads[-1].setup, timings[-1].setup]):
        line = [own for own in timings if own.setup == setup]
        sizes = [own.size for own in line]
        (drawn,) = ax.loglog(
            sizes, [own.size / own.seconds / 1e6 for own in line], "o-", label=setup
        )
        low = [own.size / own.slowest / 1e6 for own in line]
        high = [own.size / own.fastest / 1e6 for own in line]
        ax.fill_between(sizes, low, high, color=drawn.get_color(), alpha=0.2, lw=0)
    label(ax, "steps", "million steps a second", title_of(task).capitalize())
    legend(ax)


def _by_size(record: Record) -> bytes:
    tasks = record.tasks
    columns = min(len(tasks), _PANELS_IN_A_ROW)
    figure, grid = panels(-(-len(tasks) // columns), columns, _PANEL_INCHES, sharey=True)
    for task, ax in zip(tasks, grid.flat, strict=False):
        _draw_sizes(ax, record, task)
    for ax in grid.flat[len(tasks) :]:
        ax.set_visible(False)
    return png(figure)


def _by_threads(record: Record) -> bytes:
    figure, ((ax,),) = panels(1, 1)
    counts = sorted({own.threads for own in record.timings})
    ax.plot(counts, [count / counts[0] for count in counts], color=FAINT, label="in proportion")
    for task in record.tasks:
        line = record.scaling(task)
        gains = [line[0].seconds / own.seconds for own in line]
        ax.plot([own.threads for own in line], gains, "o-", label=title_of(task))
    ax.set_xticks(counts)
    label(ax, "threads", f"times as fast as on {counts[0]}")
    legend(ax)
    return png(figure)


def _headlines(record: Record) -> Iterator[Headline]:
    """The fastest way to do each job, at its largest size."""
    for task in record.tasks:
        own = [
            timing
            for timing in record.timings
            if timing.task == task and timing.backend != BASELINE
        ]
        best = min(own, key=lambda timing: (-timing.size, timing.nanoseconds))
        where = "the GPU" if best.backend == "gpu" else f"{best.threads} of the CPU's threads"
        yield Headline(title_of(task), f"{best.nanoseconds:.3g} ns", f"a step, on {where}")


def write_bench_report(record: Record, folder: Folder) -> None:
    files = {
        FILE: record.to_json(),
        "bench.png": _by_size(record),
        "threads.png": _by_threads(record),
    }
    rows = [
        [*cells_of(own), "unsteady" if own.disagreement > MOST_DISAGREEMENT else ""]
        for own in record.timings
    ]
    page = Page(
        title=f"fastkm on {record.machine['processor']}",
        intro=f"Timed on {record.date}, with {record.work}.",
        cautions=record.unsteadiness(),
        answer=Answer(record.agreement(), list(_headlines(record))),
        sections=[
            Section("Speed", items=list(conclusions(record)), figure="bench.png"),
            Section("Threads", "At the largest size that all were timed on.", figure="threads.png"),
            Section("The machine", table=Table(["", ""], list(record.machine.items()))),
            Section(
                "All timings",
                "The median of five warm rounds, and the fastest and slowest. Start-up is what the "
                "first call took beyond that.",
                table=Table([*HEAD, ""], rows),
                folded=True,
            ),
        ],
    )
    folder.write(files | {"report.html": page.render(files)})
