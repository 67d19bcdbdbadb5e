"""Moving a draft until its runs have the measured frequencies, cycles and mean.

The regression behind a draft treats each step alone, while in a run the steering feeds on itself.
So records like the measured one are simulated, with its dates and its gaps, and both are judged
alike. The rows then move towards the measured frequencies of their exits, and some weights by a
Newton step on as many statistics. The memories keep the weights of the regression: moving them too
can tip a chain into regimes that last for months.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array
from fastkm.models.chain.structure import entry_rows
from fastkm.models.steered.draft import LEVEL, Draft
from fastkm.models.steered.tracks import Track

Sampler = Callable[[Track, int], Array]
"""The exits of some records, records x steps, for a number that seeds them."""
Statistics = Callable[[Array], Array]
"""Those of two records, from their level after each step, which is 0 in gaps."""

ROUNDS = 36
_FIRST_ROUNDS = 6
_FULL_ROUNDS = 16


@dataclass(eq=False)
class Judge:
    table: Track
    seen: Array
    statistics: Statistics
    threads: int

    def __call__(self, paths: Array) -> tuple[Array, Array]:
        """The use of each exit, and the statistics of each pair of records."""
        table, seen = self.table, self.seen.astype(np.uint8)
        after = table.levels[table.targets] / LEVEL

        def judge(own: Array) -> tuple[Array, list[Array]]:
            counts, levels = np.zeros(table.targets.size, np.int64), np.empty((2, seen.size))
            found = []
            for pair in own:
                for path, along in zip(pair, levels, strict=True):
                    host.tally_exits(path, seen, after, counts, along)
                found.append(self.statistics(levels))
            return counts, found

        parts = list(
            ordered_map(
                judge, np.array_split(paths.reshape(-1, 2, seen.size), self.threads), self.threads
            )
        )
        return np.sum([counts for counts, _ in parts], axis=0), np.array(
            [x for _, own in parts for x in own]
        )


def _whitener(statistics: Array) -> Array:
    """Scales misses by their scatter between records, with a fifth of it taken as independent."""
    covariance = np.atleast_2d(np.cov(statistics.T))
    covariance = 0.8 * covariance + np.diag(0.2 * np.diag(covariance) + 1e-12)
    return np.linalg.inv(np.linalg.cholesky(covariance))


def _with_frequencies(draft: Draft, counts: Array, power: float) -> Draft:
    table, rows = draft.table, entry_rows(draft.table.indptr)
    wanted = table.counts * (np.bincount(rows, counts) / np.bincount(rows, table.counts))[rows]
    p = draft.p * ((wanted + 5) / (counts + 5)) ** power
    return replace(draft, p=p / np.bincount(rows, p)[rows])


def calibrated(
    draft: Draft,
    sample: Sampler,
    judge: Judge,
    target: Array,
    free: Array,
    rounds: int,
    advance: Callable[[int], object],
) -> Draft:
    """`target` is the measured statistics, and `free` the positions in `b` that may move."""
    spreads = np.sqrt(np.concatenate([np.diag(draft.covariance), [1, draft.gust_variance]]))
    # A lasting shift acts far more strongly than a brief one, so the trials are small.
    trials, solver = 0.01 / np.maximum(spreads[free], 0.02), None
    for number in range(rounds):
        counts, statistics = judge(sample(draft.track(), number))
        mean = statistics.mean(axis=0)
        if number == _FIRST_ROUNDS * rounds // ROUNDS:
            changes = (np.eye(draft.b.size)[k] * size for k, size in zip(free, trials, strict=True))
            slopes = [
                judge(sample(draft.moved(x).track(), number))[1].mean(axis=0) - mean
                for x in changes
            ]
            whiten = _whitener(statistics)
            scaled = whiten @ np.transpose(slopes)
            ridge = 1e-3 * np.eye(free.size)
            solver = np.linalg.solve(scaled.T @ scaled + ridge, scaled.T @ whiten)
        pace = 3 / max(number - _FULL_ROUNDS * rounds // ROUNDS, 3)
        draft = _with_frequencies(draft, counts, 0.7 * pace)
        if solver is not None:
            step, change = 0.5 * pace * solver @ (target - mean), np.zeros(draft.b.size)
            change[free] = trials * step / max(np.abs(step).max() / 5, 1)
            draft = draft.moved(change)
        advance(1)
    return draft


def centred(draft: Draft, miss: Callable[[Track, int], float], rounds: int) -> Draft:
    """Move the constant alone, until a run's mean level is the measured one."""
    unit = np.eye(draft.b.size)[-2]
    first = miss(draft.track(), 0)
    slope = (miss(draft.moved(0.005 * unit).track(), 0) - first) / 0.005
    for number in range(rounds if slope > 0 else 0):
        change = -(miss(draft.track(), number) if number else first) / slope / max(number, 1)
        draft = draft.moved(np.clip(change, -0.1, 0.1) * unit)
    return draft
