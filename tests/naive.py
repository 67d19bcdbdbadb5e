"""The slow, obvious reference that every backend must match. It imports nothing from fastkm."""

import hashlib
from bisect import bisect_right

import numpy as np


def splitmix(z):
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def uniforms(seed, stream, first, count):
    digest = hashlib.sha256(f"fastkm:{seed}:{stream}".encode()).digest()
    origin = int.from_bytes(digest[:8], "little")
    gamma = int.from_bytes(digest[8:16], "little") | 1
    if bin(gamma ^ gamma >> 1).count("1") < 24:
        gamma ^= 0xAAAAAAAAAAAAAAAA
    for t in range(first, first + count):
        yield (splitmix((origin + t * gamma) % 2**64) >> 11) / 2**53


def walk(matrix, steps, seed, start, stream=0, at=0):
    rows = {}
    states = [start]
    for u in uniforms(seed, stream, at + 1, steps - 1):
        if states[-1] not in rows:
            row = matrix[[states[-1]]]
            running = np.cumsum(row.toarray() if hasattr(row, "toarray") else row)
            rises = np.flatnonzero(np.diff(running, prepend=0))
            rows[states[-1]] = (running[rises] / running[-1]).tolist(), rises.tolist()
        cumulative, targets = rows[states[-1]]
        states.append(targets[bisect_right(cumulative, u)])
    return np.array(states)


def bin_of(x, axis):
    edges = list(axis.edges)
    if axis.circular and not edges[0] <= x < edges[-1]:
        x = edges[0] + (x - edges[0]) % (edges[-1] - edges[0])
        x = edges[0] if x >= edges[-1] else x
    if not edges[0] <= x <= edges[-1]:
        return None
    return min(bisect_right(edges, x), len(edges) - 1) - 1


def increments(values, axes, lag):
    """The increments of the pairs that count, listed by the bin of their start."""
    values = np.asarray(values, float).reshape(len(values), -1)
    found = {}
    for start, end in zip(values, values[lag:], strict=False):
        if not (np.isfinite(start).all() and np.isfinite(end).all()):
            continue
        cell = tuple(bin_of(x, axis) for x, axis in zip(start, axes, strict=True))
        change = end - start
        for k, axis in enumerate(axes):
            period = axis.edges[-1] - axis.edges[0]
            while axis.circular and not -period / 2 <= change[k] < period / 2:
                change[k] -= period * np.sign(change[k])
        if None not in cell:
            found.setdefault(cell, []).append(change)
    return {cell: np.array(changes) for cell, changes in found.items()}


def check(result, values, powers=()):
    """Assert that a result's counts and moments are those of `values`, at each of its lags."""
    width = len(result.axes)
    unit = np.eye(width, dtype=int)
    wanted = [*unit, *(a + b for a in unit for b in unit), *map(np.array, powers)]
    for lag in result.lags:
        found = increments(values, result.axes, lag)
        counts = np.zeros(result.shape, np.int64)
        for cell, changes in found.items():
            counts[cell] = len(changes)
        np.testing.assert_array_equal(result.at_lag(lag).counts, counts)
        for power in wanted:
            moment, scale = np.full(result.shape, np.nan), 0.0
            for cell, changes in found.items():
                products = (changes**power).prod(axis=1)
                moment[cell], scale = products.mean(), max(scale, np.abs(products).mean())
            actual = result.moment(power, lag=lag)
            np.testing.assert_allclose(actual, moment, rtol=1e-10, atol=1e-12 * scale)
