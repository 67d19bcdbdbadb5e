"""Calibration of a draft by the method of simulated moments.

The regression behind a draft treats each step alone, while in a run the steering feeds back on
itself. So records like the measured one are simulated, with its dates and its gaps, and the same
statistics are taken from both. The probabilities then move towards the measured frequencies of the
transitions, and some weights move by a Newton step on as many statistics. The memories keep the
weights of the regression: moving them too can tip a chain into regimes that last for months.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array
from fastkm.models.chain.structure import entry_rows
from fastkm.models.steered.draft import CONSTANT, Draft
from fastkm.models.steered.tracks import LEVEL, Track

Sampler = Callable[[Track, int], Array]
"""A function from a track and a round's number to simulated transitions, as records x steps."""
Statistics = Callable[[Array], Array]
"""A function from two records' levels after each step (0 in gaps) to their statistics."""

ROUNDS = 36
_ROUNDS_BEFORE_NEWTON = 6
"""The first rounds, which move only the probabilities, so that slopes are taken near the result."""
_ROUNDS_BEFORE_AVERAGING = 16
"""The rounds after which, with `_FULL_STEPS` more, steps shrink as 1 / n to average out noise."""
_FULL_STEPS = 3
_DAMPING_OF_PROBABILITIES = 0.7
_DAMPING_OF_WEIGHTS = 0.5
_PRIOR_COUNT = 5
"""The pseudocount added to both counts of a transition, so that noise does not move a rare one."""
_TRIAL = 0.01
"""The finite difference, in standard deviations of a draw: small, as a lasting shift adds up."""
_LEAST_SPREAD = 0.02
"""The floor on a feature's standard deviation, without which its trial could be huge."""
_MOST_TRIALS_IN_A_STEP = 5
"""The longest Newton step, in trials, since slopes hold only near where they were taken."""
_RIDGE = 1e-3
_SHARED_SCATTER = 0.8
_INDEPENDENT_SCATTER = 0.2
"""The shrinkage of the covariance towards its diagonal, as it is estimated from few records."""
_LEAST_VARIANCE = 1e-12
_CENTRING_TRIAL = 0.005
_LARGEST_CENTRING = 0.1


class RecordStatistics(NamedTuple):
    counts: Array
    """The number of times that each transition was taken."""
    statistics: Array
    """The statistics of each pair of records, as pairs x statistics."""


@dataclass(eq=False)
class Judge:
    """A function from records to their statistics, over the steps `seen` in the measured one."""

    table: Track
    seen: Array
    statistics: Statistics
    threads: int

    def __call__(self, paths: Array) -> RecordStatistics:
        table = self.table
        seen = self.seen.astype(np.uint8)
        next_levels = table.levels[table.targets] / LEVEL

        def judge(pairs: Array) -> tuple[Array, list[Array]]:
            counts = np.zeros(table.targets.size, np.int64)
            levels = np.empty((2, seen.size))
            by_pair = []
            for pair in pairs:
                for path, along in zip(pair, levels, strict=True):
                    host.tally_transitions(path, seen, next_levels, counts, along)
                by_pair.append(self.statistics(levels))
            return counts, by_pair

        shares = np.array_split(paths.reshape(-1, 2, seen.size), self.threads)
        counts, statistics = zip(*ordered_map(judge, shares, self.threads), strict=True)
        return RecordStatistics(
            np.sum(counts, axis=0), np.array([of_pair for part in statistics for of_pair in part])
        )


def _whitener(statistics: Array) -> Array:
    """Return the matrix that whitens the statistics by their covariance between records."""
    covariance = np.atleast_2d(np.cov(statistics.T))
    independent = np.diag(_INDEPENDENT_SCATTER * np.diag(covariance) + _LEAST_VARIANCE)
    return np.linalg.inv(np.linalg.cholesky(_SHARED_SCATTER * covariance + independent))


def _solver(slopes: Array, statistics: Array) -> Array:
    """Return the ridge least-squares map from errors in the statistics to a step, in trials."""
    whitener = _whitener(statistics)
    scaled = whitener @ slopes
    ridge = _RIDGE * np.eye(scaled.shape[1])
    return np.linalg.solve(scaled.T @ scaled + ridge, scaled.T @ whitener)


def _with_frequencies(draft: Draft, counts: Array, damping: float) -> Draft:
    """Multiply each probability by (wanted / simulated count) ** damping, and normalise."""
    table = draft.table
    states = entry_rows(table.indptr)
    visits_for_each_measured = np.bincount(states, counts) / np.bincount(states, table.counts)
    wanted = table.counts * visits_for_each_measured[states]
    probabilities = (
        draft.probabilities * ((wanted + _PRIOR_COUNT) / (counts + _PRIOR_COUNT)) ** damping
    )
    return replace(draft, probabilities=probabilities / np.bincount(states, probabilities)[states])


def calibrated(
    draft: Draft,
    sample: Sampler,
    judge: Judge,
    target: Array,
    free: Array,
    rounds: int,
    advance: Callable[[int], object],
) -> Draft:
    """Calibrate a draft to the measured statistics `target`, moving the weights at `free`."""
    spreads = np.sqrt(np.concatenate([np.diag(draft.covariance), [1, draft.gust_variance]]))
    trials = _TRIAL / np.maximum(spreads[free], _LEAST_SPREAD)
    newton_begins = _ROUNDS_BEFORE_NEWTON * rounds // ROUNDS
    averaging_begins = _ROUNDS_BEFORE_AVERAGING * rounds // ROUNDS
    solver = None
    for number in range(rounds):
        counts, statistics = judge(sample(draft.track(), number))
        mean = statistics.mean(axis=0)
        if number == newton_begins:
            # The same round has the same draws, so their noise drops out of each difference.
            tried = (draft.moved(place, trial) for place, trial in zip(free, trials, strict=True))
            means = [
                judge(sample(nudged.track(), number)).statistics.mean(axis=0) for nudged in tried
            ]
            solver = _solver(np.transpose(means - mean), statistics)
        pace = _FULL_STEPS / max(number - averaging_begins, _FULL_STEPS)
        draft = _with_frequencies(draft, counts, _DAMPING_OF_PROBABILITIES * pace)
        if solver is not None:
            step = _DAMPING_OF_WEIGHTS * pace * solver @ (target - mean)
            excess = max(np.abs(step).max() / _MOST_TRIALS_IN_A_STEP, 1)
            draft = draft.moved(free, trials * step / excess)
        advance(1)
    return draft


def centred(draft: Draft, miss: Callable[[Track, int], float], rounds: int) -> Draft:
    """Move the constant alone, until a run's mean level is the measured one."""
    first_miss = miss(draft.track(), 0)
    tried = draft.moved(CONSTANT, _CENTRING_TRIAL)
    slope = (miss(tried.track(), 0) - first_miss) / _CENTRING_TRIAL
    if not slope > 0:  # raising the constant does not raise the mean
        return draft
    for number in range(rounds):
        missed = miss(draft.track(), number) if number else first_miss
        change = -missed / slope / max(number, 1)  # later rounds average out their noise
        draft = draft.moved(CONSTANT, np.clip(change, -_LARGEST_CENTRING, _LARGEST_CENTRING))
    return draft
