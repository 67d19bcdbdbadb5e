"""Fitting one steered chain to a record: a table, a regression, and their calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import warn
from fastkm.data import binning
from fastkm.data.series import Series
from fastkm.models.steered import alignment, calendar, survey
from fastkm.models.steered.calendar import Calendar
from fastkm.models.steered.calibration import ROUNDS, Judge, Statistics, calibrated, centred
from fastkm.models.steered.climate import Climate
from fastkm.models.steered.covariate import FEATURES, GriddedCovariate
from fastkm.models.steered.draft import CONSTANT, Draft
from fastkm.models.steered.memories import Memories
from fastkm.models.steered.model import SteeredAccount, SteeredChain
from fastkm.models.steered.records import Record
from fastkm.models.steered.sampling import JUDGED_STEPS, Sampling
from fastkm.models.steered.soundness import Flaw, announced, flaws_of
from fastkm.models.steered.survey import Survey, Surveyor
from fastkm.models.steered.table import measured_track
from fastkm.models.steered.tracks import LEVEL, Track
from fastkm.models.steered.yearly import with_yearly_draws

_CENTRING_ROUNDS = 8
_SAMPLES_FOR_A_MEAN = 3
"""The factor on a round's records when centring, since the mean is what users notice first."""
_SAMPLES_FOR_A_SURVEY = 4
_NOTABLE_UNCOVERED = 0.02
_CURVATURE = 3
"""The factor in 3 s^2, by which years of relative spread s raise the mean of a cube.

A turbine's power is such a cube, so the means of all variables cannot be kept at once.
"""

# The first of the round numbers that seed each stage, so that none is judged on another's draws.
_FIRST_CENTRING = ROUNDS
_FIRST_SURVEY = 100
_FIRST_CHECK = 200


def account_of(
    record: Record, track: Track, cycles: Calendar, notes: Sequence[str] = ()
) -> SteeredAccount:
    complete = int(record.complete.sum())
    in_a_state = int((track.states_of(record.values) >= 0).sum())
    return SteeredAccount(
        rows=len(record.values),
        complete_rows=complete,
        rows_left_out=complete - in_a_state,
        states=len(track.values),
        steps=int(track.counts.sum()),
        daily=cycles.daily,
        annual=cycles.annual_waves > 0,
        notes=tuple(filter(None, notes)),
    )


class _Candidate(NamedTuple):
    chain: SteeredChain
    flaws: list[Flaw]

    @property
    def worst(self) -> float:
        return self.flaws[0].size if self.flaws else 0.0


@dataclass(frozen=True, eq=False)
class _Trials:
    """Simulated records with the measured one's dates and gaps, and their statistics."""

    record: Record
    table: Track
    transitions: Array
    """The measured transition at each step that is imitated, or -1 in a gap."""
    cycles: Calendar
    climate: Climate
    sampling: Sampling

    @cached_property
    def _seen(self) -> Array:
        return self.transitions >= 0

    @cached_property
    def _cells(self) -> Array:
        return calendar.cells(self.record.begin, self.record.labels.dt, self.transitions.size)

    @cached_property
    def _measured_pair(self) -> Array:
        return np.tile(np.maximum(self.transitions, 0).astype(np.int32), (2, 1))

    @cached_property
    def _surveyor(self) -> Surveyor:
        seasons = self._cells // calendar.HOURS
        slow_terms = self.cycles.slow_terms
        threads = self.sampling.threads
        return Surveyor(self.table, self._seen, seasons, slow_terms, threads)

    def _sample(self, track: Track, number: int) -> Array:
        steps = self.transitions.size
        records = self.sampling.records(steps)
        return self.sampling.walks(
            self.record, track, self.climate, steps, records, number
        ).transitions

    def _surveyed(self, draft: Draft, first: int, samples: int) -> Survey:
        track = draft.track()
        numbers = range(first, first + samples)
        return survey.joined([self._surveyor(self._sample(track, number)) for number in numbers])

    def _cycles_of_the_level(self) -> Statistics:
        """Return a function that fits the calendar's terms to the level by least squares."""
        visits = np.bincount(self._cells, self._seen, calendar.CELLS)
        projection = calendar.projection(self.cycles.terms, visits)

        def statistics(levels: Array) -> Array:
            by_cell = np.bincount(self._cells, levels.mean(axis=0), calendar.CELLS)
            # Unlike @, this starts no threads of BLAS inside those of the judge.
            return np.einsum("ij,j", projection, by_cell)

        return statistics

    def centred(self, draft: Draft) -> Draft:
        steps = 2 * self._seen.sum()
        judge = Judge(
            self.table, self._seen, lambda levels: levels.sum() / steps, self.sampling.threads
        )
        measured = judge(self._measured_pair).statistics.item()

        def miss(track: Track, number: int) -> float:
            first = _FIRST_CENTRING + _SAMPLES_FOR_A_MEAN * number
            numbers = range(first, first + _SAMPLES_FOR_A_MEAN)
            means = [judge(self._sample(track, seeding)).statistics for seeding in numbers]
            return float(np.mean(means)) - measured

        return centred(draft, miss, _CENTRING_ROUNDS)

    def calibrated(self, draft: Draft) -> Draft:
        judge = Judge(self.table, self._seen, self._cycles_of_the_level(), self.sampling.threads)
        target = judge(self._measured_pair).statistics[0]
        free = draft.calendar_places
        return calibrated(draft, self._sample, judge, target, free, ROUNDS, self.sampling.advance)

    def flaws(self, draft: Draft, leeway: float) -> list[Flaw]:
        measured = self._surveyor(self._measured_pair[:1])
        runs = self._surveyed(draft, _FIRST_CHECK, _SAMPLES_FOR_A_SURVEY)
        return flaws_of(measured, runs, self.record.labels.names, self._surveyor.lags, leeway)

    def with_yearly_draws(self, draft: Draft, annual_spread: float, steps: int) -> Climate:
        """Return the climate with yearly draws. `steps` is the number of measured steps in all."""
        years_in_a_step = self.record.labels.dt / calendar.YEAR
        slow_terms = self.cycles.slow_terms
        return with_yearly_draws(
            self.climate,
            draft,
            draft.calendar_places[: slow_terms.shape[1]],
            slow_terms,
            survey=lambda tried: self._surveyed(tried, _FIRST_SURVEY, samples=1),
            records=self._surveyed(draft, _FIRST_SURVEY, _SAMPLES_FOR_A_SURVEY),
            surveyed_years=self._seen.sum() * years_in_a_step,
            measured_years=steps * years_in_a_step,
            annual_spread=annual_spread,
        )


def _regressed(
    record: Record, table: Track, states: Array, cycles: Calendar, covariate: Series | None
) -> tuple[Draft, Climate]:
    dt = record.labels.dt
    usable = table.transitions_of(states) >= 0
    terms = cycles.terms
    outer = terms[calendar.cells(record.begin, dt, usable.size), 1:].T
    if covariate is None or record.begin is None:
        return Draft.regressed(table, states, outer, usable, terms), Climate()
    level = np.append(table.levels / LEVEL, np.nan)[states]
    gridded = GriddedCovariate(
        alignment.aligned(record, level, cycles, covariate), covariate, record.begin, dt
    )
    daily = gridded.daily_cycle()
    cells = gridded.cells(record.begin, dt, usable.size)
    outer = np.vstack([outer, *(feature[cells] for feature in gridded.features(daily))])
    draft = Draft.regressed(table, states, outer, usable, terms)
    weights = draft.weights[CONSTANT - FEATURES : CONSTANT]
    return draft, Climate(covariate=gridded.weighted(daily, weights))


def _covered(record: Record, covariate: Series | None) -> tuple[Record, str]:
    """Return the record where the covariate has values, and a note on the rows left out."""
    if covariate is None:
        return record, ""
    covered, lost = alignment.within(record, covariate)
    if not lost:
        return record, ""
    note = f"{lost:,} rows are left out, as the covariate has no value there."
    if lost > _NOTABLE_UNCOVERED * record.complete.sum():
        warn("rows-without-covariate", note)
    return covered, note


def _candidate(
    record: Record,
    bins: binning.Bins,
    memories: Memories,
    sampling: Sampling,
    covariate: Series | None,
    annual_spread: float,
) -> _Candidate:
    dt = record.labels.dt
    table = measured_track(record, bins, memories.times, sampling.threads)
    states = table.states_of(record.values)
    transitions = table.transitions_of(states)
    next_level = np.append(table.levels[table.targets] / LEVEL, np.nan)[transitions]
    cycles = Calendar.of(record.begin, dt, next_level)
    draft, climate = _regressed(record, table, states, cycles, covariate)

    a_year = int(calendar.YEAR / dt) if cycles.annual_waves else 0
    imitated = transitions[: max(JUDGED_STEPS, a_year)]
    trials = _Trials(record, table, imitated, cycles, climate, sampling)
    draft = trials.calibrated(draft)
    if cycles.annual_waves:
        climate = trials.with_yearly_draws(draft, annual_spread, int((transitions >= 0).sum()))
        trials = replace(trials, climate=climate)
    draft = trials.centred(draft)

    track = draft.track()
    account = account_of(record, track, cycles, [*cycles.notes, *memories.notes])
    chain = SteeredChain(track, record.labels, record.begin, account, climate)
    return _Candidate(chain, trials.flaws(draft, leeway=_CURVATURE * annual_spread**2))


def fitted_chain(
    whole: Record,
    bins: binning.Bins,
    memories: Memories,
    sampling: Sampling,
    covariate: Series | None,
    annual_spread: float,
) -> SteeredChain:
    """Fit a steered chain. If its runs are unlike the record, try fewer memories, or refuse it."""
    record, coverage_note = _covered(whole, covariate)
    candidates = []
    for tried in memories.simpler():
        candidates.append(_candidate(record, bins, tried, sampling, covariate, annual_spread))
        if not candidates[-1].flaws:
            break
        sampling = replace(sampling, advance=lambda _: None)  # the bar is full
    best = min(candidates, key=lambda candidate: candidate.worst)

    notes = [coverage_note] if coverage_note else []
    notes += announced(best.flaws, "With any of its memories, the fitted chain")
    account = best.chain.account
    return replace(best.chain, account=replace(account, notes=(*account.notes, *notes)))
