"""Each peer's fastest ordinary way to do the job. All return counts, then mean products."""

import ctypes
import subprocess
from itertools import combinations_with_replacement, pairwise
from pathlib import Path

import boost_histogram as bh
import kramersmoyal
import numba
import numbagg
import numpy as np
import polars as pl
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


def cells_of(starts, edges):
    """Assumes that every value is in range, which spares it the checks that fastkm makes."""
    cells, size = 0, int(np.prod([len(e) - 1 for e in edges]))
    for start, e in zip(starts, edges, strict=True):
        if is_even(e):
            index = ((start - e[0]) * ((len(e) - 1) / (e[-1] - e[0]))).astype(np.intp)
        else:
            index = np.searchsorted(e, start, side="right") - 1
        cells = index if np.isscalar(cells) else cells * (len(e) - 1) + index
    return cells, size


def bincount(x, edges, order=2, lag=1, gaps=False):
    starts, changes = pairs(x, lag, gaps)
    cells, size = cells_of(starts, edges)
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


def with_numbagg(x, edges):
    starts, changes = pairs(x, 1, gaps=False)
    cells, size = cells_of(starts, edges)
    stacked = np.array(list(products(changes, 2)))
    return [None, *numbagg.group_nanmean(stacked, cells, axis=-1, num_labels=size)]


def with_polars(frame, edges):
    """`frame` has the columns u and v, whose edges are even."""
    u, v = (
        ((pl.col(name) - e[0]) * ((len(e) - 1) / (e[-1] - e[0]))).cast(pl.Int32)
        for name, e in zip("uv", edges, strict=True)
    )
    a, b = pl.col("a"), pl.col("b")
    steps = {"a": pl.col("u").shift(-1) - pl.col("u"), "b": pl.col("v").shift(-1) - pl.col("v")}
    query = frame.lazy().select(cell=u * (len(edges[1]) - 1) + v, **steps)
    found = query.with_columns(aa=a * a, ab=a * b, bb=b * b).group_by("cell").mean().collect()
    means = np.full((5, (len(edges[0]) - 1) * (len(edges[1]) - 1)), np.nan)
    means[:, found["cell"].to_numpy()] = found.drop("cell").to_numpy().T
    return [None, *means]


def alias_table(probabilities):
    """Give each slot's chance to keep its own outcome, and its other outcome (Vose, 1991)."""
    keep, other = probabilities * probabilities.size, np.arange(probabilities.size)
    small, large = (list(np.flatnonzero(side)) for side in (keep < 1, keep >= 1))
    while small and large:
        filled, giver = small.pop(), large[-1]
        other[filled] = giver
        keep[giver] -= 1 - keep[filled]
        if keep[giver] < 1:
            small.append(large.pop())
    return keep.clip(0, 1), other


def alias_walk(matrix, folder):
    """Compile alias_walk.c, and give a function of the steps, and one from its rows to states."""
    library = folder / "alias_walk.so"
    source = Path(__file__).with_name("alias_walk.c")
    options = "-O3", "-march=native", "-shared", "-fPIC"
    subprocess.run(["gcc", *options, source, "-o", library], check=True)
    rows = (matrix.indptr[:-1] << 13 | np.diff(matrix.indptr)).astype(np.uint32)
    slots = np.zeros((matrix.nnz, 4), np.uint32)
    for first, stop in pairwise(matrix.indptr):
        keep, other = alias_table(matrix.data[first:stop])
        targets = rows[matrix.indices[first:stop]]
        slots[first:stop, :3] = np.column_stack([keep * (2**32 - 1), targets, targets[other]])
    in_c = ctypes.CDLL(library).walk

    def walk(steps):
        out = np.empty(steps, np.uint32)
        in_c(slots.ctypes, ctypes.c_uint32(rows[0]), ctypes.c_int64(steps), out.ctypes)
        return out

    return walk, rows.searchsorted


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


def assert_same_distribution(chain, *paths):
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


@numba.njit(fastmath=True)
def loop_ring(rng, steps, width):
    """A ring of coupled double wells, written out number by number."""
    x = np.ones((steps, width))
    for t in range(steps - 1):
        for k in range(width):
            here = x[t, k]
            pull = x[t, k - 1] + x[t, k + 1 if k + 1 < width else 0] - 2 * here
            x[t + 1, k] = here + (here - here**3 + pull / 2) * 0.01
            x[t + 1, k] += 0.004**0.5 * rng.standard_normal()
    return x
