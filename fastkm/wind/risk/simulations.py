"""The synthetic records and years behind a risk assessment."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import limits
from fastkm.data.series import Series
from fastkm.engine.executor import Executor
from fastkm.engine.sources import as_source
from fastkm.models.run import Run
from fastkm.models.steered.calendar import YEAR
from fastkm.stats.summary import summarize
from fastkm.wind.conventions import POWER, energy_scale
from fastkm.wind.risk.outlook import Outlook, Subject, Thresholds, outlook_of
from fastkm.wind.risk.realism import Check, judged

_BLOCK_STATES = 2**24
"""Those of the synthetic records that are held at a time: 64 MB."""


@dataclass(frozen=True)
class Simulations:
    """Streams 0 to `records` - 1 of the seed are records like the measured `series`, with its
    dates. The next stream is the long run."""

    series: Series
    thresholds: Thresholds
    records: int
    seed: int
    threads: int | None
    progress: bool

    def powers(self, model: Any, subjects: Sequence[Subject]) -> Iterator[list[Array]]:
        """Each subject's power, in each synthetic record."""
        rows = len(self.series)
        records = model.ensemble(self.records, rows, seed=self.seed)
        source = as_source(records, most_variables=limits.COLUMNS)
        at_a_time = max(_BLOCK_STATES // (rows * len(source.tables)), 1)
        for block in Executor("cpu", self.threads).blocks(source, block_rows=at_a_time * rows):
            for record in block.pieces(rows, reach=0):
                yield [record.total(tuple(own.columns)) * own.factor for own in subjects]

    def checks(self, model: Any, subject: Subject) -> list[Check]:
        records = (power for (power,) in self.powers(model, [subject]))
        return judged(subject.measured, records, self.series.dt, subject.rated)

    def _long_run(self, model: Any, years: int) -> Run:
        """With dates, of whole calendar years from that of the record's first row on."""
        begin = None
        seconds = years * YEAR
        if self.series.start is not None:
            first = self.series.start.astype("datetime64[Y]")
            begin, end = np.array([first, first + years]).astype("datetime64[s]")
            seconds = int((end - begin).astype(np.int64))
        steps = int(np.ceil(seconds / self.series.dt))
        return model.simulate(steps, seed=self.seed, stream=self.records, begin=begin)

    def _record_errors(self, model: Any, subjects: Sequence[Subject]) -> Array:
        """For each, the relative scatter of the mean power among records with its gaps."""
        known = [np.isfinite(subject.measured) for subject in subjects]
        means = np.array(
            [
                [power[rows].mean() for power, rows in zip(powers, known, strict=True)]
                for powers in self.powers(model, subjects)
            ]
        )
        return means.std(axis=0, ddof=1) / means.mean(axis=0)

    def outlooks(
        self, model: Any, subjects: Sequence[Subject], years: int, annual: bool
    ) -> list[Outlook]:
        """Of all subjects, from one run."""
        wanted = [own.statistics(self.thresholds, self.series.dt, annual) for own in subjects]
        together = {
            f"{number}:{label}": statistic
            for number, own in enumerate(wanted)
            for label, statistic in own.items()
        }
        run = self._long_run(model, years)
        found = summarize(run, together, threads=self.threads, progress=self.progress)
        errors = self._record_errors(model, subjects)
        energy, _ = energy_scale(self.series)
        outlooks = []
        for number, (subject, error) in enumerate(zip(subjects, errors.tolist(), strict=True)):
            own = {label: found[f"{number}:{label}"] for label in wanted[number]}
            outlooks.append(outlook_of(subject, own, self.thresholds, years, energy, error))
        return outlooks

    def of_record(self, subject: Subject, annual: bool) -> Outlook:
        """The same figures of the measured series, but for months: they need not fill years."""
        series = self.series
        measured = Subject([POWER], 1, subject.measured, subject.rated)
        wanted = measured.statistics(self.thresholds, series.dt, annual)
        wanted.pop("months", None)
        years = np.isfinite(measured.measured).sum() * series.dt / YEAR
        energy, _ = energy_scale(series)
        return outlook_of(measured, summarize(series, wanted), self.thresholds, years, energy, 0)
