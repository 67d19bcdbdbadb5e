"""Kernels of the two-step estimator: the paths i -> k -> j behind each pair two steps apart."""

from typing import Any

import numpy as np

from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import Array

_OVER_RELAXATION = 1.6
"""The factor that lengthens a resample's EM steps, which reaches the same optimum sooner."""
_SORTED_PAIRS = 1024
_LENGTHS = 32
"""The numbers of paths that are told apart when the pairs are sorted."""


@kernel
def list_paths(
    indptr: Array,
    targets: Array,
    column_ptr: Array,
    sources: Array,
    column_entries: Array,
    starts: Array,
    ends: Array,
    most: int,
) -> tuple[Array, Array]:
    """List the paths of pairs sorted by start: each pair's offset, and each path's transitions."""
    leaving = np.full(indptr.size - 1, -1, np.int64)
    offsets = np.zeros(starts.size + 1, np.uint32)
    paths = np.empty((most, 2), np.uint32)
    listed = 0
    for pair in range(starts.size):
        start = starts[pair]
        if pair == 0 or start != starts[pair - 1]:
            for entry in range(indptr[start], indptr[start + 1]):
                leaving[targets[entry]] = entry
        for at in range(column_ptr[ends[pair]], column_ptr[ends[pair] + 1]):
            first = leaving[sources[at]]
            if first >= indptr[start]:  # entries of earlier states are smaller
                paths[listed, 0] = first
                paths[listed, 1] = column_entries[at]
                listed += 1
        offsets[pair + 1] = listed
    return offsets, paths[:listed].copy()


@kernel
def share_out(
    steps: tuple[Array, Array],
    pairs: tuple[Array, Array],
    counts: Array,
    p: Array,
    states: tuple[int, int],
    credit: Array,
    probabilities: Array,
) -> None:
    """Do the E step for a range of start states: divide each pair's count among its paths.

    `steps` and `pairs` are the patterns of the CSR matrices of one and two steps. Each path gets a
    share in proportion to its probability. That is added to `credit`, which times `p` is then the
    expected use of each transition. `probabilities` gets each pair's two-step probability.

    A row of P P is made in a dense array, so the paths need not be listed.
    """
    indptr, targets = steps
    pair_ptr, ends = pairs
    reached = np.zeros(indptr.size)
    weights = np.zeros(indptr.size)
    one = np.uint64(1)
    for state in range(np.uint64(states[0]), np.uint64(states[1])):
        for pair in range(pair_ptr[state], pair_ptr[state + one]):
            reached[ends[pair]] = 0.0
        for first in range(indptr[state], indptr[state + one]):
            middle = targets[first]
            probability = p[first]
            for second in range(indptr[middle], indptr[middle + one]):
                reached[targets[second]] += probability * p[second]
        for pair in range(pair_ptr[state], pair_ptr[state + one]):
            probabilities[pair] = reached[ends[pair]]
            weights[ends[pair]] = counts[pair] / probabilities[pair] if counts[pair] else 0.0
        for first in range(indptr[state], indptr[state + one]):
            middle = targets[first]
            probability = p[first]
            total = 0.0
            for second in range(indptr[middle], indptr[middle + one]):
                weight = weights[targets[second]]
                total += weight * p[second]
                credit[second] += weight * probability
            credit[first] += total
        for pair in range(pair_ptr[state], pair_ptr[state + one]):
            weights[ends[pair]] = 0.0


@kernel
def add_curvature(offsets: Array, paths: Array, counts: Array, p: Array, out: Array) -> None:
    """Add the second derivative of -sum C2 log (P P) in each transition's probability."""
    slopes = np.zeros(p.size)
    for pair in range(counts.size):
        begin = np.uint64(offsets[pair])
        end = np.uint64(offsets[pair + 1])
        total = 0.0
        for path in range(begin, end):
            first = paths[path, 0]
            second = paths[path, 1]
            total += p[first] * p[second]
            slopes[first] += p[second]
            slopes[second] += p[first]
        weight = counts[pair] / total**2
        for path in range(begin, end):
            first = paths[path, 0]
            second = paths[path, 1]
            for entry in (first, second):
                out[entry] += weight * slopes[entry] ** 2
                slopes[entry] = 0.0  # so that it counts once, and is clear for the next pair
            if first == second:  # only p squared has a second derivative of its own
                out[first] -= 2 * weight * total


@kernel
def normalise(indptr: Array, weights: Array) -> Array:
    """Scale each state's weights to sum to 1. If all are zero, they stay so."""
    out = np.zeros(weights.size)
    for state in range(indptr.size - 1):
        begin = np.uint64(indptr[state])
        end = np.uint64(indptr[state + 1])
        total = 0.0
        for entry in range(begin, end):
            total += weights[entry]
        if total > 0:
            for entry in range(begin, end):
                out[entry] = weights[entry] / total
    return out


@kernel
def _by_length(bounds: Array) -> Array:
    """Order the pairs by their number of paths, within blocks that share their part of the cache.

    The processor then predicts where each loop over the paths ends. This is a counting sort.
    """
    keys = np.empty(bounds.size - 1, np.uint32)
    places = np.zeros((keys.size // _SORTED_PAIRS + 1) * _LENGTHS + 1, np.uint32)
    for pair in range(keys.size):
        length: Any = min(np.int64(bounds[pair + 1] - bounds[pair]), _LENGTHS - 1)
        keys[pair] = pair // _SORTED_PAIRS * _LENGTHS + length
        places[np.int64(keys[pair]) + 1] += 1
    for key in range(1, places.size):
        places[key] += places[key - 1]
    order = np.empty(keys.size, np.uint32)
    for pair in range(keys.size):
        order[places[keys[pair]]] = pair
        places[keys[pair]] += 1
    return order


@kernel
def refit(
    indptr: Array,
    offsets: Array,
    paths: Array,
    one: Array,
    two: Array,
    tolerance: float,
    rounds: int,
) -> Array:
    """Run expectation-maximisation for a resample, in which many pairs have one path or none.

    A pair with one path is as `sure` as the counts of one step. The others' paths are listed once,
    in `live`, as their two transitions. `bounds` says where each pair's paths begin.
    """
    sure = one.copy()
    weights = np.empty(two.size)
    bounds = np.zeros(two.size + 1, np.uint32)
    live = np.empty((len(paths), 2), np.uint32)
    size = 0
    pairs = 0
    for pair in range(two.size):
        begin = size
        for path in range(offsets[pair], offsets[pair + 1] if two[pair] else offsets[pair]):
            live[np.uint64(size), 0] = paths[path, 0]
            live[np.uint64(size), 1] = paths[path, 1]
            # It is overwritten, unless the resample has both its steps.
            size += (one[paths[path, 0]] > 0) & (one[paths[path, 1]] > 0)
        if size == begin + 1:
            sure[live[begin, 0]] += two[pair]
            sure[live[begin, 1]] += two[pair]
            size = begin
        elif size > begin:
            weights[pairs] = two[pair]
            pairs = pairs + 1
            bounds[pairs] = size
    order = _by_length(bounds[: pairs + 1])
    p = normalise(indptr, one)
    probabilities = np.empty(indptr.size)  # a pair has one path at most through each state
    credit = np.empty(p.size)
    for _ in range(rounds):
        # The E step: divide each pair's count among its paths.
        for entry in range(np.uint64(p.size)):
            credit[entry] = sure[entry]
        for number in order:
            first, end = np.uint64(bounds[number]), np.uint64(bounds[number + np.uint64(1)])
            total = 0.0
            for i in range(first, end):
                probabilities[i - first] = p[live[i, 0]] * p[live[i, 1]]
                total += probabilities[i - first]
            weight = weights[number] / total
            for i in range(first, end):
                share = probabilities[i - first] * weight
                credit[live[i, 0]] += share
                credit[live[i, 1]] += share
        # The M step, made longer, but never to below half of where it would have led.
        new = normalise(indptr, credit)
        moving = 0
        for entry in range(np.uint64(p.size)):
            change = new[entry] - p[entry]
            moving += abs(change) > tolerance  # without a branch
            p[entry] = max(p[entry] + _OVER_RELAXATION * change, new[entry] / 2)
        if not moving:
            return new
    return normalise(indptr, p)
