"""A steered chain in real numbers, while it is being fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from _fastkm_kernels import host, steering
from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.data import binning
from fastkm.engine.executor import Executor
from fastkm.engine.sources import as_source
from fastkm.models.chain.fit import count_steps, state_means
from fastkm.models.chain.structure import entry_rows
from fastkm.models.steered.records import Record
from fastkm.models.steered.tracks import Track, held

FEWEST_STEPS = 1000
LEVEL, DRAW = 2**steering.LEVEL_BITS, 2**steering.DRAW_BITS
_LARGEST_WEIGHT = 12.0


def whole(x: Array, unit: int, most: float) -> Array:
    return np.rint(np.clip(x * unit, -most, most)).astype(np.int64)


@cache
def _normal() -> Array:
    from scipy.special import ndtri

    size = 2**steering.NORMAL_BITS
    return whole(ndtri((np.arange(size) + 0.5) / size), DRAW, np.inf)


def _cumulative(p: Array, indptr: Array) -> Array:
    running, rows = np.cumsum(p), entry_rows(indptr)
    running -= np.append(0, running)[indptr[rows]]
    return running / running[indptr[rows + 1] - 1]


def _levels(values: Array, visits: Array) -> Array:
    """The first principal component of the standardised variables, with unit variance."""
    centred = values - np.average(values, axis=0, weights=visits)
    spreads = np.sqrt(np.average(centred**2, axis=0, weights=visits))
    centred /= np.where(spreads > 0, spreads, 1)
    sizes, vectors = np.linalg.eigh((centred.T * visits) @ centred / visits.sum())
    loadings = vectors[:, -1] * np.sign(vectors[np.argmax(np.abs(vectors[:, -1]) > 0.1), -1])
    return centred @ loadings / np.sqrt(sizes[-1])


def measured_track(record: Record, bins: binning.Bins, times: Array, executor: Executor) -> Track:
    """The table of a record's steps, with nothing that steers it yet."""
    from scipy.special import ndtri

    source = as_source(record.series)
    counted = count_steps(source, bins, executor)
    for axis, name in zip(counted.axes, record.labels.names, strict=True):
        if axis.circular:
            raise InputError(
                f"{name!r} is circular, and a steered chain needs states that have an order. "
                "Leave it out with variables=."
            )
    size, steps = counted.cells.size, int(counted.one.sum())
    if steps < max(FEWEST_STEPS, 3 * size) or size < 2:
        raise InputError(
            f"There is too little to fit: {steps:,} steps between {size:,} states. A steered chain "
            f"needs {FEWEST_STEPS:,} steps, two states, and three steps for each. Use more data "
            "or fewer bins."
        )
    if size > steering.MOST_STATES:
        raise InputError(
            f"{size:,} states exceed the limit of {steering.MOST_STATES:,}. Use fewer bins."
        )
    values = state_means(source, counted.axes, counted.cells, counted.centres)
    levels = _levels(values, counted.observations)
    order = np.argsort(levels, kind="stable")
    table = counted.one[order][:, order].sorted_indices()
    indptr, rows = table.indptr.astype(np.int64), entry_rows(table.indptr)
    p = table.data / table.sum(axis=1)[rows]
    tops = _cumulative(p, indptr)
    density = np.exp(-(ndtri(np.clip([tops - p, tops], 0, 1)) ** 2) / 2) / np.sqrt(2 * np.pi)
    scores = (density[0] - density[1]) / p  # the mean normal draw that takes each exit
    gusts = np.abs(scores) - np.bincount(rows, p * np.abs(scores))[rows]
    levels, scores, gusts = (
        whole(x, LEVEL, steering.LARGEST_LEVEL) for x in (levels[order], scores, gusts)
    )
    rates = np.minimum(np.rint(2**steering.RATE_BITS / times), 2**31 - 1).astype(np.int64)
    none, targets = np.empty(0, np.int64), table.indices.astype(np.int64)
    return Track(
        counted.axes,
        values[order],
        levels,
        indptr,
        targets,
        table.data,
        none,
        scores,
        gusts,
        _normal(),
        rates,
        none,
        none,
    )


def memories_of(track: Track, states: Array, exits: Array) -> Array:
    """Along a measured path, at each step: the level, the gust memory, and each other memory."""
    out = np.zeros((1 + track.rates.size, exits.size), np.int16)
    out[0], rates = track.levels[held(states)[:-1]], tuple(track.rates.tolist())
    gusts = np.append(0, np.append(track.gusts, 0)[exits[:-1]]).astype(np.int16)
    host.leaky_sums(gusts, rates[:1], np.zeros(1, np.int32), out[1:2])
    host.leaky_sums(out[0], rates[1:], np.zeros(len(rates) - 1, np.int32), out[2:])
    return out


@dataclass(frozen=True, eq=False)
class Draft:
    """`b` weighs the memories and then the outer features, and ends with a constant and gamma."""

    table: Track
    p: Array
    b: Array
    means: Array
    """Each feature's mean in each state, which the thresholds make up for."""
    covariance: Array
    """That of the features about those means."""
    gust_variance: float
    terms: Array | None
    """Those of the calendar; None if a driver steers."""

    @classmethod
    def regressed(
        cls, table: Track, states: Array, outer: Array, usable: Array, terms: Array | None
    ) -> Draft:
        """From the measured steps. `outer` has the calendar's terms, or the driver's inputs.

        A shift moves the next level by the state's gain times that shift, so weigh by the gain.
        """
        exits = table.exits_of(states)
        own = memories_of(table, states, exits) / LEVEL
        if terms is None:
            outer = np.vstack([outer[:1] / LEVEL, outer[1:] / LEVEL - own[0]])
        use = usable & (exits >= 0)
        features, gust, exits = (
            np.vstack([own[2:] - own[0], outer])[:, use],
            own[1, use],
            exits[use],
        )
        rows, size = entry_rows(table.indptr), len(table.values)
        state, score = rows[exits], table.scores[exits] / LEVEL
        after, visits = (
            table.levels[table.targets[exits]] / LEVEL,
            np.maximum(np.bincount(state, minlength=size), 1),
        )
        means = np.column_stack([np.bincount(state, x, size) / visits for x in features])
        features -= means[state].T
        gain = (np.bincount(state, after * score, size) / visits)[state]
        normal = (features * gain) @ features.T
        b = np.linalg.lstsq(normal, features @ after, rcond=1e-9)[0]
        covariance = features @ features.T / state.size
        if (explained := b @ covariance @ b) > 0.98:
            b *= np.sqrt(0.98 / explained)
        sizes = np.abs(score - b @ features)
        gamma = 0.0
        if terms is not None and gust.var() > 0:
            gamma = float(np.cov(gust, sizes)[0, 1] / gust.var() / sizes.mean())
        p = table.counts / np.bincount(rows, table.counts)[rows]
        return cls(table, p, np.append(b, [0, gamma]), means, covariance, float(gust.var()), terms)

    def moved(self, change: Array) -> Draft:
        return replace(self, b=np.clip(self.b + change, -_LARGEST_WEIGHT, _LARGEST_WEIGHT))

    def track(self) -> Track:
        from scipy.special import ndtri

        table, (*weights, constant, gamma), count = self.table, self.b, self.table.rates.size - 1
        b, last = np.array(weights), steering.LAST_THRESHOLD
        rest = max(1 - b @ self.covariance @ b, 0.02)
        sigma = np.sqrt(rest / (1 + gamma**2 * self.gust_variance))
        offsets = (self.means @ b)[entry_rows(table.indptr)]
        thresholds = whole(ndtri(_cumulative(self.p, table.indptr)) + offsets, DRAW, last)
        thresholds[table.indptr[1:] - 1] = last
        pulls, outer = whole(b[:count], DRAW, np.inf), np.append(constant, b[count:])
        shifts = whole(outer if self.terms is None else self.terms @ outer, DRAW, np.inf)
        own = -pulls.sum() - (shifts[2:].sum() if self.terms is None else 0)
        ends = whole(np.array([gamma * sigma, sigma]), DRAW, 3 * DRAW)
        return replace(
            table,
            thresholds=thresholds,
            weights=np.array([ends[0], *pulls, own, ends[1]]),
            shifts=shifts,
        )
