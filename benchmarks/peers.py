"""Each peer's fastest ordinary way to do the job. All return counts, then mean products."""

from itertools import combinations_with_replacement

import boost_histogram as bh
import kramersmoyal
import numba
import numpy as np
import quantecon
from scipy import sparse


def terms(width, order):
    degrees = range(1, order + 1)
    return [t for d in degrees for t in combinations_with_replacement(range(width), d)]


def products(changes, order):
    """Each product from the one before it, as a careful user would."""
    known = {(k,): change for k, change in enumerate(changes)}
    for term in terms(len(changes), order):
        if term not in known:
            known[term] = known[term[:-1]] * changes[term[-1]]
        yield known[term]


def pairs(x, lag, gaps):
    starts = [column[:-lag] for column in x.T]
    changes = [np.subtract(column[lag:], column[:-lag], dtype=float) for column in x.T]
    if not gaps:
        return starts, changes
    good = np.isfinite(sum(changes))
    return [start[good] for start in starts], [change[good] for change in changes]


def is_even(edges):
    return np.allclose(np.diff(edges), edges[1] - edges[0])


def bincount(x, edges, order=2, lag=1, gaps=False):
    """Assumes that every value is in range, which spares it the checks that fastkm makes."""
    starts, changes = pairs(x, lag, gaps)
    cells, size = 0, int(np.prod([len(e) - 1 for e in edges]))
    for start, e in zip(starts, edges, strict=True):
        if is_even(e):
            index = ((start - e[0]) * ((len(e) - 1) / (e[-1] - e[0]))).astype(np.intp)
        else:
            index = np.searchsorted(e, start, side="right") - 1
        cells = index if np.isscalar(cells) else cells * (len(e) - 1) + index
    counts = np.bincount(cells, minlength=size)
    with np.errstate(invalid="ignore"):
        return [counts, *(np.bincount(cells, w, size) / counts for w in products(changes, order))]


def boost(x, edges, order=2, lag=1, gaps=False, threads=2):
    starts, changes = pairs(x, lag, gaps)
    starts = [np.ascontiguousarray(start, dtype=float) for start in starts]
    flow = {"underflow": False, "overflow": False}
    axes = [
        bh.axis.Regular(len(e) - 1, e[0], e[-1], **flow) if is_even(e) else bh.axis.Variable(e)
        for e in edges
    ]
    counts, *sums = (
        bh.Histogram(*axes).fill(*starts, weight=weight, threads=threads).values().ravel()
        for weight in [None, *products(changes, order)]
    )
    with np.errstate(invalid="ignore"):
        return [counts, *(total / counts for total in sums)]


def kramers_moyal(x, edges):
    """A kernel narrower than a bin makes it a hard-bin estimate. It divides by factorials."""
    powers = np.array([[0, 0], [1, 0], [0, 1], [2, 0], [1, 1], [0, 2]])
    bandwidth = min(e[1] - e[0] for e in edges) / 4
    out, _ = kramersmoyal.km(x, bins=edges, powers=powers, bw=bandwidth, conv_method="direct")
    return [None, *(out[1:].reshape(5, -1) * np.array([[1], [1], [2], [1], [2]]))]


def quantecon_chain(chain, dense=False):
    return quantecon.MarkovChain(
        chain.matrix.toarray() if dense else sparse.csr_matrix(chain.matrix, copy=True)
    )


def assert_agrees(result, theirs, lag=1):
    """Compare with a fastkm result, before anything is timed."""
    filled = result.at_lag(lag).counts.ravel() > 0
    if theirs[0] is not None:
        np.testing.assert_array_equal(theirs[0], result.at_lag(lag).counts.ravel())
    width = len(result.axes)
    for term, mean in zip(terms(width, result.order), theirs[1:], strict=True):
        mine = result.moment(np.bincount(term, minlength=width), lag=lag).ravel()
        np.testing.assert_allclose(mean[filled], mine[filled], 1e-6, 1e-9 * np.nanmax(abs(mine)))


def assert_same_law(chain, *paths):
    """The generators differ, so check that each path takes transitions as often as it should."""
    matrix = chain.matrix
    expected = np.add.reduceat(matrix.data**2, matrix.indptr[:-1])
    for path in paths:
        taken = matrix[path[:-1][: 10**5], path[1:][: 10**5]]
        assert taken.min() > 0
        surplus = taken - expected[path[:-1][: 10**5]]
        assert abs(surplus.mean()) <= 5 * surplus.std() / surplus.size**0.5 + 1e-12


@numba.njit
def loop_walk(indptr, targets, cumulative, steps, rng):
    """What an expert would write by hand: a binary search in each cumulative row."""
    states = np.zeros(steps, np.int32)
    for t in range(1, steps):
        first, stop = indptr[states[t - 1]], indptr[states[t - 1] + 1]
        states[t] = targets[
            first + np.searchsorted(cumulative[first : stop - 1], rng.random(), "right")
        ]
    return states


def cumulative_rows(matrix):
    running = np.cumsum(matrix.data)
    return running - np.repeat(np.append(0, running)[matrix.indptr[:-1]], np.diff(matrix.indptr))


@numba.njit
def _loop_sums(x, lo, scale, shape):
    sums = np.zeros((shape[0] * shape[1], 6))
    for t in range(len(x) - 1):
        row = sums[int((x[t, 0] - lo[0]) * scale[0]) * shape[1] + int((x[t, 1] - lo[1]) * scale[1])]
        a, b = x[t + 1, 0] - x[t, 0], x[t + 1, 1] - x[t, 1]
        for k, value in enumerate((1.0, a, b, a * a, a * b, b * b)):
            row[k] += value
    return sums


def loop_moments(x, edges):
    """The same for two variables on even edges, with no check of the range."""
    lo, scale, shape = zip(*((e[0], 1 / (e[1] - e[0]), len(e) - 1) for e in edges), strict=True)
    counts, *sums = _loop_sums(x, lo, scale, shape).T
    with np.errstate(invalid="ignore"):
        return [counts, *(total / counts for total in sums)]
