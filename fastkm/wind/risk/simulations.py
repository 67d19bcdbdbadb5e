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
from fastkm.wind.risk.lulls import LullCurve, corrected, least_lull, lulls_in
from fastkm.wind.risk.outlook import Outlook, Subject, Thresholds, outlook_of
from fastkm.wind.risk.realism import HOUR, Check, check_statistics, placed

_CHUNK_STATES = 2**24
"""The number of states of synthetic records held in memory at a time: 64 MB."""
_YEARS_FOR_A_MEAN = 1000
"""The years simulated for the long-term mean power, which is then accurate to 0.3 %."""


class RecordComparison(NamedTuple):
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
    """The simulations of one assessment, each on its own random stream of the seed.

    Streams 0 to `records` - 1 are synthetic records with the dates of the measured `series`. The
    next stream is the long run.
    """

    series: Series
    thresholds: Thresholds
    records: int
    seed: int
    backend: str
    """The backend of the long runs. Synthetic records use the CPU, as every row is needed there."""
    threads: int | None
    progress: bool

    def _powers_in(self, records: Ensemble, subjects: Sequence[Subject]) -> Iterator[list[Array]]:
        rows = records.steps
        source = as_source(records, most_variables=limits.COLUMNS)
        at_a_time = max(_CHUNK_STATES // (rows * len(source.tables)), 1)
        for chunk in Executor("cpu", self.threads).chunks(source, chunk_rows=at_a_time * rows):
            for record in chunk.pieces(rows, overlap=0):
                yield [
                    record.total(tuple(subject.columns)) * subject.factor for subject in subjects
                ]

    def powers(
        self, model: Any, subjects: Sequence[Subject], years: int = 1
    ) -> Iterator[list[Array]]:
        """Yield the subjects' powers in each synthetic record, under the measured climate.

        The records begin in `years` successive years in turn, which matters only with a covariate.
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
        """Yield each subject's index and synthetic power, masked at the measured gaps."""
        for powers in self.powers(model, subjects, years):
            for number, (subject, power) in enumerate(zip(subjects, powers, strict=True)):
                power[~np.isfinite(subject.measured)] = np.nan
                yield number, power

    def _lulls(self, subject: Subject, power: Array) -> Array:
        return lulls_in(power, self.series.dt, self.thresholds.lull * subject.rated)

    def compared(self, model: Any, subjects: list[Subject]) -> list[RecordComparison]:
        subjects = self._with_long_term_means(model, subjects)
        dt = self.series.dt
        statistics: list[list[Array]] = [[] for _ in subjects]
        lulls: list[list[Array]] = [[] for _ in subjects]
        # Records steered by the covariate's measured years would all be alike, so the checks use
        # all its years. The lulls are corrected by the measured years, whose weather they share.
        years = model.covariate.years if model.covariate else 1
        for number, power in self._with_gaps(model, subjects, years):
            statistics[number].append(check_statistics(power, dt, subjects[number].rated))
        for number, power in self._with_gaps(model, subjects, years=1):
            lulls[number].append(self._lulls(subjects[number], power))
        comparisons = []
        for subject, synthetic, synthetic_lulls in zip(subjects, statistics, lulls, strict=True):
            checks = placed(check_statistics(subject.measured, dt, subject.rated), synthetic)
            measured_lulls = self._lulls(subject, subject.measured)
            comparisons.append(RecordComparison(subject, checks, measured_lulls, synthetic_lulls))
        return comparisons

    def _long_run(self, model: Any, years: int) -> Run:
        """Return the long run. A dated one begins on 1 January of the record's first year."""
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
        # Whole cycles of the covariate, so that each of its years has the same weight.
        cycles = -(-_YEARS_FOR_A_MEAN // model.covariate.years)
        run = self._long_run(model, cycles * model.covariate.years)
        wanted = {
            str(k): Windows(list(subject.columns), run.steps) for k, subject in enumerate(subjects)
        }
        results = summarize(run, wanted, backend=self.backend, threads=self.threads).values()
        return [
            replace(subject, long_term_mean=float(whole.means[0] * subject.factor))
            for subject, whole in zip(subjects, results, strict=True)
        ]

    def _outlook(
        self, comparison: RecordComparison, results: dict[str, Any], years: int
    ) -> Outlook:
        subject, _, measured, synthetic = comparison
        measured_years = subject.years(self.series.dt)
        spells = results["lulls"]
        curve = LullCurve.of(spells.lengths * spells.dt / HOUR, spells.counts, years)
        curve = corrected(curve, measured, synthetic, measured_years)
        energy, _ = energy_scale(self.series)
        outlook = outlook_of(subject, results, curve, self.thresholds, years, energy)
        lulls = {
            period: max(hours, least_lull(measured, measured_years, period))
            for period, hours in outlook.lulls.items()
        }
        return replace(outlook, lulls=lulls)

    def outlooks(
        self, model: Any, comparisons: Sequence[RecordComparison], years: int, annual: bool
    ) -> list[Outlook]:
        """Return the outlook of each comparison's subject, all from one run."""
        dt = self.series.dt
        wanted = [one.subject.statistics(self.thresholds, dt, annual) for one in comparisons]
        together = {
            f"{number}:{label}": statistic
            for number, statistics in enumerate(wanted)
            for label, statistic in statistics.items()
        }
        run = self._long_run(model, years)
        results = summarize(
            run, together, backend=self.backend, threads=self.threads, progress=self.progress
        )
        outlooks = []
        for number, comparison in enumerate(comparisons):
            by_label = {label: results[f"{number}:{label}"] for label in wanted[number]}
            outlooks.append(self._outlook(comparison, by_label, years))
        return outlooks

    def of_record(self, subject: Subject, annual: bool) -> Outlook:
        """Compute the figures of the measured series, except months, which may not fill years."""
        series = self.series
        measured = replace(subject, columns=[POWER], factor=1)
        wanted = measured.statistics(self.thresholds, series.dt, annual)
        wanted.pop("months", None)
        del wanted["lulls"]
        years = measured.years(series.dt)
        hours = self._lulls(measured, measured.measured)
        lulls = LullCurve.of(hours, np.ones(hours.size), years)
        energy, _ = energy_scale(series)
        results = summarize(series, wanted)
        with_measured_mean = replace(measured, long_term_mean=None)
        return outlook_of(with_measured_mean, results, lulls, self.thresholds, years, energy)
