"""From measured series to a Markov chain."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.core import backends, binning, checks, limits
from fastkm.core.axis import Axis, cell_numbers, shape_of
from fastkm.core.chain import FitAccount, MarkovChain
from fastkm.core.errors import InputError, warn
from fastkm.core.likelihood import Likelihood
from fastkm.core.samples import Samples, as_samples

ESTIMATORS = ("two-step", "one-step")
_BLOCK = 2**20
_TOLERANCE = 1e-8
_SOLVED_TRANSITIONS = 2**18
_UNLIKE = 0.1


def _tally(blocks: Iterable[Array]) -> tuple[Array, Array]:
    """The distinct numbers in all the blocks, and how often each occurs."""
    found = [np.unique(block, return_counts=True) for block in blocks]
    numbers, counts = (np.concatenate(part) for part in zip(*found, strict=True))
    distinct, position = np.unique(numbers, return_inverse=True)
    return distinct, np.bincount(position, counts, distinct.size).astype(np.int64)


def lookup(ordered: Array, numbers: Array) -> Array:
    """The position of each number in a sorted array, or -1."""
    if not ordered.size:
        return np.full(numbers.shape, -1)
    position = np.minimum(np.searchsorted(ordered, numbers), ordered.size - 1)
    return np.where(ordered[position] == numbers, position, -1)


def pair_codes(states: Array, size: int, lag: int) -> Array:
    """start * size + end for each pair at lag 1 or 2, or -1 unless all its rows are states."""
    known = states >= 0
    whole = known[:-lag] & known[lag:] & known[1 : len(known) - lag + 1]
    return np.where(whole, states[:-lag].astype(np.int64) * size + states[lag:], -1)


def _count_pairs(paths: list[Array], size: int, lag: int) -> Any:
    from scipy.sparse import csr_array

    codes, counts = _tally(pair_codes(path[: _BLOCK + lag], size, lag) for path in paths)
    codes, counts = codes[codes >= 0], counts[codes >= 0]
    return csr_array((counts, np.divmod(codes, size)), shape=(size, size))


def largest_class(counts: Any, observations: Array) -> Array:
    """Which states form the strongly connected set with the most observations."""
    from scipy.sparse.csgraph import connected_components

    _, label = connected_components(counts, connection="strong")
    recurrent = (np.bincount(label)[label] > 1) | (counts.diagonal() > 0)
    if not recurrent.any():
        raise InputError(
            "The series never returns to a state that it has left, so no chain can be fitted. "
            "Use fewer bins or a longer series, with consecutive complete rows."
        )
    return label == np.argmax(np.bincount(label, observations * recurrent))


def _state_means(samples: Samples, axes: tuple[Axis, ...], cells: Array, centres: Array) -> Array:
    offsets, rows = np.zeros(centres.shape), np.zeros(cells.size)
    for block in samples.blocks():
        states = lookup(cells, cell_numbers(axes, block))
        block, states = block[states >= 0], states[states >= 0]
        rows += np.bincount(states, minlength=cells.size)
        for k, axis in enumerate(axes):
            offset = axis.wrap(block[:, k]) - centres[states, k]
            offsets[:, k] += np.bincount(states, offset, cells.size)
    means = centres + offsets / rows[:, None]
    for k, (axis, at) in enumerate(zip(axes, np.unravel_index(cells, shape_of(axes)), strict=True)):
        # Rounding must not carry a mean out of its cell.
        top = np.nextafter(axis.edges[at + 1], -np.inf)
        means[:, k] = np.clip(means[:, k], axis.edges[at], top)
    return means


def _warn_if_unlike(chain: MarkovChain, observations: Array) -> None:
    """Warn if a long run would not visit some variable's values as often as the data did."""
    seen = observations / observations.sum()
    if observations.sum() < 200:
        return
    if chain.matrix.nnz <= _SOLVED_TRANSITIONS:
        law = chain.stationary
    else:  # how far the data's law moves in some steps, which is no further than it would in all
        law, backwards = seen, chain.matrix.T.tocsr()
        for _ in range(100):
            law = backwards @ law
    for name, values in zip(chain.names, chain.values.T, strict=True):
        level = np.unique(values, return_inverse=True)[1]
        if (gap := np.abs(np.cumsum(np.bincount(level, law - seen))).max()) > _UNLIKE:
            warn(
                f"The chain's long runs are unlike the data: the mean of {name!r} is "
                f"{law @ values:.4g} for a measured {seen @ values:.4g}, and the distributions "
                f"differ by {gap:.0%}. The record is in short pieces, has a trend, or is too short."
            )
            return


def fit(
    data: Any,
    bins: binning.Bins,
    *,
    variables: Any = None,
    dt: float | None = None,
    estimator: str = "two-step",
    state_values: str = "centre",
) -> MarkovChain:
    """Fit a chain whose states are the visited cells of a grid, in C order.

    Only the strongly connected set with the most observations is kept; `chain.account` says
    what that dropped. With C1 and C2 the counts of pairs one and two steps apart, "one-step" is
    C1 normalised, and "two-step" minimises -sum C1 log P - sum C2 log (P P) over the transitions
    seen at one step. A state's value is its cell's "centre", or the "mean" of its samples.
    """
    checks.one_of(estimator, "estimator", ESTIMATORS)
    checks.one_of(state_values, "state_values", ("centre", "mean"))
    samples = as_samples(data, variables, dt)
    labels = samples.labels
    entries = binning.per_variable(bins, len(labels.names))
    axes = binning.resolve(entries, binning.data_span(samples, backends.cpu(None)))

    paths, complete = [], 0
    for block in samples.blocks(_BLOCK, overlap=2):
        paths.append(cell_numbers(axes, block).astype(np.int32))
        complete += int(np.isfinite(block[:_BLOCK]).all(axis=1).sum())
    cells, observations = _tally(path[:_BLOCK] for path in paths)
    cells, observations = cells[cells >= 0], observations[cells >= 0]
    if not cells.size:
        why = "lies inside the axes" if complete else "is complete: each has a NaN"
        raise InputError(f"No row {why}, so there is nothing to fit.")
    checks.whole(cells.size, "The number of states", 1, limits.STATES)
    binning.warn_if_stretched(entries, axes, labels.names, cells, observations)

    visited = [lookup(cells, path).astype(np.int32) for path in paths]
    kept = largest_class(_count_pairs(visited, cells.size, 1), observations)
    size, lost = int(kept.sum()), int(observations[~kept].sum())
    if lost > max(0.05 * observations.sum(), 10):
        warn(
            f"{lost:,} of {observations.sum():,} rows lie in states that are not connected to "
            "the rest, and are left out of the chain. Fewer bins would keep more."
        )
    number = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)
    paths = [number[path] for path in visited]
    one, two = (_count_pairs(paths, size, lag) for lag in (1, 2))

    likelihood = Likelihood(one, two)
    c1, c2 = one.data.astype(np.float64), two.data.astype(np.float64)
    p, iterations, converged = likelihood.normalised(c1), 0, True
    if estimator == "two-step":
        p, iterations, converged = likelihood.minimise(c1, c2, _TOLERANCE)
    if not converged:
        warn(f"The two-step fit was still moving after {iterations:,} iterations.")

    index = np.unravel_index(cells[kept], shape_of(axes))
    values = np.column_stack([axis.centres[at] for axis, at in zip(axes, index, strict=True)])
    if state_values == "mean":
        values = _state_means(samples, axes, cells[kept], values)
    account = FitAccount(
        estimator=estimator,
        state_values=state_values,
        rows=len(samples),
        complete_rows=complete,
        rows_out_of_range=complete - int(observations.sum()),
        states_visited=cells.size,
        states_kept=size,
        rows_in_dropped_states=lost,
        one_step_pairs=int(one.sum()),
        two_step_pairs=int(two.sum()),
        objective=likelihood.objective(p, c1, c2),
        iterations=iterations,
        converged=converged,
    )
    matrix = type(one)((p, one.indices, one.indptr), shape=one.shape)
    chain = MarkovChain(matrix, values, **vars(labels))._fitted(axes, one, two, account)
    _warn_if_unlike(chain, observations[kept])
    return chain
