"""Timings as JSON and a plot."""

from collections.abc import Mapping, Sequence

from fastkm.bench.timing import Timing, crossovers
from fastkm.report.page.canvas import label, legend, panels, png
from fastkm.report.page.folder import Folder
from fastkm.report.page.tables import summary_json


def setup_name(timing: Timing) -> str:
    return f"cpu x {timing.threads}" if timing.backend == "cpu" else timing.backend


def write_bench_report(
    timings: Sequence[Timing], machine: Mapping[str, str], folder: Folder
) -> None:
    tasks = list(dict.fromkeys(timing.task for timing in timings))
    figure, grid = panels(1, len(tasks), sharey=True)
    for task, ax in zip(tasks, grid[0], strict=True):
        for setup in dict.fromkeys(map(setup_name, timings)):
            line = [t for t in timings if (t.task, setup_name(t)) == (task, setup)]
            sizes = [t.size for t in line]
            low, middle, high = (
                [t.size / getattr(t, name) / 1e6 for t in line]
                for name in ("slowest", "seconds", "fastest")
            )
            (drawn,) = ax.semilogx(sizes, middle, "o-", label=setup)
            ax.fill_between(sizes, low, high, color=drawn.get_color(), alpha=0.2, lw=0)
        label(ax, "steps", "million steps a second", task.capitalize())
        legend(ax)
    grid[0, 0].set_ylim(0, None)
    content = {"machine": machine, "timings": timings, "gpu_overtakes_at": crossovers(timings)}
    summary = summary_json("bench", content)
    folder.write({"bench.json": summary, "bench.png": png(figure)})
