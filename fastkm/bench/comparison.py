"""Saved runs of `fastkm bench`, side by side."""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastkm.base.diagnostics import Diagnostic, Severity
from fastkm.base.spreadsheet import csv_bytes
from fastkm.bench.record import Record, Timing, title_of
from fastkm.report.page.canvas import PLAIN, label, legend, panels, png
from fastkm.report.page.folder import Folder
from fastkm.report.page.html import Answer, Headline, Page, Section, Table

_SETUPS = "one thread", "most threads", "gpu"
_MISSING = "-"
_BAR_INCHES = 0.16
_MARGIN_INCHES = 1.2
_BARS_SHARE = 0.8
"""Of the distance between two rows."""


class _Row(NamedTuple):
    """One job on one setup, with each run's timing if it has one."""

    task: str
    setup: str
    timings: list[Timing | None]

    @property
    def sizes(self) -> list[int]:
        return list(dict.fromkeys(own.size for own in self.timings if own))


def _by_size(record: Record, task: str, setup: str) -> dict[int, Timing]:
    if setup == "gpu":
        return {own.size: own for own in record.of(task, "gpu")}
    on_cpu = record.of(task, "cpu")
    threads = 1 if setup == "one thread" else max((own.threads for own in on_cpu), default=0)
    if setup != "one thread" and threads == 1:
        return {}
    return {own.size: own for own in on_cpu if own.threads == threads}


def _row(records: Sequence[Record], task: str, setup: str) -> _Row:
    """At the largest size that the runs share; without one, at the largest of each."""
    found = [_by_size(record, task, setup) for record in records]
    sizes = [set(own) for own in found if own]
    shared = set.intersection(*sizes) if sizes else set()
    return _Row(task, setup, [own[max(shared or own)] if own else None for own in found])


def _cell(timing: Timing | None, first: Timing | None) -> str:
    if timing is None:
        return _MISSING
    gain = f" ({first.nanoseconds / timing.nanoseconds:.2f}x)" if first else ""
    threads = f" on {timing.threads}" if timing.backend == "cpu" and timing.threads > 1 else ""
    return f"{timing.nanoseconds:.3g}{threads}{gain}"


class Comparison:
    """Of some runs, by their names. Gains are over the first."""

    def __init__(self, runs: Mapping[str, Record]) -> None:
        self.runs = runs
        records = list(runs.values())
        tasks = dict.fromkeys(task for record in records for task in record.tasks)
        rows = (_row(records, task, setup) for task in tasks for setup in _SETUPS)
        self.rows = [row for row in rows if any(row.timings)]

    def speeds(self) -> Table:
        lines = []
        for row in self.rows:
            first, *others = row.timings
            sizes = " / ".join(f"{size:,}" for size in row.sizes)
            cells = [_cell(first, None), *(_cell(own, first) for own in others)]
            lines.append([title_of(row.task), row.setup, sizes, *cells])
        return Table(["job", "on", "steps", *self.runs], lines)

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

    def machines(self) -> Table:
        facts = [{"date": run.date, "work": run.work, **run.machine} for run in self.runs.values()]
        names = dict.fromkeys(name for own in facts for name in own)
        lines = [[name, *(own.get(name) or _MISSING for own in facts)] for name in names]
        return Table(["", *self.runs], lines)

    def cautions(self) -> Iterator[Diagnostic]:
        works = dict.fromkeys(run.work for run in self.runs.values() if run.work)
        if len(works) > 1:
            text = f"These runs timed different work: {'; '.join(works)}."
            yield Diagnostic("different-work", Severity.MAJOR, text)
        if any(len(row.sizes) > 1 for row in self.rows):
            text = "Some jobs were timed at different sizes, and short ones cost more a step."
            yield Diagnostic("different-sizes", Severity.MINOR, text)
        for name, run in self.runs.items():
            yield from (replace(found, text=f"{name}: {found}") for found in run.unsteadiness())

    def _figure(self) -> bytes:
        height = _MARGIN_INCHES + _BAR_INCHES * len(self.rows) * len(self.runs)
        figure, ((ax,),) = panels(1, 1, height)
        places = np.arange(len(self.rows))
        thickness = _BARS_SHARE / len(self.runs)
        for number, name in enumerate(self.runs):
            timings = (row.timings[number] for row in self.rows)
            rates = [own.size / own.seconds / 1e6 if own else np.nan for own in timings]
            # A label that begins with an underscore would be left out.
            ax.barh(places + number * thickness, rates, thickness, align="edge", label=f" {name}")
        ticks = [f"{title_of(row.task)}, {row.setup}" for row in self.rows]
        ax.set_yticks(places + _BARS_SHARE / 2, ticks, **PLAIN)
        ax.invert_yaxis()
        ax.set_xscale("log")  # or the bars of a CPU would vanish beside those of a GPU
        label(ax, "million steps a second", "")
        legend(ax)
        return png(figure)

    def _csv(self) -> bytes:
        lines = [
            [name, title_of(row.task), row.setup, own.threads, own.size, own.nanoseconds]
            for row in self.rows
            for name, own in zip(self.runs, row.timings, strict=True)
            if own
        ]
        return csv_bytes([["run", "job", "on", "threads", "steps", "ns a step"], *lines])

    def write(self, folder: Folder) -> None:
        files = {"compare.csv": self._csv(), "compare.png": self._figure()}
        page = Page(
            title="Runs of fastkm bench, side by side",
            intro="Nanoseconds a step. In brackets: how many times as fast as in the first run.",
            cautions=list(self.cautions()),
            answer=self.answer(),
            sections=[
                Section("Speed", table=self.speeds(), figure="compare.png"),
                Section("The machines", table=self.machines()),
            ],
        )
        folder.write(files | {"report.html": page.render(files)})
