"""Fitting the followers of coupled chains to their driver.

Each follower is fitted to the measured driver, and then centred on simulated drivers. The measured
driver is a mean that includes the follower's own noise. So a follower that tracked it as closely as
in the data would be too strongly correlated with the others. The target is instead that two runs of
a follower under one driver move together as the measured follower did with the others.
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
"""The share of a round's steps that a follower uses. Under one driver, records scatter less."""
_DRIVERS_ROUND = 10**6
"""The number that seeds the simulated drivers, far from those of any calibration."""
_CHECKING_ROUND = 200
_ALLOWED_SIGMAS = 3
_FEWEST_SHARED_STEPS = 100
_LEAST_VARIANCE = 1e-12

# The first inputs of a follower. The driver's memories come after them.
_SCORE = 0
_LEVEL_BEFORE = 1
_LEVEL_AFTER = 2


def next_levels(table: Track, values: Array) -> Array:
    """Return the level after each measured step, or NaN."""
    return np.append(table.levels / LEVEL, np.nan)[table.states_of(values)[1:]]


def _measured_inputs(driver: Track, states: Array, transitions: Array) -> Array:
    level, _, *memories = driver.memories_along(states, transitions)
    scores = np.append(driver.scores, 0)[transitions]  # a gap, whose transition is -1, has none
    return np.vstack([scores, level, driver.levels[held(states)[1:]], *memories]).astype(np.int16)


class Followers:
    """The measured and simulated drivers against which each follower is fitted."""

    def __init__(
        self,
        sampling: Sampling,
        mean: Record,
        driver: Track,
        climate: Climate,
        levels: Iterable[Array],
    ) -> None:
        """Simulate the drivers, and sum the changes in `levels`, each follower's `next_levels`."""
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
        # For each lag and step: the number of followers with a change, and the sum of the changes.
        self.all_changes = [np.zeros((2, self.steps - lag)) for lag in self.lags]
        for level in levels:
            for sums, change in zip(self.all_changes, self._changes(level), strict=True):
                sums += np.isfinite(change), np.nan_to_num(change)

    def _changes(self, level: Array) -> list[Array]:
        return [level[lag : self.steps] - level[: self.steps - lag] for lag in self.lags]

    def _sample(self, track: Track, inputs: Array, number: int) -> Array:
        """Simulate the transitions of some records, from shared `inputs` or one set each."""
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
        """Return the judge of a follower's records, and the measured statistics to aim for.

        These are the mean level and, at each lag, the regression slope of another's change on the
        follower's. In the data the other is the mean of the rest, and in a pair it is the second
        run.
        """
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
            moments = [levels.sum() / (2 * seen.sum())]
            first, second = map(self._changes, levels)
            for one, other, mask in zip(first, second, masks, strict=True):
                one *= mask
                # Unlike @, einsum starts no threads of BLAS inside those of the judge.
                variance = max(np.einsum("i,i", one, one), _LEAST_VARIANCE)
                moments.append(np.einsum("i,i", one, other) / variance)
            return np.array(moments)

        return Judge(table, seen, statistics, self.sampling.threads), np.array(target)

    def _mean_under_simulated_drivers(self, level: Array, seen: Array) -> float:
        """Predict a follower's mean level from its linear regression on the driver's level."""
        of_driver = self.inputs[_LEVEL_AFTER, : self.steps]
        line = np.polyfit(of_driver[seen], level[: self.steps][seen], 1)
        simulated = self.simulated_inputs[_LEVEL_AFTER].reshape(self.records, -1)
        return float(np.polyval(line, simulated.mean(axis=0)[seen].mean()))

    def flaws(self, track: Track, values: Array, names: Sequence[str]) -> list[Flaw]:
        """Compare a follower's runs under simulated drivers with all its complete rows."""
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
        sizes = np.maximum(abs(runs.means), runs.spreads).mean(axis=0).clip(1e-300)
        scatter = runs.means.std(axis=0) / sizes
        unshared = 1 - seen.sum() / self.usable[: self.steps].sum()
        leeway = _ALLOWED_SIGMAS * scatter.max() * np.sqrt(unshared + 1 / self.records)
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
