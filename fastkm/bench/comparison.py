"""Saved runs of `fastkm bench`, side by side."""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastkm.base.diagnostics import Diagnostic, Severity
from fastkm.base.spreadsheet import csv_bytes
from fastkm.bench.record import BenchRun, Timing, title_of
from fastkm.report.page.canvas import PLAIN, label, legend, panels, png
from fastkm.report.page.folder import Folder
from fastkm.report.page.html import Answer, Headline, Page, PageTable, Section

_SETUPS = "one thread", "most threads", "gpu"
_MISSING = "-"
_BAR_INCHES = 0.16
_MARGIN_INCHES = 1.2
_BARS_SHARE = 0.8
"""The share of the distance between two rows that their bars fill."""


class _Row(NamedTuple):
    """One job on one setup, with each run's timing if it has one."""

    task: str
    setup: str
    timings: list[Timing | None]

    @property
    def sizes(self) -> list[int]:
        return list(dict.fromkeys(timing.size for timing in self.timings if timing))


def _by_size(record: BenchRun, task: str, setup: str) -> dict[int, Timing]:
    if setup == "gpu":
        return {timing.size: timing for timing in record.of(task, "gpu")}
    on_cpu = record.of(task, "cpu")
    threads = 1 if setup == "one thread" else max((timing.threads for timing in on_cpu), default=0)
    if setup != "one thread" and threads == 1:
        return {}
    return {timing.size: timing for timing in on_cpu if timing.threads == threads}


def _row(records: Sequence[BenchRun], task: str, setup: str) -> _Row:
    """Take each run's timing at the largest size that all share, or else at its timing largest."""
    by_run = [_by_size(record, task, setup) for record in records]
    sizes = [set(by_size) for by_size in by_run if by_size]
    shared = set.intersection(*sizes) if sizes else set()
    timings = [by_size[max(shared or by_size)] if by_size else None for by_size in by_run]
    return _Row(task, setup, timings)


def _cell(timing: Timing | None, first: Timing | None) -> str:
    if timing is None:
        return _MISSING
    gain = f" ({first.nanoseconds / timing.nanoseconds:.2f}x)" if first else ""
    threads = f" on {timing.threads}" if timing.backend == "cpu" and timing.threads > 1 else ""
    return f"{timing.nanoseconds:.3g}{threads}{gain}"


class RunComparison:
    """A comparison of named benchmark runs. Speed-ups are relative to the first."""

    def __init__(self, runs: Mapping[str, BenchRun]) -> None:
        self.runs = runs
        records = list(runs.values())
        tasks = dict.fromkeys(task for record in records for task in record.tasks)
        rows = (_row(records, task, setup) for task in tasks for setup in _SETUPS)
        self.rows = [row for row in rows if any(row.timings)]

    def speeds(self) -> PageTable:
        lines = []
        for row in self.rows:
            first, *others = row.timings
            sizes = " / ".join(f"{size:,}" for size in row.sizes)
            cells = [_cell(first, None), *(_cell(timing, first) for timing in others)]
            lines.append([title_of(row.task), row.setup, sizes, *cells])
        return PageTable(["job", "on", "steps", *self.runs], lines)

    def answer(self) -> Answer:
        """Compare each later run with the first, by its fastest way to do each job."""
        first, *others = self.runs
        sentences = []
        headlines = []
        for number, name in enumerate(others, 1):
            gains = {}
            for task in dict.fromkeys(row.task for row in self.rows):
                before, after = (self._fastest(task, k) for k in (0, number))
                if before and after:
                    gains[title_of(task)] = before / after
            if not gains:
                sentences.append(f"{name} has no job in common with {first}.")
                continue
            typical = statistics.geometric_mean(gains.values())
            sentences.append(
                f"{name} is {typical:.2f} times as fast as {first}, in the geometric mean of the "
                "jobs that both have."
            )
            headlines += [Headline(job, f"{gain:.2f}x", name) for job, gain in gains.items()]
        if any(len(row.sizes) > 1 for row in self.rows):
            sentences.append("Some jobs were timed at different sizes.")
        return Answer(" ".join(sentences), headlines)

    def _fastest(self, task: str, run: int) -> float | None:
        timings = (row.timings[run] for row in self.rows if row.task == task)
        return min((timing.nanoseconds for timing in timings if timing), default=None)

    def machines(self) -> PageTable:
        facts = [{"date": run.date, "work": run.work, **run.machine} for run in self.runs.values()]
        names = dict.fromkeys(name for run_facts in facts for name in run_facts)
        lines = [
            [name, *(run_facts.get(name) or _MISSING for run_facts in facts)] for name in names
        ]
        return PageTable(["", *self.runs], lines)

    def cautions(self) -> Iterator[Diagnostic]:
        works = dict.fromkeys(run.work for run in self.runs.values() if run.work)
        if len(works) > 1:
            text = f"These runs timed different work: {'; '.join(works)}."
            yield Diagnostic("different-work", Severity.MAJOR, text)
        if any(len(row.sizes) > 1 for row in self.rows):
            text = "Some jobs were timed at different sizes, and short ones cost more per step."
            yield Diagnostic("different-sizes", Severity.MINOR, text)
        for name, run in self.runs.items():
            yield from (replace(note, text=f"{name}: {note}") for note in run.unsteadiness())

    def _figure(self) -> bytes:
        height = _MARGIN_INCHES + _BAR_INCHES * len(self.rows) * len(self.runs)
        figure, ((ax,),) = panels(1, 1, height)
        places = np.arange(len(self.rows))
        thickness = _BARS_SHARE / len(self.runs)
        for number, name in enumerate(self.runs):
            timings = (row.timings[number] for row in self.rows)
            rates = [timing.size / timing.seconds / 1e6 if timing else np.nan for timing in timings]
            # A label that begins with an underscore would be left out.
            ax.barh(places + number * thickness, rates, thickness, align="edge", label=f" {name}")
        ticks = [f"{title_of(row.task)}, {row.setup}" for row in self.rows]
        ax.set_yticks(places + _BARS_SHARE / 2, ticks, **PLAIN)
        ax.invert_yaxis()
        ax.set_xscale("log")  # or the bars of a CPU would vanish beside those of a GPU
        label(ax, "million steps per second", "")
        legend(ax)
        return png(figure)

    def _csv(self) -> bytes:
        lines = [
            [name, title_of(row.task), row.setup, timing.threads, timing.size, timing.nanoseconds]
            for row in self.rows
            for name, timing in zip(self.runs, row.timings, strict=True)
            if timing
        ]
        return csv_bytes([["run", "job", "on", "threads", "steps", "ns a step"], *lines])

    def write(self, folder: Folder) -> None:
        files = {"compare.csv": self._csv(), "compare.png": self._figure()}
        page = Page(
            title="Runs of fastkm bench, side by side",
            intro=(
                "Times are in nanoseconds per step, with the speed-up over the first run in "
                "brackets."
            ),
            cautions=list(self.cautions()),
            answer=self.answer(),
            sections=[
                Section("Speed", table=self.speeds(), figure="compare.png"),
                Section("The machines", table=self.machines()),
            ],
        )
        folder.write(files | {"report.html": page.render(files)})
