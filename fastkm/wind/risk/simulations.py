"""The synthetic records and years behind a risk assessment."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import limits
from fastkm.data.series import Series
from fastkm.engine.executor import Executor
from fastkm.engine.sources import as_source
from fastkm.models.run import Ensemble, Run
from fastkm.models.steered.calendar import DAY, YEAR
from fastkm.models.steered.model import as_measured
from fastkm.stats.summary import summarize
from fastkm.stats.windows import Windows
from fastkm.wind.conventions import POWER, energy_scale
from fastkm.wind.risk.lulls import Curve, corrected, least_lull, lulls_in
from fastkm.wind.risk.outlook import Outlook, Subject, Thresholds, outlook_of
from fastkm.wind.risk.realism import HOUR, Check, placed, sixteen

_BLOCK_STATES = 2**24
"""Those of the synthetic records that are held at a time: 64 MB."""
_YEARS_FOR_A_MEAN = 1000
"""It is then right to 0.3 %."""


class Comparison(NamedTuple):
    """A subject's record, beside synthetic records with the same dates and gaps."""

    subject: Subject
    checks: list[Check]
    lulls: Array
    synthetic_lulls: list[Array]

    @property
    def passed(self) -> int:
        return sum(check.passed for check in self.checks)


@dataclass(frozen=True)
class Simulations:
    """Streams 0 to `records` - 1 of the seed are records like the measured `series`, with its
    dates. The next stream is the long run."""

    series: Series
    thresholds: Thresholds
    records: int
    seed: int
    backend: str
    """For the long runs. The host needs every row of the synthetic records."""
    threads: int | None
    progress: bool

    def _powers_in(self, records: Ensemble, subjects: Sequence[Subject]) -> Iterator[list[Array]]:
        rows = records.steps
        source = as_source(records, most_variables=limits.COLUMNS)
        at_a_time = max(_BLOCK_STATES // (rows * len(source.tables)), 1)
        for block in Executor("cpu", self.threads).chunks(source, chunk_rows=at_a_time * rows):
            for record in block.pieces(rows, overlap=0):
                yield [record.total(tuple(own.columns)) * own.factor for own in subjects]

    def powers(
        self, model: Any, subjects: Sequence[Subject], years: int = 1
    ) -> Iterator[list[Array]]:
        """Each subject's power, in each synthetic record. Those have the record's own climate.

        They begin in so many `years` in turn, which matters only under a covariate.
        """
        measured = as_measured(model)
        for year in range(min(years, self.records)):
            begin = self.series.start
            if begin is not None:
                begin += np.timedelta64(round(year * YEAR / DAY), "D")
            records = measured.ensemble(self.records, len(self.series), seed=self.seed, begin=begin)
            yield from self._powers_in(records[year::years], subjects)

    def _with_gaps(
        self, model: Any, subjects: Sequence[Subject], years: int
    ) -> Iterator[tuple[int, Array]]:
        """Each subject's number with its power, record after record."""
        for powers in self.powers(model, subjects, years):
            for number, (subject, power) in enumerate(zip(subjects, powers, strict=True)):
                power[~np.isfinite(subject.measured)] = np.nan
                yield number, power

    def _lulls(self, subject: Subject, power: Array) -> Array:
        return lulls_in(power, self.series.dt, self.thresholds.lull * subject.rated)

    def compared(self, model: Any, subjects: list[Subject]) -> list[Comparison]:
        subjects = self._with_long_term_means(model, subjects)
        dt = self.series.dt
        statistics: list[list[Array]] = [[] for _ in subjects]
        lulls: list[list[Array]] = [[] for _ in subjects]
        # Under the measured years of a covariate, records would all be alike. Yet lulls are best
        # corrected by such records, as they share the record's luck.
        years = model.covariate.years if model.covariate else 1
        for number, power in self._with_gaps(model, subjects, years):
            statistics[number].append(sixteen(power, dt, subjects[number].rated))
        for number, power in self._with_gaps(model, subjects, years=1):
            lulls[number].append(self._lulls(subjects[number], power))
        comparisons = []
        for subject, of_records, their_lulls in zip(subjects, statistics, lulls, strict=True):
            checks = placed(sixteen(subject.measured, dt, subject.rated), of_records)
            own_lulls = self._lulls(subject, subject.measured)
            comparisons.append(Comparison(subject, checks, own_lulls, their_lulls))
        return comparisons

    def _long_run(self, model: Any, years: int) -> Run:
        """With dates, of whole calendar years from that of the record's first row on."""
        begin = None
        seconds = years * YEAR
        if self.series.start is not None:
            first = self.series.start.astype("datetime64[Y]")
            after_last = first + np.timedelta64(years, "Y")
            begin, end = np.array([first, after_last]).astype("datetime64[s]")
            seconds = int((end - begin).astype(np.int64))
        steps = int(np.ceil(seconds / self.series.dt))
        return model.simulate(steps, seed=self.seed, stream=self.records, begin=begin)

    def _with_long_term_means(self, model: Any, subjects: list[Subject]) -> list[Subject]:
        if model.covariate is None:
            return subjects
        turns = -(-_YEARS_FOR_A_MEAN // model.covariate.years)
        run = self._long_run(model, turns * model.covariate.years)
        wanted = {str(k): Windows(list(own.columns), run.steps) for k, own in enumerate(subjects)}
        found = summarize(run, wanted, backend=self.backend, threads=self.threads).values()
        return [
            replace(own, long_term_mean=float(whole.means[0] * own.factor))
            for own, whole in zip(subjects, found, strict=True)
        ]

    def _outlook(self, comparison: Comparison, found: dict[str, Any], years: int) -> Outlook:
        subject, _, measured, synthetic = comparison
        measured_years = subject.years(self.series.dt)
        spells = found["lulls"]
        curve = Curve.of(spells.lengths * spells.dt / HOUR, spells.counts, years)
        curve = corrected(curve, measured, synthetic, measured_years)
        energy, _ = energy_scale(self.series)
        outlook = outlook_of(subject, found, curve, self.thresholds, years, energy)
        lulls = {
            period: max(hours, least_lull(measured, measured_years, period))
            for period, hours in outlook.lulls.items()
        }
        return replace(outlook, lulls=lulls)

    def outlooks(
        self, model: Any, comparisons: Sequence[Comparison], years: int, annual: bool
    ) -> list[Outlook]:
        """Of all their subjects, from one run."""
        dt = self.series.dt
        wanted = [own.subject.statistics(self.thresholds, dt, annual) for own in comparisons]
        together = {
            f"{number}:{label}": statistic
            for number, own in enumerate(wanted)
            for label, statistic in own.items()
        }
        run = self._long_run(model, years)
        found = summarize(
            run, together, backend=self.backend, threads=self.threads, progress=self.progress
        )
        outlooks = []
        for number, comparison in enumerate(comparisons):
            own = {label: found[f"{number}:{label}"] for label in wanted[number]}
            outlooks.append(self._outlook(comparison, own, years))
        return outlooks

    def of_record(self, subject: Subject, annual: bool) -> Outlook:
        """The same figures of the measured series, but for months: they need not fill years."""
        series = self.series
        measured = replace(subject, columns=[POWER], factor=1)
        wanted = measured.statistics(self.thresholds, series.dt, annual)
        wanted.pop("months", None)
        del wanted["lulls"]
        years = measured.years(series.dt)
        hours = self._lulls(measured, measured.measured)
        lulls = Curve.of(hours, np.ones(hours.size), years)
        energy, _ = energy_scale(series)
        found = summarize(series, wanted)
        own_mean = replace(measured, long_term_mean=None)
        return outlook_of(own_mean, found, lulls, self.thresholds, years, energy)
