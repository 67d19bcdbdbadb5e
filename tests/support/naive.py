"""The slow, obvious reference that every backend must match. It imports nothing from fastkm."""

import hashlib
import math
from bisect import bisect_right
from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse


def splitmix(z):
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def key_of(seed, stream):
    digest = hashlib.sha256(f"fastkm:{seed}:{stream}".encode()).digest()
    gamma = int.from_bytes(digest[8:16], "little") | 1
    if bin(gamma ^ gamma >> 1).count("1") < 24:
        gamma ^= 0xAAAAAAAAAAAAAAAA
    return int.from_bytes(digest[:8], "little"), gamma


def bits(key, t):
    return splitmix((key[0] + t * key[1]) % 2**64)


def uniforms(seed, stream, first, count):
    key = key_of(seed, stream)
    return ((bits(key, t) >> 11) / 2**53 for t in range(first, first + count))


def walk(matrix, steps, seed, start, stream=0, at=0):
    matrix, rows = sparse.csr_array(matrix).sorted_indices(), {}
    states = [start]
    for u in uniforms(seed, stream, at + 1, steps - 1):
        if states[-1] not in rows:
            row = slice(*matrix.indptr[states[-1] : states[-1] + 2])
            running, columns = np.cumsum(matrix.data[row]), matrix.indices[row]
            rises = np.flatnonzero(np.diff(running, prepend=0))
            rows[states[-1]] = (running[rises] / running[-1]).tolist(), columns[rises].tolist()
        cumulative, targets = rows[states[-1]]
        states.append(targets[bisect_right(cumulative, u)])
    return np.array(states)


def bin_of(x, edges, circular):
    if circular and not edges[0] <= x < edges[-1]:
        x = edges[0] + (x - edges[0]) % (edges[-1] - edges[0])
        x = edges[0] if x >= edges[-1] else x
    if not edges[0] <= x <= edges[-1]:
        return None
    return min(bisect_right(edges, x), len(edges) - 1) - 1


def increments(values, axes, lag):
    """The increments of the pairs that count, listed by the bin of their start."""
    values = np.asarray(values, float).reshape(len(values), -1)
    rows, grid, found = values.tolist(), [(a.edges.tolist(), a.circular) for a in axes], {}
    for start, end in zip(rows, rows[lag:], strict=False):
        if not all(map(math.isfinite, start + end)):
            continue
        cell = tuple(bin_of(x, *axis) for x, axis in zip(start, grid, strict=True))
        change = [b - a for a, b in zip(start, end, strict=True)]
        for k, (edges, circular) in enumerate(grid):
            period = edges[-1] - edges[0]
            while circular and not -period / 2 <= change[k] < period / 2:
                change[k] -= period * np.sign(change[k])
        if None not in cell:
            found.setdefault(cell, []).append(change)
    return {cell: np.array(changes) for cell, changes in found.items()}


def check(result, values, powers=()):
    """Assert that a result's counts and moments are those of `values`, at each of its lags."""
    width = len(result.axes)
    unit = np.eye(width, dtype=int)
    squares = (a + b for a, b in combinations_with_replacement(unit, 2))
    wanted = np.array([*unit, *squares, *powers])
    for lag in result.lags:
        found = increments(values, result.axes, lag)
        counts = np.zeros(result.shape, np.int64)
        for cell, changes in found.items():
            counts[cell] = len(changes)
        np.testing.assert_array_equal(result.at_lag(lag).counts, counts)
        moments, scales = np.full((len(wanted), *result.shape), np.nan), np.zeros(len(wanted))
        for cell, changes in found.items():
            products = (changes ** wanted[:, None]).prod(axis=2)  # powers x pairs
            moments[:, *cell] = products.mean(axis=1)
            scales = np.maximum(scales, np.abs(products).mean(axis=1))
        for power, moment, scale in zip(wanted, moments, scales, strict=True):
            actual = result.moment(power, lag=lag)
            np.testing.assert_allclose(actual, moment, rtol=1e-10, atol=1e-12 * scale)


YEAR = 31_556_952


def phase(since, row, dt, period):
    return (since * 2**64 // (period * 10**6) + row * round(Fraction(dt) / period * 2**64)) % 2**64


def steered_walk(tables, seed, stream, begin, dt, steps, start=None, covariate=None):
    """The states of a saved steered chain, as docs/steered.md defines them. `begin` is in µs.

    `covariate` is its first time in µs, and its number of years.
    """
    t = {name: array.tolist() for name, array in tables.items()}
    key = key_of(seed, stream)
    lead = 0 if start is not None else int(6 * 2**31 / min(t["rates"])) + 1000
    if start is None:
        visits = np.cumsum(t["counts"])
        exit_ = bisect_right(visits, (bits(key, -lead) >> 11) / 2**53 * visits[-1])
        start = bisect_right(t["indptr"], exit_) - 1
    state, states = start, [start]
    sums = [0, *(t["levels"][start] * round(2**31 / rate) for rate in t["rates"][1:])]
    for row in range(-lead, steps - 1):
        year, day, era = (phase(begin, row, dt, period) for period in (YEAR, 86_400, 2**16 * YEAR))
        shift = t["shifts"][(year >> 57) * 64 + (day >> 58)]
        total = 0
        for k, weights in enumerate(t.get("years", ())):
            normal = t["normal"][bits(key, 2**62 + 16 * (era >> 48) + k) >> 51]
            total += normal * weights[(era >> 41) % 128]
        shift += total >> 16
        if covariate:
            first, years = covariate
            turn = phase(begin - first, row, dt, years * YEAR)
            shift += t["covariate.shifts"][(turn >> 32) * len(t["covariate.shifts"]) >> 32]
        state, _ = steered_step(t, state, sums, shift, bits(key, row + 1))
        states.append(state)
    return states[lead:]


def steered_step(t, state, sums, shift, draw):
    """The next state and the exit to it. `sums` is updated."""
    level, (gust_rate, *rates) = t["levels"][state], t["rates"]
    gust_weight, *weights, own, sigma = t["weights"]
    pull = own * level
    for k, (rate, weight) in enumerate(zip(rates, weights, strict=True), 1):
        sums[k] += level - (sums[k] * rate >> 31)
        pull += weight * (sums[k] * rate >> 31)
    gust = sums[0] * gust_rate >> 31
    spread = max(sigma + (gust * gust_weight >> 9), sigma // 10)
    y = shift + (pull >> 9) + (t["normal"][draw >> 51] * spread >> 12)
    y, exit_ = min(max(y, -32768), 32766), t["indptr"][state]
    while t["thresholds"][exit_] <= y:
        exit_ += 1
    sums[0] += t["gusts"][exit_] - gust
    return t["targets"][exit_], exit_


def spells(members, inside):
    """The lengths of the whole spells, and of those that touch a gap or an end."""
    whole, cut = [], []
    for x in members:
        length, hidden = 0, True
        for value in [*x, np.nan]:
            if np.isfinite(value) and inside(value):
                length += 1
                continue
            if length:
                (cut if hidden or not np.isfinite(value) else whole).append(length)
            length, hidden = 0, not np.isfinite(value)
    return sorted(whole), sorted(cut)


def deficit(x, demand):
    short = worst = 0.0
    for value in x[np.isfinite(x)]:
        short = max(short + demand - value, 0)
        worst = max(worst, short)
    return worst
