"""Fitting one steered chain to a record: a table, a regression, and their calibration."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import warn
from fastkm.data import binning
from fastkm.models.steered import calendar
from fastkm.models.steered.calendar import Calendar
from fastkm.models.steered.calibration import ROUNDS, Judge, Statistics, calibrated, centred
from fastkm.models.steered.draft import Draft
from fastkm.models.steered.memories import Memories
from fastkm.models.steered.model import SteeredAccount, SteeredChain
from fastkm.models.steered.records import Record
from fastkm.models.steered.sampling import JUDGED_STEPS, Sampling
from fastkm.models.steered.table import measured_track
from fastkm.models.steered.tracks import Track

_CENTRING_ROUNDS = 8
_SAMPLES_FOR_A_MEAN = 3
"""The mean is what users notice first, so it gets this many times the records of a round."""
_LARGEST_MISS = 0.1
"""Of the mean level, in standard deviations."""
_SINGULAR = 1e-6
"""Terms of the calendar that the record's dates cannot tell apart this well are not judged."""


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
        annual=cycles.annual,
        notes=tuple(filter(None, notes)),
    )


def _cycles_of_the_level(terms: Array, cells: Array, seen: Array) -> Statistics:
    """The coefficients of a least-squares fit of the calendar's terms to the level."""
    visits = np.bincount(cells, seen, calendar.CELLS)
    projection = np.linalg.pinv((terms.T * visits) @ terms, _SINGULAR) @ terms.T

    def statistics(levels: Array) -> Array:
        by_cell = np.bincount(cells, levels.mean(axis=0), calendar.CELLS)
        # Unlike @, this starts no threads of BLAS inside those of the judge.
        return np.einsum("ij,j", projection, by_cell)

    return statistics


def fitted_chain(
    record: Record, bins: binning.Bins, memories: Memories, sampling: Sampling
) -> SteeredChain:
    dt = record.labels.dt
    table = measured_track(record, bins, memories.times, sampling.threads)
    states = table.states_of(record.values)
    exits = table.exits_of(states)
    cycles = Calendar.of(record.begin, dt, exits >= 0)
    terms = cycles.terms
    cells = calendar.cells(record.begin, dt, exits.size)
    draft = Draft.regressed(table, states, terms[cells, 1:].T, exits >= 0, terms)

    year = int(calendar.YEAR / dt) if cycles.annual else 0
    steps = min(exits.size, max(JUDGED_STEPS, year))
    seen = exits[:steps] >= 0
    as_a_pair = np.tile(np.maximum(exits[:steps], 0).astype(np.int32), (2, 1))

    def sample(track: Track, number: int) -> Array:
        return sampling.walks(record, track, steps, sampling.records(steps), number).exits

    of_cycles = _cycles_of_the_level(terms, cells[:steps], seen)
    judge = Judge(table, seen, of_cycles, sampling.threads)
    target = judge(as_a_pair).statistics[0]
    calendar_and_constant = np.arange(draft.first_outer, draft.weights.size - 1)
    draft = calibrated(
        draft, sample, judge, target, calendar_and_constant, ROUNDS, sampling.advance
    )

    of_mean = replace(judge, statistics=lambda levels: np.array([levels.sum() / (2 * seen.sum())]))
    measured_mean = of_mean(as_a_pair).statistics.item()

    def miss(track: Track, number: int) -> float:
        first = ROUNDS + _SAMPLES_FOR_A_MEAN * number
        numbers = range(first, first + _SAMPLES_FOR_A_MEAN)
        means = [of_mean(sample(track, own)).statistics for own in numbers]
        return float(np.mean(means)) - measured_mean

    track = centred(draft, miss, _CENTRING_ROUNDS).track()
    notes = [cycles.note, *memories.notes]
    last_miss = miss(track, _CENTRING_ROUNDS + 1)  # on draws that the centring has not seen
    if abs(last_miss) > _LARGEST_MISS:
        notes.append(
            f"The fit did not settle: the mean of its runs is {last_miss:+.2f} standard deviations "
            "from the data's. They may have a trend, or be too short."
        )
        warn(notes[-1])
    account = account_of(record, track, cycles, notes)
    return SteeredChain(track, record.labels, record.begin, account)
