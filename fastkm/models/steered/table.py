"""The measured transition table of a record, from which a steered fit starts."""

from functools import cache

import numpy as np

from _fastkm_kernels import steering
from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.data import binning
from fastkm.engine.executor import Executor
from fastkm.engine.sources import as_source
from fastkm.models.chain.counting import Counted, count_steps
from fastkm.models.chain.states import state_means
from fastkm.models.chain.structure import entry_rows
from fastkm.models.steered.records import Record
from fastkm.models.steered.tracks import DRAW, LEVEL, Track, fixed_point

FEWEST_STEPS = 1000
_STEPS_FOR_A_STATE = 3
_CLEAR_LOADING = 0.1
"""The loading that fixes the level's sign: it rises with the first variable that exceeds this."""
_LARGEST_RATE = 2**31 - 1


@cache
def _normal_draws() -> Array:
    """Return the standard normal quantiles at the middles of equally probable intervals."""
    from scipy.special import ndtri

    size = 2**steering.NORMAL_BITS
    return fixed_point(ndtri((np.arange(size) + 0.5) / size), DRAW)


def cumulative(probabilities: Array, indptr: Array) -> Array:
    """Return the cumulative probability of each transition, among those from its state."""
    states = entry_rows(indptr)
    running = np.cumsum(probabilities)
    running -= np.append(0, running)[indptr[states]]
    return running / running[indptr[states + 1] - 1]


def _levels(values: Array, visits: Array) -> Array:
    """Return the first principal component of the standardised variables, with unit variance."""
    centred = values - np.average(values, axis=0, weights=visits)
    spreads = np.sqrt(np.average(centred**2, axis=0, weights=visits))
    centred /= np.where(spreads > 0, spreads, 1)
    variances, components = np.linalg.eigh((centred.T * visits) @ centred / visits.sum())
    first = components[:, -1]
    loadings = first * np.sign(first[np.argmax(np.abs(first) > _CLEAR_LOADING)])
    return centred @ loadings / np.sqrt(variances[-1])


def _scores(probabilities: Array, indptr: Array) -> Array:
    """Return the mean of the normal draws that select each transition.

    For the draws between a and b it is (phi(a) - phi(b)) / p, where phi is the normal density and p
    is the transition's probability.
    """
    from scipy.special import ndtri

    tops = cumulative(probabilities, indptr)
    bounds = ndtri(np.clip([tops - probabilities, tops], 0, 1))
    lower, upper = np.exp(-(bounds**2) / 2) / np.sqrt(2 * np.pi)
    return (lower - upper) / probabilities


def _check(counted: Counted, names: tuple[str, ...]) -> None:
    for axis, name in zip(counted.axes, names, strict=True):
        if axis.circular:
            raise InputError(
                f"{name!r} is circular, and a steered chain needs states that have an order. "
                "Leave it out with variables=."
            )
    states = counted.cells.size
    steps = int(counted.one.sum())
    if steps < max(FEWEST_STEPS, _STEPS_FOR_A_STATE * states) or states < 2:
        raise InputError(
            f"There is too little to fit: {steps:,} steps between {states:,} states. A steered "
            f"chain needs {FEWEST_STEPS:,} steps, two states, and three steps for each. Use more "
            "data or fewer bins."
        )
    if states > steering.MOST_STATES:
        raise InputError(
            f"{states:,} states exceed the limit of {steering.MOST_STATES:,}. Use fewer bins."
        )


def measured_track(record: Record, bins: binning.Bins, times: Array, threads: int) -> Track:
    """Build a record's track, without steering yet. `times` are the lengths of its memories."""
    source = as_source(record.series)
    counted = count_steps(source, bins, Executor("cpu", threads))
    _check(counted, record.labels.names)
    values = state_means(source, counted.axes, counted.cells, counted.centres)
    levels = _levels(values, counted.observations)
    order = np.argsort(levels, kind="stable")
    counts = counted.one[order][:, order].sorted_indices()
    indptr = counts.indptr.astype(np.int64)
    leaving = entry_rows(indptr)
    probabilities = counts.data / counts.sum(axis=1)[leaving]
    scores = _scores(probabilities, indptr)
    # How much larger a transition's draw is than is usual in its state.
    gusts = np.abs(scores) - np.bincount(leaving, probabilities * np.abs(scores))[leaving]
    rates = np.minimum(np.rint(2**steering.RATE_BITS / times), _LARGEST_RATE)
    unset = np.empty(0, np.int64)
    return Track(
        axes=counted.axes,
        values=values[order],
        levels=fixed_point(levels[order], LEVEL, steering.LARGEST_LEVEL),
        indptr=indptr,
        targets=counts.indices.astype(np.int64),
        counts=counts.data,
        thresholds=unset,
        scores=fixed_point(scores, LEVEL, steering.LARGEST_LEVEL),
        gusts=fixed_point(gusts, LEVEL, steering.LARGEST_LEVEL),
        normal=_normal_draws(),
        rates=rates.astype(np.int64),
        weights=unset,
        shifts=unset,
    )
