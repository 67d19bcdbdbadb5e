"""Kernels of the two-step estimator: the paths i -> k -> j behind each pair two steps apart."""

import numpy as np

from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import Array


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
    """For pairs sorted by start: where each one's paths begin, and each path's two transitions."""
    leaving = np.full(indptr.size - 1, -1, np.int64)
    offsets, paths = np.zeros(starts.size + 1, np.uint32), np.empty((most, 2), np.uint32)
    found = 0
    for pair in range(starts.size):
        start = starts[pair]
        if pair == 0 or start != starts[pair - 1]:
            for entry in range(indptr[start], indptr[start + 1]):
                leaving[targets[entry]] = entry
        for at in range(column_ptr[ends[pair]], column_ptr[ends[pair] + 1]):
            first = leaving[sources[at]]
            if first >= indptr[start]:  # entries of earlier rows are smaller
                paths[found, 0], paths[found, 1] = first, column_entries[at]
                found += 1
        offsets[pair + 1] = found
    return offsets, paths[:found].copy()


@kernel
def share_out(
    offsets: Array, paths: Array, counts: Array, p: Array, credit: Array, chance: Array
) -> None:
    """The E step: divide each pair's count among its paths, in proportion to their probability.

    Adds to `credit`, which times `p` is the expected use of each transition. `chance` gets each
    pair's two-step probability.
    """
    for pair in range(np.uint64(counts.size)):
        if counts[pair] == 0:
            continue
        begin, end = np.uint64(offsets[pair]), np.uint64(offsets[pair + np.uint64(1)])
        total = 0.0
        for path in range(begin, end):
            total += p[paths[path, 0]] * p[paths[path, 1]]
        chance[pair] = total
        weight = counts[pair] / total
        for path in range(begin, end):
            first, second = paths[path, 0], paths[path, 1]
            credit[first] += weight * p[second]
            credit[second] += weight * p[first]


@kernel
def add_curvature(offsets: Array, paths: Array, counts: Array, p: Array, out: Array) -> None:
    """Add the second derivative of -sum C2 log (P P) in each transition's probability."""
    slopes = np.zeros(p.size)
    for pair in range(counts.size):
        begin, end, total = np.uint64(offsets[pair]), np.uint64(offsets[pair + 1]), 0.0
        for path in range(begin, end):
            first, second = paths[path, 0], paths[path, 1]
            total += p[first] * p[second]
            slopes[first] += p[second]
            slopes[second] += p[first]
        weight = counts[pair] / total**2
        for path in range(begin, end):
            first, second = paths[path, 0], paths[path, 1]
            for entry in (first, second):
                out[entry] += weight * slopes[entry] ** 2
                slopes[entry] = 0.0
            if first == second:
                out[first] -= 2 * weight * total


@kernel
def chances(
    indptr: Array,
    targets: Array,
    pair_ptr: Array,
    ends: Array,
    p: Array,
    begin: int,
    end: int,
    out: Array,
) -> None:
    """The two-step probability of each pair that starts in some rows."""
    row = np.zeros(indptr.size - 1)
    for state in range(begin, end):
        for pair in range(pair_ptr[state], pair_ptr[state + 1]):
            row[ends[pair]] = 0.0
        for first in range(indptr[state], indptr[state + 1]):
            chance, middle = p[first], targets[first]
            for second in range(np.uint64(indptr[middle]), np.uint64(indptr[middle + 1])):
                row[np.uint64(targets[second])] += chance * p[second]
        for pair in range(pair_ptr[state], pair_ptr[state + 1]):
            out[pair] = row[ends[pair]]


@kernel
def normalise(indptr: Array, weights: Array) -> Array:
    """Scale each row to sum to 1. A row of zeros stays so."""
    out = np.zeros(weights.size)
    for state in range(indptr.size - 1):
        begin, end = np.uint64(indptr[state]), np.uint64(indptr[state + 1])
        total = 0.0
        for entry in range(begin, end):
            total += weights[entry]
        if total > 0:
            for entry in range(begin, end):
                out[entry] = weights[entry] / total
    return out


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
    """The whole of EM for a resample, in which most pairs have one path left, or none.

    The others' paths are listed once, and are then walked without a branch. Each step is made
    1.6 times as long, which reaches the same optimum sooner.
    """
    sure, weights = one.copy(), np.empty(two.size)
    live, size, pairs = np.empty((len(paths), 3), np.uint32), 0, 0
    for pair in range(two.size):
        begin = size
        for path in range(offsets[pair], offsets[pair + 1] if two[pair] else offsets[pair]):
            live[size, 0], live[size, 1], live[size, 2] = paths[path, 0], paths[path, 1], pairs
            size += (one[paths[path, 0]] > 0) & (one[paths[path, 1]] > 0)
        if size == begin + 1:
            sure[live[begin, 0]] += two[pair]
            sure[live[begin, 1]] += two[pair]
            size = begin
        elif size > begin:
            weights[pairs], pairs = two[pair], pairs + 1
    p, chances = normalise(indptr, one), np.empty(size)
    totals, credit = np.empty(pairs), np.empty(p.size)
    for _ in range(rounds):
        total, last = 0.0, np.uint32(0)
        for i in range(np.uint64(size)):
            chances[i] = chance = p[live[i, 0]] * p[live[i, 1]]
            total, last = total * (live[i, 2] == last) + chance, live[i, 2]
            totals[last] = total
        for pair in range(np.uint64(pairs)):
            totals[pair] = weights[pair] / totals[pair]
        for entry in range(np.uint64(p.size)):
            credit[entry] = sure[entry]
        for i in range(np.uint64(size)):
            share = chances[i] * totals[live[i, 2]]
            credit[live[i, 0]] += share
            credit[live[i, 1]] += share
        new, moving = normalise(indptr, credit), 0
        for entry in range(np.uint64(p.size)):
            change = new[entry] - p[entry]
            moving += abs(change) > tolerance
            p[entry] = max(p[entry] + 1.6 * change, new[entry] / 2)
        if not moving:
            return new
    return normalise(indptr, p)
