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
