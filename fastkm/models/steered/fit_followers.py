"""Fitting the followers of coupled chains to their driver.

Each is fitted to the measured driver, and then centred on simulated ones. The measured driver holds
each follower's own noise, so one that followed it as closely as in the data would be too like the
others. Instead, two runs of a follower under one driver are to move together as it did with the
others.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.models.steered import calendar
from fastkm.models.steered.calibration import Judge, calibrated, centred
from fastkm.models.steered.climate import Climate
from fastkm.models.steered.draft import CONSTANT, Draft
from fastkm.models.steered.records import Record
from fastkm.models.steered.sampling import JUDGED_STEPS, Sampling
from fastkm.models.steered.soundness import Flaw, flaws_of
from fastkm.models.steered.survey import Survey, Surveyor
from fastkm.models.steered.tracks import LEVEL, Track, held

FOLLOWER_ROUNDS = 18
_CENTRING_ROUNDS = 4
_SHARE_OF_A_ROUND = 0.4
"""Under one measured driver, records scatter less, so fewer will do."""
_DRIVERS_ROUND = 10**6
"""The number that seeds the simulated drivers, far from those of any calibration."""
_CHECKING_ROUND = 200
_BY_CHANCE = 3
_FEWEST_SHARED_STEPS = 100
_LEAST_VARIANCE = 1e-12

# The first inputs of a follower. The driver's memories come after them.
_SCORE = 0
_LEVEL_BEFORE = 1
_LEVEL_AFTER = 2


def next_levels(table: Track, values: Array) -> Array:
    """The level after each measured step, or NaN."""
    return np.append(table.levels / LEVEL, np.nan)[table.states_of(values)[1:]]


def _measured_inputs(driver: Track, states: Array, transitions: Array) -> Array:
    level, _, *memories = driver.memories_along(states, transitions)
    scores = np.append(driver.scores, 0)[transitions]  # a gap, whose exit is -1, has none
    return np.vstack([scores, level, driver.levels[held(states)[1:]], *memories]).astype(np.int16)


class Followers:
    def __init__(
        self,
        sampling: Sampling,
        mean: Record,
        driver: Track,
        climate: Climate,
        levels: Iterable[Array],
    ) -> None:
        """`levels` are the `next_levels` of every follower."""
        self.sampling = sampling
        states = driver.states_of(mean.values, nearest=True)
        transitions = driver.transitions_of(states)
        self.inputs = _measured_inputs(driver, states, transitions)
        self.usable = transitions >= 0
        self.steps = min(transitions.size, JUDGED_STEPS)
        self.records = sampling.records(self.steps, _SHARE_OF_A_ROUND)
        walks = sampling.walks(mean, driver, climate, self.steps, self.records, _DRIVERS_ROUND)
        self.simulated_inputs = host.inputs_of(driver.walk, driver.scores, *walks)

        # Moving together is judged over one step, and over twice the shortest memory.
        self.lags = 1, max(round(2 * driver.times[1]), 2)
        # For each lag and step: how many followers have a change there, above the sum of those.
        self.all_changes = [np.zeros((2, self.steps - lag)) for lag in self.lags]
        for level in levels:
            for sums, change in zip(self.all_changes, self._changes(level), strict=True):
                sums += np.isfinite(change), np.nan_to_num(change)

    def _changes(self, level: Array) -> list[Array]:
        return [level[lag : self.steps] - level[: self.steps - lag] for lag in self.lags]

    def _sample(self, track: Track, inputs: Array, number: int) -> Array:
        """The exits of some records. The `inputs` are for all of them, or for each in turn."""
        first_levels = np.resize(inputs[_LEVEL_BEFORE, :: self.steps], self.records)
        run_states = track.resting(np.abs(track.levels[:, None] - first_levels).argmin(axis=0))
        keys = self.sampling.keys(self.records, number)
        transitions = np.empty((self.records, self.steps), np.int32)
        flat = transitions.reshape(-1)
        threads = self.sampling.threads
        host.driven(
            track.walk, track.shifts, inputs, keys, 0, run_states, self.steps, flat, True, threads
        )
        return transitions

    def _judge(self, table: Track, level: Array, seen: Array) -> tuple[Judge, Array]:
        """With its target: the mean level, and at each lag the slope of another's change on one's
        own. In the data the other is the mean of the rest, and in a pair it is the second run."""
        level = np.where(seen, level[: self.steps], np.nan)
        target = [np.nanmean(level)]
        masks = []
        for (count, total), change in zip(self.all_changes, self._changes(level), strict=True):
            shared = np.isfinite(change) & (count > 1)
            if shared.sum() < _FEWEST_SHARED_STEPS:
                raise InputError("It hardly ever reports together with another.")
            others = (total - change)[shared] / (count[shared] - 1)
            target.append(change[shared] @ others / (change[shared] @ change[shared]))
            masks.append(shared.astype(np.float64))

        def statistics(levels: Array) -> Array:
            found = [levels.sum() / (2 * seen.sum())]
            first, second = map(self._changes, levels)
            for own, other, mask in zip(first, second, masks, strict=True):
                own *= mask
                # Unlike @, einsum starts no threads of BLAS inside those of the judge.
                variance = max(np.einsum("i,i", own, own), _LEAST_VARIANCE)
                found.append(np.einsum("i,i", own, other) / variance)
            return np.array(found)

        return Judge(table, seen, statistics, self.sampling.threads), np.array(target)

    def _mean_under_simulated_drivers(self, level: Array, seen: Array) -> float:
        """From a follower's measured line on its driver's level."""
        of_driver = self.inputs[_LEVEL_AFTER, : self.steps]
        line = np.polyfit(of_driver[seen], level[: self.steps][seen], 1)
        simulated = self.simulated_inputs[_LEVEL_AFTER].reshape(self.records, -1)
        return float(np.polyval(line, simulated.mean(axis=0)[seen].mean()))

    def flaws(self, track: Track, values: Array, names: Sequence[str]) -> list[Flaw]:
        """Of its runs under simulated drivers, against all its complete rows."""
        states = track.states_of(values[: self.steps + 1], nearest=True)
        transitions = track.transitions_of(states)
        seen = self.usable[: self.steps] & (states[1:] >= 0)
        no_seasons = np.zeros(self.steps, int)
        constant = np.ones((calendar.SEASONS, 1))
        threads = self.sampling.threads
        surveyor = Surveyor(track, seen & (transitions >= 0), no_seasons, constant, threads)
        (_, _, slow, memory) = surveyor(np.maximum(transitions, 0).astype(np.int32)[None])
        rows = values[1 : self.steps + 1][seen]
        measured = Survey(rows.mean(axis=0)[None], rows.std(axis=0)[None], slow, memory)
        runs = surveyor(self._sample(track, self.simulated_inputs, _CHECKING_ROUND))
        # Only its driver's mean was fitted, over all the driver's steps, and few runs are made.
        scatter = runs.means.std(axis=0) / np.maximum(abs(runs.means), runs.spreads).mean(
            axis=0
        ).clip(1e-300)
        unshared = 1 - seen.sum() / self.usable[: self.steps].sum()
        leeway = _BY_CHANCE * scatter.max() * np.sqrt(unshared + 1 / self.records)
        return flaws_of(measured, runs, names, surveyor.lags, float(leeway))

    def track(self, table: Track, values: Array) -> Track:
        states = table.states_of(values)
        level = next_levels(table, values)
        seen = (self.usable & (table.transitions_of(states) >= 0))[: self.steps]
        judge, target = self._judge(table, level, seen)
        draft = Draft.regressed(table, states, self.inputs, self.usable, terms=None)
        inputs = np.ascontiguousarray(self.inputs[:, : self.steps])

        def sample(track: Track, number: int) -> Array:
            return self._sample(track, inputs, number)

        free = np.array([draft.first_outer + _SCORE, draft.first_outer + _LEVEL_BEFORE, CONSTANT])
        advance = self.sampling.advance
        draft = calibrated(draft, sample, judge, target, free, FOLLOWER_ROUNDS, advance)
        wanted = self._mean_under_simulated_drivers(level, seen)

        def miss(track: Track, number: int) -> float:
            verdict = judge(self._sample(track, self.simulated_inputs, number))
            return float(verdict.statistics[:, 0].mean() - wanted)

        return centred(draft, miss, _CENTRING_ROUNDS).track()
